//! The floor: eight plain threads that stay for the whole program, with no group at all.

use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use crate::workloads::*;

pub const CONTENDERS: &[Contender] = &[("threads", CASES)];

const CASES: &[Case] = &[
    ("files", |n| share(n, system::read_file)),
    ("rpc", rpc),
    ("io_limit", |n| share(n, |_| sleep_1ms())),
    ("request", |n| in_rounds(n, |_| sleep_1ms())),
];

const THREADS: usize = 8;

/// The threads take the items from a shared counter.
fn share(items: usize, task: impl Fn(usize) -> Outcome + Sync) {
    let next = AtomicUsize::new(0);
    let take = || Some(next.fetch_add(1, Relaxed)).filter(|&item| item < items);
    thread::scope(|s| {
        for _ in 0..THREADS {
            s.spawn(|| std::iter::from_fn(take).try_for_each(&task).unwrap());
        }
    });
}

/// Each thread runs one task a round, and meets the others and the caller before and after it.
fn in_rounds(rounds: usize, task: impl Fn(usize) -> Outcome + Sync) {
    let barrier = Barrier::new(THREADS + 1);
    let take_part = |part: &dyn Fn() -> Outcome| {
        let mut outcome = Ok(());
        for _ in 0..rounds {
            barrier.wait();
            outcome = outcome.and(part());
            barrier.wait();
        }
        outcome.unwrap();
    };
    thread::scope(|s| {
        for index in 0..THREADS {
            let task = &task;
            s.spawn(move || take_part(&|| task(index)));
        }
        take_part(&empty);
    });
}

fn rpc(rounds: usize) {
    let sockets = system::connect();
    in_rounds(rounds, |index| system::round_trip(&sockets[index]));
}
