//! Deadlines, as those who look see them. The OS refuses every thread, so no timer can help.

use errgroup::ContextError::{Canceled, DeadlineExceeded};
use errgroup::{Context, model};
use loom::thread;

use crate::support::aids::{SECOND, assert_saw, cause_of, saw, with};
use crate::support::exhaustive;

fn without_timer(body: fn()) {
    exhaustive(move || {
        model::with_clock(|| {
            model::allow_threads(0);
            body();
        });
    });
}

/// Checks: CTX-3, CTX-5, CTX-8.
#[test]
fn a_deadline_against_a_cancel() {
    without_timer(|| {
        let (ctx, canceller) = Context::background().with_timeout(SECOND).with_cancel();
        let other = thread::spawn(with!(ctx => move || {
            canceller.cancel();
            ctx.check()
        }));
        model::advance(SECOND);
        let error = ctx.check().expect_err("the deadline has passed");
        assert_eq!(other.join().unwrap(), Err(error));
        assert_eq!(cause_of(&ctx), error.to_string());
        saw(error);
    });
    assert_saw([Canceled, DeadlineExceeded]);
}

/// Checks: CTX-8.
#[test]
fn later_cancels_do_not_replace_a_deadline_that_nobody_has_seen() {
    without_timer(|| {
        let (root, cancel_root) = Context::background().with_cancel();
        let timed = root.with_timeout(SECOND);
        let (leaf, cancel_leaf) = timed.with_cancel();
        model::advance(SECOND);
        let other = thread::spawn(move || cancel_root.cancel());
        cancel_leaf.cancel();
        other.join().unwrap();
        let errors = [root, timed, leaf].map(|ctx| ctx.check().unwrap_err());
        assert_eq!(errors, [Canceled, DeadlineExceeded, DeadlineExceeded]);
    });
}

/// Checks: CTX-2, CTX-3, CTX-8.
#[test]
fn an_inherited_deadline_against_a_cancel_from_above() {
    without_timer(|| {
        let (root, canceller) = Context::background().with_cancel();
        let timed = root.with_timeout(SECOND);
        let leaf = timed.with_cancel().0;
        let other = thread::spawn(move || canceller.cancel());
        model::advance(SECOND);
        let error = leaf.check().expect_err("the deadline has passed");
        other.join().unwrap();
        assert_eq!([timed.check(), leaf.check()], [Err(error); 2]);
        saw(error);
    });
    assert_saw([Canceled, DeadlineExceeded]);
}

/// Checks: CTX-2, CTX-5, CTX-8.
#[test]
fn observers_at_two_depths_act_on_one_deadline() {
    without_timer(|| {
        let (root, _) = Context::background().with_cancel();
        let timed = root.with_timeout(SECOND);
        let middle = timed.with_cancel().0;
        let leaf = middle.with_cancel().0;
        model::advance(SECOND);
        let other = thread::spawn(move || middle.check());
        assert_eq!(cause_of(&leaf), "context deadline exceeded");
        assert_eq!(other.join().unwrap(), Err(DeadlineExceeded));
        assert!(timed.is_done() && !root.is_done());
    });
}

/// Checks: CTX-8, CTX-10, LIVE-2, LIVE-8.
#[test]
fn a_blocked_thread_keeps_its_own_time() {
    without_timer(|| {
        let ctx = Context::background().with_timeout(2 * SECOND);
        let sleeper = thread::spawn(move || ctx.sleep(60 * SECOND));
        model::advance(SECOND);
        model::advance(SECOND);
        assert_eq!(sleeper.join().unwrap(), Err(DeadlineExceeded));
    });
}

/// Nothing drives the runtime, so its clock ends nothing.
///
/// Checks: ASYNC-30, CTX-7.
#[cfg(feature = "tokio")]
#[test]
fn a_deadline_on_tokios_clock_is_reported_but_does_not_pass_by_the_real_one() {
    without_timer(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let _entered = runtime.enter();
        let (root, canceller) = Context::background().with_cancel();
        let deadline = std::time::Instant::now() + 3600 * SECOND;
        let other = thread::spawn(move || canceller.cancel());
        let ctx = root.with_tokio_clock().with_deadline(deadline);
        model::advance(1_000_000 * SECOND);
        saw(ctx.check());
        other.join().unwrap();
        assert_eq!((ctx.deadline(), ctx.check()), (Some(deadline), Err(Canceled)));
    });
    assert_saw([Ok(()), Err(Canceled)]);
}
