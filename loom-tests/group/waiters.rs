//! Blocked spawners: their order, and giving up early.

use errgroup::{Context, ContextError, Reason, model};
use loom::thread;

use super::{are_waiting, limited, with_context};
use crate::support::aids::{SECOND, Tally, assert_saw, latch, saw, with};
use crate::support::{bounded, exhaustive};

const CANCELED: Reason = Reason::Done(ContextError::Canceled);

/// The first task to run sets the error, and with one slot that is the first admitted.
///
/// Checks: LIM-4, LIM-8.
#[test]
fn spawners_are_admitted_in_the_order_in_which_they_came() {
    bounded(3, || {
        let group = limited(0);
        let spawn = |id| {
            let spawner = group.spawner();
            thread::spawn(move || spawner.go(move || Err(id)).unwrap())
        };
        let first = spawn(1);
        let first_is_ahead = are_waiting(&group, 1);
        let second = spawn(2);
        let both_wait = are_waiting(&group, 2);
        group.set_limit(1);
        first.join().unwrap();
        second.join().unwrap();
        let error = group.wait().unwrap_err();
        if first_is_ahead {
            saw((both_wait, error));
        }
    });
    assert_saw([(false, 1), (true, 1)]);
}

/// Checks: LIM-3, LIM-4.
#[test]
fn try_go_does_not_overtake_a_waiter() {
    bounded(4, || {
        let (group, (release, hold)) = (limited(1), latch());
        group.go(move || Ok(hold()));
        let spawner = group.spawner();
        let other = thread::spawn(move || spawner.go(|| Err(1)).unwrap());
        let was_in_line = are_waiting(&group, 1);
        release();
        let admitted = group.try_go(|| Err(2)).is_ok();
        other.join().unwrap();
        let error = group.wait().unwrap_err();
        if was_in_line {
            saw((admitted, error));
        }
    });
    assert_saw([(false, 1), (true, 1)]);
}

/// Checks: LIM-5, LIVE-2, RUN-1, RUN-2.
#[test]
fn go_until_is_cancelled_as_a_slot_frees() {
    bounded(4, || {
        let (group, runs) = (limited(1), Tally::default());
        let (ctx, canceller) = Context::background().with_cancel();
        group.go(|| Ok(()));
        let other = thread::spawn(move || canceller.cancel());
        let started = group.go_until(&ctx, with!(runs => move || Ok(_ = runs.bump())));
        other.join().unwrap();
        // A slot that the refusal had kept would hang this.
        assert_eq!(group.wait(), Ok(()));
        saw((started.map_err(|refused| refused.reason()), runs.get()));
    });
    assert_saw([(Ok(()), 1), (Err(CANCELED), 0)]);
}

/// Checks: LIM-5, LIVE-2.
#[test]
fn a_spawner_that_gives_up_passes_its_slot_to_the_next() {
    bounded(2, || {
        let group = limited(0);
        let (ctx, canceller) = Context::background().with_cancel();
        let (ahead, behind) = (group.spawner(), group.spawner());
        let ahead = thread::spawn(move || ahead.go_until(&ctx, || Ok(())).is_ok());
        let behind = thread::spawn(move || behind.go(|| Err(1)).unwrap());
        let both_wait = are_waiting(&group, 2);
        group.set_limit(1);
        canceller.cancel();
        saw((both_wait, ahead.join().unwrap()));
        behind.join().unwrap();
        assert_eq!(group.wait(), Err(1));
    });
    assert_saw([(false, false), (false, true), (true, false), (true, true)]);
}

/// Checks: LIM-5, ERR-6.
#[test]
fn go_until_never_takes_the_slot_of_the_task_that_cancelled_it() {
    exhaustive(|| {
        let (group, ctx) = with_context();
        group.set_limit(1);
        group.go(|| Err(1));
        assert_eq!(group.go_until(&ctx, || Ok(())).unwrap_err().reason(), CANCELED);
        assert_eq!(group.wait(), Err(1));
    });
}

/// Checks: LIM-5, LIM-8.
#[test]
fn go_until_gives_up_at_its_deadline() {
    exhaustive(|| {
        model::with_clock(|| {
            let (group, ctx) = (limited(0), Context::background().with_timeout(SECOND));
            let clock = thread::spawn(|| model::advance(SECOND));
            let refused = group.go_until(&ctx, || Err(1)).unwrap_err();
            assert_eq!(refused.reason(), Reason::Done(ContextError::DeadlineExceeded));
            assert!(are_waiting(&group, 0));
            clock.join().unwrap();
            assert_eq!(group.wait(), Ok(()));
        });
    });
}

/// Checks: LIM-3, LIM-4, LIM-8.
#[test]
fn a_new_slot_goes_to_a_waiter_before_a_newcomer() {
    exhaustive(|| {
        let group = limited(0);
        let spawner = group.spawner();
        let other = thread::spawn(move || spawner.go(|| Err(1)).unwrap());
        let was_in_line = are_waiting(&group, 1);
        group.set_limit(1);
        let admitted = was_in_line && group.try_go(|| Err(2)).is_ok();
        other.join().unwrap();
        assert_eq!(group.wait(), Err(1));
        saw((was_in_line, admitted));
    });
    assert_saw([(false, false), (true, false), (true, true)]);
}
