//! A group on the real pool.

use errgroup::{Context, Group, model};
use loom::thread;

use super::quiet;
use crate::support::aids::{Tally, assert_saw, latch, saw, with};
use crate::support::{Plain, bounded, catch_boom, exhaustive, explode};

/// Checks: RUN-1, RUN-4, MEM-1, MEM-2, WAIT-1.
#[test]
fn one_task_from_go_to_wait() {
    exhaustive(|| {
        model::with_pool(|| {
            let (group, data, caller) = (Group::new(), Plain::default(), thread::current().id());
            data.add(1);
            group.go(with!(data => move || {
                data.add(1);
                Err(thread::current().id())
            }));
            assert_ne!(group.wait().unwrap_err(), caller);
            assert_eq!(data.get(), 2);
        });
    });
}

/// Checks: LIM-1, LIM-2, MEM-5, LIVE-2.
#[test]
fn two_tasks_through_one_slot() {
    bounded(2, || {
        model::with_pool(|| {
            let (group, data) = (Group::<u8>::new(), Plain::default());
            group.set_limit(1);
            for _ in 0..2 {
                group.go(with!(data => move || Ok(data.add(1))));
                assert!(format!("{group:?}").contains("waiting: 0"), "`go` returns once admitted");
            }
            assert_eq!((group.wait(), data.get()), (Ok(()), 2));
        });
    });
}

/// Checks: ERR-2, ERR-3.
#[test]
fn two_errors_race() {
    bounded(2, || {
        model::with_pool(|| {
            model::set_cores(3);
            let group = Group::new();
            group.go(|| Err(1));
            group.go(|| Err(2));
            saw(group.wait().unwrap_err());
        });
    });
    assert_saw([1, 2]);
}

/// Checks: WAIT-2, WAIT-3.
#[test]
fn a_spawn_races_with_the_wait() {
    bounded(3, || {
        model::with_pool(|| {
            let (group, data) = (Group::<u8>::new(), Plain::default());
            let (spawner, task) = (group.spawner(), with!(data => move || Ok(data.add(1))));
            let racer = thread::spawn(move || spawner.go(task).is_ok());
            assert_eq!(group.wait(), Ok(()));
            saw((data.get(), racer.join().unwrap()));
        });
    });
    assert_saw([(1, true), (0, false)]);
}

/// Checks: LIVE-1, ERR-5, ERR-6.
#[test]
fn a_task_waits_for_the_cancel_that_a_queued_task_brings() {
    bounded(2, || {
        model::with_pool(|| {
            let (group, ctx) = Group::with_context(&Context::background());
            group.go(move || Err(ctx.wait().to_string()));
            group.go(|| Err("first".into()));
            assert_eq!(group.wait(), Err("first".into()));
        });
    });
}

/// Checks: LIVE-1, WAIT-1.
#[test]
fn a_task_waits_for_a_group_of_its_own() {
    bounded(2, || {
        model::with_pool(|| {
            let outer = Group::new();
            outer.go(|| {
                let inner = Group::new();
                inner.go(|| Err(1));
                inner.wait()
            });
            assert_eq!(outer.wait(), Err(1));
        });
    });
}

/// Checks: PANIC-1, PANIC-2, PANIC-5, LIVE-3.
#[test]
fn the_only_worker_outlives_a_panic_in_a_task_and_in_a_callback() {
    bounded(3, || {
        model::with_pool(|| {
            model::allow_threads(1);
            quiet().install();
            let (group, ctx) = Group::<u8>::with_context(&Context::background());
            let (ran, await_run) = latch();
            ctx.after(|| explode(2));
            ctx.after(ran);
            group.go(|| explode(1));
            assert_eq!(catch_boom(|| group.wait()), Err(1));
            await_run();
        });
    });
}

