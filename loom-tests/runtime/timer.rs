//! The deadline timer, which serves futures and callbacks.

use std::time::Duration;

use errgroup::{Context, Done, model};
use loom::sync::mpsc;
use loom::thread::{self, ThreadId};

use super::quiet;
use crate::support::aids::{
    NO_TIMER, SECOND, Tally, assert_saw, catch_message, latch, poll, saw, waker, with,
};
use crate::support::{bounded, exhaustive};

const HOUR: Duration = Duration::from_secs(3600);

/// Polls `ctx.done()` once. The call that this returns blocks until its waker has been woken, and
/// gives the thread that did it. It never looks at the context, so it leaves that to the timer.
fn watch(ctx: &Context) -> impl FnOnce() -> ThreadId + use<> {
    let (sender, receiver) = mpsc::channel();
    let mut done = ctx.done();
    let waker = waker(move || sender.send(thread::current().id()).unwrap());
    assert!(poll(&mut done, &waker).is_pending());
    move || {
        let _registered: Done = done;
        receiver.recv().unwrap()
    }
}

fn timeout(duration: Duration) -> Context {
    Context::background().with_timeout(duration)
}

/// Checks: CTX-2, CTX-10, LIVE-2.
#[test]
fn the_timer_wakes_a_future_at_its_deadline_and_no_sooner() {
    exhaustive(|| {
        model::with_clock(|| {
            let ctx = timeout(2 * SECOND);
            let woken = watch(&ctx);
            model::advance(SECOND);
            model::wake_spuriously();
            assert!(!ctx.is_done());
            model::advance(SECOND);
            woken();
        });
    });
}

/// Checks: CTX-10, LIVE-2.
#[test]
fn polling_against_the_deadline() {
    exhaustive(|| {
        model::with_clock(|| {
            let ctx = timeout(SECOND);
            let clock = thread::spawn(|| model::advance(SECOND));
            let (wake, await_wake) = latch();
            let mut done = ctx.done();
            let pending = poll(&mut done, &waker(wake)).is_pending();
            pending.then(await_wake);
            saw(pending);
            clock.join().unwrap();
        });
    });
    assert_saw([false, true]);
}

/// Checks: LIVE-2, CTX-10.
#[test]
fn an_earlier_deadline_wakes_a_timer_that_sleeps_for_a_later_one() {
    bounded(4, || {
        model::with_clock(|| {
            let (late, early) = (watch(&timeout(HOUR)), watch(&timeout(SECOND)));
            model::advance(SECOND);
            let timer = early();
            model::advance(HOUR);
            assert_eq!(late(), timer);
        });
    });
}

/// Checks: LIVE-2, CTX-10.
#[test]
fn two_equal_deadlines_each_wake_their_future() {
    bounded(2, || {
        model::with_clock(|| {
            let (first, second) = (watch(&timeout(SECOND)), watch(&timeout(SECOND)));
            model::advance(SECOND);
            assert_eq!(first(), second());
        });
    });
}

/// If the OS relents between the two attempts, the monitor's timer takes the deadline.
///
/// Checks: LIVE-8, CTX-11.
#[test]
fn a_callback_gets_either_timer_or_is_not_registered() {
    bounded(2, || {
        let (runs, mut registered) = (Tally::default(), false);
        model::with_clock(|| {
            model::allow_threads(0);
            let os = thread::spawn(|| model::allow_threads(2));
            let (ctx, callback) = (timeout(SECOND), with!(runs => move || _ = runs.bump()));
            registered = catch_message(NO_TIMER, || ctx.after(callback)).is_some();
            os.join().unwrap();
            model::advance(SECOND);
            // A look would run a callback that had been left behind.
            assert!(registered || ctx.is_done());
        });
        saw((registered, runs.get()));
    });
    assert_saw([(false, 0), (true, 1)]);
}

/// Checks: LIVE-2, LIVE-6.
#[test]
fn a_new_deadline_against_the_retiring_timer() {
    bounded(4, || {
        model::with_clock(|| {
            let woken = watch(&timeout(SECOND));
            model::advance(SECOND);
            let timer = woken();
            model::time_out();
            let woken = watch(&timeout(SECOND));
            model::advance(SECOND);
            saw(woken() == timer);
        });
    });
    assert_saw([false, true]);
}

/// Checks: LIVE-6, RES-3.
#[test]
fn the_timer_does_not_sleep_on_for_a_deadline_that_is_gone() {
    exhaustive(|| {
        model::with_clock(|| {
            let minute = timeout(60 * SECOND);
            drop(watch(&timeout(HOUR)));
            model::time_out();
            assert!(!minute.is_done(), "the timer's next wait was longer than its idle time");
        });
    });
}

/// Under the first idle time the timer would never retire, and the model could not end.
///
/// Checks: LIVE-6, LIVE-7.
#[test]
fn a_new_idle_time_reaches_the_timer() {
    exhaustive(|| {
        model::with_clock(|| {
            quiet().idle_timeout(Duration::MAX).install();
            let woken = watch(&timeout(SECOND));
            model::advance(SECOND);
            woken();
            quiet().idle_timeout(SECOND).install();
        });
    });
}

/// Checks: CTX-3, CTX-10.
#[test]
fn the_timer_against_a_cancel() {
    bounded(4, || {
        let wakes = Tally::default();
        model::with_clock(|| {
            let (ctx, canceller) = timeout(SECOND).with_cancel();
            let mut done = ctx.done();
            assert!(poll(&mut done, &waker(with!(wakes => move || _ = wakes.bump()))).is_pending());
            let other = thread::spawn(move || canceller.cancel());
            model::advance(SECOND);
            other.join().unwrap();
            saw(ctx.wait());
        });
        assert_eq!(wakes.get(), 1);
    });
    assert_saw([errgroup::ContextError::Canceled, errgroup::ContextError::DeadlineExceeded]);
}

/// Checks: CTX-11, CTX-12.
#[test]
fn a_callback_outlives_its_context_until_the_deadline() {
    bounded(4, || {
        model::with_pool(|| {
            let (ran, await_run) = latch();
            timeout(SECOND).after(ran);
            model::advance(SECOND);
            await_run();
        });
    });
}

/// Checks: CTX-11, CTX-8.
#[test]
fn stop_against_the_deadline() {
    bounded(3, || {
        let (runs, mut stopped) = (Tally::default(), false);
        model::with_clock(|| {
            let after = timeout(SECOND).after(with!(runs => move || _ = runs.bump()));
            let clock = thread::spawn(|| model::advance(SECOND));
            stopped = after.stop();
            clock.join().unwrap();
        });
        saw((stopped, runs.get()));
    });
    assert_saw([(true, 0), (false, 1)]);
}
