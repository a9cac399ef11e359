//! Dropping futures, groups and runtimes.

use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use errgroup::{AsyncGroup, Builder, Context, Reason};
use tokio::sync::oneshot;

use super::{OnDrop, RUNTIMES, Tasks, current_thread, holding, multi_thread, on_both};
use super::{park, until_done, with_context, yield_until};
use crate::support::{Latch, panic_message, watched};

/// Checks: ASYNC-2, ASYNC-3.
#[test]
fn a_dropped_spawn_passes_on_its_place_or_its_slot() {
    on_both(async || {
        let (group, ctx, capture) = (Tasks::new(), Context::background(), Arc::new(()));
        group.set_limit(0);
        let mut queued = Box::pin(group.go(holding(capture.clone())));
        let mut granted = Box::pin(group.go_until(&ctx, holding(capture.clone())));
        let mut last = Box::pin(group.go(async { Err("the last waiter") }));
        park(queued.as_mut());
        let (granted_wakes, stale) = (park(granted.as_mut()), park(last.as_mut()));
        let latest = park(last.as_mut());

        drop(queued);
        group.set_limit(1);
        assert_eq!((granted_wakes.count(), group.active()), (1, 1));
        drop(granted);
        assert_eq!((stale.count(), latest.count(), Arc::strong_count(&capture)), (0, 1, 1));
        last.await;
        assert_eq!(group.wait().await, Err("the last waiter"));
    });
}

/// Checks: ASYNC-3, ASYNC-4.
#[test]
fn idle_can_be_dropped_and_repeated() {
    on_both(async || {
        let ((group, ctx), (go_on, release)) =
            (with_context(), Context::background().with_cancel());
        group.go(until_done(&go_on)).await;
        let mut kept = Box::pin(group.idle());
        let (stale, latest) = (park(kept.as_mut()), park(kept.as_mut()));
        for _ in 0..3 {
            tokio::select! {
                biased;
                () = group.idle() => panic!("a task is active"),
                () = group.go(async { Ok(()) }) => {}
            }
        }
        release.cancel();
        yield_until(|| latest.count() == 1).await;
        kept.await;
        assert_eq!((stale.count(), group.active(), ctx.is_done()), (0, 0, false));
        group.go(async { Err("still open") }).await;
        assert_eq!(group.wait().await, Err("still open"));
    });
}

/// Checks: ASYNC-5, ASYNC-7.
#[test]
fn dropping_the_group_or_its_wait_closes_cancels_and_aborts() {
    on_both(async || {
        for through_wait in [false, true] {
            let ((group, ctx), (tell, hear)) = (with_context(), mpsc::channel());
            let (spawner, seen) = (group.spawner(), ctx.clone());
            let witness = Arc::new(OnDrop(move || tell.send(seen.is_done()).unwrap()));
            let ((started, start), held) = (oneshot::channel(), holding(witness.clone()));
            group.set_limit(2);
            group.go(async { started.send(()).map(|()| held).unwrap().await }).await;
            start.await.unwrap();
            group.go(holding(witness)).await;
            let mut waiting = pin!(spawner.go(async { Ok(()) }));
            park(waiting.as_mut());

            if through_wait {
                tokio::time::timeout(Duration::from_millis(1), group.wait()).await.unwrap_err();
            } else {
                drop(group);
            }
            assert_eq!(ctx.cause().unwrap().to_string(), "context canceled");
            assert_eq!(waiting.await.unwrap_err().reason(), Reason::Closed);
            yield_until(|| hear.try_recv().inspect(|&done| assert!(done)).is_ok()).await;
        }
    });
}

/// Checks: ASYNC-5, ASYNC-8.
#[test]
fn a_drop_does_not_wait_for_a_task_that_is_being_polled() {
    watched(|| {
        multi_thread().block_on(async {
            let (group, (alive, gone)) = (Tasks::new(), oneshot::channel::<()>());
            let (polling, dropped) = (Latch::default(), Latch::default());
            let latches = (polling.clone(), dropped.clone());
            let task = async move {
                latches.0.open();
                latches.1.wait();
                holding(alive).await
            };
            group.go(task).await;
            polling.wait();
            drop(group);
            dropped.open();
            gone.await.unwrap_err();
        });
    });
}

