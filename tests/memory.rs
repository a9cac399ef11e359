//! Allocations and live memory, under a counting allocator. Each test has a process of its own.
#![cfg(not(loom))]

#[allow(dead_code, reason = "shared with the other tests")]
#[path = "it/support.rs"]
mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{self, Waker};
use std::time::Duration;

use errgroup::{Context, Done, Group, PoolConfig};

use crate::support::{Latch, isolated, until};

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);
static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes to `System` unchanged. The default `realloc` calls these two.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        LIVE_BYTES.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's promises are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: as for `alloc`.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const DAY: Duration = Duration::from_secs(86_400);
/// How often each test repeats its step. A leak of one byte a step is more than `FIXED_BYTES`.
const STEPS: usize = 20_000;
/// Room for what is made once, whenever it is first needed: a thread, or the first node of a list.
const FIXED_BYTES: usize = 8 << 10;
const FIXED_ALLOCATIONS: usize = 50;

/// Runs `test` with a pool whose one worker has started, and stays.
fn measured(test: fn()) {
    isolated(move || {
        PoolConfig::new().max_threads(1).idle_timeout(DAY).on_stuck(|_| {}).install();
        let group = Group::<()>::new();
        group.go(|| Ok(()));
        group.wait().unwrap();
        test();
    });
}

/// How many allocations all threads make during `work`.
fn allocations(work: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.load(Relaxed);
    work();
    ALLOCATIONS.load(Relaxed) - before
}

/// By how many bytes live memory grows over `work`.
fn growth(work: impl FnOnce()) -> usize {
    let before = LIVE_BYTES.load(Relaxed);
    work();
    LIVE_BYTES.load(Relaxed).saturating_sub(before)
}

#[track_caller]
fn assert_flat(mut step: impl FnMut()) {
    let grown = growth(|| (0..STEPS).for_each(|_| step()));
    assert!(grown < FIXED_BYTES, "{grown} bytes are left after {STEPS} steps");
}

fn pending(ctx: &Context) -> Done {
    let mut done = ctx.done();
    assert!(Pin::new(&mut done).poll(&mut task::Context::from_waker(Waker::noop())).is_pending());
    done
}

/// Checks: RES-1.
#[test]
fn a_task_that_succeeds_costs_one_allocation_and_none_if_it_captures_nothing() {
    measured(|| {
        let (group, ctx) = Group::<String>::with_context(&Context::background());
        let spawner = group.spawner().named("worker");
        group.set_limit(4);
        let capturing = allocations(|| {
            for number in 0..STEPS {
                let task =
                    move || black_box([number; 16]).first().map(drop).ok_or_else(String::new);
                match number % 4 {
                    0 => group.go(task),
                    1 => group.go_until(&ctx, task).unwrap(),
                    2 => spawner.go(task).unwrap(),
                    _ => group.try_go(task).unwrap_or_else(|refused| group.go(refused.into_task())),
                }
            }
            assert!(group.wait_timeout(DAY));
        });
        assert!((STEPS..STEPS + FIXED_ALLOCATIONS).contains(&capturing), "{capturing}");

        let bare = allocations(|| {
            (0..STEPS).for_each(|_| group.go(|| Ok(())));
            assert_eq!(group.wait(), Ok(()));
        });
        assert!(bare < FIXED_ALLOCATIONS, "{bare}");
    });
}

/// Checks: RES-2.
#[test]
fn a_long_lived_group_keeps_nothing_of_tasks_that_have_ended() {
    measured(|| {
        let (group, _ctx) = Group::with_context(&Context::background());
        group.set_limit(4);
        assert_flat(|| {
            let capture = vec![0_u8; 16];
            group.go(move || black_box(capture).first().map(drop).ok_or_else(String::new));
            group.go(|| Err("a later error".to_owned()));
        });
        assert_flat(|| {
            group.go(|| Ok(()));
            assert!(group.wait_cloned().is_err());
        });
    });
}

