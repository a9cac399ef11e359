//! Runs workloads on request, so that `scripts/compare` can alternate between contenders.
//!
//! The argument names the contender. For each line "WORKLOAD SCALE" on standard input, the program
//! runs that workload once, at SCALE times its size, and prints its measurements as one line of
//! JSON. Times are in milliseconds. `threads` and `memory` (resident, in MB) are the peaks since the
//! process started. It works on Linux only.

#[cfg(feature = "heap")]
mod heap;
#[cfg(feature = "ours")]
mod pool;
mod process;
#[path = "../../workloads/mod.rs"]
mod workloads;

#[path = "../../contenders"]
mod contenders {
    #[cfg(feature = "async")]
    mod async_group;
    #[cfg(feature = "ours")]
    mod group;
    #[cfg(feature = "peers")]
    mod rayon;
    #[cfg(any(feature = "async", feature = "peers"))]
    mod runtime;
    #[cfg(feature = "ours")]
    mod scope;
    #[cfg(feature = "peers")]
    mod threads;
    #[cfg(feature = "peers")]
    mod tokio;

    pub const ALL: &[&[crate::workloads::Contender]] = &[
        #[cfg(feature = "ours")]
        group::CONTENDERS,
        #[cfg(feature = "ours")]
        scope::CONTENDERS,
        #[cfg(feature = "async")]
        async_group::CONTENDERS,
        #[cfg(feature = "peers")]
        rayon::CONTENDERS,
        #[cfg(feature = "peers")]
        threads::CONTENDERS,
        #[cfg(feature = "peers")]
        tokio::CONTENDERS,
    ];
}

use std::time::{Duration, Instant};

/// The name and the value of each measurement of one run.
type Sample = Vec<(&'static str, f64)>;

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

fn measure(contender: &str, workload: &str, scale: usize) -> Sample {
    let mut contenders = contenders::ALL.iter().copied().flatten();
    let (_, cases) = contenders.find(|known| known.0 == contender).expect("a known contender");
    let (_, run) = cases.iter().find(|case| case.0 == workload).expect("a known workload");
    let items = workloads::size(workload) * scale;

    #[cfg(feature = "heap")]
    let heap = heap::Measurement::start();
    #[cfg(errgroup_stats)]
    let locks = errgroup::pool_lock_count();
    let (before, start) = (process::usage(), Instant::now());
    run(items);
    let (wall, after) = (start.elapsed(), process::usage());

    let mut sample = Sample::new();
    #[cfg(feature = "heap")]
    sample.extend(heap.finish(items));
    #[cfg(errgroup_stats)]
    sample.push(("locks", (errgroup::pool_lock_count() - locks) as f64 / items as f64));
    sample.extend(workloads::LATENCY.take().map(|latency| ("latency", millis(latency))));
    sample.extend([
        ("items", items as f64),
        ("wall", millis(wall)),
        ("cpu", millis(after.cpu - before.cpu)),
        (
            "switches",
            (after.sleeps + after.preemptions - before.sleeps - before.preemptions) as f64,
        ),
        ("threads", process::peak_threads() as f64),
        ("memory", process::status("VmHWM") * 1024.0 / 1e6),
    ]);
    sample
}

fn main() {
    let contender = std::env::args().nth(1).expect("a contender");
    for line in std::io::stdin().lines().map(Result::unwrap) {
        let sample = match line.split_once(' ').expect("WORKLOAD SCALE") {
            #[cfg(feature = "ours")]
            ("idle", _) => pool::idle(),
            #[cfg(feature = "ours")]
            ("rescue", _) => pool::rescue(),
            (workload, scale) => measure(&contender, workload, scale.parse().unwrap()),
        };
        let fields =
            Vec::from_iter(sample.iter().map(|(name, value)| format!("{name:?}: {value}")));
        println!("{{{}}}", fields.join(", "));
    }
}
