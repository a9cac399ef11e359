//! Threads and futures that wait for a context.

use std::future;
use std::task::Poll;

use errgroup::ContextError::Canceled;
use errgroup::{Context, model};
use loom::thread;

use crate::support::aids::{
    OnDrop, SECOND, Tally, assert_saw, listed_child, poll, saw, waker, with,
};
use crate::support::{exhaustive, explode};

/// Checks: CTX-5, CTX-10, LIVE-2.
#[test]
fn a_cancel_wakes_the_waiters_of_parent_and_child() {
    exhaustive(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let child = parent.with_cancel().0;
        let (wakes, mut done) = (Tally::default(), parent.done());
        assert!(poll(&mut done, &waker(with!(wakes => move || _ = wakes.bump()))).is_pending());
        let waiter = thread::spawn(move || child.wait());
        canceller.cancel();
        assert_eq!((waiter.join().unwrap(), wakes.get()), (Canceled, 1));
    });
}

/// Checks: CTX-10, LIVE-2.
#[test]
fn done_wakes_the_waker_of_its_latest_poll() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let other = thread::spawn(move || canceller.cancel());
        let mut done = ctx.done();
        let wakes = [Tally::default(), Tally::default()];
        let pending = wakes
            .clone()
            .map(|wakes| poll(&mut done, &waker(move || _ = wakes.bump())).is_pending());
        other.join().unwrap();
        saw((pending, wakes.map(|wakes| wakes.get())));
        assert_eq!(poll(&mut done, &waker(|| {})), Poll::Ready(Canceled));
    });
    assert_saw([([false, false], [0, 0]), ([true, false], [1, 0]), ([true, true], [0, 1])]);
}

/// Checks: CTX-10, LIVE-2.
#[test]
fn dropping_one_done_leaves_the_other_registered() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let wakes = [Tally::default(), Tally::default()];
        let [dropped, _kept] = wakes.clone().map(|wakes| {
            let mut done = ctx.done();
            assert!(poll(&mut done, &waker(move || _ = wakes.bump())).is_pending());
            done
        });
        let other = thread::spawn(move || canceller.cancel());
        drop(dropped);
        other.join().unwrap();
        saw(wakes.map(|wakes| wakes.get()));
    });
    assert_saw([[0, 1], [1, 1]]);
}

/// Checks: CTX-10, LIVE-2.
#[test]
fn block_on_a_future_against_a_cancel() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let (event, trigger) = Context::background().with_cancel();
        let other = thread::spawn(move || {
            trigger.cancel();
            canceller.cancel();
        });
        saw(ctx.block_on(event.done()));
        other.join().unwrap();
    });
    assert_saw([Ok(Canceled), Err(Canceled)]);
}

/// Checks: CTX-10, LIVE-2.
#[test]
fn a_wait_inside_a_poll_leaves_the_outer_wake_up_alone() {
    exhaustive(|| {
        let (outer, cancel_outer) = Context::background().with_cancel();
        let (inner, cancel_inner) = Context::background().with_cancel();
        // An earlier blocking call leaves this thread a parker to reuse.
        Context::background().block_on(async {}).unwrap();
        let other = thread::spawn(move || {
            cancel_outer.cancel();
            cancel_inner.cancel();
        });
        let mut done = outer.done();
        let nested = future::poll_fn(|cx| {
            let polled = poll(&mut done, cx.waker());
            inner.wait();
            polled
        });
        assert_eq!(Context::background().block_on(nested), Ok(Canceled));
        other.join().unwrap();
    });
}

/// Checks: CTX-10, LIVE-2.
#[test]
fn a_spurious_wake_up_does_not_end_a_wait() {
    exhaustive(|| {
        model::with_clock(|| {
            let (ctx, canceller) = Context::background().with_cancel();
            let (cancelled, polls) = (Tally::default(), Tally::default());
            let waiter = thread::spawn(with!(cancelled => move || {
                let never = future::poll_fn(|_| {
                    polls.bump();
                    Poll::<()>::Pending
                });
                assert_eq!((ctx.block_on(never), cancelled.get()), (Err(Canceled), 1));
                saw(polls.get());
            }));
            model::wake_spuriously();
            cancelled.bump();
            canceller.cancel();
            waiter.join().unwrap();
        });
    });
    // The second poll is the spurious wake-up's.
    assert_saw(0..=2);
}

/// Checks: CTX-10, LIVE-2.
#[test]
fn sleep_lasts_its_duration() {
    exhaustive(|| {
        model::with_clock(|| {
            let clock = thread::spawn(|| {
                model::wake_spuriously();
                model::time_out();
            });
            let second = Context::background().with_timeout(SECOND);
            assert_eq!(Context::background().sleep(SECOND), Ok(()));
            assert!(second.is_done());
            clock.join().unwrap();
        });
    });
}

/// Checks: CTX-10.
#[test]
fn a_cancel_ends_a_sleep() {
    exhaustive(|| {
        model::with_clock(|| {
            let (ctx, canceller) = Context::background().with_cancel();
            let other = thread::spawn(move || canceller.cancel());
            assert_eq!(ctx.sleep(SECOND), Err(Canceled));
            other.join().unwrap();
        });
    });
}

/// A lock held across the waker's call or drop would deadlock here.
///
/// Checks: PANIC-6, CTX-10.
#[test]
fn a_waker_may_call_back_into_the_tree() {
    exhaustive(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let child = parent.with_cancel().0;
        let calls = Tally::default();
        let call_back = with!(child, calls => move || {
            drop((listed_child(&parent), listed_child(&child)));
            calls.bump();
        });
        let mut done = child.done();
        let on_drop = OnDrop(call_back.clone());
        assert!(poll(&mut done, &waker(move || _ = &on_drop)).is_pending());
        let other = thread::spawn(move || canceller.cancel());
        let pending = poll(&mut done, &waker(call_back)).is_pending();
        other.join().unwrap();
        assert_eq!(calls.get(), 1 + usize::from(pending));
        saw(pending);
    });
    assert_saw([false, true]);
}

/// Checks: PANIC-5, LIVE-2.
#[test]
fn a_waker_that_panics_costs_no_other_its_wake_up() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let mut done = ctx.done();
        assert!(poll(&mut done, &waker(|| explode(1))).is_pending());
        let waiter = thread::spawn(move || ctx.wait());
        canceller.cancel();
        assert_eq!(waiter.join().unwrap(), Canceled);
    });
}
