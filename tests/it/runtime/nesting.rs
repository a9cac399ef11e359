//! Nested work, at the ceiling and below it.
#![cfg(feature = "scope")]

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use errgroup::{Builder, Context, Executor, Group, PoolConfig, Scope, for_each, scope};

use super::reporting;
use crate::group::fixtures::{MOMENT, Text, hold};
use crate::support::isolated;

type Outcome = Result<(), String>;

static LEAVES: AtomicUsize = AtomicUsize::new(0);
static THREADS: AtomicUsize = AtomicUsize::new(0);

/// Counts the calling thread, once.
fn count_thread() {
    thread_local!(static COUNTED: usize = THREADS.fetch_add(1, SeqCst));
    COUNTED.with(|_| {});
}

/// One way for a parent to start `width` children and wait for them.
type Fork = fn(&Context, usize, &Child) -> Outcome;
type Child = std::sync::Arc<dyn Fn(&Context) -> Outcome + Send + Sync>;

fn tree(ctx: &Context, depth: u32, width: usize, fork: Fork) -> Outcome {
    count_thread();
    if depth == 0 {
        LEAVES.fetch_add(1, SeqCst);
        return Ok(());
    }
    fork(
        ctx,
        width,
        &(std::sync::Arc::new(move |ctx: &Context| tree(ctx, depth - 1, width, fork)) as _),
    )
}

/// Runs a tree in a fresh pool, which may pass its ceiling by `per_level` threads for each level.
fn finishes(ceiling: usize, depth: u32, width: usize, per_level: usize, fork: Fork) {
    let config = PoolConfig::new().max_threads(ceiling).idle_timeout(Duration::MAX);
    // A new name retires the workers of an earlier call.
    config.thread_name(format!("ceiling-{ceiling}")).on_stuck(|_| {}).install();
    count_thread();
    LEAVES.store(0, SeqCst);
    THREADS.store(0, SeqCst);
    let began = std::time::Instant::now();
    assert_eq!(tree(&Context::background(), depth, width, fork), Ok(()));
    assert_eq!(LEAVES.load(SeqCst), width.pow(depth));
    let threads = THREADS.load(SeqCst);
    // On a loaded machine a task can take so long that the pool begins further chains.
    let chains = if began.elapsed() < Duration::from_millis(50) { 1 } else { 5 };
    assert!(
        threads <= ceiling + chains * per_level * depth as usize,
        "{threads} threads under {ceiling}"
    );
}

fn under_each_ceiling(depth: u32, width: usize, fork: Fork) {
    isolated(move || {
        [1, 2, 7].into_iter().for_each(|ceiling| finishes(ceiling, depth, width, 1, fork))
    });
}

fn scoped(ctx: &Context, width: usize, child: &Child) -> Outcome {
    scope(ctx, |s| Ok((0..width).for_each(|_| s.go(|ctx| child(ctx)))))
}

fn grouped(group: &Group<String>, ctx: &Context, width: usize, child: &Child) {
    for _ in 0..width {
        let (ctx, child) = (ctx.clone(), child.clone());
        group.go(move || child(&ctx));
    }
}

/// Checks: LIVE-9, LIVE-3.
#[test]
fn deep_scopes_finish_under_any_ceiling() {
    under_each_ceiling(9, 2, scoped);
}

/// Checks: LIVE-9, LIVE-3.
#[test]
fn wide_scopes_finish_under_any_ceiling() {
    under_each_ceiling(2, 60, scoped);
}

/// Checks: LIVE-9, LIVE-3.
#[test]
fn parents_may_block_before_they_spawn() {
    under_each_ceiling(4, 3, |ctx, width, child| {
        thread::sleep(MOMENT / 5);
        scope(ctx, |s| {
            s.context().sleep(MOMENT / 5)?;
            Ok((0..width).for_each(|_| s.go(|ctx| child(ctx))))
        })
    });
}

