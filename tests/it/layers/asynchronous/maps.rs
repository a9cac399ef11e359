//! The async maps, streams and `first_ok_async`, mostly under a paused clock.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use errgroup::{Builder, Context, first_ok_async, for_each_async, map_async, stream_async};
use futures_util::{StreamExt, stream};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tokio::time::{Instant, sleep};

use super::{current_thread, on_both, paused, seconds, stuck};
use crate::support::{panic_message, watched};

const EXPIRED: &str = "context deadline exceeded";

/// An item that takes some seconds, and then gives that number or fails with it.
async fn job(_: Context, (time, succeeds): (u64, bool)) -> Result<u64, String> {
    sleep(seconds(time)).await;
    if succeeds { Ok(time) } else { Err(format!("failed {time}")) }
}

/// Checks: ASYNC-27.
#[test]
fn a_map_keeps_the_order_and_the_limit_and_can_be_spawned() {
    on_both(async || {
        let running = Arc::new(AtomicUsize::new(0));
        let square = move |_, n: u64| {
            let running = running.clone();
            assert!(running.fetch_add(1, SeqCst) < 8);
            async move {
                tokio::task::yield_now().await;
                running.fetch_sub(1, SeqCst);
                Ok::<_, String>(n * n)
            }
        };
        let squares = tokio::spawn(map_async(&Context::background(), 8, 0..2_000, square));
        assert!(squares.await.unwrap().unwrap().into_iter().eq((0..2_000).map(|n| n * n)));
    });
}

/// Checks: ASYNC-27.
#[test]
fn a_failure_drops_the_running_items_before_the_map_returns() {
    on_both(async || {
        let (capture, taken) = (Arc::new(()), Cell::new(0));
        let items = (0..).inspect(|_| taken.set(taken.get() + 1));
        let result = for_each_async(&Context::background(), 4, items, |_, n: u64| {
            let held = stuck(capture.clone());
            async move { if n == 3 { Err("boom".to_owned()) } else { held.await } }
        });
        assert_eq!(result.await.unwrap_err(), "boom");
        assert_eq!((Arc::strong_count(&capture), taken.get()), (1, 4));
    });
}

/// Checks: ASYNC-27.
#[test]
fn the_parents_end_is_an_error_that_no_filter_drops_unless_nothing_is_left() {
    paused(async |root| {
        let lenient = || Builder::new().limit(2).filter(|_| None);
        let items = [(1, true), (2, false), (9, true), (8, true), (1, true)];
        assert_eq!(lenient().map_async(&root, items, job).await, Ok(vec![1, 9, 8, 1]));
        let cut = lenient().map_async(&root.with_timeout(seconds(5)), items[..3].to_vec(), job);
        assert_eq!(cut.await.unwrap_err(), EXPIRED);

        let done = root.with_timeout(seconds(0));
        assert_eq!(map_async(&done, 1, items, job).await.unwrap_err(), EXPIRED);
        assert_eq!(map_async(&done, 1, [], job).await, Ok(vec![]));

        let all = Builder::new().limit(2).map_all_async(&root.with_timeout(seconds(5)), items, job);
        let (values, errors) = all.await;
        assert_eq!(values, [(0, 1)]);
        let expected = [(1, "failed 2"), (2, EXPIRED), (3, EXPIRED), (4, EXPIRED)];
        assert_eq!(errors, expected.map(|(index, text)| (index, text.to_owned())));
    });
}

/// Checks: ASYNC-27, ASYNC-28, ASYNC-29.
#[test]
fn a_panic_of_a_task_the_closure_or_the_input_is_resumed() {
    watched(|| {
        let (runtime, ctx) = (current_thread(), Context::background());
        for place in ["task", "closure", "input"] {
            let explode = move |here, n| assert!(here != place || n != 1, "in the {place}");
            let items = || (0..3).inspect(move |n| explode("input", *n));
            let f = move |_, n: u8| {
                explode("closure", n);
                async move {
                    explode("task", n);
                    Err::<u8, _>(String::new())
                }
            };
            let builder = || Builder::new().limit(1).keep_going(9);
            let messages = [
                panic_message(|| runtime.block_on(builder().map_async(&ctx, items(), f))),
                panic_message(|| runtime.block_on(builder().map_all_async(&ctx, items(), f))),
                panic_message(|| runtime.block_on(builder().first_ok_async(&ctx, items(), f))),
                panic_message(|| runtime.block_on(stream_async(&ctx, 3, items(), f).count())),
            ];
            assert_eq!(messages, [(); 4].map(|()| format!("in the {place}")));
        }
        assert!(panic_message(|| map_async(&ctx, 0, [(1, true)], job)).contains("limit of 0"));
        assert!(
            panic_message(|| runtime.block_on(first_ok_async(&ctx, [], job)))
                .contains("at least one")
        );
    });
}

