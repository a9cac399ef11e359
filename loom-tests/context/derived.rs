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
