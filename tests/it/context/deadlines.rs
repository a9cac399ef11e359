//! Deadlines, with and without the timer.

use std::sync::mpsc;
use std::task::{Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use errgroup::ContextError::{Canceled, DeadlineExceeded};
use errgroup::{Context, ContextError, Group};

use crate::group::fixtures::{DAY, MOMENT, Pause, cause, on_wake, poll, watch};
use crate::support::{Latch, isolated, until, watched};

/// Lets `ctx`'s deadline pass without looking at it.
fn outlast(ctx: &Context) {
    let deadline = ctx.deadline().unwrap();
    until(|| Instant::now() >= deadline);
}

/// The latest time that the clock can hold, to the second.
fn end_of_time() -> Instant {
    let step =
        |time: Instant, bit: u32| time.checked_add(Duration::from_secs(1 << bit)).unwrap_or(time);
    (0..64).rev().fold(Instant::now(), step)
}

/// Checks: CTX-7.
#[test]
fn the_deadline_is_the_earliest_on_the_way_up() {
    watched(|| {
        let [soon, later] = [1, 2].map(|days| Instant::now() + days * DAY);
        let parent = Context::background().with_deadline(later);
        let child = parent.with_cancel().0.with_deadline(soon);
        assert_eq!((parent.deadline(), child.deadline()), (Some(later), Some(soon)));
        for below in [child.with_deadline(later), child.with_cancel().0, child.with_value(1_u8)] {
            assert_eq!(below.deadline(), Some(soon));
        }
    });
}

/// Checks: CTX-7.
#[test]
fn a_timeout_counts_from_its_call() {
    watched(|| {
        let parent = Context::background().with_timeout(2 * DAY);
        let before = Instant::now();
        let deadline = parent.with_timeout(DAY).deadline().unwrap();
        assert!((before + DAY..=Instant::now() + DAY).contains(&deadline));
    });
}

/// Checks: CTX-2, CTX-6, CTX-8.
#[test]
fn an_expiry_goes_down_and_not_up() {
    watched(|| {
        let (root, _) = Context::background().with_cancel();
        let parent = root.with_timeout(DAY);
        let ctx = parent.with_timeout(MOMENT);
        let (child, _) = ctx.with_timeout(DAY).with_cancel();
        assert_eq!(child.wait(), DeadlineExceeded);
        assert!(Instant::now() >= ctx.deadline().unwrap());
        for done in [&child, &ctx, &ctx.with_cancel().0] {
            assert_eq!(done.check(), Err(DeadlineExceeded));
            let error = done.cause().unwrap().inspect(|error: &ContextError| *error);
            assert_eq!(error, Some(DeadlineExceeded));
        }
        assert!(!parent.is_done() && !root.is_done());
    });
}

/// Checks: CTX-8, CTX-5.
#[test]
fn a_passed_deadline_shows_to_any_observer_while_the_timer_is_held_up() {
    isolated(|| {
        let timer = Pause::default();
        let mut blocker = None;
        until(|| {
            let done = blocker.insert(Context::background().with_timeout(MOMENT).done());
            poll(done, &on_wake(timer.point())).is_pending()
        });
        timer.reached.wait();
        let observers: [fn(&Context) -> bool; 6] = [
            Context::is_done,
            |ctx| ctx.check() == Err(DeadlineExceeded),
            |ctx| cause(ctx) == "context deadline exceeded",
            |ctx| ctx.wait() == DeadlineExceeded,
            |ctx| poll(&mut ctx.done(), Waker::noop()) == Poll::Ready(DeadlineExceeded),
            |ctx| !ctx.after(|| {}).stop(),
        ];
        for sees in observers {
            let parent = Context::background().with_timeout(MOMENT / 5);
            let (ctx, sibling) = (parent.with_cancel().0, parent.with_cancel().0);
            let (sender, woken) = mpsc::channel();
            let mut done = sibling.done();
            let pending = poll(&mut done, &on_wake(move || sender.send(()).unwrap())).is_pending();
            outlast(&ctx);
            assert!(sees(&ctx));
            // The observer has done the timer's work, for all who share the deadline.
            assert_eq!(woken.try_recv().is_ok(), pending);
        }
        timer.resume.open();
    });
}

/// Checks: CTX-8, CTX-3.
#[test]
fn a_cancel_does_not_replace_a_passed_deadline_that_nobody_has_seen() {
    watched(|| {
        let (root, cancel_root) = Context::background().with_cancel();
        let [own, above] = [(); 2].map(|()| root.with_timeout(MOMENT).with_cancel());
        let unexpired = root.with_timeout(DAY);
        outlast(&above.0);
        own.1.cancel_with("too late");
        cancel_root.cancel();
        assert_eq!([own.0.wait(), above.0.wait()], [DeadlineExceeded; 2]);
        assert_eq!([root.wait(), unexpired.wait()], [Canceled; 2]);
    });
}

/// Checks: CTX-3, CTX-2.
#[test]
fn a_deadline_does_not_replace_an_earlier_cancel() {
    watched(|| {
        let (root, canceller) = Context::background().with_cancel();
        canceller.cancel_with("first");
        let ctx = root.with_timeout(Duration::ZERO);
        assert_eq!((ctx.check(), cause(&ctx).as_str()), (Err(Canceled), "first"));
    });
}

/// Checks: CTX-10, CTX-11, LIVE-2.
#[test]
fn the_timer_wakes_for_a_deadline_that_is_earlier_than_those_it_has() {
    watched(|| {
        let far = watch(&Context::background().with_timeout(DAY), || panic!("a day early"));
        for _ in 0..3 {
            thread::sleep(MOMENT);
            let (ctx, (sender, woken)) =
                (Context::background().with_timeout(MOMENT), mpsc::channel());
            let mut done = ctx.done();
            if poll(&mut done, &on_wake(move || sender.send(Instant::now()).unwrap())).is_pending()
            {
                assert!(woken.recv().unwrap() >= ctx.deadline().unwrap());
            }
            assert_eq!(poll(&mut done, Waker::noop()), Poll::Ready(DeadlineExceeded));
        }
        drop(far);
    });
}

/// Checks: CTX-11, CTX-12, CTX-7.
#[test]
fn many_deadlines_equal_or_not_all_fall_due_and_none_early() {
    watched(|| {
        let (start, (sender, fired)) = (Instant::now(), mpsc::channel());
        for number in (0..300).rev() {
            let (deadline, sender) = (start + MOMENT + MOMENT * (number / 3) / 50, sender.clone());
            let callback = move || sender.send(Instant::now() >= deadline).unwrap();
            Context::background().with_deadline(deadline).after(callback);
        }
        drop(sender);
        assert_eq!(fired.iter().collect::<Vec<_>>(), [true; 300]);
    });
}

/// Checks: PANIC-7.
#[test]
fn no_duration_or_deadline_is_too_large() {
    watched(|| {
        let longest = end_of_time() - Instant::now() - DAY;
        for duration in [Duration::MAX, longest, Duration::from_nanos(u64::MAX)] {
            let (root, canceller) = Context::background().with_cancel();
            let far = [root.with_timeout(duration), root.with_deadline(end_of_time())];
            let (group, called) = (Group::new(), [Latch::default(), Latch::default()]);
            for (ctx, called) in far.into_iter().zip(called.clone()) {
                assert_eq!(ctx.sleep(Duration::ZERO), Ok(()));
                ctx.after(move || called.open());
                group.go(move || ctx.sleep(duration));
            }
            root.with_timeout(MOMENT).after(move || canceller.cancel());
            assert!(group.wait_timeout(duration));
            assert_eq!(group.wait(), Err(Canceled));
            called.iter().for_each(Latch::wait);
        }
        assert_eq!(Context::background().with_timeout(Duration::MAX).deadline(), None);
    });
}

/// Checks: CTX-8, CTX-5, CTX-10.
#[test]
fn many_threads_at_all_depths_under_one_deadline_agree() {
    watched(|| {
        let root = Context::background().with_timeout(5 * MOMENT);
        let mut level = root.clone();
        let waiters = [(); 50].map(|()| {
            level = (0..100).fold(level.clone(), |ctx, _| ctx.with_cancel().0);
            let (leaf, above) = (level.with_cancel().0, level.clone());
            thread::spawn(move || (leaf.wait(), above.check(), cause(&leaf)))
        });
        let expected = (DeadlineExceeded, Err(DeadlineExceeded), DeadlineExceeded.to_string());
        waiters.into_iter().for_each(|waiter| assert_eq!(waiter.join().unwrap(), expected));
        assert_eq!(root.check(), Err(DeadlineExceeded));
    });
}
