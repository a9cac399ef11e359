//! What a context with a deadline's cause, and a merged one, take from above.

use errgroup::Context;
use loom::thread;

use crate::support::aids::cause_of;
use crate::support::exhaustive;

/// Checks: CTX-15.
#[cfg(feature = "policy")]
#[test]
fn a_cancel_of_the_parent_comes_before_the_cause_of_a_later_deadline() {
    exhaustive(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let other = thread::spawn(move || canceller.cancel_with("stop"));
        let timed = parent.with_timeout_cause(crate::support::aids::SECOND, "late");
        other.join().unwrap();
        assert_eq!((timed.check(), cause_of(&timed)), (parent.check(), "stop".into()));
    });
}

/// Checks: CTX-2, CTX-8, CTX-15.
#[cfg(feature = "policy")]
#[test]
fn a_child_of_an_expired_context_takes_its_cause_whether_or_not_anyone_has_looked() {
    use crate::support::aids::{SECOND, with};
    use errgroup::model;

    exhaustive(|| {
        model::with_clock(|| {
            let parent = Context::background().with_timeout_cause(SECOND, "parent");
            let earlier = parent.deadline().unwrap() - SECOND;
            model::advance(SECOND);
            let other = thread::spawn(with!(parent => move || assert!(parent.is_done())));
            assert_eq!(cause_of(&parent.with_deadline_cause(earlier, "child")), "parent");
            other.join().unwrap();
        });
    });
}

/// Checks: CTX-16.
#[test]
fn a_merge_has_only_its_own_values_when_the_other_side_ends_it() {
    exhaustive(|| {
        let own = Context::background().with_value(1_u8).with_cancel().0;
        let (second, canceller) = Context::background().with_value(2_u16).with_cancel();
        let other = thread::spawn(move || canceller.cancel_with("stop"));
        let merged = own.merge(&second);
        other.join().unwrap();
        assert_eq!((merged.value::<u8>(), merged.value::<u16>()), (Some(&1), None));
        assert_eq!(cause_of(&merged), "stop");
    });
}
