//! Tokio's `JoinSet`, with a `Semaphore` and a `CancellationToken` where the work needs them.

use std::hint::black_box;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::runtime::{RUNTIME, async_sleep_10ms};
use crate::workloads::*;

pub const CONTENDERS: &[Contender] = &[("tokio", ASYNC), ("tokio-blocking", BLOCKING)];

const ASYNC: &[Case] = &[
    ("spawn", |n| batch(n, None, task(empty))),
    ("limit8", |n| batch(n, Some(8), task(empty))),
    ("limit1", |n| batch(n, Some(1), task(empty))),
    ("fanout4", |n| fanout4(n, task(empty))),
    ("sleep1000", |n| batch(n, None, |set, _| drop(set.spawn(async_sleep_10ms())))),
    ("cancel100", |n| RUNTIME.block_on(cancel(n))),
    ("map8", |n| RUNTIME.block_on(map8(n))),
    ("ctx_child", ctx_child),
];

const BLOCKING: &[Case] = &[
    ("spawn", |n| batch(n, None, blocking(empty))),
    ("limit8", |n| batch(n, Some(8), blocking(empty))),
    ("limit1", |n| batch(n, Some(1), blocking(empty))),
    ("fanout4", |n| fanout4(n, blocking(empty))),
    ("cpu", |n| batch(n, None, blocking(busy))),
    ("cpu_limit_5k", |n| batch(n, Some(*CORES), blocking(busy))),
    ("sleep1000", |n| batch(n, None, blocking(sleep_10ms))),
];

/// Spawns one task, which holds the permit to its end.
trait Spawn: Fn(&mut JoinSet<Outcome>, Option<OwnedSemaphorePermit>) {}
impl<F: Fn(&mut JoinSet<Outcome>, Option<OwnedSemaphorePermit>)> Spawn for F {}

fn task(work: fn() -> Outcome) -> impl Spawn {
    move |set: &mut JoinSet<Outcome>, permit| {
        set.spawn(async move {
            let _permit = permit;
            work()
        });
    }
}

fn blocking(work: fn() -> Outcome) -> impl Spawn {
    move |set: &mut JoinSet<Outcome>, permit| {
        set.spawn_blocking(move || {
            let _permit = permit;
            work()
        });
    }
}

/// Joins every task. The first error cancels `token`.
async fn join(mut set: JoinSet<Outcome>, token: Option<CancellationToken>) -> Outcome {
    let mut first = Ok(());
    while let Some(joined) = set.join_next().await {
        first = first.and(joined.unwrap());
        if let (Err(_), Some(token)) = (first, &token) {
            token.cancel();
        }
    }
    token.inspect(CancellationToken::cancel);
    first
}

fn batch(tasks: usize, limit: Option<usize>, spawn: impl Spawn) {
    RUNTIME.block_on(async {
        let (mut set, slots) = (JoinSet::new(), limit.map(|limit| Arc::new(Semaphore::new(limit))));
        for _ in 0..tasks {
            let permit = match &slots {
                Some(slots) => Some(slots.clone().acquire_owned().await.unwrap()),
                None => None,
            };
            spawn(&mut set, permit);
        }
        join(set, None).await.unwrap();
    });
}

fn fanout4(groups: usize, spawn: impl Spawn) {
    RUNTIME.block_on(async {
        for _ in 0..groups {
            let mut set = JoinSet::new();
            (0..4).for_each(|_| spawn(&mut set, None));
            join(set, Some(CancellationToken::new())).await.unwrap();
        }
    });
}

async fn map8(items: usize) {
    let (mut set, slots) = (JoinSet::new(), Arc::new(Semaphore::new(8)));
    for item in 0..items {
        let permit = slots.clone().acquire_owned().await.unwrap();
        set.spawn(async move {
            let _permit = permit;
            (item, empty().map(|()| item))
        });
    }
    let mut mapped = vec![0; items];
    while let Some(joined) = set.join_next().await {
        let (index, result) = joined.unwrap();
        mapped[index] = result.unwrap();
    }
    assert_in_order(mapped, items);
}

async fn cancel(waiters: usize) {
    let (mut set, token) = (JoinSet::new(), CancellationToken::new());
    for token in std::iter::repeat_n(token.clone(), waiters) {
        set.spawn(async move {
            token.cancelled().await;
            Ok(())
        });
    }
    set.spawn(async { FAILURE });
    assert_eq!(join(set, Some(token)).await, FAILURE);
}

fn ctx_child(children: usize) {
    let parent = CancellationToken::new();
    (0..children).for_each(|_| black_box(parent.child_token()).cancel());
}
