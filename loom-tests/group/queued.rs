//! `go_queued`.

use errgroup::Reason;
use loom::thread;

use super::limited;
use crate::support::aids::{Tally, assert_saw, latch, saw, with};
use crate::support::{Plain, exhaustive};

/// Checks: LIM-11, LIM-1, WAIT-1, MEM-1, MEM-5.
#[test]
fn queueing_against_the_end_of_the_task_that_has_the_slot() {
    exhaustive(|| {
        let (group, slot, sent) = (limited(1), Plain::default(), Plain::default());
        group.go(with!(slot => move || Ok(slot.add(1))));
        sent.add(1);
        group.go_queued(with!(slot => move || Ok(slot.add(sent.get()))));
        assert_eq!((group.wait(), slot.get()), (Ok(()), 2));
    });
}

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
