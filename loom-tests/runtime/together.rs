//! A group on the real pool.

use errgroup::{Context, Group, model};
use loom::thread;

use super::quiet;
use crate::support::aids::{latch, with};
use crate::support::{Plain, bounded, catch_boom, exhaustive, explode};

/// Checks: RUN-1, RUN-4, MEM-1, MEM-2, WAIT-1.
#[test]
fn one_task_from_go_to_wait() {
    exhaustive(|| {
        model::with_pool(|| {
            let (group, data, caller) = (Group::new(), Plain::default(), thread::current().id());
            data.add(1);
            group.go(with!(data => move || {
                data.add(1);
                Err(thread::current().id())
            }));
            assert_ne!(group.wait().unwrap_err(), caller);
            assert_eq!(data.get(), 2);
        });
    });
}

/// Checks: LIM-1, LIM-2, MEM-5, LIVE-2.
#[test]
fn two_tasks_through_one_slot() {
    bounded(2, || {
        model::with_pool(|| {
            let (group, data) = (Group::<u8>::new(), Plain::default());
            group.set_limit(1);
            for _ in 0..2 {
                group.go(with!(data => move || Ok(data.add(1))));
            }
            assert_eq!((group.wait(), data.get()), (Ok(()), 2));
        });
    });
}

/// Checks: LIVE-1, ERR-5, ERR-6.
#[test]
fn a_task_waits_for_the_cancel_that_a_queued_task_brings() {
    bounded(2, || {
        model::with_pool(|| {
            let (group, ctx) = Group::with_context(&Context::background());
            group.go(move || Err(ctx.wait().to_string()));
            group.go(|| Err("first".into()));
            assert_eq!(group.wait(), Err("first".into()));
        });
    });
}

/// Checks: LIVE-1, WAIT-1.
#[test]
fn a_task_waits_for_a_group_of_its_own() {
    bounded(2, || {
        model::with_pool(|| {
            let outer = Group::new();
            outer.go(|| {
                let inner = Group::new();
                inner.go(|| Err(1));
                inner.wait()
            });
            assert_eq!(outer.wait(), Err(1));
        });
    });
}

/// Checks: PANIC-1, PANIC-2, PANIC-5, LIVE-3.
#[test]
fn the_only_worker_outlives_a_panic_in_a_task_and_in_a_callback() {
    bounded(3, || {
        model::with_pool(|| {
            model::allow_threads(1);
            quiet().install();
            let (group, ctx) = Group::<u8>::with_context(&Context::background());
            let (ran, await_run) = latch();
            ctx.after(|| explode(2));
            ctx.after(ran);
            group.go(|| explode(1));
            assert_eq!(catch_boom(|| group.wait()), Err(1));
            await_run();
        });
    });
}
