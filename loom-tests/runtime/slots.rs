//! Slots and handles on the real pool, where a blocked spawner leaves its task with the semaphore.

use std::sync::{Arc, Mutex};

use errgroup::{
    Builder, Context, ContextError, Executor, Group, Scope, TaskHandle, Throttle, model, scope,
};
use loom::thread;

use super::script::{Log, scripted, settle, unexplored};
use super::{NO_THREAD, quiet};
use crate::support::aids::{catch_message, latch, with};

const DEADLOCK: &str = "errgroup: deadlock";

/// Checks: LIM-1, LIM-11.
#[test]
fn the_end_of_a_task_admits_one_waiter_of_two() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        group.set_limit(1);
        let releases = ['a', 'b', 'c'].map(|letter| log.hold(&group, letter));
        for (release, expected) in releases.iter().zip(["a", "ab", "abc"]) {
            assert_eq!((log.read(), group.active()), (expected.into(), 1));
            release();
        }
    });
}

/// Checks: LIM-1, THR-1.
#[test]
fn a_release_does_not_admit_a_waiter_that_needs_more() {
    scripted(|| {
        let (log, throttle) = (Log::default(), Throttle::new(2));
        let [first, second] = [(); 2].map(|()| throttle.try_acquire(1).unwrap());
        let heavy = thread::spawn(with!(log, throttle => move || {
            let _permit = throttle.acquire(&Context::background(), 2).unwrap();
            log.note('a');
        }));
        drop(first);
        assert_eq!((log.read(), throttle.in_use()), (String::new(), 1));
        drop(second);
        heavy.join().unwrap();
    });
}

/// Checks: LIM-8, LIM-4, RUN-1.
#[test]
fn raising_a_limit_of_zero_starts_the_tasks_of_two_blocked_spawners() {
    scripted(|| {
        quiet().max_threads(1).install();
        let (log, group) = (Log::default(), Arc::new(Group::new()));
        group.set_limit(0);
        let spawners = ['a', 'b'].map(|letter| {
            let spawner = thread::spawn(with!(log, group => move || group.go(log.task(letter))));
            assert_eq!(log.read(), "");
            spawner
        });
        group.set_limit(2);
        assert!(["ab", "ba"].contains(&log.read().as_str()));
        spawners.into_iter().for_each(|spawner| spawner.join().unwrap());
    });
}

/// Checks: LIM-10.
#[test]
fn a_go_from_the_only_task_of_a_full_group_panics() {
    scripted(|| {
        let group = Arc::new(Group::new());
        group.set_limit(1);
        group.go(with!(group => move || Err(catch_message(DEADLOCK, || group.go(|| Ok(()))))));
        assert_eq!(group.wait_cloned(), Err(None));
    });
}

/// Checks: LIM-10, WAIT-10.
#[test]
fn a_task_of_a_nested_scope_counts_as_the_task_that_opened_it() {
    scripted(|| {
        quiet().max_threads(1).install();
        let (log, group) = (Log::default(), Arc::new(Group::new()));
        group.set_limit(1);
        group.go(with!(log, group => move || {
            scope(&Context::background(), |s| {
                Ok(s.go(|_| {
                    assert_eq!(catch_message(DEADLOCK, || group.go(log.task('?'))), None);
                    assert_eq!(catch_message(DEADLOCK, || group.wait_cloned()), None);
                    assert_eq!(Group::<u8>::new().wait(), Ok(()));
                    log.task('a')()
                }))
            })
        }));
        assert_eq!((log.read(), group.wait_cloned()), ("a".into(), Ok(())));
    });
}

/// Checks: EXEC-2, SCOPE-5.
#[test]
fn a_join_finds_its_task_at_any_place_in_the_queue() {
    scripted(|| {
        quiet().max_threads(1).install();
        let (log, other) = (&Log::default(), Group::new());
        let release = log.hold(&other, '-');
        settle();
        let helping = Builder::new().executor(Executor::Helping);
        let result = helping.scope(&Context::background(), |s| {
            let spawn = |letter| s.spawn(move |_| log.task(letter)());
            let [a, b, c, d, e] = ['a', 'b', 'c', 'd', 'e'].map(spawn);
            Ok([d, b, c, e, a].map(|handle| handle.join().is_ok()))
        });
        assert_eq!((result, log.read()), (Ok([true; 5]), "-dbcea".into()));
        release();
    });
}

