//! The happens-before edges, with relaxed accesses that nothing else orders.
//!
//! Hardware seldom shows a missing edge, so the models are the real check. These catch a step that
//! comes at the wrong time.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use errgroup::{Context, Group};

use super::fixtures::{Pause, Text, limited, on_drop, with_context};
use crate::support::watched;

/// A count that loses an update if two threads are in `bump` at once.
#[derive(Clone, Default)]
struct Count(Arc<AtomicUsize>);

impl Count {
    fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    fn bump(&self) -> usize {
        let before = self.get();
        self.0.store(before + 1, Relaxed);
        before
    }
}

/// Checks: MEM-1, MEM-2.
#[test]
fn writes_pass_from_the_spawner_to_the_task_and_back_to_the_waiter() {
    watched(|| {
        let count = Count::default();
        for round in 0..1_000 {
            assert_eq!(count.bump(), 2 * round);
            let (group, count) = (Group::new(), count.clone());
            group.go(move || if count.bump() == 2 * round + 1 { Ok(()) } else { Err(round) });
            assert_eq!(group.wait(), Ok(()));
        }
    });
}

/// Checks: MEM-3.
#[test]
fn the_making_of_the_error_is_seen_by_inspect_and_by_wait() {
    watched(|| {
        for _ in 0..300 {
            let ((group, ctx), count) = (with_context(), Count::default());
            let written = count.clone();
            group.go(move || Err(written.bump()));
            ctx.wait();
            assert_eq!(ctx.cause().unwrap().inspect(|_: &usize| count.get()), Some(1));
            assert_eq!((group.wait(), count.get()), (Err(0), 1));
        }
    });
}

/// Checks: MEM-4.
#[test]
fn what_precedes_a_cancel_is_seen_by_an_observer_of_a_descendant() {
    watched(|| {
        for _ in 0..300 {
            let ((ctx, canceller), count) = (Context::background().with_cancel(), Count::default());
            let (group, seen, child) = (Group::new(), count.clone(), ctx.with_cancel().0);
            group.go(move || {
                while !child.is_done() {
                    thread::yield_now();
                }
                Err(seen.get())
            });
            count.bump();
            canceller.cancel();
            assert_eq!(group.wait(), Err(1));
        }
    });
}

/// Checks: MEM-5, MEM-6.
#[test]
fn under_a_limit_of_one_each_task_sees_all_that_the_last_did() {
    watched(|| {
        let (group, count) = (limited(1), Count::default());
        for number in 0..2_000 {
            let (count, dropped) = (count.clone(), count.clone());
            let capture = on_drop(move || assert_eq!(dropped.bump(), 2 * number + 1));
            group.go(move || {
                let _borrowed = &capture;
                if count.bump() == 2 * number { Ok(()) } else { Err("out of order") }
            });
        }
        assert_eq!((group.wait(), count.get()), (Ok(()), 4_000));
    });
}

/// Checks: MEM-6.
#[test]
fn a_task_is_active_until_its_captures_are_dropped() {
    watched(|| {
        let endings: [fn() -> Result<(), Text>; 3] = [|| Ok(()), || Err("boom"), || panic!("bang")];
        for end in endings {
            let (group, dropping) = (limited(1), Pause::default());
            let capture = on_drop(dropping.point());
            group.go(move || {
                let _borrowed = &capture;
                end()
            });
            dropping.reached.wait();
            assert!(group.active() == 1 && group.try_go(|| Ok(())).is_err());
            dropping.resume.open();
            group.detach();
        }
    });
}
