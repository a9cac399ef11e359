//! Contexts that their parent does not list yet, and the step in which it starts to.

use errgroup::{Context, ContextError};
use loom::thread;

use crate::support::aids::{assert_saw, cause_of, saw, with};
use crate::support::exhaustive;

/// Checks: CTX-3, CTX-4.
#[test]
fn a_leaf_that_nobody_has_looked_at_keeps_its_parents_cause() {
    exhaustive(|| {
        let (parent, cancel_parent) = Context::background().with_cancel();
        let (leaf, cancel_leaf) = parent.with_cancel();
        let other = thread::spawn(move || cancel_parent.cancel_with("parent"));
        let too_late = parent.is_done();
        cancel_leaf.cancel_with("leaf");
        other.join().unwrap();
        saw((too_late, cause_of(&leaf)));
    });
    assert_saw([(false, "leaf"), (false, "parent"), (true, "parent")]);
}

/// Checks: CTX-3, CTX-4, CTX-5.
#[test]
fn a_leaf_shows_one_cause_when_it_and_its_parent_are_cancelled() {
    exhaustive(|| {
        let (parent, cancel_parent) = Context::background().with_cancel();
        let (leaf, cancel_leaf) = parent.with_cancel();
        let other = thread::spawn(with!(leaf => move || {
            cancel_parent.cancel_with("parent");
            cause_of(&leaf)
        }));
        cancel_leaf.cancel_with("leaf");
        let cause = cause_of(&leaf);
        assert_eq!(other.join().unwrap(), cause);
        saw(cause);
    });
    assert_saw(["leaf", "parent"]);
}

/// Checks: CTX-2, CTX-4.
#[test]
fn a_leaf_gains_two_children_against_a_cancel_from_above() {
    exhaustive(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let leaf = parent.with_cancel().0;
        let other = thread::spawn(with!(leaf => move || leaf.with_cancel().0));
        let child = leaf.with_cancel().0;
        canceller.cancel();
        assert!(child.is_done());
        assert!(other.join().unwrap().is_done());
    });
}

/// Checks: CTX-5, CTX-10, LIVE-2.
#[test]
fn a_leaf_gains_a_waiter_against_a_cancel_and_an_observer() {
    exhaustive(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let leaf = parent.with_cancel().0;
        let waiter = thread::spawn(with!(leaf => move || leaf.wait()));
        canceller.cancel();
        assert!(leaf.is_done());
        assert_eq!(waiter.join().unwrap(), ContextError::Canceled);
    });
}

/// Checks: CTX-3, CTX-5.
#[test]
fn a_leaf_gains_a_child_against_its_own_cancel() {
    exhaustive(|| {
        let (parent, _) = Context::background().with_cancel();
        let (leaf, canceller) = parent.with_cancel();
        let other = thread::spawn(move || canceller.cancel_with("leaf"));
        let child = leaf.with_cancel().0;
        saw(child.is_done());
        other.join().unwrap();
        assert_eq!([cause_of(&leaf), cause_of(&child)], ["leaf"; 2]);
    });
    assert_saw([false, true]);
}
