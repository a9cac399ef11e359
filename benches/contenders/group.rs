//! This crate's `Group` and `Context`, on the default pool.

use std::hint::black_box;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use errgroup::{Context, Group};

use crate::workloads::*;

pub const CONTENDERS: &[Contender] =
    &[("errgroup", GROUP), ("errgroup-queued", &[("cpu_limit_5k", cpu_limit_queued)])];

const GROUP: &[Case] = &[
    ("files", files),
    ("io_limit", |n| batch(n, Some(8), sleep_1ms)),
    ("request", |n| (0..n).for_each(|_| fan_out(8, sleep_1ms))),
    ("trickle", trickle),
    ("bystander", bystander),
    ("rescue", |n| record_latency(n, rescue)),
    ("idle", idle),
    ("cold1000", |n| batch(n, None, sleep_10ms)),
    ("spawn", |n| batch(n, None, empty)),
    ("capture", |n| batch(n, None, capturing())),
    ("limit8", |n| batch(n, Some(8), empty)),
    ("limit1", |n| batch(n, Some(1), empty)),
    ("fanout4", |n| (0..n).for_each(|_| fan_out(4, empty))),
    ("cpu", |n| batch(n, None, busy)),
    ("cpu_limit_5k", |n| batch(n, Some(*CORES), busy)),
    ("cpu_limit_20k", |n| batch(n, Some(*CORES), || work(20_000))),
    ("cpu_limit_200k", |n| batch(n, Some(*CORES), || work(200_000))),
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

fn files(count: usize) {
    let group = Group::new();
    group.set_limit(8);
    (0..count).for_each(|index| group.go(move || system::read_file(index)));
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
    record_latency(1, || {
        let start = Instant::now();
        batch(8, None, empty);
        start.elapsed()
    });
    group.wait().unwrap();
}

/// The delay of a task that is queued behind one blocked task for each core. The spawner then
/// blocks in a channel, where the pool cannot see it, so the pool must notice the stall by itself.
fn rescue() -> Duration {
    let (group, (start, started)) = (Group::<()>::new(), mpsc::channel());
    let release = Vec::from_iter((0..*CORES).map(|_| {
        let (release, released) = mpsc::channel::<()>();
        group.go(move || released.recv().or(Ok(())));
        release
    }));
    let queued = Instant::now();
    group.go(move || start.send(queued.elapsed()).map_err(drop));
    let delay = started.recv().unwrap();
    drop(release);
    group.wait().unwrap();
    delay
}

/// Leaves the pool with nothing to do. Its threads should not wake meanwhile.
fn idle(milliseconds: usize) {
    batch(8, None, sleep_10ms);
    std::thread::sleep(Duration::from_millis(milliseconds as u64));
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
