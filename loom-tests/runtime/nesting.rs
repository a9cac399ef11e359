//! Nested work and callbacks at the ceiling, and groups taking turns.

use errgroup::{Group, model};

use super::{pass_time_until, quiet, submit};
use crate::support::aids::{Tally, latch, with};
use crate::support::bounded;

/// Runs `task` in a group of its own, and waits for it.
fn nested(task: impl FnOnce() -> Result<(), u8> + Send + 'static) -> Result<(), u8> {
    let group = Group::new();
    group.go(task);
    group.wait()
}

/// Time stands still, so the pool must see the stall by itself.
///
/// Checks: LIVE-9.
#[test]
fn two_levels_finish_under_a_ceiling_of_one() {
    bounded(1, || {
        model::with_pool(|| {
            quiet().max_threads(1).install();
            assert_eq!(nested(|| nested(|| nested(|| Err(1)))), Err(1));
        });
    });
}

/// The first child sleeps and waits for no task, so its sibling must not start meanwhile.
///
/// Checks: LIVE-9, LIVE-3.
#[test]
fn siblings_run_as_one_extra_task_at_a_time() {
    bounded(1, || {
        model::with_pool(|| {
            quiet().max_threads(1).install();
            let (outer, started, (blocked, await_blocked)) =
                (Group::<u8>::new(), Tally::default(), latch());
            let (release, hold) = latch();
            outer.go(with!(started => move || {
                let inner = Group::new();
                inner.go(move || Ok((blocked(), hold()).1));
                inner.go(move || Ok(_ = started.bump()));
                inner.wait()
            }));
            await_blocked();
            model::advance(std::time::Duration::from_millis(20));
            model::time_out();
            assert_eq!(started.get(), 0);
            release();
            assert_eq!((outer.wait(), started.get()), (Ok(()), 1));
        });
    });
}

/// Checks: LIVE-9.
#[test]
fn a_parent_may_wait_for_its_child_through_a_context() {
    bounded(1, || {
        model::with_pool(|| {
            quiet().max_threads(1).install();
            let parent = nested(|| {
                let (group, ctx) = Group::with_context(&errgroup::Context::background());
                group.go(|| Err(1));
                ctx.wait();
                group.wait()
            });
            assert_eq!(parent, Err(1));
        });
    });
}

/// Checks: LIVE-9.
#[test]
fn a_task_may_wait_for_a_group_that_it_did_not_make() {
    bounded(1, || {
        model::with_pool(|| {
            quiet().max_threads(1).install();
            let (outer, other, (spawned, await_spawn)) = (Group::new(), Group::new(), latch());
            let spawner = other.spawner();
            outer.go(move || {
                await_spawn();
                other.wait()
            });
            spawner.go(|| Err(1)).unwrap();
            spawned();
            assert_eq!(outer.wait(), Err(1));
        });
    });
}

/// Checks: LIVE-11.
#[test]
fn a_callback_runs_once_a_blocked_task_has_stalled_the_pool() {
    bounded(1, || {
        model::with_pool(|| {
            quiet().max_threads(1).install();
            let (group, (release, hold), (started, await_start)) =
                (Group::<u8>::new(), latch(), latch());
            group.go(move || Ok((started(), hold()).1));
            await_start();
            let ran = Tally::default();
            let callback = submit(with!(ran => move || (ran.bump(), release()).1));
            assert_eq!(ran.get(), 0);
            model::advance(std::time::Duration::from_millis(50));
            pass_time_until(&ran);
            callback();
            group.detach();
        });
    });
}

/// Checks: LIVE-10.
#[test]
fn a_backlog_keeps_the_worker_for_one_turn() {
    const TURN: usize = 32;
    bounded(1, || {
        model::with_pool(|| {
            // With no monitor, no tick cuts the turn short.
            model::allow_threads(1);
            quiet().install();
            let (backlog, bystander, started) =
                (Group::<u8>::new(), Group::new(), Tally::default());
            let ((release, hold), (ran, await_run)) = (latch(), latch());
            backlog.go(move || Ok(hold()));
            for _ in 0..2 * TURN + 2 {
                backlog.go(with!(started => move || Ok(_ = started.bump())));
            }
            bystander.go(move || Err((started.get(), ran()).0));
            release();
            await_run();
            // The turn under way, and one more.
            assert!(bystander.wait().unwrap_err() < 2 * TURN);
            backlog.detach();
        });
    });
}

/// The parent's group is deferred while the parent waits, here for a task that needs the parent's
/// sibling to run.
///
/// Checks: LIVE-10, LIVE-1.
#[test]
fn a_deferred_group_gets_a_core_that_is_free() {
    bounded(1, || {
        model::with_pool(|| {
            model::set_cores(2);
            quiet().max_threads(3).install();
            let (group, (waiting, await_waiting), (release, hold)) =
                (Group::new(), latch(), latch());
            group.go(move || nested(move || Ok((waiting(), hold()).1)));
            await_waiting();
            group.go(move || Err((release(), 1).1));
            assert_eq!(group.wait(), Err(1));
        });
    });
}
