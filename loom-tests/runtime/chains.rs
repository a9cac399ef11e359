//! Which task the pool starts past its ceiling, and when.

use std::sync::Arc;
use std::time::Duration;

use errgroup::{Builder, Context, Executor, Group, model, scope};
use loom::thread;

use super::script::{Log, pass, scripted, settle, unexplored, wait_as_a_parent};
use super::{quiet, submit};
use crate::support::aids::{Tally, assert_saw, latch, saw, with};
use crate::support::bounded;

/// Checks `story` under a ceiling of one. It gets a log and a group, which is joined afterwards.
fn under_a_ceiling_of_one(story: impl Fn(&Log, &Group<u8>) + Send + Sync + 'static) {
    scripted(move || {
        quiet().max_threads(1).install();
        let group = Group::new();
        story(&Log::default(), &group);
        assert_eq!(unexplored(|| group.wait()), Ok(()));
    });
}

fn group_on(executor: Executor) -> Arc<Group<u8>> {
    Arc::new(Builder::new().executor(executor).group())
}

/// The worker waits for a task on a thread of its own, that one for another, and that for `c`.
///
/// Checks: LIVE-9.
#[test]
fn a_wait_is_followed_through_two_sleeping_tasks() {
    under_a_ceiling_of_one(|log, group| {
        let [first, second] = [Executor::ThreadPerTask; 2].map(group_on);
        let last = group_on(Executor::Pool);
        let wait = log.hold_then(group, 'a', with!(first => move || first.wait_cloned().unwrap()));
        let waits = [(&first, second.clone()), (&second, last.clone())]
            .map(|(own, next)| log.hold_then(own, 'b', move || next.wait_cloned().unwrap()));
        settle();
        model::allow_threads(0); // Loom has no thread to spare for the monitor.
        last.go(log.task('c'));
        for wait in waits.iter().rev() {
            wait();
            assert!(!log.read().contains('c'));
        }
        model::allow_threads(1);
        wait();
        assert!(log.read().ends_with('c'));
    });
}

/// Checks: LIVE-9, LIVE-3.
#[test]
fn a_sleeping_task_that_no_worker_waits_for_begins_no_chain() {
    under_a_ceiling_of_one(|log, group| {
        let (ctx, canceller) = Context::background().with_cancel();
        log.hold_then(group, 'a', move || wait_as_a_parent(&ctx))();
        assert_eq!(log.read(), "a");
        let (apart, child) = (group_on(Executor::ThreadPerTask), log.task('b'));
        apart.go(|| scope(&Context::background(), |s| Ok(s.go(|_| child()))));
        pass(100);
        assert_eq!(log.read(), "a");
        canceller.cancel();
        assert_eq!(log.read(), "ab");
    });
}

/// The worker joins one of two tasks that have threads of their own. The other waits for `c`.
///
/// Checks: LIVE-9, LIVE-3.
#[test]
fn a_join_is_not_followed_through_a_sibling_of_its_task() {
    under_a_ceiling_of_one(|log, group| {
        let (own, (release, hold)) = (Builder::new().executor(Executor::ThreadPerTask), latch());
        let last = Group::new();
        let result = own.scope(&Context::background(), |s| {
            let joined = s.spawn(|_| Ok(hold()));
            log.hold_then(group, 'a', || joined.join().unwrap())();
            settle();
            last.go(log.task('c'));
            s.go(|_| last.wait());
            pass(100);
            let before = log.read();
            release();
            Ok((before, log.read()))
        });
        assert_eq!(result, Ok(("a".into(), "ac".into())));
    });
}

/// Checks: LIVE-9, SCOPE-5.
#[test]
fn a_join_is_followed_through_its_task() {
    under_a_ceiling_of_one(|log, group| {
        let (own, (release, hold)) = (Builder::new().executor(Executor::ThreadPerTask), latch());
        let last = Group::new();
        let spawner = last.spawner();
        let result = own.scope(&Context::background(), |s| {
            let joined = s.spawn(|_| (hold(), last.wait()).1);
            log.hold_then(group, 'a', || joined.join().unwrap())();
            settle();
            spawner.go(log.task('c')).unwrap();
            release();
            Ok(log.read())
        });
        assert_eq!(result, Ok("ac".into()));
    });
}

