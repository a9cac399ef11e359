//! What tasks and bridges cost, by glibc's count. Each test has a process of its own.

use std::hint::black_box;
use std::time::Duration;

use errgroup::Context;
use tokio_util::sync::CancellationToken;

use super::{Tasks, current_thread};
use crate::support::{example, isolated, watched};

const STEPS: usize = 20_000;

/// By how many bytes for each of `STEPS` the heap grows over `work`.
fn growth(work: impl FnOnce()) -> usize {
    // SAFETY: the call has no precondition.
    let in_use = || unsafe { [libc::mallinfo2()] }.map(|info| info.uordblks + info.hblkhd)[0];
    let before = in_use();
    work();
    in_use().saturating_sub(before) / STEPS
}

/// No allocation is smaller than 16 bytes, so this leaves room only for what the allocator caches.
#[track_caller]
fn assert_flat(mut step: impl FnMut()) {
    let grown = growth(|| (0..STEPS).for_each(|_| step()));
    assert!(grown < 8, "{grown} bytes are left of each step");
}

/// Checks: ASYNC-16.
#[test]
fn a_group_keeps_nothing_of_tasks_that_have_ended() {
    isolated(|| {
        let (runtime, group) = (current_thread(), Tasks::new());
        let task = async || {
            tokio::task::yield_now().await;
            Err("boom")
        };
        assert_flat(|| {
            runtime.block_on(async {
                group.go(task()).await;
                group.idle().await;
            });
        });
    });
}

/// Checks: ASYNC-16.
#[test]
fn a_future_is_stored_once() {
    const SIZE: usize = 1_500;
    isolated(|| {
        let (runtime, group, ctx) = (current_thread(), Tasks::new(), Context::background());
        let task = || {
            let ballast = [0_u8; SIZE];
            std::future::poll_fn(move |_| (black_box(&ballast), std::task::Poll::Pending).1)
        };
        assert!(size_of_val(&group.go(task())) < 2 * SIZE);
        assert!(size_of_val(&ctx.run(task())) < 2 * SIZE);
        let _entered = runtime.enter();
        let grown = growth(|| (0..STEPS).for_each(|_| group.try_go(task()).unwrap()));
        assert!((SIZE..2 * SIZE).contains(&grown), "{grown}");
    });
}

/// Checks: ASYNC-15.
#[test]
fn a_bridge_is_freed_once_its_derived_side_is_dropped_or_done() {
    isolated(|| {
        let (token, (ctx, _)) = (CancellationToken::new(), Context::background().with_cancel());
        assert_flat(|| drop(ctx.with_token(&token)));
        assert_flat(|| drop(ctx.to_token()));
        assert_flat(|| drop(ctx.with_cancel().0.to_token()));
        assert_flat(|| {
            let (request, canceller) = ctx.with_cancel();
            drop(request.with_token(&token).with_timeout(Duration::from_secs(3600)).to_token());
            canceller.cancel();
        });
        assert_flat(|| {
            let token = token.child_token();
            drop(ctx.with_token(&token).to_token());
            token.cancel();
        });
    });
}

/// Checks: ASYNC-16.
#[test]
fn the_example_holds_100_000_tasks_in_under_a_kibibyte_each() {
    watched(|| {
        let output = example("async_fanout").arg("100000").output().unwrap();
        let report = String::from_utf8(output.stdout).unwrap();
        assert!(output.status.success() && report.contains("error: one task failed"), "{report}");
        let figure = |label| -> usize {
            report.split_once(label).unwrap().1.split(' ').next().unwrap().parse().unwrap()
        };
        assert_eq!((figure("waiting: "), figure("cancelled: ")), (100_000, 100_000));
        for bytes in [figure("heap: "), figure("resident: ")] {
            assert!((64..1024).contains(&bytes), "{report}");
        }
        assert_eq!(example("async_fanout").arg("0").output().unwrap().status.code(), Some(2));
    });
}

/// Checks: ASYNC-27.
#[cfg(feature = "scope")]
#[test]
fn a_map_keeps_nothing_for_the_items_that_the_filter_drops() {
    isolated(|| {
        let last = async |_, n| if n == STEPS { Ok([n; 8]) } else { Err(String::new()) };
        let lenient = errgroup::Builder::new().limit(4).filter(|_| None);
        // The four items after the only value are still running when the heap is measured.
        let item = |ctx, n| async move {
            if n > STEPS { super::stuck(()).await } else { last(ctx, n).await }
        };
        let taken = std::cell::Cell::new(0);
        let items = (0..).inspect(|&n| taken.set(n));
        let runtime = current_thread();
        let mut map = std::pin::pin!(lenient.map_async(&Context::background(), items, item));
        let grown = growth(|| {
            runtime.block_on(std::future::poll_fn(|cx| {
                assert!(map.as_mut().poll(cx).is_pending());
                if taken.get() == STEPS + 4 {
                    std::task::Poll::Ready(())
                } else {
                    std::task::Poll::Pending
                }
            }));
        });
        assert!(grown < 8, "{grown} bytes are left of each item");
    });
}
