//! `after`, and what becomes of a callback.

use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::sync::{Arc, Barrier};
use std::thread::{self, ThreadId};
use std::time::Duration;

use errgroup::{After, Context};

use crate::group::fixtures::{DAY, MOMENT, Pause};
use crate::support::watched;

/// Registers a callback that reports its thread. The channel closes when it is freed.
fn register(ctx: &Context) -> (After, Receiver<ThreadId>) {
    let (sender, calls) = mpsc::channel();
    (ctx.after(move || sender.send(thread::current().id()).unwrap()), calls)
}

#[track_caller]
fn assert_runs_once_elsewhere(calls: Receiver<ThreadId>) {
    assert_ne!(calls.recv().expect("the callback was lost"), thread::current().id());
    assert!(calls.recv().is_err());
}

/// Checks: CTX-11, RES-3.
#[test]
fn a_callback_runs_once_on_the_pool_whenever_it_was_registered() {
    watched(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let (before, calls) = register(&ctx);
        assert_eq!(calls.recv_timeout(MOMENT), Err(mpsc::RecvTimeoutError::Timeout));
        canceller.cancel();
        canceller.cancel();
        assert_runs_once_elsewhere(calls);
        assert!(!before.stop());

        for done in [ctx, Context::background().with_timeout(Duration::ZERO)] {
            let (late, calls) = register(&done);
            assert!(!late.stop());
            assert_runs_once_elsewhere(calls);
        }
    });
}

/// Checks: CTX-11, RES-3.
#[test]
fn stop_frees_its_own_callback_and_no_other() {
    watched(|| {
        let (root, canceller) = Context::background().with_cancel();
        let (_kept, other) = register(&root);
        for ctx in [Context::background(), root.clone(), root.with_timeout(DAY)] {
            let (after, calls) = register(&ctx);
            assert_eq!(calls.try_recv(), Err(TryRecvError::Empty));
            assert!(after.stop());
            assert_eq!(calls.try_recv(), Err(TryRecvError::Disconnected));
        }
        canceller.cancel();
        assert_runs_once_elsewhere(other);
    });
}

/// Checks: CTX-11.
#[test]
fn a_stop_that_races_with_a_cancel_tells_the_truth() {
    watched(|| {
        for _ in 0..200 {
            let (ctx, canceller) = Context::background().with_cancel();
            let ((after, calls), together) = (register(&ctx), Arc::new(Barrier::new(2)));
            let start = together.clone();
            thread::spawn(move || {
                start.wait();
                canceller.cancel();
            });
            together.wait();
            let stopped = after.stop();
            assert_eq!(calls.iter().count(), usize::from(!stopped));
        }
    });
}

/// Checks: CTX-11, PANIC-6.
#[test]
fn a_blocked_callback_holds_up_no_cancel_no_stop_and_no_other_callback() {
    watched(|| {
        let ((ctx, canceller), pause) = (Context::background().with_cancel(), Pause::default());
        let blocked = ctx.after(pause.point());
        let (_, calls) = register(&ctx);
        canceller.cancel();
        pause.reached.wait();
        assert!(!blocked.stop());
        assert_runs_once_elsewhere(calls);
        pause.resume.open();
    });
}

/// Checks: CTX-12.
#[test]
fn a_callback_outlives_its_handle_and_its_context() {
    watched(|| {
        let (root, canceller) = Context::background().with_cancel();
        let below = [root.clone(), root.with_cancel().0.with_cancel().0, root.with_timeout(DAY)];
        let registered = below.map(|ctx| [register(&ctx).1, register(&ctx).1]);
        let expiring = register(&root.with_timeout(MOMENT).with_cancel().0).1;
        assert_runs_once_elsewhere(expiring);
        drop(root);
        for calls in registered.iter().flatten() {
            assert_eq!(calls.try_recv(), Err(TryRecvError::Empty));
        }
        canceller.cancel();
        registered.into_iter().flatten().for_each(assert_runs_once_elsewhere);
    });
}

/// Checks: CTX-12, CTX-11.
#[test]
fn a_callback_whose_context_is_dropped_during_a_cancel_still_runs() {
    watched(|| {
        for _ in 0..30 {
            let (root, canceller) = Context::background().with_cancel();
            let children: Vec<_> = (0..50).map(|_| root.with_cancel().0).collect();
            let registered: Vec<_> = children.iter().map(|ctx| register(ctx).1).collect();
            let together = Barrier::new(2);
            thread::scope(|threads| {
                threads.spawn(|| (together.wait(), canceller.cancel()));
                together.wait();
                drop(children);
            });
            registered.into_iter().for_each(assert_runs_once_elsewhere);
        }
    });
}

/// Checks: RES-3.
#[test]
fn a_callback_is_freed_unrun_once_nothing_can_end_its_context() {
    watched(|| {
        let calls = register(&Context::background()).1;
        assert_eq!(calls.try_recv(), Err(TryRecvError::Disconnected));

        let (root, canceller) = Context::background().with_cancel();
        let calls = register(&root.with_cancel().0).1;
        drop(root);
        assert_eq!(calls.try_recv(), Err(TryRecvError::Empty));
        drop(canceller);
        assert_eq!(calls.try_recv(), Err(TryRecvError::Disconnected));
    });
}