/// The task that the worker waits for is not the innermost one on its thread.
///
/// Checks: LIVE-9, EXEC-2.
#[test]
fn a_wait_is_followed_through_a_task_that_is_helping() {
    under_a_ceiling_of_one(|log, group| {
        let (middle, child) = (group_on(Executor::ThreadPerTask), log.task('c'));
        let wait =
            log.hold_then(group, 'a', with!(middle => move || middle.wait_cloned().unwrap()));
        settle();
        middle.go(|| {
            let (helped, last) = (group_on(Executor::Helping), Group::new());
            helped.go(move || (last.go(child), last.wait()).1);
            helped.wait_cloned()
        });
        assert_eq!(log.read(), "a");
        wait();
        assert_eq!(log.read(), "ac");
    });
}

/// Checks: LIVE-9, LIVE-3, SCOPE-5.
#[test]
fn a_join_takes_only_its_own_task_past_the_ceiling() {
    under_a_ceiling_of_one(|log, _| {
        let (release, hold) = latch();
        let result = scope(&Context::background(), |s| {
            s.go(|_| {
                let [_, joined, _] = ['a', 'b', 'c'].map(|id| s.spawn(move |_| log.task(id)()));
                joined.join().unwrap();
                Ok(hold())
            });
            pass(100);
            let before = log.read();
            release();
            Ok((before, log.read()))
        });
        assert_eq!(result, Ok(("b".into(), "bac".into())));
    });
}

/// Time stands still, so no task that has ended may be taken for the last of the chain.
///
/// Checks: LIVE-9.
#[test]
fn a_chain_shrinks_and_grows_again_without_delay() {
    fn tree(log: Log, depth: u8) -> Result<(), u8> {
        log.note(char::from(b'a' + depth));
        let group = Group::new();
        for _ in (0..2).filter(|_| depth < 2) {
            group.go(with!(log => move || tree(log, depth + 1)));
        }
        group.wait()
    }
    under_a_ceiling_of_one(|log, group| {
        group.go(with!(log => move || tree(log, 0)));
        assert_eq!(log.read(), "abccbcc");
    });
}

/// Checks: LIVE-9, LIVE-3.
#[test]
fn a_second_chain_begins_when_the_last_task_is_50_ms_old() {
    for (age, expected) in [(49, "a"), (50, "ab")] {
        under_a_ceiling_of_one(move |log, group| {
            let (ctx, canceller) = Context::background().with_cancel();
            group.go(with!(log => move || {
                let inner = Group::new();
                log.hold_then(&inner, 'a', move || wait_as_a_parent(&ctx))();
                inner.go(log.task('b'));
                inner.wait()
            }));
            pass(age);
            assert_eq!(log.read(), expected);
            canceller.cancel();
        });
    }
}

/// The first child wakes the parent and ends. The pool must not take the parent to be still waiting.
///
/// Checks: LIVE-9, LIVE-3.
#[test]
fn a_parent_that_has_been_woken_waits_for_nothing() {
    under_a_ceiling_of_one(|log, group| {
        let (release, hold) = latch();
        group.go(with!(log => move || {
            let (inner, (ctx, canceller)) = (Group::new(), Context::background().with_cancel());
            log.hold_then(&inner, 'a', move || canceller.cancel())();
            inner.go(log.task('b'));
            ctx.wait();
            hold();
            inner.wait()
        }));
        assert_eq!(log.read(), "a");
        release();
        assert_eq!(log.read(), "ab");
    });
}

/// Checks: LIVE-9, LIVE-3.
#[test]
fn a_task_no_longer_waits_for_a_group_whose_wait_it_has_left() {
    under_a_ceiling_of_one(|log, group| {
        let (other, (ctx, canceller)) =
            (group_on(Executor::Pool), Context::background().with_cancel());
        let steps = with!(other => move || _ = (other.wait_timeout(Duration::ZERO), ctx.wait()));
        let release = log.hold_then(group, 'a', steps);
        other.go(log.task('b'));
        release();
        pass(100);
        assert_eq!(log.read(), "a");
        canceller.cancel();
        assert_eq!(log.read(), "ab");
    });
}

