//! Deadlines on tokio's clock.

use std::time::Duration;

use errgroup::{Context, ContextError};
use tokio::time::{Instant, advance};

use super::{RUNTIMES, on_both, paused, seconds};
use crate::support::watched;

/// Checks: ASYNC-30.
#[test]
fn deadlines_below_the_opt_in_follow_the_paused_clock() {
    paused(async |root| {
        let (start, ctx) = (Instant::now(), root.with_cancel().0.with_timeout(seconds(3600)));
        assert_eq!(ctx.deadline(), Some((start + seconds(3600)).into_std()));
        advance(seconds(3599)).await;
        assert!(!ctx.is_done());
        assert_eq!(ctx.with_timeout(seconds(9)).done().await, ContextError::DeadlineExceeded);
        assert_eq!((start.elapsed(), ctx.is_done()), (seconds(3600), true));

        ctx.without_cancel().with_timeout(seconds(60)).cancelled().await;
        assert_eq!(start.elapsed(), seconds(3660));
    });
}

/// Checks: ASYNC-30.
#[test]
fn real_time_expires_only_the_deadlines_above_the_opt_in() {
    paused(async |root| {
        let brief = Duration::from_millis(1);
        let below = root.with_timeout(brief);
        let above = Context::background().with_timeout(2 * brief).with_tokio_clock();
        assert_eq!(above.wait(), ContextError::DeadlineExceeded);
        assert!(!below.is_done());
    });
}

/// Checks: ASYNC-30.
#[test]
fn a_deadline_that_is_set_after_the_runtime_has_shut_down_passes_in_real_time() {
    watched(|| {
        for runtime in RUNTIMES {
            let root = runtime().block_on(async { Context::background().with_tokio_clock() });
            assert!(!root.with_timeout(seconds(3600)).is_done());
            let brief = root.with_timeout(Duration::from_millis(1));
            assert_eq!(brief.wait(), ContextError::DeadlineExceeded);
        }
    });
}

/// Checks: ASYNC-30.
#[test]
fn a_deadline_that_is_pending_when_the_runtime_shuts_down_passes_in_real_time() {
    watched(|| {
        for runtime in RUNTIMES {
            let runtime = runtime();
            let root = runtime.block_on(async { Context::background().with_tokio_clock() });
            let long = root.with_timeout(seconds(3600));
            let brief = root.with_timeout(Duration::from_millis(20));
            drop(runtime);
            assert!(!long.is_done());
            assert_eq!(brief.wait(), ContextError::DeadlineExceeded);
        }
    });
}

/// Checks: ASYNC-32.
#[test]
fn sleep_async_ends_on_time_or_with_its_context() {
    paused(async |root| {
        let (start, ctx) = (Instant::now(), root.with_timeout(seconds(10)));
        assert_eq!((ctx.sleep_async(seconds(4)).await, start.elapsed()), (Ok(()), seconds(4)));
        assert_eq!(ctx.sleep_async(Duration::MAX).await, Err(ContextError::DeadlineExceeded));
        assert_eq!(start.elapsed(), seconds(10));
    });
    on_both(async || {
        let (ctx, canceller) = Context::background().with_cancel();
        assert_eq!(ctx.sleep_async(Duration::from_millis(1)).await, Ok(()));
        let (sleep, signal) =
            (tokio::spawn(ctx.sleep_async(seconds(3600))), tokio::spawn(ctx.cancelled()));
        canceller.cancel();
        assert_eq!(
            (sleep.await.unwrap(), signal.await.unwrap()),
            (Err(ContextError::Canceled), ())
        );
    });
}
