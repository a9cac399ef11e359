//! The workloads, and each contender's way of doing them. docs/performance.md describes them.

mod ours;
#[cfg(feature = "tokio")]
mod ours_async;
mod rayon;
mod threads;
mod tokio;

use std::hint::black_box;
use std::sync::LazyLock;
use std::time::Duration;

/// A workload's name, and a function that runs it once at a multiple of its size.
pub type Case = (&'static str, fn(usize));

/// Each contender's name and cases.
pub const CONTENDERS: &[(&str, &[Case])] = &[
    ("errgroup", ours::GROUP),
    #[cfg(feature = "scope")]
    ("errgroup-scope", ours::SCOPE),
    #[cfg(feature = "tokio")]
    ("errgroup-async", ours_async::CASES),
    ("threads", threads::CASES),
    ("rayon", rayon::CASES),
    ("tokio", tokio::ASYNC),
    ("tokio-blocking", tokio::BLOCKING),
];

/// How many tasks, groups or contexts a workload has at its plain size.
pub fn size(workload: &str) -> usize {
    match workload {
        "limit1" | "fanout4" => 20_000,
        "cpu" | "cpu_limit" | "cpu_map" => 10_000,
        "sleep1000" => 1_000,
        "cancel100" => 100,
        _ => 100_000,
    }
}

/// Runs `case` once, at `scale` times its size.
pub fn run((workload, run): &Case, scale: usize) {
    run(size(workload) * scale);
}

type Outcome = Result<(), &'static str>;

const NAP: Duration = Duration::from_millis(10);
const FAILURE: Outcome = Err("failure");

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

fn empty() -> Outcome {
    Ok(())
}

/// 5,000 rounds of xorshift.
fn busy() -> Outcome {
    let mut x = black_box(5001_u64);
    for _ in 0..black_box(5000) {
        x ^= x << 13;
        x ^= x >> 7;
        x ^= x << 17;
    }
    black_box(x);
    Ok(())
}

fn nap() -> Outcome {
    std::thread::sleep(NAP);
    Ok(())
}

/// An empty task that captures 32 bytes, and so needs an allocation.
fn capturing() -> impl Fn() -> Outcome + Copy + Send + Sync + 'static {
    let captured = black_box([1_u64; 4]);
    move || {
        black_box(captured);
        Ok(())
    }
}

fn on_four_threads(body: impl Fn() + Sync) {
    std::thread::scope(|s| (0..4).for_each(|_| drop(s.spawn(&body))));
}
