//! The crate's happens-before edges, with plain memory accesses that nothing else orders.
//!
//! ThreadSanitizer reports races only on memory that is not atomic, and safe code cannot share such
//! memory without a lock. So these tests use `unsafe`. `scripts/verify tsan` runs them under it.

use std::cell::UnsafeCell;
use std::sync::Arc;
use std::thread;

use errgroup::{Context, Group};

use crate::support::watched;

/// A counter with no synchronisation of its own.
#[derive(Default)]
struct Counter(UnsafeCell<u64>);

// SAFETY: the clause that each test names orders all of its calls of `bump`.
unsafe impl Sync for Counter {}

impl Counter {
    fn bump(&self) -> u64 {
        // SAFETY: as above.
        let count = unsafe { &mut *self.0.get() };
        *count += 1;
        *count
    }
}

/// After the first round the worker is reused, so starting a thread orders nothing.
///
/// Checks: MEM-1, MEM-2.
#[test]
fn writes_pass_from_the_spawner_to_the_task_and_back_to_the_waiter() {
    watched(|| {
        let counter = Arc::new(Counter::default());
        for round in 0..200 {
            assert_eq!(counter.bump(), 2 * round + 1);
            let (group, counter) = (Group::new(), counter.clone());
            group.go(move || Err(counter.bump()));
            assert_eq!(group.wait(), Err(2 * round + 2));
        }
    });
}

/// Checks: MEM-4.
#[test]
fn writes_pass_from_a_canceller_to_an_observer() {
    watched(|| {
        for _ in 0..200 {
            let ((ctx, canceller), counter) =
                (Context::background().with_cancel(), Counter::default());
            thread::scope(|threads| {
                threads.spawn(|| {
                    while !ctx.is_done() {
                        thread::yield_now();
                    }
                    assert_eq!(counter.bump(), 2);
                });
                counter.bump();
                canceller.cancel();
            });
        }
    });
}

/// Checks: MEM-5.
#[test]
fn writes_pass_from_task_to_task_under_a_limit_of_one() {
    watched(|| {
        let (group, counter) = (Group::new(), Arc::new(Counter::default()));
        group.set_limit(1);
        for number in 1..=2_000 {
            let counter = counter.clone();
            group.go(move || if counter.bump() == number { Ok(()) } else { Err(number) });
        }
        assert_eq!(group.wait(), Ok(()));
    });
}
