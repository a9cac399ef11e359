//! Rayon's global pool. It has no limit and no cancellation, and its tasks must not block.

use std::sync::OnceLock;

use rayon::prelude::*;

use crate::workloads::*;

pub const CONTENDERS: &[Contender] = &[("rayon", CASES)];

const CASES: &[Case] = &[
    ("tree", |leaves| tree(leaves.ilog2()).unwrap()),
    ("stream", cpu_map),
    ("spawn", |n| batch(n, empty)),
    ("capture", |n| batch(n, capturing())),
    ("fanout4", |n| (0..n).for_each(|_| batch(4, empty))),
    ("cpu", |n| batch(n, busy)),
    ("cpu_map", cpu_map),
];

fn batch(tasks: usize, task: impl Fn() -> Outcome + Copy + Send + Sync) {
    let first_error = &OnceLock::new();
    rayon::scope(|s| {
        for _ in 0..tasks {
            s.spawn(move |_| {
                if let Err(error) = task() {
                    first_error.get_or_init(|| error);
                }
            });
        }
    });
    assert_eq!(first_error.get(), None);
}

fn tree(depth: u32) -> Outcome {
    if depth == 0 {
        return busy();
    }
    batch(2, move || tree(depth - 1));
    Ok(())
}

fn cpu_map(items: usize) {
    let mapped: Result<Vec<_>, _> =
        (0..items).into_par_iter().map(|item| busy().map(|()| item)).collect();
    assert_in_order(mapped.unwrap(), items);
}
