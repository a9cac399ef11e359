//! `cargo bench`: criterion over this crate and its Rust peers. The reports land in
//! `target/criterion`.
//!
//! Every time is for one item of the workload, such as a task, a group or a context. The exception
//! is `bystander`, whose time is the latency of its second group.

#[cfg(not(loom))]
mod workloads;

#[cfg(not(loom))]
mod contenders {
    #[cfg(feature = "tokio")]
    mod async_group;
    mod group;
    mod rayon;
    mod runtime;
    #[cfg(feature = "scope")]
    mod scope;
    mod thread_per_task;
    mod tokio;

    pub const ALL: &[&[crate::workloads::Contender]] = &[
        group::CONTENDERS,
        #[cfg(feature = "scope")]
        scope::CONTENDERS,
        #[cfg(feature = "tokio")]
        async_group::CONTENDERS,
        rayon::CONTENDERS,
        thread_per_task::CONTENDERS,
        tokio::CONTENDERS,
    ];
}

#[cfg(not(loom))]
fn main() {
    use criterion::{Criterion, SamplingMode};
    use std::time::{Duration, Instant};
    use workloads::LATENCY;

    /// The other workloads are about CPU time, memory or a cold start, which criterion does not
    /// measure. `scripts/compare` runs those as well.
    const WORKLOADS: &str = "spawn capture limit8 limit1 fanout4 cpu cpu_map cpu_limit_5k \
        cpu_limit_20k cpu_limit_200k map8 sleep1000 cancel100 ctx_child ctx_timeout tree bystander";

    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_millis(700))
        .nresamples(10_000)
        .configure_from_args();
    for workload in WORKLOADS.split(' ') {
        let mut group = criterion.benchmark_group(workload);
        group.sampling_mode(SamplingMode::Flat);
        for &(contender, cases) in contenders::ALL.iter().copied().flatten() {
            let Some((_, run)) = cases.iter().find(|case| case.0 == workload) else { continue };
            let items = match (contender, workload) {
                // These are over 20 times slower than the pool.
                ("thread-per-task", "spawn" | "limit8" | "limit1" | "fanout4")
                | ("tokio-blocking", "spawn" | "limit8") => workloads::size(workload) / 50,
                _ => workloads::size(workload),
            };
            let time_once = |_| {
                let start = Instant::now();
                run(items);
                LATENCY.take().unwrap_or_else(|| start.elapsed() / items as u32)
            };
            group.bench_function(contender, |bencher| {
                bencher.iter_custom(|runs| (0..runs).map(time_once).sum());
            });
        }
        group.finish();
    }
    criterion.final_summary();
}

#[cfg(loom)]
fn main() {}
