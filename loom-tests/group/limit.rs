//! How many tasks are admitted, and when.

use std::time::Duration;

use loom::thread;

use super::{Group, limited};
use crate::support::aids::{Tally, assert_saw, latch, saw, with};
use crate::support::{Plain, exhaustive};

/// Checks: LIM-1, LIM-2, RUN-1.
#[test]
fn a_third_task_waits_for_one_of_two_slots() {
    exhaustive(|| {
        let (group, ended) = (limited(2), Tally::default());
        let task = with!(ended => move || {
            ended.bump();
            Ok(())
        });
        // The first task holds its slot until the third is in, so the second must be let in too.
        let (release, hold) = latch();
        group.go(with!(task => move || {
            hold();
            task()
        }));
        group.go(task.clone());
        group.go(task);
        assert!(ended.get() > 0, "three tasks are active");
        release();
        assert_eq!((group.wait(), ended.get()), (Ok(()), 3));
    });
}

/// Checks: LIM-1, LIM-2, MEM-5.
#[test]
fn two_spawners_race_for_one_slot() {
    exhaustive(|| {
        let (group, data) = (limited(1), Plain::default());
        let task = with!(data => move || {
            data.add(1);
            Ok(())
        });
        let spawner = group.spawner();
        let other = thread::spawn(with!(task => move || spawner.go(task).unwrap()));
        group.go(task);
        other.join().unwrap();
        assert_eq!((group.wait(), data.get()), (Ok(()), 2));
    });
}

/// Checks: LIM-1, LIM-3.
#[test]
fn with_no_limit_nothing_is_refused() {
    exhaustive(|| {
        let (group, (release, hold)) = (Group::new(), latch());
        group.go(move || {
            hold();
            Ok(())
        });
        group.try_go(move || Ok(release())).unwrap();
        assert_eq!(group.wait(), Ok(()));
    });
}

/// Checks: LIM-1, LIM-3.
#[test]
fn one_of_two_try_gos_gets_the_last_slot() {
    exhaustive(|| {
        let group = limited(1);
        let try_go = |(release, hold): (_, _)| {
            let hold: Box<dyn FnOnce() + Send> = Box::new(hold);
            let spawner = group.spawner();
            move || spawner.try_go(move || Ok(hold())).is_ok().then_some(release)
        };
        let other = thread::spawn(try_go(latch()));
        let releases = [try_go(latch())(), other.join().unwrap()];
        saw(releases.each_ref().map(Option::is_some));
        releases.into_iter().flatten().for_each(|release| release());
        assert_eq!(group.wait(), Ok(()));
    });
    assert_saw([[true, false], [false, true]]);
}

/// Checks: LIM-9.
#[test]
fn every_slot_is_free_once_a_wait_has_returned() {
    exhaustive(|| {
        let group = limited(1);
        group.go(|| Ok(()));
        assert_eq!(group.wait_cloned(), Ok(()));
        group.try_go(|| Err(1)).unwrap();
        assert!(group.wait_timeout(Duration::MAX));
        assert_eq!((group.active(), group.try_set_limit(2)), (0, Ok(())));
    });
}
