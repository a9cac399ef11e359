//! How many tasks are admitted, and when.

use std::time::Duration;

use errgroup::Reason;
use loom::thread;

use super::{Group, limited};
use crate::support::aids::{Tally, assert_saw, catch_message, latch, saw, with};
use crate::support::{Plain, bounded, exhaustive};

const DEADLOCK: &str = "errgroup: deadlock: every slot is held by a task that is blocked in `go`";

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

/// Checks: LIM-3, LIM-9, MEM-5, RUN-1, RUN-2.
#[test]
fn try_go_against_a_finishing_task() {
    exhaustive(|| {
        let (group, data) = (limited(1), Plain::default());
        let task = with!(data => move || {
            data.add(1);
            Ok(())
        });
        group.go(task.clone());
        let active = group.active();
        let tried = group.try_go(task).map_err(|refused| refused.reason());
        assert_eq!(group.wait(), Ok(()));
        saw((active, tried, data.get()));
    });
    assert_saw([(0, Ok(()), 2), (1, Ok(()), 2), (1, Err(Reason::Full), 1)]);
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

/// Checks: LIM-10.
#[test]
fn go_from_the_task_that_holds_the_only_slot_panics() {
    exhaustive(|| {
        let group = limited(1);
        let spawner = group.spawner();
        group.go(move || spawner.go(|| Ok(())).map_err(|_| 1));
        group.go(|| Ok(()));
        assert_eq!(catch_message(DEADLOCK, || group.wait()), None);
    });
}

/// Checks: LIM-10, LIM-2.
#[test]
fn of_two_tasks_that_call_go_only_the_second_panics() {
    bounded(3, || {
        let (group, panics) = (limited(2), Tally::default());
        let starts = [(); 2].map(|()| {
            let (spawner, panics, (start, await_start)) =
                (group.spawner(), panics.clone(), latch());
            group.go(move || {
                await_start();
                if catch_message(DEADLOCK, || spawner.go(|| Err(1))).is_none() {
                    panics.bump();
                }
                Ok(())
            });
            start
        });
        starts.iter().for_each(|start| start());
        assert_eq!((group.wait(), panics.get()), (Err(1), 1));
    });
}

/// One task spawns `count` others through the one slot that it leaves.
fn spawn_from_a_task(count: usize) {
    let group = limited(2);
    let spawner = group.spawner();
    let (spawned, await_spawns) = latch();
    group.go(move || {
        (0..count).for_each(|_| spawner.go(|| Ok(())).unwrap());
        spawned();
        Ok(())
    });
    await_spawns();
    assert_eq!(group.wait(), Ok(()));
}

/// Checks: LIM-10, LIM-2.
#[test]
fn go_from_a_task_blocks_while_another_can_make_room() {
    exhaustive(|| spawn_from_a_task(2));
}

/// The third `go` would panic if the second were still counted as blocked.
///
/// Checks: LIM-10.
#[test]
fn go_from_a_task_may_block_twice() {
    bounded(3, || spawn_from_a_task(3));
}

/// The first task blocks in `go` and is admitted. The last `go` then waits for that task to end,
/// which is no deadlock.
///
/// Checks: LIM-10.
#[test]
fn a_task_that_has_been_admitted_is_no_longer_blocked() {
    crate::support::bounded(1, || {
        let (group, (release, hold)) = (limited(2), crate::support::aids::latch());
        let spawner = group.spawner();
        group.go(move || Ok(hold()));
        group.go(move || {
            let inner = spawner.clone();
            release();
            Ok(spawner.go(move || Ok(inner.go(|| Ok(())).unwrap())).unwrap())
        });
        assert_eq!(group.wait(), Ok(()));
    });
}
