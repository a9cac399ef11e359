//! Spawns from a group's own tasks, which can leave every slot held by a blocked task.

use std::sync::Arc;

use errgroup::{Context, ContextError, Reason, model, scope};

use super::limited;
use crate::support::aids::{Tally, catch_message, latch};
use crate::support::{bounded, exhaustive};

const DEADLOCK: &str = "errgroup: deadlock: every slot is held by a task that is blocked in `go` on \
    its own group; start tasks from tasks with `go_queued`";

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
    bounded(1, || {
        let (group, (release, hold)) = (limited(2), latch());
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

/// On the pool, `Group::go` waits in another way than a spawner does.
///
/// Checks: LIM-10.
#[test]
fn go_on_the_group_itself_panics_on_the_pool() {
    bounded(2, || {
        model::with_pool(|| {
            let group = Arc::new(limited(1));
            let own = group.clone();
            group.go(move || Ok(own.go(|| Ok(()))));
            assert_eq!(catch_message(DEADLOCK, || group.wait_cloned()), None);
        });
    });
}

/// Checks: LIM-10.
#[test]
fn go_from_two_scopes_down_counts_as_the_tasks() {
    fn in_a_scope(task: impl FnOnce() -> Result<(), u8> + Send) -> Result<(), u8> {
        scope(&Context::background(), |s| Ok(s.go(|_| task())))
    }
    bounded(1, || {
        let group = limited(1);
        let spawner = group.spawner();
        let go = move || catch_message(DEADLOCK, || spawner.go(|| Ok(())).unwrap()).ok_or(1);
        group.go(|| in_a_scope(|| in_a_scope(go)));
        assert_eq!(group.wait(), Err(1));
    });
}

/// The other slot's task is not blocked, so both calls wait until the group is closed.
///
/// Checks: LIM-10.
#[test]
fn a_task_that_is_blocked_in_two_calls_counts_once() {
    bounded(2, || {
        let (group, (release, hold), (refused, await_refusals)) = (limited(2), latch(), latch());
        let spawner = group.spawner();
        group.go(move || Ok(hold()));
        group.go(move || {
            let go = || Ok(assert_eq!(spawner.go(|| Ok(())).unwrap_err().reason(), Reason::Closed));
            scope(&Context::background(), |s| {
                s.go(|_| go());
                go()
            })
            .map(|()| refused())
        });
        group.detach();
        await_refusals();
        release();
    });
}

/// Checks: LIM-10.
#[test]
fn go_checked_from_the_only_task_panics() {
    exhaustive(|| {
        let group = errgroup::Group::<ContextError>::new();
        group.set_limit(1);
        let spawner = group.spawner();
        group.go(move || spawner.go_checked(&Context::background(), || Ok(())));
        assert_eq!(catch_message(DEADLOCK, || group.wait()), None);
    });
}

/// Checks: LIM-10, LIM-5.
#[test]
fn go_until_from_the_only_task_waits_for_its_context() {
    bounded(2, || {
        let (group, (ctx, canceller)) = (limited(1), Context::background().with_cancel());
        let spawner = group.spawner();
        group.go(move || spawner.go_until(&ctx, || Ok(())).map_err(|_| 1));
        canceller.cancel();
        assert_eq!(group.wait(), Err(1));
    });
}