/// Checks: LIVE-9, LIVE-3.
#[test]
fn a_task_does_not_wait_for_the_groups_of_the_one_before_it() {
    under_a_ceiling_of_one(|log, group| {
        let ((ctx, canceller), child) = (Context::background().with_cancel(), log.task('c'));
        let release = log.hold_then(group, 'a', || {
            let left = Group::new();
            left.go(child);
            left.detach();
            let helped = group_on(Executor::Helping);
            helped.go(|| Ok(()));
            helped.wait_cloned().unwrap(); // Helping copies what this task waits for.
        });
        log.hold_then(group, 'b', move || _ = ctx.wait())();
        release();
        pass(100);
        assert_eq!(log.read(), "ab");
        canceller.cancel();
        assert_eq!(log.read(), "abc");
    });
}

/// Checks: LIVE-9.
#[test]
fn a_task_waits_for_the_first_of_many_groups_that_it_has_made() {
    under_a_ceiling_of_one(|log, group| {
        group.go(with!(log => move || {
            let (first, (ctx, canceller)) = (Group::new(), Context::background().with_cancel());
            (0..9).for_each(|_| drop(Group::<u8>::new()));
            log.hold_then(&first, 'a', move || canceller.cancel())();
            ctx.wait();
            first.wait()
        }));
        assert_eq!(log.read(), "a");
    });
}

/// The worker helps after 30 ms, which is progress, but it takes nothing more from the pool.
///
/// Checks: LIVE-9, LIVE-11, EXEC-2.
#[test]
fn a_pool_stalls_50_ms_after_its_last_start_although_its_worker_helps() {
    for (later, expected) in [(19, "ab"), (20, "abc")] {
        under_a_ceiling_of_one(move |log, group| {
            let (child, (release, hold)) = (log.task('b'), latch());
            let help = log.hold_then(group, 'a', || {
                let helped = group_on(Executor::Helping);
                helped.go(child);
                helped.wait_cloned().unwrap();
                hold();
            });
            settle();
            let callback = submit(with!(log => move || log.note('c')));
            pass(30);
            help();
            pass(later);
            assert_eq!(log.read(), expected);
            release();
            unexplored(callback);
        });
    }
}

/// A wait with a timeout does not help, so the worker's wait calls for a thread past the ceiling.
///
/// Checks: LIVE-9, EXEC-2, RUN-1.
#[test]
fn a_helper_and_a_worker_past_the_ceiling_race_for_a_task() {
    bounded(2, || {
        model::with_pool(|| {
            quiet().max_threads(1).install();
            let (log, group, helped) = (Log::default(), Group::new(), group_on(Executor::Helping));
            let (main, runs) = (thread::current().id(), Tally::default());
            unexplored(|| {
                let wait = with!(helped => move || assert!(helped.wait_timeout(Duration::MAX)));
                let release = log.hold_then(&group, 'a', wait);
                settle();
                helped.go(with!(runs => move || {
                    runs.bump();
                    Ok(saw(thread::current().id() == main))
                }));
                settle();
                release();
            });
            assert_eq!(helped.wait_cloned(), Ok(()));
            settle();
            assert_eq!((group.wait(), runs.get()), (Ok(()), 1));
        });
    });
    assert_saw([false, true]);
}

/// The task has made two groups, and waits for the second, whose task waits for the first one's.
///
/// Checks: LIVE-9, EXEC-2.
#[test]
fn a_task_that_helps_still_waits_for_the_groups_that_it_has_made() {
    under_a_ceiling_of_one(|log, group| {
        let (ctx, canceller) = Context::background().with_cancel();
        group.go(with!(log, canceller => move || {
            let first = Group::new();
            log.hold_then(&first, 'p', move || canceller.cancel())();
            let second = Builder::<u8>::new().executor(Executor::Helping).group();
            second.go(move || Ok(_ = ctx.wait()));
            second.wait().and(first.wait())
        }));
        (0..10).for_each(|_| pass(60));
        let started = log.read();
        canceller.cancel();
        assert_eq!(started, "p");
    });
}

/// The future outlives the task that polls it first, so its worker may wait for that task's group.
///
/// Checks: WAIT-10.
#[cfg(feature = "tokio")]
#[test]
fn the_workers_of_a_supervisors_future_are_not_inside_the_task_that_polls_it() {
    use std::task::Waker;

    use errgroup::supervise::{Restart, Supervisor};

    scripted(|| {
        quiet().max_threads(1).install();
        let (log, group) = (Log::default(), Arc::new(Group::<u8>::new()));
        let worker =
            with!(log, group => move |_: &Context| group.wait_cloned().map(|()| log.note('w')));
        let (keep, _kept) = std::sync::mpsc::channel();
        group.go(move || {
            let supervisor = Supervisor::new().worker("w", Restart::Never, worker);
            let mut run = Box::pin(supervisor.run_async(&Context::background()));
            assert!(
                run.as_mut().poll(&mut std::task::Context::from_waker(Waker::noop())).is_pending()
            );
            Ok(keep.send(run).unwrap())
        });
        assert_eq!(log.read(), "w");
    });
}