/// Checks: ASYNC-28.
#[test]
fn a_slow_item_holds_the_input_back_at_the_window() {
    paused(async |root| {
        let taken = Cell::new(0);
        let items = (0..).map(|n| (if n == 0 { 100 } else { 1 }, true));
        let items = items.inspect(|_| taken.set(taken.get() + 1));
        let mut values = Builder::new().limit(3).window(10).stream_async(&root, items, job);
        assert_eq!((values.next().await, taken.get()), (Some(Ok(100)), 10));
        for delivered in 1..100 {
            assert_eq!(values.next().await, Some(Ok(1)));
            assert!(taken.get() <= delivered + 10);
        }
    });
}

/// Checks: ASYNC-28.
#[test]
fn an_idle_input_delays_no_value_no_failure_and_no_cancel() {
    paused(async |root| {
        for (last, expected) in [
            ((2, true), vec![Ok(1), Ok(2), Err(EXPIRED.into())]),
            ((2, false), vec![Ok(1), Err("failed 2".into())]),
        ] {
            let input = stream::iter([(1, true), last]).chain(stream::pending());
            let results =
                Builder::new().stream_from_async(&root.with_timeout(seconds(9)), input, job);
            assert_eq!(results.collect::<Vec<_>>().await, expected);
        }
    });
}

/// Checks: ASYNC-28.
#[test]
fn an_unordered_stream_yields_as_items_finish_and_a_failure_cancels_at_once() {
    paused(async |root| {
        let (start, items) = (Instant::now(), [(9, true), (2, true), (1, true), (3, false)]);
        let results: Vec<_> =
            Builder::new().unordered().stream_async(&root, items, job).collect().await;
        assert_eq!(
            (results, start.elapsed()),
            (vec![Ok(1), Ok(2), Err("failed 3".into())], seconds(3))
        );
    });
}

/// Checks: ASYNC-29, ASYNC-30.
#[test]
fn alternatives_start_by_the_stagger_or_on_a_failure() {
    paused(async |root| {
        let (start, starts) = (Instant::now(), std::cell::RefCell::new(Vec::new()));
        let timed = |ctx, item| {
            starts.borrow_mut().push(start.elapsed().as_secs());
            job(ctx, item)
        };
        let items = [(100, true), (3, false), (5, true), (1, true)];
        assert_eq!(
            Builder::new().stagger(seconds(10)).first_ok_async(&root, items, timed).await,
            Ok(5)
        );
        assert_eq!((starts.take(), start.elapsed()), (vec![0, 10, 13], seconds(18)));

        let (ctx, items) = (
            root.with_timeout(seconds(5)),
            [(2, false), (1, false), (9, true), (9, true), (1, true)],
        );
        let errors = Builder::new().limit(2).first_ok_async(&ctx, items, job).await.unwrap_err();
        assert_eq!(errors.as_slice(), ["failed 2", "failed 1", EXPIRED, EXPIRED, EXPIRED]);
    });
}

proptest! {
    #![proptest_config(Config { cases: 64, rng_seed: RngSeed::Fixed(14), failure_persistence: None, ..Config::default() })]

    /// Checks: ASYNC-27, ASYNC-28, ASYNC-29.
    #[test]
    fn any_items_agree_with_a_sequential_loop(
        items in prop::collection::vec((0..20_u64, prop::bool::weighted(0.8)), 1..20),
        limit in 1..6_usize,
        window in 1..8_usize,
    ) {
        paused(async move |root| {
            let mut expected = Vec::new();
            for item in &items {
                expected.push(job(root.clone(), *item).await);
            }
            let (builder, items) = (|| Builder::new().limit(limit).window(window), || items.clone());

            let streamed: Vec<_> = builder().stream_async(&root, items(), job).collect().await;
            let bad = expected.iter().position(Result::is_err);
            assert_eq!(streamed, expected[..bad.map_or(expected.len(), |bad| bad + 1)]);

            match builder().map_async(&root, items(), job).await {
                Ok(values) => assert!(values.into_iter().map(Ok).eq(expected.clone())),
                Err(error) => assert!(expected.contains(&Err(error))),
            }

            let (values, errors) = builder().map_all_async(&root, items(), job).await;
            let indexed = || expected.iter().cloned().enumerate();
            assert_eq!(values, Vec::from_iter(indexed().filter_map(|(i, r)| Some((i, r.ok()?)))));
            assert_eq!(errors, Vec::from_iter(indexed().filter_map(|(i, r)| Some((i, r.err()?)))));

            match builder().first_ok_async(&root, items(), job).await {
                Ok(value) => assert!(expected.contains(&Ok(value))),
                Err(errors) => assert!(errors.into_iter().map(Err).eq(expected)),
            }
        });
    }
}

