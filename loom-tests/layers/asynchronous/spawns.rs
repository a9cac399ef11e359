//! What spawns and waits leave alone, keep and never block for.

use std::future;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use errgroup::{Builder, Context};
use loom::thread;

use super::{Tasks, add, block_on, full, poll, watched_task, with_a_new_waker};
use crate::support::aids::{OnDrop, Tally, catch_message, cause_of, latch, with};
use crate::support::{Plain, bounded, catch_boom, explode};

/// A group with a limit of 1, whose slot a task has until the call that this returns.
fn held() -> (Tasks, Context, impl Fn()) {
    let (group, ctx) = Builder::new().limit(1).async_group_with_context(&Context::background());
    let (released, release) = Context::background().with_cancel();
    group.try_go(async move { Ok(released.cancelled().await) }).unwrap();
    (group, ctx, move || release.cancel())
}

/// Checks: ASYNC-1.
#[test]
fn the_cause_of_a_panic_has_the_place_of_the_spawns_call() {
    bounded(2, || {
        let (group, ctx) = Tasks::with_context(&Context::background());
        let (spawn, line) = (group.go(async { explode(1) }), line!());
        block_on(spawn);
        assert_eq!(catch_boom(|| block_on(group.wait())), Err(1));
        assert!(cause_of(&ctx).contains(&format!("{}:{line}:", file!())));
    });
}

/// Checks: ASYNC-2, ASYNC-8.
#[test]
fn a_spawn_and_a_wait_are_pending_and_a_dropped_spawn_drops_its_task() {
    bounded(2, || {
        let ((group, _, release), drops) = (held(), Tally::default());
        let task = watched_task(|| panic!("it started"), with!(drops => move || _ = drops.bump()));
        assert!(poll(pin!(group.go(task))).is_pending());
        assert_eq!(drops.get(), 1);
        let mut wait = pin!(group.wait());
        assert!(poll(wait.as_mut()).is_pending());
        release();
        assert_eq!(block_on(wait), Ok(()));
    });
}

/// Checks: ASYNC-3.
#[test]
fn a_wait_for_an_inspect_wakes_its_latest_waker() {
    bounded(2, || {
        let (group, ctx) = Tasks::with_context(&Context::background());
        group.try_go(async { Err(1) }).unwrap();
        block_on(group.idle());
        let (cause, (entered, await_inspect)) = (ctx.cause().unwrap(), latch());
        let inspector = thread::spawn(move || cause.inspect(|&error: &u8| (entered(), error).1));
        await_inspect();
        assert_eq!(with_a_new_waker(group.wait()), Err(1));
        assert_eq!(inspector.join().unwrap(), Some(1));
    });
}

/// Checks: ASYNC-4.
#[test]
fn an_idle_cancels_nothing_and_its_drop_leaves_an_earlier_one_listed() {
    bounded(2, || {
        let (group, ctx, release) = held();
        let (mut kept, mut release) = (pin!(group.idle()), Some(release));
        block_on(future::poll_fn(|cx| {
            let polled = kept.as_mut().poll(cx);
            if let Some(release) = release.take() {
                assert!(poll(pin!(group.idle())).is_pending());
                release();
            }
            polled
        }));
        assert!(!ctx.is_done());
    });
}

/// Checks: ASYNC-5.
#[test]
fn a_drop_resumes_no_panic() {
    bounded(2, || {
        let group = Tasks::new();
        group.try_go(async { explode(1) }).unwrap();
        assert_eq!(catch_boom(|| drop(group)), Ok(()));
    });
}

/// Checks: ASYNC-5, ASYNC-18.
#[test]
fn a_queued_task_runs_after_a_cancel_or_a_failure() {
    for result in [Ok(()), Err(1)] {
        bounded(1, move || {
            let (group, _) =
                Builder::new().limit(1).async_group_with_context(&Context::background());
            let ((released, release), data) =
                (Context::background().with_cancel(), Plain::default());
            group.try_go(async move { (released.cancelled().await, result).1 }).unwrap();
            group.go_queued(add(&data));
            if result.is_ok() {
                group.cancel();
            }
            release.cancel();
            assert_eq!((block_on(group.wait()), data.get()), (result, 1));
        });
    }
}

/// Checks: ASYNC-6.
#[test]
fn the_panic_of_a_lost_task_says_that_its_runtime_dropped_it() {
    bounded(2, || {
        let (group, (runtime, shutdown)) = (Tasks::new(), Context::background().with_cancel());
        errgroup::model::host_next_task(&runtime);
        group.try_go(future::pending()).unwrap();
        shutdown.cancel();
        let lost = "dropped by its runtime before it finished";
        assert_eq!(catch_message(lost, || block_on(group.wait())), None);
    });
}

/// The first task drops one of its two spawns. The other task's spawn then completes a deadlock.
///
/// Checks: ASYNC-10.
#[test]
fn a_task_counts_as_blocked_until_the_last_of_its_spawns_ends() {
    bounded(1, || {
        let builder = Builder::new().catch_panics(|panic| panic.message().contains("deadlock"));
        let (group, (blocked, tell)) =
            (builder.limit(2).async_group(), Context::background().with_cancel());
        let (spawner, other) = (group.spawner(), group.spawner());
        let last_to_wait = async move {
            blocked.cancelled().await;
            other.go(async { Ok(()) }).await.or(Err(false))
        };
        let in_two_spawns = async move {
            let mut kept = pin!(spawner.go(async { Ok(()) }));
            assert!(poll(kept.as_mut()).is_pending());
            assert!(poll(pin!(spawner.go(async { Ok(()) }))).is_pending());
            tell.cancel();
            kept.await.or(Err(false))
        };
        group.try_go(last_to_wait).unwrap();
        group.try_go(in_two_spawns).unwrap();
        assert_eq!(block_on(group.wait()), Err(true));
    });
}

/// Checks: ASYNC-10.
#[test]
fn a_task_that_waits_for_its_own_group_panics() {
    bounded(2, || {
        let builder =
            Builder::new().catch_panics(|panic| panic.message().contains("its own group"));
        let group = Arc::new(builder.async_group());
        group.try_go(with!(group => async move { Ok(group.idle().await) })).unwrap();
        block_on(group.idle());
        assert_eq!(block_on(Arc::into_inner(group).unwrap().wait()), Err(true));
    });
}

/// Checks: ASYNC-18.
#[test]
fn go_queued_panics_once_the_limit_is_zero() {
    bounded(2, || {
        let (group, _) = full();
        block_on(group.idle());
        group.set_limit(0);
        let queue = || group.spawner().go_queued(future::pending());
        assert!(catch_message("errgroup: a limit of 0", queue).is_none());
    });
}

/// Checks: ASYNC-19.
#[test]
fn a_cancellable_task_keeps_no_value_of_the_context() {
    bounded(2, || {
        let drops = Tally::default();
        let value = OnDrop(with!(drops => move || _ = drops.bump()));
        let group =
            errgroup::AsyncGroup::<String>::with_context(&Context::background().with_value(value))
                .0;
        block_on(group.go_cancellable(future::poll_fn(|_| Poll::Pending)));
        assert_eq!(drops.get(), 1);
    });
}
