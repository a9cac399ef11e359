//! A thread for each task, and a waiter that helps.

use std::cell::Cell;
use std::collections::HashSet;
use std::sync::{Arc, mpsc};
use std::thread;

use errgroup::{Context, Executor, Group, PoolConfig};

use super::{on_the_pool, rendezvous};
use crate::group::fixtures::{MOMENT, Text, hold};
use crate::support::{Latch, isolated};

thread_local!(static LOCAL: Cell<Option<Arc<()>>> = const { Cell::new(None) });

/// Checks: EXEC-1, EXEC-3.
#[test]
fn each_task_has_a_new_thread_that_has_exited_after_the_wait() {
    isolated(|| {
        PoolConfig::new()
            .executor(Executor::ThreadPerTask)
            .max_threads(1)
            .thread_name("own")
            .install();
        assert_eq!(rendezvous(5).wait(), Ok(()));
        let (group, counted, (sender, threads)) = (Group::new(), Arc::new(()), mpsc::channel());
        group.set_limit(3);
        for n in 0..100 {
            let (counted, sender) = (counted.clone(), sender.clone());
            let task = move || {
                assert!(LOCAL.replace(Some(counted)).is_none());
                assert_eq!(thread::current().name(), Some("own"));
                sender.send(thread::current().id())
            };
            if n % 2 == 0 { group.go(task) } else { group.go_queued(task) }
        }
        assert_eq!((group.wait(), Arc::strong_count(&counted)), (Ok(()), 1));
        assert_eq!(threads.try_iter().collect::<HashSet<_>>().len(), 100);
    });
}

/// Checks: EXEC-3.
#[test]
fn a_callback_has_a_new_thread_too_and_a_group_keeps_its_executor() {
    isolated(|| {
        let (worker, pooled) = (on_the_pool(|| thread::current().id()), Group::new());
        PoolConfig::new().executor(Executor::ThreadPerTask).max_threads(1).install();
        let ((ctx, canceller), (sender, ran)) =
            (Context::background().with_cancel(), mpsc::channel());
        ctx.after(move || sender.send(thread::current().id()).unwrap());
        canceller.cancel();
        assert!(![worker, thread::current().id()].contains(&ran.recv().unwrap()));
        pooled.go(|| Err(thread::current().id()));
        assert_eq!(pooled.wait(), Err(worker));
    });
}

/// Checks: EXEC-1.
#[cfg(target_os = "linux")]
#[test]
fn a_new_thread_inherits_from_its_spawner() {
    // SAFETY: plain system calls. On Linux, id 0 is the calling thread.
    let niceness = || unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) };
    isolated(move || {
        let before = on_the_pool(niceness);
        // SAFETY: as above.
        assert_eq!(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, before + 1) }, 0);
        PoolConfig::new().executor(Executor::ThreadPerTask).install();
        assert_eq!(on_the_pool(niceness), niceness());
    });
}

/// Checks: EXEC-1, LIVE-5, LIM-12.
#[test]
fn a_refused_thread_fails_the_spawn_or_the_queued_task() {
    isolated(|| {
        let config = || PoolConfig::new().executor(Executor::ThreadPerTask);
        config().install();
        let group = Group::<Text>::new();
        group.set_limit(1);
        let held = hold(&group, Ok(()));
        (0..10_000).for_each(|_| group.go_queued(|| Err("never run")));
        config().stack_size(usize::MAX).install();
        held.open();
        let refused = "errgroup: cannot start a thread to run the task: ";
        assert!(crate::support::panic_message(|| group.wait()).starts_with(refused));
        assert!(crate::support::panic_message(|| on_the_pool(|| {})).starts_with(refused));
    });
}

/// Leaves the pool with no worker to spare, and has new groups helped.
fn full_pool() -> (Group<Text>, Latch) {
    PoolConfig::new().max_threads(1).on_stuck(|_| {}).install();
    let (group, started, end) = (Group::new(), Latch::default(), Latch::default());
    let latches = (started.clone(), end.clone());
    group.go(move || Ok((latches.0.open(), latches.1.wait()).0));
    started.wait();
    PoolConfig::new().max_threads(1).on_stuck(|_| {}).executor(Executor::Helping).install();
    (group, end)
}

