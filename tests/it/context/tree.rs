//! Cancellation, causes and values on their way down the tree.

use std::sync::{Arc, Barrier};
use std::task::{Poll, Waker};
use std::{io, thread};

use errgroup::{Context, ContextError};

use crate::group::fixtures::{DAY, Pause, Text, cause, poll, watch};
use crate::support::watched;

/// Checks: CTX-1.
#[test]
fn the_background_is_live_and_empty() {
    watched(|| {
        let ctx = Context::background();
        ctx.with_value(7_u8).with_cancel().1.cancel();
        assert!(!ctx.is_done() && ctx.cause().is_none());
        assert_eq!((ctx.check(), ctx.deadline(), ctx.value::<u8>()), (Ok(()), None, None));
        assert_eq!(poll(&mut ctx.done(), Waker::noop()), Poll::Pending);
    });
}

/// Checks: CTX-2, CTX-4.
#[test]
fn a_cancel_goes_down_through_every_kind_of_child_and_nowhere_else() {
    watched(|| {
        let (root, _) = Context::background().with_cancel();
        let ((ctx, canceller), (sibling, _)) = (root.with_cancel(), root.with_cancel());
        let children = || {
            let deep = ctx.with_value(1_u8).with_timeout(DAY).with_cancel().0;
            [ctx.clone(), ctx.with_cancel().0, ctx.with_timeout(DAY), ctx.with_value(1_u8), deep]
        };
        let before = children();
        assert!(!before.iter().any(Context::is_done));
        canceller.clone().cancel_with("why");
        for child in before.iter().chain(&children()) {
            assert_eq!(child.check(), Err(ContextError::Canceled));
            assert_eq!(child.cause().unwrap().inspect(|text: &Text| *text), Some("why"));
        }
        assert!(!root.is_done() && !sibling.is_done());
    });
}

/// Checks: CTX-3.
#[test]
fn the_first_cause_to_reach_a_context_stays() {
    watched(|| {
        let (parent, cancel_parent) = Context::background().with_cancel();
        let ((early, cancel_early), (late, cancel_late)) =
            (parent.with_cancel(), parent.with_cancel());
        let below_early = early.with_cancel().0;
        cancel_early.cancel_with("early");
        cancel_parent.cancel_with("parent");
        cancel_late.cancel_with("late");
        cancel_parent.cancel();
        let causes = [&parent, &early, &below_early, &late].map(cause);
        assert_eq!(causes, ["parent", "early", "early", "parent"]);
    });
}

/// Checks: CTX-3, CTX-4, CTX-2.
#[test]
fn after_either_of_two_racing_cancels_every_descendant_is_done_with_one_cause() {
    watched(|| {
        for _ in 0..50 {
            let (root, canceller) = Context::background().with_cancel();
            let leaf = (0..300).fold(root.clone(), |ctx, _| ctx.with_cancel().0);
            let together = Barrier::new(3);
            let cancel = |name: Text| {
                together.wait();
                canceller.cancel_with(name);
                assert_eq!(cause(&leaf), cause(&root));
            };
            let derived: Vec<_> = thread::scope(|threads| {
                threads.spawn(|| cancel("one"));
                threads.spawn(|| cancel("other"));
                together.wait();
                (0..100).map(|_| leaf.with_cancel().0).collect()
            });
            assert!(derived.iter().all(|child| cause(child) == cause(&root)));
        }
    });
}

/// Checks: CTX-4.
#[test]
fn the_whole_subtree_is_done_before_the_first_waker_runs() {
    watched(|| {
        let (root, canceller) = Context::background().with_cancel();
        let (leaf, waking) = (root.with_cancel().0.with_cancel().0, Pause::default());
        let _done = watch(&root, waking.point());
        thread::scope(|threads| {
            threads.spawn(|| canceller.cancel());
            waking.reached.wait();
            let done = leaf.is_done();
            waking.resume.open();
            assert!(done);
        });
    });
}

