//! The bounded shutdown, nested groups, and the shutdown of the runtime.

use std::future::pending;
use std::pin::Pin;
use std::sync::{Arc, mpsc};

use anyhow::Context as _;
use errgroup::{AsyncGroup, AsyncSpawner, Builder, Context, map_async};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::{Outcome, RUNTIMES, Tasks, holding, multi_thread, on_both, paused, seconds, stuck};
use super::{with_context, with_strings, yield_until};
use crate::support::{Latch, isolated, panic_message, watched};

/// Checks: ASYNC-21.
#[test]
fn a_shutdown_allows_the_grace_then_aborts_and_names_the_rest() {
    paused(async |root| {
        let (group, ctx) = Builder::<String>::new().limit(2).async_group_with_context(&root);
        let (spawner, capture, start) = (group.spawner(), Arc::new(()), Instant::now());
        let tidy = async move {
            let reason = ctx.done().await;
            sleep(seconds(4)).await;
            Err(reason.into())
        };
        spawner.named("tidy").go_queued(tidy).unwrap();
        for name in ["a", "b", "c"] {
            spawner.named(name).go_queued(stuck(capture.clone())).unwrap();
        }
        let error = group.shutdown(seconds(5)).await.unwrap_err();
        assert_eq!((start.elapsed(), Arc::strong_count(&capture)), (seconds(5), 1));
        let mut names = Vec::from_iter(error.unfinished().iter().map(|task| task.name().unwrap()));
        names.sort();
        assert_eq!(names, ["a", "b", "c"]);
        assert_eq!(error.to_string().matches("did not stop in time").count(), 3);
        assert_eq!(error.into_error(), None);
    });
}

/// Checks: ASYNC-21.
#[test]
fn cancellations_leave_a_shutdown_clean_and_hide_no_failure() {
    paused(async |root| {
        for (parent_first, fails) in [(false, false), (false, true), (true, false), (true, true)] {
            let (parent, canceller) = root.with_cancel();
            let (group, ctx) = AsyncGroup::with_context(&parent);
            group.go_cancellable(pending()).await;
            let flush = async move {
                let stopped = ctx.sleep_async(seconds(3600)).await.context("polling");
                sleep(seconds(2)).await;
                if fails { Err(anyhow::anyhow!("disk full").context("flushing")) } else { stopped }
            };
            group.go(flush).await;
            if parent_first {
                canceller.cancel();
                sleep(seconds(1)).await;
            }
            let result = group.shutdown(seconds(60)).await.map_err(anyhow::Error::from);
            let expected = fails.then_some("a task failed: flushing: disk full");
            assert_eq!(result.err().map(|error| format!("{error:#}")).as_deref(), expected);
        }
    });
}

/// A group whose parent has ended, and whose first error is therefore a cancellation.
async fn cancelled_early(builder: Builder<String>) -> AsyncGroup<String> {
    let (parent, canceller) = Context::background().with_cancel();
    let (group, _ctx) = builder.async_group_with_context(&parent);
    group.go_cancellable(pending()).await;
    canceller.cancel();
    group.idle().await;
    group
}

/// Checks: ASYNC-21.
#[test]
fn a_shutdown_reports_a_failure_that_follows_a_cancellation_under_any_policy() {
    paused(async |_| {
        for during in [true, false] {
            let new = Builder::new;
            let builders = [
                new(),
                new().filter(Some),
                new().keep_going(1),
                new().collect_errors(9),
                new().prefer_failures(),
            ];
            for builder in builders {
                let group = cancelled_early(builder).await;
                group.go(async { Err("disk full".into()) }).await;
                if !during {
                    group.idle().await;
                }
                let error = group.shutdown(seconds(60)).await.unwrap_err();
                assert_eq!(error.to_string(), "a task failed: disk full");
                assert!(error.into_error().is_some_and(|error| error == "disk full" || !during));
            }
        }
    });
}