/// Checks: RES-2.
#[test]
fn waits_and_spawns_that_give_up_leave_nothing_behind() {
    measured(|| {
        let (group, latch) = (Group::<()>::new(), Latch::default());
        let gate = latch.clone();
        group.set_limit(1);
        group.go(move || {
            gate.wait();
            Ok(())
        });
        assert_flat(|| assert!(!group.wait_timeout(Duration::ZERO)));
        let grown = growth(|| {
            for _ in 0..500 {
                let brief = Context::background().with_timeout(Duration::from_micros(300));
                group.go_until(&brief, || Ok(())).unwrap_err();
            }
        });
        latch.open();
        assert!(grown < FIXED_BYTES, "{grown}");
    });
}

/// Checks: RES-2.
#[test]
fn the_memory_of_a_burst_is_given_back() {
    measured(|| {
        let (group, latch) = (Group::<()>::new(), Latch::default());
        let mut peak = 0;
        let left = growth(|| {
            let gate = latch.clone();
            group.go(move || {
                gate.wait();
                Ok(())
            });
            peak = growth(|| (0..10 * STEPS).for_each(|_| group.go(|| Ok(()))));
            latch.open();
            assert!(group.wait_timeout(DAY));
        });
        assert!(left < peak / 100, "{left} of {peak} bytes are left");
    });
}

/// Checks: RES-3.
#[test]
fn a_long_lived_parent_keeps_nothing_of_dropped_children() {
    measured(|| {
        let (parent, _) = Context::background().with_cancel();
        assert_flat(|| drop(parent.with_cancel().0.with_value(7_u8).with_timeout(DAY)));
        assert_flat(|| parent.with_cancel().1.cancel_with("a cause"));
        assert_flat(|| Group::<String>::with_context(&parent).0.wait().unwrap());
        assert_flat(|| {
            let (child, canceller) = parent.with_cancel();
            let _done = pending(&child);
            canceller.cancel();
        });
        assert!(!parent.is_done());
    });
}

/// Checks: RES-3.
#[test]
fn a_context_that_is_born_done_does_not_keep_its_ancestors() {
    measured(|| {
        let (mut ctx, canceller) = Context::background().with_cancel();
        canceller.cancel();
        assert_flat(|| ctx = ctx.with_cancel().0.with_timeout(DAY));
    });
}

/// Checks: RES-3.
#[test]
fn a_dropped_or_cancelled_context_leaves_the_timer() {
    measured(|| {
        let (parent, _) = Context::background().with_cancel();
        assert_flat(|| drop(pending(&parent.with_timeout(DAY))));
        assert_flat(|| assert!(parent.with_timeout(DAY).after(|| {}).stop()));
        assert_flat(|| {
            let (ctx, canceller) = parent.with_cancel();
            let _done = pending(&ctx.with_timeout(DAY));
            canceller.cancel();
        });
    });
}

/// Checks: RES-3.
#[test]
fn a_long_lived_context_keeps_nothing_of_watchers_that_have_left() {
    measured(|| {
        let ctx = Context::background().with_timeout(DAY);
        assert_flat(|| drop(pending(&ctx)));
        assert_flat(|| assert!(ctx.after(|| {}).stop()));
        assert_flat(|| ctx.sleep(Duration::ZERO).unwrap());
        let mut done = ctx.done();
        let mut cx = task::Context::from_waker(Waker::noop());
        assert_flat(|| assert!(Pin::new(&mut done).poll(&mut cx).is_pending()));
    });
}

/// Checks: RES-3.
#[test]
fn a_callback_that_has_run_frees_the_context_that_it_kept_alive() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    measured(|| {
        let mut registered = 0;
        assert_flat(|| {
            let (ctx, canceller) = Context::background().with_cancel();
            ctx.with_timeout(DAY).after(|| _ = CALLS.fetch_add(1, Relaxed));
            canceller.cancel();
            registered += 1;
            // A long queue would count as growth.
            if registered % 20 == 0 {
                until(|| CALLS.load(Relaxed) == registered);
            }
        });
    });
}

/// Checks: MAP-2.
#[cfg(feature = "scope")]
#[test]
fn for_each_keeps_nothing_of_the_items_it_has_run() {
    measured(|| {
        let before = LIVE_BYTES.load(Relaxed);
        let flat = |_: &Context, _| {
            assert!(LIVE_BYTES.load(Relaxed) < before + FIXED_BYTES);
            Ok::<_, String>(())
        };
        errgroup::for_each(&Context::background(), 4, 0..STEPS, flat).unwrap();
    });
}