/// Checks: LIVE-9.
#[test]
fn parents_may_wait_for_a_slot() {
    under_each_ceiling(4, 4, |ctx, width, child| {
        let group = Builder::new().limit(1).group();
        grouped(&group, ctx, width, child);
        group.wait()
    });
}

/// Checks: LIVE-9.
#[test]
fn parents_may_wait_with_a_timeout_or_by_a_drop() {
    under_each_ceiling(4, 3, |ctx, width, child| {
        let (polled, dropped) = (Group::new(), Group::new());
        grouped(&polled, ctx, width - 1, child);
        while !polled.wait_timeout(MOMENT) {}
        grouped(&dropped, ctx, 1, child);
        Ok(drop(dropped))
    });
}

/// Checks: LIVE-9.
#[test]
fn parents_may_wait_through_a_channel() {
    under_each_ceiling(4, 3, |ctx, width, child| {
        let (sender, receiver) = async_channel::unbounded();
        scope(ctx, |s| {
            (0..width).for_each(|_| s.go(|ctx| Ok(sender.try_send(child(ctx)).unwrap())));
            (0..width).try_for_each(|_| s.context().block_on(receiver.recv())?.unwrap())
        })
    });
}

/// Checks: LIVE-9.
#[test]
fn parents_may_be_maps() {
    under_each_ceiling(4, 4, |ctx, width, child| for_each(ctx, 3, 0..width, |ctx, _| child(ctx)));
}

/// Checks: LIVE-9, EXEC-1, EXEC-2.
#[test]
fn parents_may_wait_through_groups_of_the_other_executors() {
    fn through(executor: Executor, ctx: &Context, width: usize, child: &Child) -> Outcome {
        Builder::new().executor(executor).scope(ctx, |s| Ok(s.go(|ctx| scoped(ctx, width, child))))
    }
    isolated(|| {
        finishes(1, 4, 3, 1, |ctx, width, child| {
            through(Executor::ThreadPerTask, ctx, width, child)
        });
        finishes(2, 4, 3, 2, |ctx, width, child| through(Executor::Helping, ctx, width, child));
    });
}

/// Checks: LIVE-9, LIVE-3.
#[test]
fn tasks_of_one_scope_may_join_each_other() {
    fn fibonacci<'s>(s: &'s Scope<'s, '_, String>, n: u32) -> Result<u32, String> {
        count_thread();
        if n < 2 {
            return Ok(n);
        }
        let [a, b] = [1, 2].map(|back| s.spawn(move |_| fibonacci(s, n - back)));
        Ok(a.join()? + b.join()?)
    }
    isolated(|| {
        PoolConfig::new().max_threads(3).idle_timeout(Duration::MAX).install();
        assert_eq!(scope(&Context::background(), |s| fibonacci(s, 14)), Ok(377));
        assert!(THREADS.load(SeqCst) <= 1 + 3 + 5 * 14, "{THREADS:?} threads");
    });
}

/// Checks: LIVE-9.
#[test]
fn nested_work_finishes_beside_a_task_that_blocks_for_good() {
    isolated(|| {
        PoolConfig::new().max_threads(2).install();
        let group = Group::<Text>::new();
        let held = hold(&group, Ok(()));
        assert_eq!(tree(&Context::background(), 6, 2, scoped), Ok(()));
        held.open();
    });
}

/// Checks: LIVE-9, LIVE-3.
#[test]
fn with_the_default_ceiling_a_deep_tree_takes_few_threads() {
    isolated(|| {
        PoolConfig::new().idle_timeout(Duration::MAX).install();
        assert_eq!(tree(&Context::background(), 14, 2, scoped), Ok(()));
        // Breadth first, it would reach the ceiling. A loaded machine looks like blocking tasks.
        assert!(THREADS.load(SeqCst) < 10_000, "{THREADS:?} threads");
    });
}

