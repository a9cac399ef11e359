//! Callbacks. `with_clock` joins their threads, so a count read after it is final.

use errgroup::{Context, model};
use loom::thread;

use crate::support::aids::{OnDrop, Tally, assert_saw, latch, saw, with};
use crate::support::exhaustive;

/// Checks: CTX-11.
#[test]
fn stop_against_cancel() {
    exhaustive(|| {
        let (runs, mut stopped) = (Tally::default(), false);
        model::with_clock(|| {
            let (ctx, canceller) = Context::background().with_cancel();
            let after = ctx.after(with!(runs => move || _ = runs.bump()));
            let other = thread::spawn(move || canceller.cancel());
            stopped = after.stop();
            other.join().unwrap();
        });
        saw((stopped, runs.get()));
    });
    assert_saw([(true, 0), (false, 1)]);
}

/// Checks: CTX-11, CTX-12.
#[test]
fn registering_against_two_cancels() {
    exhaustive(|| {
        let runs = Tally::default();
        model::with_clock(|| {
            let (ctx, canceller) = Context::background().with_cancel();
            let other = thread::spawn(with!(canceller => move || canceller.cancel()));
            let cancelling = [thread::current().id(), other.thread().id()];
            ctx.after(with!(ctx, runs => move || {
                assert!(ctx.is_done() && !cancelling.contains(&thread::current().id()));
                runs.bump();
            }));
            canceller.cancel();
            other.join().unwrap();
        });
        assert_eq!(runs.get(), 1);
    });
}

/// Checks: CTX-11, CTX-12.
#[test]
fn dropping_a_context_against_the_cancel_that_its_callback_awaits() {
    exhaustive(|| {
        let runs = Tally::default();
        model::with_clock(|| {
            let (root, canceller) = Context::background().with_cancel();
            let leaf = root.with_cancel().0.with_cancel().0;
            leaf.after(with!(root, runs => move || {
                assert!(root.is_done());
                runs.bump();
            }));
            // Loom does not see reference counts. This look lets the cancel come before the drop.
            let other = thread::spawn(move || canceller.cancel());
            saw(root.is_done());
            drop(leaf);
            other.join().unwrap();
        });
        assert_eq!(runs.get(), 1);
    });
    assert_saw([false, true]);
}

/// Checks: CTX-11, PANIC-6.
#[test]
fn a_callback_may_block_and_call_back() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let ((returned, await_return), (ran, await_run)) = (latch(), latch());
        ctx.after(with!(canceller => move || {
            canceller.cancel();
            await_return();
            ran();
        }));
        canceller.cancel();
        assert!(ctx.cause().is_some());
        returned();
        await_run();
    });
}

/// Checks: CTX-11, PANIC-6.
#[test]
fn the_drop_of_a_stopped_callback_may_cancel() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let waiter = thread::spawn(with!(ctx => move || ctx.wait()));
        let capture = OnDrop(move || canceller.cancel());
        assert!(ctx.after(move || drop(capture)).stop());
        waiter.join().unwrap();
    });
}
