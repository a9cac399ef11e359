//! Sequential reference models of a group and of a context tree, and drivers that hold the real
//! thing to them.
//!
//! The property tests and the fuzz targets both include this module, so it uses only std and
//! `errgroup`. Every sequence of operations is valid: an index wraps around, and an operation that
//! has nothing to act on is skipped.

pub mod group;
pub mod panics;
pub mod tree;

use std::time::{Duration, Instant};
use std::{env, thread};

/// Waits for a state that the model says must come, and fails if it does not.
#[track_caller]
fn eventually(what: &str, mut reached: impl FnMut() -> bool) {
    for _ in 0..4 {
        if reached() {
            return;
        }
        thread::yield_now();
    }
    let patience = env::var("ERRGROUP_WATCHDOG").map_or(120, |seconds| seconds.parse().unwrap());
    let start = Instant::now();
    while !reached() {
        assert!(start.elapsed().as_secs() < patience, "the model expects that {what}");
        thread::sleep(Duration::from_micros(20));
    }
}

/// The item that `index` picks, wrapping around.
fn pick(items: impl IntoIterator<Item = usize>, index: u8) -> Option<usize> {
    let items: Vec<usize> = items.into_iter().collect();
    usize::from(index).checked_rem(items.len()).map(|place| items[place])
}