/// Checks: EXEC-2, EXEC-3.
#[test]
fn a_wait_and_a_drop_run_the_queued_tasks_but_a_spawn_and_a_timed_wait_do_not() {
    isolated(|| {
        let ((_pool, end), (sender, ran)) = (full_pool(), mpsc::channel());
        let finishes: [fn(Group<Text>); 3] =
            [|g| g.wait().unwrap(), |g| g.wait_cloned().unwrap(), drop];
        for finish in finishes {
            let group = Group::new();
            group.set_limit(2);
            for sender in vec![sender.clone(); 5] {
                group.go_queued(move || Ok(sender.send(thread::current().id()).unwrap()));
            }
            assert!(!group.wait_timeout(MOMENT) && ran.try_recv().is_err());
            finish(group);
            assert!(ran.try_iter().eq([thread::current().id(); 5]));
        }
        end.open();
    });
}

/// Checks: EXEC-2, LIVE-1.
#[test]
fn helped_tasks_that_wait_for_each_other_get_workers() {
    isolated(|| {
        PoolConfig::new().executor(Executor::Helping).install();
        assert_eq!(rendezvous(20).wait(), Ok(()));
    });
}

/// Checks: EXEC-2, WAIT-10, PANIC-2.
#[cfg(feature = "scope")]
#[test]
fn a_handle_runs_its_own_task_and_no_other() {
    isolated(|| {
        let ((_pool, end), (sender, ran)) = (full_pool(), mpsc::channel());
        let panicked = crate::support::panic_message(|| {
            errgroup::scope(&Context::background(), |s| {
                let [first, second, _] = [1, 2, 3].map(|n| {
                    let sender = sender.clone();
                    s.spawn(move |_| Ok::<_, String>(sender.send(n).unwrap()))
                });
                s.go(|_| panic!("helped"));
                second.join()?;
                assert!(ran.try_iter().eq([2]));
                Ok(first.join()?)
            })
        });
        assert_eq!((panicked.as_str(), ran.try_iter().collect()), ("helped", vec![1, 3]));
        end.open();
    });
}

/// Checks: EXEC-1, LIM-3.
#[test]
#[cfg_attr(windows, ignore = "Windows starts no thread while a thread-local's destructor runs")]
fn a_spawn_does_not_wait_for_the_destructors_of_earlier_threads() {
    thread_local!(static GUARD: Cell<Option<Box<dyn Send>>> = const { Cell::new(None) });
    isolated(|| {
        PoolConfig::new().executor(Executor::ThreadPerTask).install();
        let (group, end, (sender, exiting)) =
            (Group::<Text>::new(), Latch::default(), mpsc::channel());
        for (end, sender) in vec![(end.clone(), sender); 16] {
            let guard = crate::group::fixtures::on_drop(move || (sender.send(()), end.wait()).1);
            group.try_go(|| Ok(GUARD.set(Some(Box::new(guard))))).unwrap();
            exiting.recv().unwrap();
        }
        // These spawns find the list of threads full, and clear it of those that have finished.
        (0..50).for_each(|_| group.try_go(|| Ok(())).unwrap());
        end.open();
        assert_eq!(group.wait(), Ok(()));
    });
}

/// Checks: EXEC-2.
#[cfg(feature = "scope")]
#[test]
fn a_long_chain_of_joins_does_not_overflow_the_helper_s_stack() {
    crate::support::watched(|| {
        let helping = errgroup::Builder::<String>::new().executor(Executor::Helping);
        let length = helping.scope(&errgroup::Context::background(), |s| {
            let link = |before: errgroup::TaskHandle<u32>, _| s.spawn(|_| Ok(before.join()? + 1));
            Ok((0..2_000).fold(s.spawn(|_| Ok(0)), link).join()?)
        });
        assert_eq!(length, Ok(2_000));
    });
}
