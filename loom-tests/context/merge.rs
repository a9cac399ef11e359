//! Contexts with two parents.

use errgroup::Context;
use loom::thread;

use crate::support::aids::{
    Tally, assert_saw, cause_of, latch, listed_child, poll, saw, waker, with,
};
use crate::support::exhaustive;

/// Checks: CTX-16.
#[test]
fn merging_against_a_cancel_of_either_side() {
    for side in 0..2 {
        exhaustive(move || {
            let sides = [(); 2].map(|()| Context::background().with_cancel());
            let canceller = sides[side].1.clone();
            let other = thread::spawn(move || canceller.cancel_with("stop"));
            let merged = sides[0].0.merge(&sides[1].0);
            merged.wait();
            other.join().unwrap();
            assert_eq!(cause_of(&merged), "stop");
            assert!(!sides[1 - side].0.is_done());

            sides[1 - side].1.cancel_with("later");
            assert_eq!(cause_of(&sides[0].0.merge(&sides[1].0)), cause_of(&sides[0].0));
        });
    }
}

/// Checks: CTX-4, CTX-16.
#[test]
fn cancels_of_both_sides_agree_on_one_cause() {
    exhaustive(|| {
        let [(a, cancel_a), (b, cancel_b)] = [(); 2].map(|()| Context::background().with_cancel());
        let below = a.merge(&b).with_cancel().0;
        let other = thread::spawn(with!(below => move || {
            cancel_a.cancel_with("a");
            cause_of(&below)
        }));
        cancel_b.cancel_with("b");
        let cause = cause_of(&below);
        assert_eq!(other.join().unwrap(), cause);
        saw(cause);
    });
    assert_saw(["a", "b"]);
}

/// Checks: CTX-8, CTX-15, CTX-16.
#[cfg(feature = "policy")]
#[test]
fn a_cancel_of_one_side_does_not_replace_the_passed_deadline_of_the_other() {
    use crate::support::aids::SECOND;
    use errgroup::model;

    exhaustive(|| {
        model::with_clock(|| {
            let (own, canceller) = Context::background().with_cancel();
            let timed = Context::background().with_timeout_cause(SECOND, "late");
            let merged = own.merge(&timed);
            model::advance(SECOND);
            let other = thread::spawn(move || canceller.cancel());
            assert!(timed.is_done());
            other.join().unwrap();
            assert_eq!(cause_of(&merged), "late");
            assert_eq!(merged.check(), Err(errgroup::ContextError::DeadlineExceeded));
        });
    });
}

/// Checks: CTX-12, CTX-16.
#[test]
fn a_dropped_merge_runs_its_callback_when_the_other_side_ends() {
    exhaustive(|| {
        let [(a, _), (b, cancel_b)] = [(); 2].map(|()| Context::background().with_cancel());
        let (merged, (ran, wait_for_callback)) = (a.merge(&b), latch());
        drop(merged.after(ran));
        let other = thread::spawn(move || cancel_b.cancel());
        drop(merged);
        other.join().unwrap();
        wait_for_callback();
    });
}

/// Checks: CTX-4, CTX-10, CTX-16.
#[test]
fn one_cancel_reaches_a_merge_through_both_sides() {
    exhaustive(|| {
        let (root, canceller) = Context::background().with_cancel();
        let merged = root.with_cancel().0.merge(&root.with_cancel().0);
        let (below, wakes, mut done) = (listed_child(&merged), Tally::default(), merged.done());
        let other = thread::spawn(move || {
            canceller.cancel_with("root");
            assert_eq!(cause_of(&below), "root");
        });
        let polled = poll(&mut done, &waker(with!(wakes => move || _ = wakes.bump())));
        other.join().unwrap();
        saw((polled.is_pending(), wakes.get()));
    });
    assert_saw([(false, 0), (true, 1)]);
}
