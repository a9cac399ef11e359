//! A thread for each task, and a waiter that helps.

use errgroup::{Executor, Group, model};
use loom::thread;

use super::quiet;
use crate::support::aids::{OnDrop, Tally, assert_saw, catch_message, latch, saw, with};
use crate::support::{Plain, bounded, exhaustive};

/// Checks: EXEC-1.
#[test]
fn a_wait_joins_the_threads_of_spawned_and_queued_tasks() {
    loom::thread_local!(static LOCAL: std::cell::Cell<Option<Box<dyn Send>>> = Default::default());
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
            assert_eq!(catch_message("errgroup: cannot start a thread", || group.wait()), None);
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
            let idle = std::time::Duration::from_micros(500);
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
