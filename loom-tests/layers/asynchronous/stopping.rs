//! Cancellable tasks, the bounded shutdown and nested groups.

use std::future;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use errgroup::{AsyncGroup, Builder, Context, ContextError, Reason, model};
use loom::thread;

use super::{Tasks, block_on, poll, watched_task};
use crate::support::aids::{Tally, assert_saw, saw};
use crate::support::{Plain, bounded, exhaustive};

/// A task that polls as given, and adds 1 to the data when it is dropped.
fn counted<E>(
    polled: fn() -> Poll<Result<(), E>>,
    dropped: &Plain,
) -> impl Future<Output = Result<(), E>> + use<E> {
    let dropped = dropped.clone();
    watched_task(polled, move || dropped.add(1))
}

/// Checks: ASYNC-19.
#[test]
fn a_cancel_at_any_moment_drops_a_cancellable_task() {
    exhaustive(|| {
        let ((group, _ctx), dropped) =
            (AsyncGroup::with_context(&Context::background()), Plain::default());
        block_on(group.go_cancellable(counted(|| Poll::Pending, &dropped)));
        group.cancel();
        assert_eq!((block_on(group.wait()), dropped.get()), (Err(ContextError::Canceled), 1));
    });
}

/// Checks: ASYNC-21.
#[test]
fn a_shutdown_against_a_finish_is_clean_only_if_the_task_ran() {
    bounded(4, || {
        model::with_clock(|| {
            let (group, ran, dropped) = (Tasks::new(), Plain::default(), Plain::default());
            let (first, last) = (super::add(&ran), counted(|| Poll::Ready(Ok(())), &dropped));
            group.try_go(async { first.await.and(last.await) }).unwrap();
            let result = block_on(group.shutdown(Duration::ZERO));
            assert_eq!(dropped.get(), 1);
            saw((ran.get(), result.map_or_else(|error| error.unfinished().len(), |()| 0)));
        });
    });
    assert_saw([(0, 1), (1, 0), (1, 1)]);
}

/// Checks: ASYNC-18, ASYNC-21.
#[test]
fn a_shutdown_drops_and_names_a_queued_task() {
    bounded(2, || {
        model::with_clock(|| {
            let (group, dropped) = (Tasks::new(), Plain::default());
            group.set_limit(1);
            group.go_queued(future::pending());
            group.go_queued(counted(|| Poll::Pending, &dropped));
            let error = block_on(group.shutdown(Duration::ZERO)).unwrap_err();
            assert_eq!((error.unfinished().len(), dropped.get()), (2, 1));
        });
    });
}

/// Checks: ASYNC-22.
#[test]
fn the_outer_wait_sees_the_drop_of_an_inner_task() {
    bounded(3, || {
        let (outer, dropped) = (Tasks::new(), Plain::default());
        let inner_task = counted(|| Poll::Pending, &dropped);
        let abandon = async {
            Tasks::new().try_go(inner_task).unwrap();
            Ok(())
        };
        outer.try_go(abandon).unwrap();
        assert_eq!((block_on(outer.wait()), dropped.get()), (Ok(()), 1));
    });
}

/// A task that waits for ever leaves its thread blocked, which fails the model.
///
/// Checks: ASYNC-22.
#[test]
fn tasks_that_drop_each_others_groups_both_end() {
    bounded(3, || {
        let (first, second) = (Tasks::new(), Tasks::new());
        let spawner = second.spawner();
        first.try_go(watched_task(|| Poll::Pending, move || _ = second.active())).unwrap();
        spawner.try_go(async { (drop(first), Ok(())).1 }).unwrap();
    });
}

/// Checks: ASYNC-5.
#[test]
fn a_drop_refuses_a_spawn_that_waits() {
    exhaustive(|| {
        let group: Tasks = Builder::new().limit(0).async_group();
        let spawner = group.spawner();
        thread::spawn(move || drop(group));
        assert_eq!(block_on(spawner.go(future::pending())).unwrap_err().reason(), Reason::Closed);
    });
}