/// Checks: ASYNC-27, ASYNC-29.
#[test]
fn a_panic_in_the_search_for_an_item_left_is_caught() {
    on_both(async || {
        let (parent, canceller) = Context::background().with_cancel();
        canceller.cancel();
        let lenient =
            || Builder::<String>::new().catch_panics(|p| p.message().into()).filter(|_| None);
        let items = || std::iter::from_fn(|| -> Option<(u64, bool)> { panic!("iterator") });
        assert_eq!(lenient().map_async(&parent, items(), job).await, Err("iterator".into()));
        let errors = lenient().first_ok_async(&parent, items(), job).await.unwrap_err();
        assert_eq!(errors.as_slice(), ["iterator"]);
    });
}

/// Checks: ASYNC-29.
#[test]
fn each_of_several_failures_at_once_lets_one_alternative_start() {
    paused(async |root| {
        let (start, starts) = (Instant::now(), std::cell::RefCell::new(Vec::new()));
        let timed = |ctx, time| {
            starts.borrow_mut().push(start.elapsed().as_secs());
            job(ctx, (time, time == 1))
        };
        let times = [35, 25, 15, 5, 99, 99, 99, 99, 1];
        let result = Builder::new().stagger(seconds(10)).first_ok_async(&root, times, timed).await;
        assert_eq!((result, starts.take()), (Ok(1), vec![0, 10, 20, 30, 35, 35, 35, 35, 45]));
    });
}

/// Checks: ASYNC-28, STREAM-2.
#[test]
fn the_default_window_is_256_or_four_times_the_limit() {
    paused(async |root| {
        for (limit, window) in [(Some(64), 256), (Some(65), 260), (None, 256)] {
            let taken = Cell::new(0);
            let items = (0..).map(|n| (if n == 0 { 1000 } else { 1 }, true));
            let mut values =
                stream_async(&root, limit, items.inspect(|_| taken.set(taken.get() + 1)), job);
            assert_eq!((values.next().await, taken.get()), (Some(Ok(1000)), window));
        }
    });
}

/// Item 0 drops a group, whose task lives on until its runtime is driven again.
///
/// Checks: ASYNC-22, ASYNC-27, ASYNC-28, ASYNC-29.
#[test]
fn an_item_keeps_its_place_until_the_groups_that_it_dropped_have_ended() {
    watched(|| {
        for call in 0..3 {
            let (runtime, other, started) = (current_thread(), current_thread(), Cell::new(0));
            let item = |_, n| {
                started.set(n + 1);
                let (inner, _entered) = (super::Tasks::new(), other.enter());
                (n == 0).then(|| inner.go_queued(stuck(())));
                async move {
                    drop(inner);
                    if (call, n) == (2, 0) { Err("no".to_owned()) } else { Ok(()) }
                }
            };
            let (builder, ctx) = (Builder::new().limit(1), Context::background());
            let mut all = std::pin::pin!(async {
                match call {
                    0 => builder.for_each_async(&ctx, 0..2, item).await.unwrap(),
                    1 => {
                        builder.stream_async(&ctx, 0..2, item).for_each(async |r| r.unwrap()).await
                    }
                    _ => builder.first_ok_async(&ctx, 0..2, item).await.unwrap(),
                }
            });
            for _ in 0..5 {
                runtime.block_on(async {
                    (super::park(all.as_mut()), tokio::task::yield_now().await)
                });
            }
            assert_eq!(started.get(), 1);
            other.block_on(tokio::task::yield_now());
            runtime.block_on(all);
            assert_eq!(started.get(), 2);
        }
    });
}
