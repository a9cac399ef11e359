//! The spawns that queue, that stop with the context, and that record a refusal.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use errgroup::{AsyncSpawner, Builder, Context, ContextError, Reason};
use tokio::sync::oneshot;

use super::{
    Outcome, Tasks, holding, on_both, park, paused, seconds, stuck, with_strings, yield_until,
};
use crate::support::panic_message;

/// Checks: ASYNC-18.
#[test]
fn queued_tasks_and_waiting_spawns_start_in_order_even_after_a_failure() {
    on_both(async || {
        let (group, _ctx) =
            Builder::new().limit(1).async_group_with_context(&Context::background());
        let (order, (release, released)) =
            (Arc::new(Mutex::new(Vec::new())), oneshot::channel::<()>());
        let log = |n| {
            let order = order.clone();
            async move {
                order.lock().unwrap().push(n);
                Ok(())
            }
        };
        group.go_queued(async { released.await.or(Err("boom")) });
        group.go_queued(log(1));
        let spawner = group.spawner();
        let mut waiting = pin!(spawner.go(log(2)));
        park(waiting.as_mut());
        spawner.go_queued(log(3)).unwrap();
        assert_eq!(group.active(), 1);
        drop(release);
        waiting.await.unwrap();
        assert_eq!(group.wait().await, Err("boom"));
        assert_eq!(*order.lock().unwrap(), [1, 2, 3]);
        assert_eq!(spawner.go_queued(log(4)).unwrap_err().reason(), Reason::Closed);
    });
}

#[derive(Default)]
struct Counts {
    running: AtomicUsize,
    leaves: AtomicUsize,
}

#[allow(clippy::manual_async_fn, reason = "a recursive `async fn` cannot be shown to be `Send`")]
fn walk(
    spawner: AsyncSpawner<&'static str>,
    counts: Arc<Counts>,
    depth: u32,
) -> impl Future<Output = Outcome> + Send {
    async move {
        assert!(counts.running.fetch_add(1, SeqCst) < 3);
        counts.leaves.fetch_add(usize::from(depth == 0), SeqCst);
        for _ in 0..if depth == 0 { 0 } else { 6 } {
            spawner.go_queued(walk(spawner.clone(), counts.clone(), depth - 1)).unwrap();
        }
        tokio::task::yield_now().await;
        counts.running.fetch_sub(1, SeqCst);
        Ok(())
    }
}

/// Checks: ASYNC-18.
#[test]
fn recursion_through_the_queue_finishes_within_the_limit() {
    on_both(async || {
        let (group, counts) = (Builder::new().limit(3).async_group(), Arc::<Counts>::default());
        group.go_queued(walk(group.spawner(), counts.clone(), 4));
        assert_eq!((group.wait().await, counts.leaves.load(SeqCst)), (Ok(()), 1296));
    });
}

/// Checks: ASYNC-18.
#[test]
fn a_drop_aborts_queued_tasks_and_a_limit_of_zero_panics() {
    on_both(async || {
        let (group, capture) = (Tasks::new(), Arc::new(()));
        group.set_limit(0);
        assert!(panic_message(|| group.go_queued(holding(()))).contains("limit of 0"));
        group.set_limit(1);
        (0..3).for_each(|_| group.go_queued(holding(capture.clone())));
        drop(group);
        yield_until(|| Arc::strong_count(&capture) == 1).await;
    });
}

/// Checks: ASYNC-19.
#[test]
fn a_cancellable_task_is_dropped_by_a_failure_or_a_cancel_and_is_no_success() {
    on_both(async || {
        for (fail, expected) in [(true, "boom"), (false, "context canceled")] {
            let ((group, _ctx), capture) = (with_strings(&Context::background()), Arc::new(()));
            let ((started, start), held) = (oneshot::channel(), stuck(capture.clone()));
            group
                .go_cancellable(async { started.send(()).map(|()| held).ok().unwrap().await })
                .await;
            start.await.unwrap();
            if fail {
                group.go(async { Err("boom".into()) }).await;
            } else {
                group.spawner().cancel();
            }
            group.idle().await;
            group.spawner().go_cancellable(async { panic!("polled too late") }).await.unwrap();
            assert_eq!(group.wait().await.unwrap_err(), expected);
            assert_eq!(Arc::strong_count(&capture), 1);
        }
    });
}

/// Checks: ASYNC-19, ASYNC-26.
#[test]
fn a_deadline_that_cuts_a_loop_of_spawns_short_is_an_error() {
    paused(async |root| {
        for checked in [false, true] {
            let builder = Builder::new().limit(2);
            let (group, ctx) = builder.async_group_with_context(&root.with_timeout(seconds(5)));
            let job = || async {
                tokio::time::sleep(seconds(2)).await;
                Ok(())
            };
            for _ in 0..100 {
                if !checked {
                    group.go_cancellable(job()).await;
                } else if !group.go_checked(&ctx, job()).await {
                    break;
                }
            }
            let spawner = group.spawner();
            assert_eq!(group.wait().await, Err(ContextError::DeadlineExceeded));
            for ctx in [&root, &ctx] {
                assert_eq!(spawner.go_checked(ctx, job()).await, Err(ContextError::Canceled));
            }
        }
    });
}

/// Checks: ASYNC-19.
#[test]
fn a_group_does_not_keep_its_contexts_values() {
    let value = Arc::new(());
    let (_group, _) = with_strings(&Context::background().with_value(value.clone()));
    assert_eq!(Arc::strong_count(&value), 1);
}

/// Checks: ASYNC-10, ASYNC-26.
#[test]
fn go_checked_from_the_task_that_has_the_only_slot_panics() {
    on_both(async || {
        let builder = Builder::new().limit(1).catch_panics(|panic| panic.message().to_owned());
        let (group, ctx) = builder.async_group_with_context(&Context::background());
        let spawner = group.spawner();
        group.go(async move { Ok(spawner.go_checked(&ctx, async { Ok(()) }).await?) }).await;
        let message = group.wait().await.unwrap_err();
        assert!(message.contains("deadlock") && message.contains("go_queued"), "{message}");
    });
}