/// Checks: ASYNC-21.
#[test]
fn a_shutdown_judges_errors_as_the_filter_leaves_them() {
    paused(async |_| {
        let forgive = |error| (error != "harmless").then_some(error);
        let group = cancelled_early(Builder::new().filter(forgive)).await;
        group.go(async { Err("harmless".into()) }).await;
        assert!(group.shutdown(seconds(60)).await.is_ok());

        let group = cancelled_early(Builder::new().filter(|_| Some("cut short".into()))).await;
        let error = group.shutdown(seconds(60)).await.unwrap_err();
        assert_eq!(error.into_error().unwrap(), "cut short");
    });
}

/// Checks: ASYNC-21, ASYNC-26.
#[test]
fn a_spawn_on_the_closed_group_does_not_make_a_cancellation_a_failure() {
    paused(async |root| {
        let group = cancelled_early(Builder::new().limit(1)).await;
        group.go(pending()).await;
        let spawner = group.spawner();
        let late = spawner.go_checked(&root, pending());
        let (late, result) = tokio::join!(late, group.shutdown(seconds(1)));
        assert!(late.is_err());
        assert_eq!(result.unwrap_err().into_error(), None);
    });
}

/// The filter lives as long as its group's shared state, so it shows whether that is freed.
///
/// Checks: ASYNC-22.
#[test]
fn groups_that_own_each_other_are_freed() {
    on_both(async || {
        for length in [1, 2, 3, 50] {
            let capture = Arc::new(());
            let member = |_| {
                let (capture, (give, owned)) = (capture.clone(), oneshot::channel::<Tasks>());
                let group = Builder::new().filter(move |e| (&capture, Some(e)).1).async_group();
                group.go_queued(async {
                    let _owned = owned.await;
                    Ok(())
                });
                (group, give)
            };
            let (mut groups, givers): (Vec<_>, Vec<_>) = (0..length).map(member).unzip();
            groups.rotate_left(1);
            givers.into_iter().zip(groups).for_each(|(give, group)| drop(give.send(group)));
            yield_until(|| Arc::strong_count(&capture) == 1).await;
        }
    });
}

/// Checks: ASYNC-21, ASYNC-26.
#[test]
fn a_shutdown_reports_work_that_was_refused() {
    on_both(async || {
        let (group, ctx) = with_strings(&Context::background());
        group.cancel();
        assert!(!group.go_checked(&ctx, async { Ok(()) }).await);
        let error = group.shutdown(seconds(60)).await.unwrap_err();
        assert_eq!(error.into_error().unwrap(), "context canceled");
    });
}

/// A task that owns a group of `width` tasks, `depth` levels deep, and never ends by itself.
fn tree(depth: u32, width: u32, capture: Arc<()>) -> Pin<Box<dyn Future<Output = Outcome> + Send>> {
    Box::pin(async move {
        if depth == 0 {
            return holding(capture).await;
        }
        let inner = Tasks::new();
        (0..width).for_each(|_| inner.go_queued(tree(depth - 1, width, capture.clone())));
        drop(capture);
        inner.wait().await
    })
}

/// Checks: ASYNC-21, ASYNC-22.
#[test]
fn no_inner_task_outlives_the_outer_wait_or_shutdown() {
    on_both(async || {
        for (depth, width, leaves) in [(1, 500, 500), (3, 4, 64), (2_000, 1, 1)] {
            for by_abort in [false, true] {
                let ((outer, ctx), capture) = (with_context(), Arc::new(()));
                let (task, (tell, hear)) =
                    (tree(depth, width, capture.clone()), oneshot::channel());
                let abandon = async move {
                    tell.send(()).unwrap();
                    if by_abort { task.await } else { ctx.run(task).await.unwrap_or(Ok(())) }
                };
                outer.go(abandon).await;
                hear.await.unwrap();
                for _ in 0..depth {
                    tokio::task::yield_now().await;
                }
                yield_until(|| Arc::strong_count(&capture) > leaves).await;
                if by_abort {
                    assert_eq!(outer.shutdown(seconds(0)).await.unwrap_err().unfinished().len(), 1);
                } else {
                    outer.cancel();
                    assert_eq!(outer.wait().await, Ok(()));
                }
                assert_eq!(Arc::strong_count(&capture), 1);
            }
        }
    });
}

