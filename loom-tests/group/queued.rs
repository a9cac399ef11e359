//! `go_queued`.

use std::time::Duration;

use errgroup::{Reason, model};
use loom::thread;

use super::{are_waiting, limited, with_context};
use crate::support::aids::{Tally, assert_saw, catch_message, latch, saw, with};
use crate::support::{Plain, bounded, exhaustive};

/// Checks: LIM-11, LIM-4, LIM-12.
#[test]
fn the_task_that_has_the_only_slot_queues_two_more_and_fails() {
    exhaustive(|| {
        let (group, order) = (limited(1), Tally::default());
        let spawner = group.spawner();
        group.go(with!(order => move || {
            for n in 0..2 {
                spawner.go_queued(with!(order => move || Ok(assert_eq!(order.bump(), n)))).unwrap();
            }
            Err(1)
        }));
        assert_eq!((group.wait(), order.get()), (Err(1), 2));
    });
}

/// Checks: LIM-12, WAIT-8, WAIT-3.
#[test]
fn a_task_that_races_with_detach_is_refused_or_runs() {
    exhaustive(|| {
        let (group, (release, hold), (ran, await_run)) = (limited(1), latch(), latch());
        group.go(move || Ok(hold()));
        let spawner = group.spawner();
        let other = thread::spawn(move || {
            spawner.go_queued(move || Ok(ran())).map_err(|refused| refused.reason())
        });
        group.detach();
        release();
        saw(other.join().unwrap().map(|()| await_run()));
    });
    assert_saw([Ok(()), Err(Reason::Closed)]);
}

/// Checks: RUN-1, LIM-9, LIM-12, WAIT-6.
#[test]
fn a_failure_that_cancels_the_group_stops_no_later_task() {
    bounded(1, || {
        let ((group, _ctx), runs, (release, hold)) = (with_context(), Tally::default(), latch());
        let task = with!(runs => move || Ok(_ = runs.bump()));
        group.set_limit(1);
        group.go(move || Err((hold(), 1).1));
        group.go_queued(task.clone());
        release();
        assert!(group.wait_timeout(Duration::MAX));
        group.try_go(task).unwrap();
        assert_eq!((group.wait(), runs.get()), (Err(1), 2));
    });
}

/// Checks: LIM-11, LIM-12, WAIT-7.
#[test]
fn a_drop_waits_for_a_queued_task() {
    bounded(2, || {
        let ((group, ctx), runs) = (with_context(), Plain::default());
        group.set_limit(1);
        group.go(move || Ok(_ = ctx.wait()));
        group.go_queued(with!(runs => move || Ok(runs.add(1))));
        assert_eq!(group.active(), 1);
        drop(group);
        assert_eq!(runs.get(), 1);
    });
}

/// The first task to run sets the error, and with one slot that is the first admitted.
///
/// Checks: LIM-11, LIM-4.
#[test]
fn a_spawner_does_not_overtake_a_queued_task() {
    bounded(2, || {
        let (group, (release, hold)) = (limited(1), latch());
        group.go(move || Ok(hold()));
        group.go_queued(|| Err(1));
        let spawner = group.spawner();
        let other = thread::spawn(move || spawner.go(|| Err(2)).unwrap());
        saw(are_waiting(&group, 2));
        release();
        other.join().unwrap();
        assert_eq!(group.wait(), Err(1));
    });
    assert_saw([false, true]);
}

/// Checks: LIM-11, LIM-4, LIVE-2.
#[test]
fn a_spawner_that_wakes_spuriously_stays_ahead_of_a_queued_task() {
    bounded(2, || {
        model::with_clock(|| {
            let (group, (release, hold)) = (limited(1), latch());
            group.go(move || Ok(hold()));
            let spawner = group.spawner();
            let other = thread::spawn(move || spawner.go(|| Err(1)).unwrap());
            let is_ahead = are_waiting(&group, 1);
            if is_ahead {
                group.go_queued(|| Err(2));
                model::wake_spuriously();
            }
            release();
            other.join().unwrap();
            assert_eq!(group.wait(), Err(1));
            saw(is_ahead);
        });
    });
    assert_saw([false, true]);
}

/// Checks: LIM-11.
#[test]
fn queueing_panics_until_a_limit_of_zero_is_raised() {
    exhaustive(|| {
        let group = limited(0);
        let spawner = group.spawner();
        let queue = move || spawner.go_queued(|| Err(1)).unwrap();
        let other = thread::spawn(|| catch_message("errgroup: a limit of 0", queue));
        group.set_limit(1);
        saw((other.join().unwrap(), group.wait()));
    });
    assert_saw([(None, Ok(())), (Some(()), Err(1))]);
}