/// Checks: CTX-5.
#[test]
fn once_one_observer_has_seen_the_end_all_do() {
    let observers: [fn(&Context) -> bool; 4] = [
        Context::is_done,
        |ctx| ctx.check() == Err(ContextError::Canceled),
        |ctx| ctx.cause().is_some(),
        |ctx| poll(&mut ctx.done(), Waker::noop()) == Poll::Ready(ContextError::Canceled),
    ];
    watched(move || {
        for (round, first) in observers.iter().cycle().take(400).enumerate() {
            let (root, canceller) = Context::background().with_cancel();
            let (ctx, _) = root.with_cancel();
            // Polling `done` lists the context with its parent, so the later rounds leave that out.
            assert!(round >= 200 || !observers.iter().any(|sees| sees(&ctx)));
            thread::spawn(move || canceller.cancel());
            while !first(&ctx) {
                thread::yield_now();
            }
            assert!(observers.iter().all(|sees| sees(&ctx)));
            assert_eq!(ctx.wait(), ContextError::Canceled);
        }
    });
}

/// Checks: CTX-6.
#[test]
fn check_ignores_the_cause_and_the_cause_has_one_type() {
    watched(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        canceller.cancel_with(ContextError::DeadlineExceeded);
        assert_eq!(ctx.check(), Err(ContextError::Canceled));
        assert_eq!(cause(&ctx), "context deadline exceeded");

        let (ctx, canceller) = Context::background().with_cancel();
        canceller.cancel();
        let plain = ctx.cause().unwrap();
        assert_eq!(plain.inspect(|error: &ContextError| *error), Some(ContextError::Canceled));
        assert_eq!(plain.inspect(|_: &String| ()), None);
    });
}

/// Checks: CTX-9.
#[test]
fn the_nearest_value_of_a_type_is_found_even_after_the_end() {
    watched(|| {
        let outer = Context::background().with_value(1_u8).with_value("outer");
        let (middle, canceller) = outer.with_timeout(DAY).with_cancel();
        let inner = middle.with_value(2_u8);
        canceller.cancel();
        assert_eq!((inner.value(), inner.value()), (Some(&2_u8), Some(&"outer")));
        assert_eq!((middle.value(), inner.value::<u16>()), (Some(&1_u8), None));
    });
}

/// Checks: CTX-9.
#[test]
fn without_cancel_keeps_the_values_and_nothing_else() {
    watched(|| {
        let (ctx, canceller) =
            Context::background().with_value(7_u8).with_timeout(DAY).with_cancel();
        let before = ctx.without_cancel();
        let (child, cancel_child) = before.with_cancel();
        canceller.cancel();
        for free in [&before, &ctx.without_cancel(), &child] {
            assert_eq!((free.check(), free.deadline(), free.value()), (Ok(()), None, Some(&7_u8)));
            assert!(free.cause().is_none());
        }
        cancel_child.cancel();
        assert!(child.is_done() && !before.is_done());
    });
}

/// Checks: CTX-12.
#[test]
fn of_all_drops_only_a_guards_cancels() {
    watched(|| {
        let (root, canceller) = Context::background().with_cancel();
        let (middle, cancel_middle) = root.with_cancel();
        let (leaf, _) = middle.with_cancel();
        let guard = canceller.clone().on_drop();
        drop((root, canceller, middle, cancel_middle));
        assert!(!leaf.is_done());
        drop(guard);
        assert_eq!(cause(&leaf), "context canceled");
    });
}

/// Checks: RES-3.
#[test]
fn values_and_causes_go_with_the_last_context_that_shows_them() {
    watched(|| {
        let (root, _keeps_the_root) = Context::background().with_cancel();
        let counted = Arc::new("counted");
        let (ctx, canceller) = root.with_value(counted.clone()).with_cancel();
        let child = ctx.with_value(1_u8).with_timeout(DAY);
        canceller.cancel_with(counted.clone());
        drop((ctx, canceller));
        assert_eq!(Arc::strong_count(&counted), 3);
        drop(child);
        assert_eq!(Arc::strong_count(&counted), 1);
    });
}

/// Checks: CTX-13.
#[test]
fn a_context_error_becomes_an_io_error_that_std_does_not_retry() {
    struct Failing(ContextError);
    impl io::Read for Failing {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(self.0)?
        }
    }
    watched(|| {
        for (error, kind) in [
            (ContextError::Canceled, io::ErrorKind::Other),
            (ContextError::DeadlineExceeded, io::ErrorKind::TimedOut),
        ] {
            let converted = io::read_to_string(Failing(error)).unwrap_err();
            assert_eq!(converted.kind(), kind);
            assert_eq!(converted.downcast::<ContextError>().unwrap(), error);
        }
    });
}
