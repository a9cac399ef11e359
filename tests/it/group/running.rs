//! Admitted tasks run, once, on other threads, and refused ones come back.

use std::cell::Cell;
use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;
use std::time::Duration;

use errgroup::{After, CancelGuard, Canceller, Cause, Context, ContextError, Done};
use errgroup::{Group, PoolConfig, Reason, Refused, Spawner, TasksActive};

use super::fixtures::{MOMENT, OnDrop, Text, hold, limited, on_drop, settle, with_context};
use crate::support::{isolated, until, watched};

/// Checks: RUN-1, RUN-7, LIM-1.
#[test]
fn tasks_from_many_threads_each_run_once() {
    watched(|| {
        for limit in [None, Some(3)] {
            let group = Group::<Text>::new();
            group.set_limit(limit);
            let runs: Arc<[AtomicUsize]> = (0..4_000).map(|_| AtomicUsize::new(0)).collect();
            let spawn = |number: usize| {
                let runs = runs.clone();
                let task = move || {
                    runs[number].fetch_add(1, Relaxed);
                    Ok(())
                };
                match number % 3 {
                    0 => group.go(task),
                    1 => group.go_until(&Context::background(), task).unwrap(),
                    _ => group.try_go(task).unwrap_or_else(|refused| group.go(refused.into_task())),
                }
                assert!(group.active() <= limit.unwrap_or(usize::MAX));
            };
            thread::scope(|threads| {
                for first in 0..4 {
                    threads.spawn(move || (first..4_000).step_by(4).for_each(spawn));
                }
            });
            assert_eq!(group.wait(), Ok(()));
            assert!(runs.iter().all(|count| count.load(Relaxed) == 1));
        }
    });
}

/// Checks: RUN-2.
#[test]
fn a_refused_task_comes_back_with_its_captures_and_the_reason() {
    watched(|| {
        let (full, closed) = (Group::new(), Group::new().spawner());
        full.set_limit(0);
        let (cancelled, canceller) = Context::background().with_cancel();
        canceller.cancel();
        let expired = Context::background().with_timeout(Duration::ZERO);
        let task = || {
            let capture = String::from("intact");
            move || Err(capture)
        };
        let refusals = [
            (full.try_go(task()), Reason::Full),
            (full.spawner().try_go(task()), Reason::Full),
            (full.go_until(&cancelled, task()), Reason::Done(ContextError::Canceled)),
            (full.spawner().go_until(&expired, task()), Reason::Done(expired.wait())),
            (closed.go(task()), Reason::Closed),
            (closed.try_go(task()), Reason::Closed),
            (closed.go_until(&Context::background(), task()), Reason::Closed),
        ];
        for (answer, reason) in refusals {
            let refused = answer.unwrap_err();
            assert_eq!(refused.reason(), reason);
            assert_eq!(refused.into_task()(), Err("intact".into()));
        }
        assert_eq!(full.wait(), Ok(()));
    });
}

/// Checks: RUN-3, LIM-1, LIVE-1.
#[test]
fn a_new_group_has_no_limit_and_a_failure_stops_nothing() {
    watched(|| {
        for group in [Group::new(), Group::default()] {
            group.go(|| Err("boom"));
            settle(&group);
            group.cancel();
            let together = Arc::new(Barrier::new(65));
            for _ in 0..64 {
                let together = together.clone();
                let task = move || {
                    together.wait();
                    Ok(())
                };
                group.try_go(task).unwrap();
            }
            assert_eq!(group.active(), 64);
            together.wait();
            assert_eq!(group.wait(), Err("boom"));
        }
    });
}

/// Checks: RUN-4.
#[test]
fn no_task_runs_on_the_thread_that_spawns_or_waits() {
    watched(|| {
        let (sender, threads) = mpsc::channel();
        for limit in [1, 1_000] {
            let group = limited(limit);
            for _ in 0..500 {
                let sender = sender.clone();
                group.go(move || sender.send(thread::current().id()).map_err(|_| "closed"));
            }
            assert_eq!(group.wait(), Ok(()));
        }
        drop(sender);
        let threads: HashSet<_> = threads.iter().collect();
        assert!(!threads.is_empty() && !threads.contains(&thread::current().id()));
    });
}

/// Checks: RUN-4.
#[test]
fn a_thread_local_outlives_its_task() {
    thread_local!(static TASKS_RUN: Cell<u32> = const { Cell::new(0) });
    isolated(|| {
        PoolConfig::new().max_threads(1).idle_timeout(Duration::MAX).install();
        for earlier in 0..3 {
            let group = Group::new();
            group.go(|| Err(TASKS_RUN.replace(TASKS_RUN.get() + 1)));
            assert_eq!(group.wait(), Err(earlier));
        }
    });
}

/// Checks: RUN-5.
#[test]
fn go_and_try_go_run_tasks_after_a_failure_or_a_cancel() {
    watched(|| {
        let stops: [fn(&Group<Text>); 2] = [|group| group.go(|| Err("boom")), Group::cancel];
        for stop in stops {
            let (group, ctx) = with_context();
            stop(&group);
            ctx.wait();
            let (sender, ran) = mpsc::channel();
            let task = move || sender.send(()).map_err(|_| "closed");
            group.go(task.clone());
            group.try_go(task).unwrap();
            assert_eq!(ran.iter().count(), 2);
        }
    });
}

/// Checks: RUN-6.
#[test]
fn active_counts_from_admission_to_end() {
    watched(|| {
        let group = limited(3);
        let mut held = Vec::new();
        for result in [Ok(()), Err("boom"), Ok(())] {
            assert_eq!(group.active(), held.len());
            held.push(hold(&group, result));
        }
        group.try_go(|| Ok(())).unwrap_err();
        while let Some(task) = held.pop() {
            assert_eq!(group.active(), held.len() + 1);
            task.open();
            until(|| group.active() <= held.len());
        }
        assert_eq!(group.wait(), Err("boom"));
    });
}

/// Checks: RUN-7, ERR-3.
#[test]
fn a_group_is_shared_between_threads_even_if_its_error_is_not_sync() {
    fn shareable<T: Send + Sync + 'static>() {}
    shareable::<(Group<Cell<u8>>, Spawner<Cell<u8>>, Refused<fn()>, TasksActive, PoolConfig)>();
    shareable::<(Context, Canceller, CancelGuard, Cause, ContextError, Done, After)>();

    watched(|| {
        let group = Group::new();
        thread::scope(|threads| drop(threads.spawn(|| group.go(|| Err(Cell::new(7))))));
        assert_eq!(thread::spawn(|| group.wait()).join().unwrap(), Err(Cell::new(7)));
    });
}

/// Checks: RUN-1, WAIT-1.
#[test]
#[cfg_attr(windows, ignore = "Windows starts no thread while a thread-local's destructor runs")]
fn a_thread_local_destructor_can_use_a_group() {
    thread_local!(static LAST: Cell<Option<OnDrop>> = const { Cell::new(None) });
    watched(|| {
        let (sender, result) = mpsc::channel();
        let use_a_group = || {
            let group = limited(1);
            group.go(|| Context::background().sleep(MOMENT).map_err(|_| "woken"));
            group.go(|| Err("boom"));
            group.wait()
        };
        thread::spawn(move || {
            // First in, so last out: the crate's own thread-locals are gone by then.
            LAST.set(Some(on_drop(move || sender.send(use_a_group()).unwrap())));
            use_a_group()
        });
        assert_eq!(result.recv(), Ok(Err("boom")));
    });
}
