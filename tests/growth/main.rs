//! Runs each public operation that can be repeated at n and at 10 n, and fails on any that grows
//! faster than n log n or holds memory that it should not. It measures CPU time and the heap, so a
//! loaded machine does not disturb it. `scripts/verify growth` runs it, and `cargo test` does not.
#![cfg(all(not(loom), target_os = "linux"))]
#![cfg(all(feature = "scope", feature = "service", feature = "solo", feature = "throttle"))]
#![cfg(all(feature = "leak", feature = "signal", feature = "tokio"))]

mod asynchronous;
mod blocking;
mod contexts;
#[path = "../programs/heap.rs"]
mod heap;
mod services;
#[allow(dead_code, reason = "shared with the other tests")]
#[path = "../it/support.rs"]
mod support;
mod sweep;

use std::hint::black_box;
use std::time::Duration;

use crate::sweep::{Memory::*, Sweep};

const HOUR: Duration = Duration::from_secs(3600);

type Outcome = Result<(), String>;

/// Sweeps the cases in a process of their own.
fn check(cases: fn(&mut Sweep)) {
    let sweep = move || {
        let mut sweep = Sweep::default();
        cases(&mut sweep);
        assert!(sweep.faults.is_empty(), "\n{}", sweep.faults.join("\n"));
    };
    if let Some(output) = support::isolated(sweep) {
        println!("{}", String::from_utf8_lossy(&output.stdout));
    }
}

#[test]
fn the_sweep_finds_planted_faults() {
    check(|sweep| {
        sweep.case("quadratic unless in order", Linear, |run| {
            let mut left = Vec::from_iter((0..run.n).rev());
            for item in run.arrange(0..run.n) {
                left.remove(left.iter().rposition(|&other| other == item).unwrap());
            }
        });
        sweep.case("holds", Flat, |run| drop(black_box(Vec::from_iter(0..run.n))));
        sweep.case("leaks", Linear, |run| _ = black_box(Vec::from_iter(0..run.n).leak()));
        let faults = std::mem::take(&mut sweep.faults).join("\n");
        for fault in ["Backward: its time", "holds, Pool, Forward: its peak", "Forward: it leaves"]
        {
            assert!(faults.contains(fault), "missed {fault:?} in\n{faults}");
        }
    });
}

#[test]
fn contexts() {
    check(contexts::cases);
}

/// Checks: RES-2.
#[test]
fn groups() {
    check(blocking::groups);
}

/// Checks: MAP-2, STREAM-2.
#[test]
fn scopes_and_maps() {
    check(blocking::layers);
}

/// Checks: ASYNC-16.
#[test]
fn async_calls() {
    check(asynchronous::cases);
}

#[test]
fn services() {
    check(services::cases);
}