/// Checks: LIVE-11, LIVE-3.
#[test]
fn callbacks_start_past_the_ceiling_one_after_another() {
    under_a_ceiling_of_one(|log, group| {
        let (release, (end, hold)) = (log.hold(group, 'a'), latch());
        settle();
        let first = submit(with!(log => move || (log.note('b'), hold()).1));
        let second = submit(with!(log => move || log.note('c')));
        (0..3).for_each(|_| pass(60));
        assert_eq!(log.read(), "ab");
        unexplored(end);
        pass(60);
        assert_eq!(log.read(), "abc");
        unexplored(|| (release(), first(), second()));
    });
}

/// Checks `story`, which leaves the only worker blocked in a turn that has just begun. The call that
/// it returns frees the worker.
fn stalls_only_after_50_ms<R: FnOnce() + 'static>(story: fn(&Log, &Group<u8>) -> R) {
    under_a_ceiling_of_one(move |log, group| {
        let release = unexplored(|| story(log, group));
        let callback = submit(with!(log => move || log.note('b')));
        pass(40);
        assert_eq!(log.read(), "a");
        pass(10);
        assert_eq!(log.read(), "ab");
        unexplored(|| (release(), callback()));
    });
}

/// Checks: LIVE-9, LIVE-11.
#[test]
fn a_sleeping_task_that_has_made_no_group_waits_for_no_tasks() {
    stalls_only_after_50_ms(|log, group| {
        let (ctx, canceller) = Context::background().with_cancel();
        log.hold_then(group, 'a', move || _ = ctx.wait())();
        settle();
        move || canceller.cancel()
    });
}

/// Checks: LIVE-9, LIVE-11.
#[test]
fn a_parent_begins_a_new_turn_when_its_wait_ends() {
    stalls_only_after_50_ms(|log, group| {
        let ((ctx, canceller), (release, hold)) = (Context::background().with_cancel(), latch());
        log.hold_then(group, 'a', move || (wait_as_a_parent(&ctx), hold()).1)();
        settle();
        canceller.cancel();
        settle();
        release
    });
}

/// Checks: LIVE-9, MAP-10.
#[test]
fn a_task_that_a_sink_waits_for_starts_past_the_ceiling() {
    a_sink_waits_for_a_task(false);
}

/// Checks: LIVE-9, MAP-10.
#[test]
fn a_task_that_a_sink_inside_a_task_waits_for_starts_past_the_ceiling() {
    a_sink_waits_for_a_task(true);
}

/// The only worker is blocked in the source, which the pool cannot see, until the sink has run.
fn a_sink_waits_for_a_task(in_a_task: bool) {
    under_a_ceiling_of_one(move |log, _| {
        let ((release, hold), mut first, own) = (latch(), Some(()), log.clone());
        let mut hold = Some(hold);
        let source = move |_: &Context| Ok(first.take().or_else(|| (hold.take()?(), None).1));
        let sink = move |()| {
            let inner = Group::new();
            inner.go(own.task('a'));
            assert_eq!(inner.wait(), Ok(()));
            Ok(std::ops::ControlFlow::Continue(release()))
        };
        let stream = move || {
            let builder = Builder::<String>::new().limit(1);
            builder.stream_from(&Context::background(), source, |_, ()| Ok(()), sink)
        };
        let join: Box<dyn FnOnce() -> _> = if in_a_task {
            let caller = Builder::new().executor(Executor::ThreadPerTask).group();
            caller.go(stream);
            Box::new(|| caller.wait())
        } else {
            let caller = thread::Builder::new().stack_size(0x8000).spawn(stream).unwrap();
            Box::new(|| caller.join().unwrap())
        };
        (0..2).for_each(|_| pass(60));
        assert_eq!(log.read(), "a");
        assert_eq!(unexplored(join), Ok(()));
    });
}