/// Checks: LIVE-3, LIVE-4.
#[test]
fn tasks_that_sleep_and_wait_for_no_task_do_not_pass_the_ceiling() {
    isolated(|| {
        let (config, reports) = reporting(PoolConfig::new().max_threads(2));
        config.install();
        let ((group, ctx), (sender, started)) =
            (Group::with_context(&Context::background()), mpsc::channel());
        for _ in 0..5 {
            let (ctx, sender) = (ctx.clone(), sender.clone());
            group.go(move || {
                sender.send(()).unwrap();
                scope(&ctx, |s| Err::<(), _>(s.context().wait()))
            });
        }
        assert_eq!(reports.recv().unwrap().1, "Ceiling(2)");
        assert_eq!(started.try_iter().count(), 2);
        drop(group);
    });
}

/// Runs `task` on the only worker of a pool.
fn on_one_worker(task: impl FnOnce(&Context) -> Outcome + Send + 'static) {
    isolated(|| {
        PoolConfig::new().max_threads(1).on_stuck(|_| {}).install();
        assert_eq!(scope(&Context::background(), |s| Ok(s.go(task))), Ok(()));
    });
}

fn one_child(ctx: &Context) -> Outcome {
    scope(ctx, |s| Ok(s.go(|_| Ok(()))))
}

/// Checks: LIVE-9.
#[test]
fn a_background_task_past_the_ceiling_does_not_stop_other_nested_work() {
    on_one_worker(|ctx| {
        let (background, its_ctx) = Group::with_context(ctx);
        let (started, await_start) = async_channel::bounded(1);
        background.go(move || Err((started.try_send(()), its_ctx.wait()).1));
        ctx.block_on(await_start.recv())?.unwrap();
        (0..20).try_for_each(|_| one_child(ctx))
    });
}

/// Checks: LIVE-9, LIVE-3, LIVE-4.
#[test]
fn children_that_block_for_good_get_five_extra_workers_and_no_more() {
    isolated(|| {
        let (config, reports) = reporting(PoolConfig::new().max_threads(1));
        config.install();
        let (parent, ctx) = Group::with_context(&Context::background());
        let child = |ctx: &Context| Ok::<_, String>(_ = (LEAVES.fetch_add(1, SeqCst), ctx.wait()));
        parent.go(move || scope(&ctx, |s| Ok((0..30).for_each(|_| s.go(child)))));
        reports.recv().unwrap();
        crate::support::until(|| LEAVES.load(SeqCst) >= 5);
        assert!(!parent.wait_timeout(20 * MOMENT) && LEAVES.load(SeqCst) == 5);
    });
}

/// Checks: LIVE-9, LIVE-2.
#[test]
fn the_waker_of_an_outer_wait_does_not_hide_an_inner_one() {
    on_one_worker(|ctx| {
        ctx.block_on(std::future::poll_fn(|cx| {
            let outer = cx.waker().clone();
            scope(ctx, |s| Ok((0..3).for_each(|_| s.go(|_| Ok(outer.wake_by_ref()))))).into()
        }))?
    });
}

/// Checks: LIVE-9, EXEC-2.
#[test]
fn a_chain_of_waits_passes_through_a_thread_that_helps_a_group() {
    on_one_worker(|ctx| {
        let help = |ctx: &Context| {
            let (helped, ctx) = (Builder::new().executor(Executor::Helping).group(), ctx.clone());
            helped.go(move || one_child(&ctx));
            helped.wait()
        };
        Builder::new().executor(Executor::ThreadPerTask).scope(ctx, |s| Ok(s.go(help)))
    });
}

/// Checks: LIVE-11, EXEC-2.
#[test]
fn a_task_that_keeps_helping_does_not_starve_a_callback() {
    on_one_worker(|ctx| {
        let (stop, stopped) = mpsc::channel();
        ctx.with_timeout(MOMENT).after(move || stop.send(()).unwrap());
        while stopped.recv_timeout(MOMENT / 5).is_err() {
            Builder::<String>::new()
                .executor(Executor::Helping)
                .scope(ctx, |s| Ok(s.go(|_| Ok(()))))?;
        }
        Ok(())
    });
}