/// Checks: ASYNC-11, ASYNC-19.
#[test]
fn a_future_is_not_polled_once_its_context_is_done() {
    bounded(3, || {
        let ((group, ctx), polled) =
            (AsyncGroup::with_context(&Context::background()), Tally::default());
        let (spawner, seen) = (group.spawner(), polled.clone());
        thread::spawn(move || spawner.cancel());
        let was_done = ctx.is_done();
        let ran = block_on(ctx.run(async {}));
        block_on(group.go_cancellable(async move { (seen.bump(), Ok(())).1 }));
        let result: Result<(), ContextError> = block_on(group.wait());
        assert_eq!(result.is_ok(), polled.get() == 1);
        assert!(!was_done || (ran.is_err() && result.is_err()));
        saw(was_done);
    });
    assert_saw([false, true]);
}

/// The task's cancellation arrives before or during the shutdown.
///
/// Checks: ASYNC-21.
#[test]
fn a_shutdown_is_clean_if_its_task_stops_within_the_grace() {
    for cancelled_early in [false, true] {
        bounded(3, move || {
            model::with_clock(|| {
                let (group, _ctx) = AsyncGroup::<String>::with_context(&Context::background());
                block_on(group.go_cancellable(future::pending()));
                if cancelled_early {
                    group.cancel();
                }
                block_on(group.shutdown(Duration::MAX)).unwrap();
            });
        });
    }
}

/// The cancellation, the failure and the call of `shutdown` come in any order.
///
/// Checks: ASYNC-21.
#[test]
fn a_cancellation_never_hides_a_failure_from_a_shutdown() {
    bounded(2, || {
        let (group, _ctx) = AsyncGroup::<String>::with_context(&Context::background());
        group.cancel();
        block_on(group.go_cancellable(future::pending()));
        group.try_go(async { Err("disk full".into()) }).unwrap();
        let error = block_on(group.shutdown(Duration::MAX)).unwrap_err();
        assert_eq!(error.to_string(), "a task failed: disk full");
        saw(error.into_error().unwrap());
    });
    assert_saw(["context canceled", "disk full"]);
}

/// Checks: ASYNC-21.
#[test]
fn a_failure_during_a_shutdown_is_kept_whole_after_a_cancellation() {
    bounded(2, || {
        let (group, _ctx) = AsyncGroup::<String>::with_context(&Context::background());
        let (called, tell) = Context::background().with_cancel();
        group.cancel();
        block_on(group.go_cancellable(future::pending()));
        group.try_go(async move { (called.done().await, Err("disk full".into())).1 }).unwrap();
        let mut shutdown = pin!(group.shutdown(Duration::MAX));
        assert!(poll(shutdown.as_mut()).is_pending());
        tell.cancel();
        assert_eq!(block_on(shutdown).unwrap_err().into_error().unwrap(), "disk full");
    });
}

/// Checks: ASYNC-21.
#[test]
fn a_shutdown_reports_the_refusal_of_a_checked_spawn() {
    bounded(2, || {
        let (group, ctx) = AsyncGroup::<ContextError>::with_context(&Context::background());
        let spawner = group.spawner();
        thread::spawn(move || spawner.cancel());
        ctx.wait();
        assert!(!block_on(group.go_checked(&ctx, future::pending())));
        let error = block_on(group.shutdown(Duration::MAX)).unwrap_err();
        assert_eq!(error.into_error(), Some(ContextError::Canceled));
    });
}

/// Checks: ASYNC-21.
#[test]
fn a_shutdown_reports_an_error_as_the_filter_leaves_it() {
    bounded(2, || {
        let builder = Builder::new().filter(|error: u8| Some(error + 10));
        let (group, _ctx) = builder.async_group_with_context(&Context::background());
        group.try_go(async { Err(1) }).unwrap();
        assert_eq!(block_on(group.shutdown(Duration::MAX)).unwrap_err().into_error(), Some(11));
    });
}

/// The middle task is aborted, and drops the innermost group as it is dropped.
///
/// Checks: ASYNC-22.
#[test]
fn the_outer_wait_sees_the_drop_of_a_task_two_groups_down() {
    bounded(1, || {
        let (outer, middle, inner, dropped) =
            (Tasks::new(), Tasks::new(), Tasks::new(), Plain::default());
        inner.try_go(counted(|| Poll::Pending, &dropped)).unwrap();
        middle.try_go(inner.wait()).unwrap();
        outer.try_go(async { Ok(drop(middle)) }).unwrap();
        assert_eq!((block_on(outer.wait()), dropped.get()), (Ok(()), 1));
    });
}