/// Checks: ASYNC-5.
#[test]
fn an_abort_is_no_failure_and_a_drop_resumes_no_panic() {
    watched(|| {
        current_thread().block_on(async {
            let (tell, hear) = mpsc::channel();
            let builder = Builder::new().catch_panics(move |panic| tell.send(panic).unwrap());
            let (group, (alive, gone)) = (builder.async_group(), oneshot::channel::<()>());
            let unpolled = async move {
                alive.send(()).unwrap();
                Ok(())
            };
            group.try_go(unpolled).unwrap();
            drop(group);
            gone.await.expect_err("an aborted task is not polled");
            assert!(hear.try_recv().is_err());

            let group = Tasks::new();
            group.go(async { panic!("discarded") }).await;
            group.idle().await;
            drop(group);
        });
    });
}

/// Checks: ASYNC-5.
#[test]
fn a_failure_or_a_cancel_aborts_nothing() {
    on_both(async || {
        let ((group, ctx), (give, take)) = (with_context(), oneshot::channel());
        let (tell, hear) = oneshot::channel();
        group.go(async { tell.send(take.await.unwrap()).or(Err("unheard")) }).await;
        group.go(async { Err("boom") }).await;
        ctx.done().await;
        group.cancel();
        tokio::task::yield_now().await;
        give.send(7).unwrap();
        assert_eq!((group.wait().await, hear.await), (Err("boom"), Ok(7)));
    });
}

#[track_caller]
fn assert_lost(group: Tasks, ctx: &Context, line: u32) {
    assert_eq!((group.active(), ctx.is_done()), (0, true));
    let message = panic_message(|| Context::background().block_on(group.wait()));
    assert_eq!(message, "dropped by its runtime before it finished");
    let cause = ctx.cause().unwrap().to_string();
    assert!(cause.starts_with(&format!("task spawned at {}:{line}:", file!())), "{cause}");
}

/// Checks: ASYNC-6, ASYNC-7.
#[test]
fn a_task_lost_to_a_shutdown_is_no_success() {
    watched(|| {
        for (runtime, polled) in
            [(current_thread(), false), (current_thread(), true), (multi_thread(), true)]
        {
            let ((group, ctx), capture) = (with_context(), Arc::new(()));
            let ((started, start), held) = (oneshot::channel(), holding(capture.clone()));
            let task = async { started.send(()).map(|()| held).unwrap().await };
            let ((), line) = (runtime.block_on(group.go(task)), line!());
            if polled {
                runtime.block_on(start).unwrap();
            }
            drop(runtime);
            assert_eq!(Arc::strong_count(&capture), 1);
            assert_lost(group, &ctx, line);
        }
    });
}

/// Checks: ASYNC-6.
#[test]
fn a_spawn_with_no_runtime_to_run_it_is_no_success() {
    watched(|| {
        let ((group, ctx), task) = (with_context(), async || Ok(()));
        let (message, line) = (panic_message(|| group.try_go(task())), line!());
        assert!(message.contains("Tokio"), "{message}");
        assert_lost(group, &ctx, line);

        for runtime in RUNTIMES {
            let (handle, (group, ctx)) = (runtime().handle().clone(), with_context());
            let ((), line) = (handle.block_on(group.go(task())), line!());
            assert_lost(group, &ctx, line);
        }
    });
}

/// Checks: ASYNC-6.
#[test]
fn a_lost_task_is_an_error_under_catch_panics() {
    watched(|| {
        let group: AsyncGroup<_> = Builder::new().catch_panics(|panic| panic).async_group();
        let spawner = group.spawner().named("flush");
        current_thread().block_on(spawner.go(std::future::pending())).unwrap();
        let lost = current_thread().block_on(group.wait()).unwrap_err();
        assert_eq!(lost.name(), Some("flush"));
        assert_eq!(lost.message(), "dropped by its runtime before it finished");
    });
}