/// Only a reused worker can check the edge into a task, as starting a thread is an edge by itself.
/// The second task also waits for the group of the first, so the worker must have left that.
///
/// Checks: MEM-1, MEM-2, RUN-4, WAIT-10.
#[test]
fn a_reused_worker_sees_what_precedes_each_spawn() {
    bounded(3, || {
        model::with_pool(|| {
            model::allow_threads(1);
            quiet().install();
            let (first, second, data) = (Group::<u8>::new(), Group::new(), Plain::default());
            first.go(|| Ok(()));
            data.add(1);
            second.go(with!(data => move || first.wait().map(|()| data.add(1))));
            assert_eq!((second.wait(), data.get()), (Ok(()), 2));
        });
    });
}

/// The second task may go into a queue that is listed already, without the pool's lock.
///
/// Checks: MEM-1, RUN-1, LIVE-2.
#[test]
fn a_task_is_queued_as_the_worker_ends_its_turn() {
    bounded(3, || {
        model::with_pool(|| {
            model::allow_threads(1);
            quiet().install();
            let (group, data, (ran, await_run)) = (Group::<u8>::new(), Plain::default(), latch());
            (0..2).for_each(|_| group.go(|| Ok(())));
            data.add(1);
            group.go(move || Ok((assert_eq!(data.get(), 1), ran()).1));
            await_run();
            group.detach();
        });
    });
}

/// A callback that a worker runs after a task is not inside that task, so it may wait for the group.
///
/// Checks: WAIT-10.
#[test]
fn a_reused_worker_has_left_its_earlier_task() {
    bounded(2, || {
        model::with_pool(|| {
            model::allow_threads(1);
            quiet().install();
            let (group, (ran, await_run)) = (std::sync::Arc::new(Group::<u8>::new()), latch());
            group.go(|| Ok(()));
            assert_eq!(group.wait_cloned(), Ok(()));
            super::submit(with!(group => move || (group.wait_cloned().unwrap(), ran()).1))();
            await_run();
        });
    });
}

/// Checks: LIM-1, LIM-11, RUN-1, LIVE-2.
#[test]
fn two_cores_share_three_tasks_under_a_limit_of_two() {
    bounded(1, || {
        model::with_pool(|| {
            model::set_cores(2);
            quiet().max_threads(2).install();
            let (group, runs) = (Group::<u8>::new(), Tally::default());
            group.set_limit(2);
            (0..3).for_each(|_| group.go_queued(with!(runs => move || Ok(_ = runs.bump()))));
            assert_eq!((group.wait(), runs.get()), (Ok(()), 3));
        });
    });
}

/// Checks: LIVE-7.
#[test]
fn a_worker_in_its_turn_takes_no_task_that_was_spawned_after_new_settings() {
    bounded(2, || {
        model::with_pool(|| {
            quiet().max_threads(1).install();
            let (group, (sender, first)) = (Group::new(), loom::sync::mpsc::channel());
            group.go(move || Ok(sender.send(thread::current().id()).unwrap()));
            let first = first.recv().unwrap();
            quiet().max_threads(1).stack_size(1 << 20).install();
            group.go(|| Err(thread::current().id()));
            assert_ne!(group.wait(), Err(first));
        });
    });
}

/// New settings end the worker's turn, so the queued task goes back through the pool.
///
/// Checks: LIM-11, LIVE-7.
#[test]
fn a_slot_passes_across_the_end_of_a_turn() {
    bounded(2, || {
        model::with_pool(|| {
            let group = Group::new();
            group.set_limit(1);
            group.go(|| Ok(quiet().install()));
            group.go_queued(|| Err(1));
            assert_eq!(group.wait(), Err(1));
        });
    });
}

/// Checks: LIVE-7.
#[test]
fn a_new_thread_name_replaces_the_worker() {
    bounded(1, || {
        model::with_pool(|| {
            quiet().max_threads(1).install();
            let first = super::submit(|| {})();
            quiet().max_threads(1).thread_name("renamed").install();
            assert_ne!(super::submit(|| {})(), first);
        });
    });
}