/// The only worker is in the joined task, which a second thread ends once the join has looked.
///
/// Checks: EXEC-2.
#[test]
fn a_join_whose_task_has_started_runs_no_other() {
    scripted(|| {
        quiet().max_threads(1).install();
        let (log, (release, hold)) = (&Log::default(), latch());
        let helping = Builder::<u8>::new().executor(Executor::Helping);
        let result = helping.scope(&Context::background(), |s| {
            let started = s.spawn(move |_| Ok((log.note('a'), hold(), log.note('A')).2));
            settle();
            s.go(move |_| log.task('b')());
            unexplored(|| {
                let releaser = thread::spawn(release);
                started.join().unwrap();
                Ok(releaser.join().unwrap())
            })
        });
        assert_eq!((result, log.read()), (Ok(()), "aAb".into()));
    });
}

/// A spawn blocks under a limit of 0, and its task is admitted when no thread is to be had. The
/// spawner goes on to call `then` with the handle.
fn with_a_task_that_got_no_thread(
    then: for<'scope> fn(&'scope Scope<'scope, '_, u8>, TaskHandle<()>, &'scope Log),
) {
    scripted(move || {
        let (log, background) = (&Log::default(), &Context::background());
        let handle = Mutex::new(None);
        let ended = catch_message(NO_THREAD, || {
            Builder::new().limit(0).scope(background, |s| {
                let helper = Builder::new().executor(Executor::ThreadPerTask);
                helper.scope(background, |own| {
                    own.go(|_| {
                        let spawned = s.spawn(|_| log.task('?')());
                        Ok(*handle.lock().unwrap() = Some(spawned))
                    });
                    settle();
                    model::allow_threads(0);
                    Ok::<_, u8>(s.set_limit(1))
                })?;
                let handle = handle.lock().unwrap().take().unwrap();
                Ok(then(s, handle, log))
            })
        });
        assert_eq!((ended, log.read()), (None, "f".into()));
    });
}

fn note_the_join(handle: TaskHandle<()>, log: &Log) {
    log.note(if handle.join().is_err() { 'f' } else { '?' });
}

/// Checks: SCOPE-5, LIM-12, LIVE-5.
#[test]
fn the_join_of_a_task_that_got_no_thread_returns_its_failure() {
    with_a_task_that_got_no_thread(|_, handle, log| note_the_join(handle, log));
}

/// The joiner is the scope's only active task, but what it joins has ended, so that is no deadlock.
///
/// Checks: SCOPE-5, SCOPE-8, LIM-12.
#[test]
fn a_sibling_may_join_a_task_that_got_no_thread() {
    with_a_task_that_got_no_thread(|s, handle, log| {
        model::allow_threads(1);
        s.go(move |_| Ok(note_the_join(handle, log)));
        settle();
    });
}

/// Two spawns block as one task, since one is in its scope, and both give up. The other task can then
/// wait for the first one's slot.
///
/// Checks: LIM-10.
#[test]
fn a_task_that_was_blocked_twice_at_once_no_longer_counts_as_blocked() {
    scripted(|| {
        quiet().executor(Executor::ThreadPerTask).install();
        let (log, group) = (Log::default(), Arc::new(Group::<ContextError>::new()));
        let (ctx, canceller) = Context::background().with_cancel();
        let [(spawn, await_spawn), (end, await_end)] = [latch(), latch()];
        group.set_limit(2);
        unexplored(|| {
            group.go(with!(log, group => move || {
                await_spawn();
                Ok(group.go(move || Ok(log.note('a'))))
            }));
            group.go(with!(group => move || {
                let block = || Ok::<_, ContextError>(assert!(!group.go_checked(&ctx, || Ok(()))));
                scope(&Context::background(), |s| (s.go(|_| block()), block()).1)?;
                Ok(await_end())
            }));
            (settle(), canceller.cancel(), settle(), spawn(), settle())
        });
        end();
        assert_eq!((group.wait_cloned(), log.read()), (Err(ContextError::Canceled), "a".into()));
    });
}
