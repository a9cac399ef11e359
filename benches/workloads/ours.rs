//! This crate, on threads.

use std::hint::black_box;
use std::time::Duration;

use errgroup::{Context, Group};

use super::*;

pub const GROUP: &[Case] = &[
    ("spawn", |n| batch(n, None, empty)),
    ("capture", |n| batch(n, None, capturing())),
    ("limit8", |n| batch(n, Some(8), empty)),
    ("limit1", |n| batch(n, Some(1), empty)),
    ("fanout4", fanout4),
    ("cpu", |n| batch(n, None, busy)),
    ("cpu_limit", |n| batch(n, Some(*CORES), busy)),
    ("sleep1000", |n| batch(n, None, nap)),
    ("cancel100", cancel),
    ("ctx_child", ctx_child),
    ("ctx_timeout", ctx_timeout),
    ("spawners4", spawners4),
    ("groups4", |n| on_four_threads(|| batch(n / 4, None, empty))),
];

#[cfg(feature = "scope")]
pub const SCOPE: &[Case] = &[("fanout4", scoped_fanout4), ("cpu_map", cpu_map)];

fn batch(tasks: usize, limit: Option<usize>, task: impl Fn() -> Outcome + Copy + Send + 'static) {
    let group = Group::new();
    group.set_limit(limit);
    (0..tasks).for_each(|_| group.go(task));
    group.wait().unwrap();
}

fn fanout4(groups: usize) {
    for _ in 0..groups {
        let (group, _ctx) = Group::with_context(&Context::background());
        (0..4).for_each(|_| group.go(empty));
        group.wait().unwrap();
    }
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

#[cfg(feature = "scope")]
fn scoped_fanout4(scopes: usize) {
    for _ in 0..scopes {
        errgroup::scope(&Context::background(), |s| {
            (0..4).for_each(|_| s.go(|_| empty()));
            Ok(())
        })
        .unwrap();
    }
}

#[cfg(feature = "scope")]
fn cpu_map(items: usize) {
    let work = |_: &Context, item| busy().map(|()| item).map_err(std::io::Error::other);
    assert_eq!(errgroup::map(&Context::background(), *CORES, 0..items, work).unwrap().len(), items);
}
