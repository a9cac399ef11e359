//! This crate's async group and map, on the runtime that the tokio peers use.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use errgroup::{AsyncGroup, Context};

use super::runtime::{RUNTIME, async_sleep_10ms};
use crate::workloads::*;

pub const CONTENDERS: &[Contender] = &[("errgroup-async", CASES)];

const CASES: &[Case] = &[
    ("spawn", |n| RUNTIME.block_on(batch(n, None, || async { empty() }))),
    ("limit8", |n| RUNTIME.block_on(batch(n, Some(8), || async { empty() }))),
    ("fanout4", |n| RUNTIME.block_on(fanout4(n))),
    ("map8", |n| RUNTIME.block_on(map8(n))),
    ("sleep1000", |n| RUNTIME.block_on(batch(n, None, async_sleep_10ms))),
    ("cancel100", |n| RUNTIME.block_on(cancel(n))),
    ("waiting", |n| RUNTIME.block_on(waiting(n))),
];

async fn batch<F>(tasks: usize, limit: Option<usize>, task: impl Fn() -> F)
where
    F: Future<Output = Outcome> + Send + 'static,
{
    let group = AsyncGroup::new();
    group.set_limit(limit);
    for _ in 0..tasks {
        group.go(task()).await;
    }
    group.wait().await.unwrap();
}

async fn fanout4(groups: usize) {
    for _ in 0..groups {
        let (group, _ctx) = AsyncGroup::with_context(&Context::background());
        for _ in 0..4 {
            group.go(async { empty() }).await;
        }
        group.wait().await.unwrap();
    }
}

async fn map8(items: usize) {
    let task = |_, item| async move { empty().map(|()| item).map_err(io::Error::other) };
    let mapped = errgroup::map_async(&Context::background(), 8, 0..items, task).await;
    assert_in_order(mapped.unwrap(), items);
}

async fn cancel(waiters: usize) {
    let (group, ctx) = AsyncGroup::with_context(&Context::background());
    for ctx in std::iter::repeat_n(ctx, waiters) {
        let task = async move {
            ctx.done().await;
            Ok(())
        };
        group.go(task).await;
    }
    group.go(async { FAILURE }).await;
    assert_eq!(group.wait().await, FAILURE);
}

/// Has all the tasks wait on the context at the same time, so that the peak of the heap is theirs.
async fn waiting(tasks: usize) {
    let (group, ctx) = AsyncGroup::with_context(&Context::background());
    let started = Arc::new(AtomicUsize::new(0));
    for (ctx, started) in std::iter::repeat_n((ctx, started.clone()), tasks) {
        let task = async move {
            started.fetch_add(1, Relaxed);
            ctx.done().await;
            Ok(())
        };
        group.go(task).await;
    }
    while started.load(Relaxed) < tasks {
        tokio::task::yield_now().await;
    }
    group.go(async { FAILURE }).await;
    assert_eq!(group.wait().await, FAILURE);
}
