//! Measures one contender at one workload, for `scripts/compare`. It works on Linux only.
//!
//! `probe CONTENDER WORKLOAD VARIANT SCALE SECONDS` runs the workload once at SCALE times its size,
//! and then again and again for SECONDS. It prints the measurements of each run as a line of JSON.
//! Times are in milliseconds. `threads` and `memory` (resident, in MB) are the peaks since the
//! process started. The variant `four-threads` splits the work over four threads, and `heap` counts
//! allocations; any other changes nothing here. Standard input is the workload's input.
//!
//! `probe echo` is the server that `rpc` talks to.

mod echo;
mod heap;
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
    mod thread_per_task;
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
        thread_per_task::CONTENDERS,
        #[cfg(feature = "peers")]
        threads::CONTENDERS,
        #[cfg(feature = "peers")]
        tokio::CONTENDERS,
    ];
}

use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{env, thread};

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

fn measure(items: usize, run: impl Fn()) {
    let heap = heap::Measurement::start();
    let (before, start) = (process::usage(), Instant::now());
    run();
    let (wall, after) = (start.elapsed(), process::usage());

    let mut sample = heap.map_or_else(Vec::new, |heap| heap.finish(items).to_vec());
    sample.extend(workloads::LATENCY.take().map(|latency| ("latency", millis(latency))));
    sample.extend([
        ("items", items as f64),
        ("wall", millis(wall)),
        ("cpu", millis(after.cpu - before.cpu)),
        ("switches", (after.switches - before.switches) as f64),
        ("threads", process::peak_threads() as f64),
        ("memory", process::status("VmHWM") * 1024.0 / 1e6),
    ]);
    let fields = Vec::from_iter(sample.iter().map(|(name, value)| format!("{name:?}: {value}")));
    println!("{{{}}}", fields.join(", "));
}

fn main() {
    let arguments = Vec::from_iter(env::args().skip(1));
    if arguments == ["echo"] {
        return echo::serve();
    }
    let [contender, workload, variant, scale, seconds] = &arguments[..] else {
        panic!("expected CONTENDER WORKLOAD VARIANT SCALE SECONDS");
    };
    let (scale, seconds): (f64, f64) = (scale.parse().unwrap(), seconds.parse().unwrap());
    let mut contenders = contenders::ALL.iter().copied().flatten();
    let (_, cases) = contenders.find(|known| known.0 == contender).expect("a known contender");
    let (_, case) = cases.iter().find(|case| case.0 == workload).expect("a known workload");
    let items = ((workloads::size(workload) as f64 * scale) as usize).max(1);
    LazyLock::force(&workloads::system::INPUT);
    if variant == "heap" {
        heap::count_from_now();
    }

    let run = || match variant.as_str() {
        "four-threads" => thread::scope(|s| (0..4).for_each(|_| drop(s.spawn(|| case(items / 4))))),
        _ => case(items),
    };
    measure(items, run);
    let start = Instant::now();
    while start.elapsed().as_secs_f64() < seconds {
        measure(items, run);
    }
}
