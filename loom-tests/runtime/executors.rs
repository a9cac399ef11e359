//! A thread for each task, and a waiter that helps.

use std::time::Duration;

use errgroup::{Builder, Context, Executor, Group, model};
use loom::thread;

use super::{NO_THREAD, occupy_a_worker, quiet};
use crate::support::aids::{OnDrop, Tally, assert_saw, catch_message, latch, saw, with};
use crate::support::{Plain, bounded, exhaustive};

loom::thread_local!(static LOCAL: std::cell::Cell<Option<Box<dyn Send>>> = Default::default());

/// Checks: EXEC-1.
#[test]
fn a_wait_joins_the_threads_of_spawned_and_queued_tasks() {
    exhaustive(|| {
        model::with_pool(|| {
            quiet().executor(Executor::ThreadPerTask).install();
            let (group, exited) = (Group::<u8>::new(), Tally::default());
            group.set_limit(1);
            for _ in 0..2 {
                let guard = OnDrop(with!(exited => move || _ = exited.bump()));
                group.go_queued(move || {
                    Ok(assert!(LOCAL.with(|local| local.replace(Some(Box::new(guard)))).is_none()))
                });
            }
            assert_eq!((group.wait(), exited.get()), (Ok(()), 2));
        });
    });
}

/// Checks: EXEC-1, LIM-12.
#[test]
fn a_queued_task_that_is_refused_a_thread_fails_the_wait() {
    exhaustive(|| {
        model::with_pool(|| {
            quiet().executor(Executor::ThreadPerTask).install();
            model::allow_threads(1);
            let (group, (release, hold)) = (Group::new(), latch());
            group.set_limit(1);
            group.go(move || Ok(hold()));
            (0..2).for_each(|_| group.go_queued(|| Err(1)));
            release();
            assert_eq!(catch_message(NO_THREAD, || group.wait()), None);
        });
    });
}

/// Checks: EXEC-2, RUN-1, MEM-2.
#[test]
fn the_waiter_and_a_worker_race_for_a_task() {
    exhaustive(|| {
        model::with_pool(|| {
            quiet().executor(Executor::Helping).install();
            let (group, runs) = (Group::new(), Plain::default());
            group.go(with!(runs => move || Err((runs.add(1), thread::current().id()).1)));
            saw(group.wait() == Err(thread::current().id()));
            assert_eq!(runs.get(), 1);
        });
    });
    assert_saw([false, true]);
}

/// Checks: EXEC-2, LIM-11, LIM-1, MEM-5.
#[test]
fn the_waiter_and_a_worker_pass_one_slot_between_them() {
    bounded(2, || {
        model::with_pool(|| {
            quiet().executor(Executor::Helping).install();
            let (group, runs) = (Group::<u8>::new(), Plain::default());
            group.set_limit(1);
            (0..2).for_each(|_| group.go_queued(with!(runs => move || Ok(runs.add(1)))));
            assert_eq!((group.wait(), runs.get()), (Ok(()), 2));
        });
    });
}

/// A helped task is one of the group's own, and the waiter is not once it has helped.
///
/// Checks: EXEC-2, WAIT-10.
#[test]
fn helping_leaves_no_trace_on_the_waiter() {
    bounded(2, || {
        model::with_pool(|| {
            quiet().executor(Executor::Helping).install();
            let group = std::sync::Arc::new(Group::new());
            let own = group.clone();
            group.go(move || {
                Err(catch_message("errgroup: deadlock", || own.wait_cloned()).is_none())
            });
            assert_eq!([group.wait_cloned(), group.wait_cloned()], [Err(true); 2]);
        });
    });
}

/// A helped group's spawn wakes no worker, so the idle one may reach its retirement first.
///
/// Checks: EXEC-2, LIVE-2, LIVE-3.
#[test]
fn the_last_worker_does_not_retire_with_a_job_queued() {
    bounded(1, || {
        model::with_pool(|| {
            let idle = Duration::from_micros(500);
            quiet().executor(Executor::Helping).idle_timeout(idle).install();
            model::allow_threads(2);
            super::submit(|| {})();
            let (group, (ran, await_run)) = (Group::<u8>::new(), latch());
            group.go(move || Ok(ran()));
            model::advance(idle);
            await_run();
            group.detach();
        });
    });
}

/// Checks: EXEC-1.
#[test]
fn wait_cloned_and_a_drop_join_the_threads() {
    bounded(2, || {
        model::with_pool(|| {
            quiet().executor(Executor::ThreadPerTask).install();
            let (group, exited) = (Group::<u8>::new(), Tally::default());
            let task = || {
                let guard = OnDrop(with!(exited => move || _ = exited.bump()));
                move || Ok(LOCAL.with(|local| local.set(Some(Box::new(guard)))))
            };
            group.go(task());
            assert_eq!((group.wait_cloned(), exited.get()), (Ok(()), 1));
            group.go(task());
            drop(group);
            assert_eq!(exited.get(), 2);
        });
    });
}

/// Checks: EXEC-1.
#[test]
fn a_spawn_that_is_refused_its_own_thread_gives_its_slot_back_and_panics() {
    bounded(2, || {
        model::with_pool(|| {
            quiet().executor(Executor::ThreadPerTask).install();
            model::allow_threads(1);
            let group = Group::new();
            group.go(|| Ok(()));
            assert_eq!(catch_message(NO_THREAD, || group.go(|| Err(1))), None);
            assert_eq!(group.wait(), Ok(()));
        });
    });
}

/// Runs `body` under `Helping` while the only worker is blocked, so that only helping runs a task.
fn with_no_free_worker(body: fn()) {
    bounded(1, move || {
        model::with_pool(|| {
            model::allow_threads(1);
            quiet().install();
            let release = occupy_a_worker();
            quiet().executor(Executor::Helping).install();
            body();
            release();
        });
    });
}

/// Checks: EXEC-2.
#[test]
fn a_drop_helps_and_a_wait_with_a_timeout_does_not() {
    with_no_free_worker(|| {
        let (group, runs) = (Group::<u8>::new(), Tally::default());
        group.go(with!(runs => move || Ok(_ = runs.bump())));
        assert_eq!((group.wait_timeout(Duration::ZERO), runs.get()), (false, 0));
        drop(group);
        assert_eq!(runs.get(), 1);
    });
}

/// Checks: EXEC-2.
#[test]
fn a_join_runs_only_its_own_task_and_passes_the_slot_on() {
    with_no_free_worker(|| {
        let runs = Tally::default();
        let other = |_: &Context| Ok(_ = runs.bump());
        let at_join = Builder::<u8>::new().limit(2).scope(&Context::background(), |s| {
            s.go(other);
            let handle = s.spawn(|_| Ok(()));
            s.go_queued(other);
            handle.join().unwrap();
            Ok(runs.get())
        });
        assert_eq!((at_join, runs.get()), (Ok(0), 2));
    });
}

/// Checks: EXEC-2.
#[test]
fn a_blocked_spawn_does_not_help() {
    bounded(1, || {
        model::with_pool(|| {
            quiet().executor(Executor::Helping).install();
            let group = Group::new();
            group.set_limit(1);
            group.go(|| Err(thread::current().id()));
            group.go(|| Ok(()));
            assert_ne!(group.wait(), Err(thread::current().id()));
        });
    });
}