/// Checks: ASYNC-24.
#[test]
fn a_retry_that_the_runtime_drops_is_reported_without_a_deadlock() {
    watched(|| {
        for (runtime, in_filter) in
            RUNTIMES.into_iter().flat_map(|make| [(make(), true), (make(), false)])
        {
            let slot = Arc::new(std::sync::OnceLock::<AsyncSpawner<String>>::new());
            let retry = |enabled: bool| {
                let slot = Arc::downgrade(&slot);
                move || enabled && slot.upgrade().unwrap().get().unwrap().try_go(pending()).is_ok()
            };
            let (from_filter, from_convert) = (retry(in_filter), retry(!in_filter));
            let group = Builder::new()
                .catch_panics(move |panic| (from_convert(), panic.message().to_owned()).1)
                .filter(move |error| (!from_filter()).then_some(error))
                .async_group();
            slot.set(group.spawner()).unwrap();
            runtime.block_on(group.go(pending()));
            drop(runtime);
            let wait = || Context::background().block_on(group.wait()).unwrap().unwrap_err();
            let message = if in_filter { wait() } else { panic_message(wait) };
            assert_eq!(message, "dropped by its runtime before it finished");
        }
    });
}

/// Checks: ASYNC-23.
#[test]
fn the_shutdown_of_a_busy_runtime_is_silent() {
    let output = isolated(|| {
        for round in 0..300 {
            let mut runtime = tokio::runtime::Builder::new_multi_thread();
            let (runtime, (tell, hear)) =
                (runtime.worker_threads(4).build().unwrap(), mpsc::channel());
            runtime.spawn(async move {
                loop {
                    let group = AsyncGroup::<String>::new();
                    for _ in 0..4 {
                        group.spawner().named("worker").go(async { Ok(()) }).await.unwrap();
                    }
                    match round % 3 {
                        0 => group.spawn(async { Ok(()) }).await.join().await.unwrap(),
                        1 => {
                            let one = async |_, n| Ok::<u8, String>(n);
                            map_async(&Context::background(), 2, 0..4, one).await.unwrap();
                        }
                        _ => {}
                    }
                    group.wait().await.unwrap();
                    _ = tell.send(());
                }
            });
            hear.recv().unwrap();
        }
    });
    output.inspect(|output| assert_eq!(String::from_utf8_lossy(&output.stderr), ""));
}

/// The waiter is in the middle of a poll while the other worker drops its task.
///
/// Checks: ASYNC-23.
#[test]
fn a_waiter_on_the_closing_runtime_is_dropped_and_a_blocking_one_learns_of_the_loss() {
    watched(|| {
        let (runtime, (tell, hear)) = (multi_thread(), mpsc::channel());
        let lose_a_task = |who| {
            let (builder, tell) = (Builder::new().catch_panics(|panic| panic), tell.clone());
            let (group, ctx) = builder.async_group_with_context(&Context::background());
            let _entered = runtime.enter();
            group.try_go(pending()).unwrap();
            let polling = Latch::default();
            let signal = polling.clone();
            let waiter = async move {
                signal.open();
                ctx.wait();
                crate::support::until(|| group.active() == 0);
                tell.send((who, group.wait().await.is_err())).unwrap();
            };
            (waiter, polling)
        };
        let ((task, first), (blocking, second)) = (lose_a_task("task"), lose_a_task("blocking"));
        runtime.spawn(task);
        runtime.spawn_blocking(|| tokio::runtime::Handle::current().block_on(blocking));
        [first, second].iter().for_each(Latch::wait);
        drop(runtime);
        assert_eq!(Vec::from_iter(hear.try_iter()), [("blocking", true)]);
    });
}

