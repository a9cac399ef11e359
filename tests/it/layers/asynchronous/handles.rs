//! Tasks that have a value.

use std::pin::pin;
use std::sync::Arc;

use errgroup::{AsyncGroup, AsyncSpawner, Builder, Context, ContextError, Panicked};
use tokio::sync::oneshot;

use super::{Tasks, on_both, park, paused, seconds, stuck, with_strings, yield_until};

/// Checks: ASYNC-20.
#[test]
fn a_handle_gives_the_value_before_or_after_the_wait() {
    on_both(async || {
        let (group, (give, take), unwanted) = (Tasks::new(), oneshot::channel(), Arc::new(()));
        let early = group.spawn(async { take.await.or(Err("unsent")) }).await;
        let late = group.spawner().spawn(async { Ok("late") }).await.unwrap();
        drop(group.spawn(std::future::ready(Ok(unwanted.clone()))).await);

        let mut join = pin!(early.join());
        let (stale, latest) = (park(join.as_mut()), park(join.as_mut()));
        give.send(7).unwrap();
        assert_eq!(group.wait().await, Ok(()));
        assert_eq!((stale.count(), latest.count(), Arc::strong_count(&unwanted)), (0, 1, 1));
        assert_eq!((join.await.unwrap(), late.join().await.unwrap()), (7, "late"));
    });
}

/// Checks: ASYNC-20.
#[test]
fn a_handle_fails_once_the_group_has_the_error_or_has_aborted_the_task() {
    on_both(async || {
        let (group, ctx) = with_strings(&Context::background());
        let handle =
            group.spawner().named("parser").spawn(async { Err::<u8, _>("boom".into()) }).await;
        let failed = handle.unwrap().join().await.unwrap_err();
        assert_eq!(ctx.cause().unwrap().to_string(), "boom");
        assert!(failed.to_string().starts_with(&format!("task 'parser' spawned at {}", file!())));
        assert!(!ctx.is_cancellation(&failed));

        let handle = group.spawn(stuck::<_, Result<u8, _>>(())).await;
        drop(group);
        assert_eq!(handle.join_checked().await, Err(ContextError::Canceled));
    });
}

/// Checks: ASYNC-19, ASYNC-20.
#[test]
fn a_handle_tells_a_cancellation_from_a_failure() {
    paused(async |root| {
        let (group, ctx) = with_strings(&root.with_timeout(seconds(1)));
        let task = || stuck::<_, Result<u8, _>>(());
        let (one, two) =
            (group.spawn_cancellable(task()).await, group.spawn_cancellable(task()).await);
        assert_eq!(one.join_checked().await, Err(ContextError::DeadlineExceeded));
        assert!(ctx.is_cancellation(&two.join().await.unwrap_err()));
    });
}

#[allow(clippy::manual_async_fn, reason = "a recursive `async fn` cannot be shown to be `Send`")]
fn chain(
    spawner: AsyncSpawner<Panicked>,
    depth: u32,
) -> impl Future<Output = Result<u32, Panicked>> + Send {
    async move {
        if depth == 0 {
            return Ok(0);
        }
        let handle = spawner.spawn(Box::pin(chain(spawner.clone(), depth - 1))).await.unwrap();
        Ok(handle.join().await.map_or(0, |below| below + 1))
    }
}

/// Checks: ASYNC-10, ASYNC-20.
#[test]
fn joins_that_hold_every_slot_panic_and_others_do_not() {
    on_both(async || {
        let group = |limit| Builder::new().limit(limit).catch_panics(|panic| panic).async_group();
        let roomy: AsyncGroup<_> = group(4);
        let handle = roomy.spawn(chain(roomy.spawner(), 3)).await;
        assert_eq!(handle.join().await.unwrap(), 3);
        roomy.wait().await.unwrap();

        let tight = group(2);
        drop(tight.spawn(chain(tight.spawner(), 3)).await);
        assert!(tight.wait().await.unwrap_err().message().contains("deadlock"));
    });
}

/// Checks: ASYNC-10.
#[test]
fn a_task_counts_as_blocked_until_the_last_of_its_waits_ends() {
    on_both(async || {
        let group = Builder::new().limit(2).catch_panics(|panic| panic).async_group();
        let (first, second, (tell, hear)) = (group.spawner(), group.spawner(), oneshot::channel());
        let last = async move {
            hear.await.unwrap();
            second.go(async { Ok(()) }).await.unwrap();
            Ok(())
        };
        let in_two_spawns = async move {
            let mut dropped = Box::pin(first.go(async { Ok(()) }));
            let mut kept = pin!(first.go(async { Ok(()) }));
            park(dropped.as_mut());
            park(kept.as_mut());
            drop(dropped);
            tell.send(()).unwrap();
            kept.await.unwrap();
            Ok(())
        };
        group.go(last).await;
        group.go(in_two_spawns).await;
        yield_until(|| group.active() == 0).await;
        assert!(group.wait().await.unwrap_err().message().contains("deadlock"));
    });
}

/// Checks: ASYNC-20.
#[test]
fn a_failed_join_says_what_failed() {
    use errgroup::{TaskFailed, contains_error};

    #[derive(Debug, thiserror::Error)]
    #[error("over quota")]
    struct Quota;

    async fn failed<E: Send + 'static>(group: AsyncGroup<E>, fail: fn() -> E) -> TaskFailed {
        group.spawn(async move { Err::<(), _>(fail()) }).await.join().await.unwrap_err()
    }
    fn with_context<E: std::fmt::Display + Send + Sync + 'static>() -> AsyncGroup<E> {
        AsyncGroup::with_context(&Context::background()).0
    }
    fn said(failed: TaskFailed) -> String {
        format!("{:#}", anyhow::Error::new(failed)).split_once(" failed: ").unwrap().1.to_owned()
    }

    on_both(async || {
        let timed_out = || anyhow::anyhow!(ContextError::DeadlineExceeded).context("fetching");
        for group in [AsyncGroup::new, with_context] {
            let error = failed(group(), timed_out).await;
            assert!(contains_error(&error, &ContextError::DeadlineExceeded));
            let expired = Context::background().with_timeout(seconds(0));
            assert!(!expired.is_cancellation(&error));
            assert_eq!(said(error), "fetching: context deadline exceeded");
            let group = group();
            let handle = group.spawn(async move { Err::<(), _>(timed_out()) }).await;
            assert_eq!(handle.join_checked().await, Err(ContextError::Canceled));
        }
        assert_eq!(said(failed(AsyncGroup::new(), || "boom").await), "boom");
        assert_eq!(said(failed(AsyncGroup::new(), || "boom".to_owned()).await), "boom");
        assert_eq!(
            said(failed(AsyncGroup::<u8>::new(), || panic!("boom")).await),
            "panicked: boom"
        );
        assert_eq!(said(failed(with_context(), || Quota).await), "over quota");
        assert!(said(failed(AsyncGroup::new(), || Quota).await).ends_with("::Quota"));
    });
}
