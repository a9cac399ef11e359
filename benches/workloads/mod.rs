//! What all contenders share: the size of each workload, and the bodies of its tasks.
//!
//! docs/performance.md describes the workloads. `benches/go/main.go` repeats them in Go.
#![allow(dead_code, reason = "each build has only some of the contenders")]

pub mod system;

use std::cell::Cell;
use std::hint::black_box;
use std::sync::LazyLock;
use std::thread;
use std::time::Duration;

/// A workload's name, and a function that runs it once on the given number of items.
pub type Case = (&'static str, fn(usize));

/// A contender's name, and the workloads that it can run.
pub type Contender = (&'static str, &'static [Case]);

/// The number of items in a workload. An item is a task unless a comment says otherwise.
pub fn size(workload: &str) -> usize {
    match workload {
        "spawn" | "capture" | "limit8" | "stream" => 100_000,
        "files" => 50_000,
        "limit1" => 20_000,
        "cpu" | "cpu_map" | "cpu_limit_5k" | "map8" | "waiting" => 10_000,
        "cpu_limit_20k" => 2_500,
        "cpu_limit_200k" => 250,
        "io_limit" => 4_000,
        "cold1000" | "sleep1000" => 1_000,
        "cancel100" => 100,
        "bystander" => 40_000,                   // Tasks of the first group.
        "fanout4" => 20_000,                     // Groups.
        "rpc" => 5_000,                          // Groups.
        "request" | "trickle" | "rescue" => 500, // Groups.
        "idle" => 500,                           // Milliseconds.
        "tree" => 1 << 14,                       // Leaves.
        "stream_lines" => 5_000_000,             // Lines.
        "ctx_child" | "ctx_timeout" => 100_000,  // Contexts.
        _ => panic!("no workload is named {workload}"),
    }
}

thread_local! {
    /// Set by the workloads that time a part of themselves, and taken by whatever runs them.
    pub static LATENCY: Cell<Option<Duration>> = const { Cell::new(None) };
}

/// Runs `part` the given number of times, and records the median of its results in [`LATENCY`].
pub fn record_latency(times: usize, part: impl Fn() -> Duration) {
    let mut durations = Vec::from_iter((0..times).map(|_| part()));
    durations.sort();
    LATENCY.set(Some(durations[times / 2]));
}

pub type Outcome = Result<(), &'static str>;

pub const FAILURE: Outcome = Err("failure");

pub static CORES: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));

pub fn empty() -> Outcome {
    Ok(())
}

/// An empty task that captures 32 bytes, and so needs an allocation.
pub fn capturing() -> impl Fn() -> Outcome + Copy + Send + Sync + 'static {
    let captured = black_box([1_u64; 4]);
    move || {
        black_box(captured);
        Ok(())
    }
}

/// Rounds of xorshift. It is never inlined, so that every contender runs the same instructions.
#[inline(never)]
pub fn work(rounds: u64) -> Outcome {
    let mut x = black_box(rounds | 1);
    for _ in 0..black_box(rounds) {
        x ^= x << 13;
        x ^= x >> 7;
        x ^= x << 17;
    }
    black_box(x);
    Ok(())
}

pub fn busy() -> Outcome {
    work(5000)
}

pub fn sleep_1ms() -> Outcome {
    thread::sleep(Duration::from_millis(1));
    Ok(())
}

pub fn sleep_10ms() -> Outcome {
    thread::sleep(Duration::from_millis(10));
    Ok(())
}

/// Checks that a map returned each of the items `0..items`, in order.
pub fn assert_in_order(mapped: Vec<usize>, items: usize) {
    assert!(mapped.into_iter().eq(0..items));
}