/// Checks: ASYNC-25.
#[test]
fn a_slow_filter_blocks_no_other_worker() {
    watched(|| {
        multi_thread().block_on(async {
            let (entered, leave) = (Latch::default(), Latch::default());
            let latches = (entered.clone(), leave.clone());
            let slow = move |error| {
                latches.0.open();
                latches.1.wait();
                Some(error)
            };
            let group = Builder::new().keep_going(9).filter(slow).async_group();
            group.go(async { Err(1) }).await;
            entered.wait();
            let (failing, failed) = oneshot::channel();
            group.go(async { failing.send(()).map_or(Ok(()), |()| Err(2)) }).await;
            failed.await.unwrap();
            // Only the worker that ran the second task can run this one.
            tokio::spawn(async move { leave.open() });
            assert_eq!(group.wait_all().await.unwrap_err().as_slice(), [1, 2]);
        });
    });
}

/// Checks: ASYNC-21.
#[test]
fn a_shutdown_names_each_named_task_that_has_failed() {
    paused(async |root| {
        let timing_out = |after| {
            let timeout = root.with_timeout(seconds(after));
            async move { Err(timeout.done().await.into()) }
        };
        let new = Builder::<String>::new;
        let builders: [fn() -> _; 4] = [
            new,
            || Builder::new().filter(Some),
            || Builder::new().keep_going(9),
            || Builder::new().prefer_failures(),
        ];
        for (builder, shape, during) in (0..24).map(|n| (builders[n % 4](), n / 4 % 3, n < 12)) {
            let group = match shape {
                0 => builder.async_group(),
                1 => builder.async_group_with_context(&root).0,
                _ => cancelled_early(builder).await,
            };
            group.spawner().named("upload").go(timing_out(1)).await.unwrap();
            group.spawner().named("index").go(timing_out(5)).await.unwrap();
            sleep(seconds(if during { 0 } else { 2 })).await;
            let report = group.shutdown(seconds(60)).await.unwrap_err().to_string();
            let lines = Vec::from_iter(report.lines());
            assert_eq!(lines.len(), 2, "{report}");
            for (line, name) in lines.into_iter().zip(["index", "upload"]) {
                assert!(
                    line.starts_with(&format!("task '{name}' spawned at {}", file!())),
                    "{report}"
                );
                assert!(line.ends_with(" failed: context deadline exceeded"), "{report}");
            }
        }
    });
}

/// Checks: ASYNC-21, ASYNC-22.
#[test]
fn a_shutdown_names_the_named_stragglers_of_inner_groups() {
    fn level(depth: usize) -> Pin<Box<dyn Future<Output = Outcome> + Send>> {
        Box::pin(async move {
            let inner = Tasks::new();
            inner.spawner().named(format!("upload {depth}")).go_queued(pending()).unwrap();
            inner.go_queued(if depth < 3 { level(depth + 1) } else { Box::pin(pending()) });
            inner.wait().await
        })
    }
    paused(async |root| {
        let (group, _ctx) = Tasks::with_context(&root);
        group.go(level(1)).await;
        let error = group.shutdown(seconds(5)).await.unwrap_err();
        let mut names = Vec::from_iter(error.unfinished().iter().map(|task| task.name()));
        names.sort();
        assert_eq!(names, [None, Some("upload 1"), Some("upload 2"), Some("upload 3")]);
    });
}

/// Checks: POL-6, ASYNC-1.
#[test]
fn an_async_groups_list_of_nothing_but_cancellations_is_one() {
    paused(async |root| {
        let parent = root.with_timeout(seconds(1));
        let (group, _ctx) = with_strings(&parent);
        for _ in 0..3 {
            group.go_cancellable(pending()).await;
        }
        let errors = group.wait_all().await.unwrap_err();
        assert!(errors.omitted() == 2 && parent.is_cancellation(&errors));
    });
}
