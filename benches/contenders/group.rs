//! This crate's `Group` and `Context`, on the default pool.

use std::hint::black_box;
use std::time::Duration;

use errgroup::{Context, Group};

use crate::workloads::*;

pub const CONTENDERS: &[Contender] =
    &[("errgroup", GROUP), ("errgroup-queued", &[("cpu_limit", cpu_limit_queued)])];

const GROUP: &[Case] = &[
    ("io_limit", |n| batch(n, Some(8), sleep_1ms)),
    ("request", |n| record_latency(n, || fan_out(8, sleep_1ms))),
    ("trickle", trickle),
    ("bystander", bystander),
    ("cold1000", |n| batch(n, None, sleep_10ms)),
    ("spawn", |n| batch(n, None, empty)),
    ("capture", |n| batch(n, None, capturing())),
    ("limit8", |n| batch(n, Some(8), empty)),
    ("limit1", |n| batch(n, Some(1), empty)),
    ("fanout4", |n| (0..n).for_each(|_| fan_out(4, empty))),
    ("groups4", |n| on_four_threads(|| batch(n / 4, None, empty))),
    ("spawners4", spawners4),
    ("cpu", |n| batch(n, None, busy)),
    ("cpu_limit", |n| batch(n, Some(*CORES), busy)),
    ("sleep1000", |n| batch(n, None, sleep_10ms)),
    ("cancel100", cancel),
    ("ctx_child", ctx_child),
    ("ctx_timeout", ctx_timeout),
];

fn batch(tasks: usize, limit: Option<usize>, task: impl Fn() -> Outcome + Copy + Send + 'static) {
    let group = Group::new();
    group.set_limit(limit);
    (0..tasks).for_each(|_| group.go(task));
    group.wait().unwrap();
}

fn fan_out(tasks: usize, task: impl Fn() -> Outcome + Copy + Send + 'static) {
    let (group, _ctx) = Group::with_context(&Context::background());
    (0..tasks).for_each(|_| group.go(task));
    group.wait().unwrap();
}

fn trickle(groups: usize) {
    for _ in 0..groups {
        fan_out(4, busy);
        sleep_1ms().unwrap();
    }
}

fn bystander(backlog: usize) {
    let group = Group::new();
    (0..backlog).for_each(|_| group.go(|| work(25_000)));
    record_latency(1, || batch(8, None, empty));
    group.wait().unwrap();
}

fn cpu_limit_queued(tasks: usize) {
    let group = Group::<&str>::new();
    group.set_limit(*CORES);
    (0..tasks).for_each(|_| group.go_queued(busy));
    group.wait().unwrap();
}

fn cancel(waiters: usize) {
    let (group, ctx) = Group::with_context(&Context::background());
    for ctx in std::iter::repeat_n(ctx, waiters) {
        group.go(move || {
            ctx.wait();
            Ok(())
        });
    }
    group.go(|| FAILURE);
    assert_eq!(group.wait(), FAILURE);
}

fn ctx_child(children: usize) {
    let (parent, _canceller) = Context::background().with_cancel();
    for _ in 0..children {
        black_box(parent.with_cancel()).1.cancel();
    }
}

fn ctx_timeout(children: usize) {
    let (parent, _canceller) = Context::background().with_cancel();
    for _ in 0..children {
        drop(black_box(parent.with_timeout(Duration::from_secs(3600))));
    }
}

fn spawners4(tasks: usize) {
    let group = Group::new();
    on_four_threads(|| (0..tasks / 4).for_each(|_| group.go(empty)));
    group.wait().unwrap();
}
