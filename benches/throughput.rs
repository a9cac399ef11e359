//! Criterion over every workload and Rust contender. The reports land in `target/criterion`.

#[cfg(not(loom))]
mod workloads;

#[cfg(not(loom))]
fn main() {
    use criterion::{Criterion, SamplingMode, Throughput};
    use std::time::Duration;

    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_millis(1500))
        .configure_from_args();
    let cases = workloads::CONTENDERS
        .iter()
        .flat_map(|&(who, cases)| cases.iter().map(move |case| (who, case)));
    let mut cases: Vec<_> = cases.collect();
    cases.sort_by_key(|(_, (workload, _))| workload);
    for rivals in cases.chunk_by(|(_, a), (_, b)| a.0 == b.0) {
        let workload = rivals[0].1.0;
        let mut group = criterion.benchmark_group(workload);
        group.sampling_mode(SamplingMode::Flat);
        group.throughput(Throughput::Elements(workloads::size(workload) as u64));
        for &(contender, case) in rivals {
            group.bench_function(contender, |bencher| bencher.iter(|| workloads::run(case, 1)));
        }
        group.finish();
    }
    criterion.final_summary();
}

#[cfg(loom)]
fn main() {}
