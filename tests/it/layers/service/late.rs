//! Async work that comes late: after a close has begun, or after its runtime has gone.

use std::future::pending;
use std::sync::Arc;

use errgroup::AsyncGroup;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;

use super::asynchronous::paused;
use super::*;

fn runtime() -> Runtime {
    // The main future is polled after each task, and so sees each state in between.
    Builder::new_current_thread().enable_time().event_interval(1).build().unwrap()
}

/// Checks: SVC-11, SVC-26.
#[test]
fn clean_ups_on_the_clock_of_a_runtime_that_has_gone_run_or_are_lost() {
    watched(|| {
        let log = Log::default();
        let service = runtime().block_on(async {
            Service::<String>::start(&Context::background().with_tokio_clock(), |s| {
                s.on_close(HOUR, log.step("blocking"));
                Ok(s.on_close_async(HOUR, async |_| Ok(())))
            })
        });
        let report = service.unwrap().close().unwrap_err().to_string();
        assert!(report.contains("dropped by its runtime") && !report.contains("panic"), "{report}");
        assert_eq!(log.lines(), ["blocking"]);
    });
}

/// Checks: SVC-8.
#[test]
fn a_close_ends_if_a_clean_ups_timeout_cannot_be_set() {
    watched(|| {
        Builder::new_current_thread().build().unwrap().block_on(async {
            let service =
                Service::<String>::start(&Context::background().with_tokio_clock(), |s| {
                    Ok(s.on_close_async(HOUR, async |_| Ok(())))
                });
            let report = service.unwrap().close_async().await.unwrap_err().to_string();
            assert!(report.contains("timers are disabled"), "{report}");
        });
    });
}

/// Starts a service with one blocking task, which calls `late` once a close has cancelled it.
fn calling_late(runtime: &Runtime, late: fn(&Tasks<String>)) -> Service<String> {
    let _entered = runtime.enter();
    let start = |s: &Tasks<String>| {
        let own = s.clone();
        Ok(s.go(move |ctx| {
            ctx.wait();
            Ok(late(&own))
        }))
    };
    Service::start(&Context::background(), start).unwrap()
}

/// Nothing drives the runtime, so the close has to abandon the clean-up.
///
/// Checks: SVC-17.
#[test]
fn a_close_abandons_an_async_clean_up_that_was_registered_after_it_began() {
    watched(|| {
        let runtime = runtime();
        let service =
            calling_late(&runtime, |s| s.on_close_async(Duration::ZERO, async |_| Ok(())));
        assert_eq!(service.close().unwrap_err().unfinished().count(), 1);
    });
}

/// Checks: SVC-25.
#[test]
fn a_drop_aborts_an_async_task_that_is_spawned_after_it_began() {
    watched(|| {
        let runtime = Builder::new_multi_thread().worker_threads(1).build().unwrap();
        drop(calling_late(&runtime, |s| s.go_async(|_| pending())));
        until(|| runtime.metrics().num_alive_tasks() == 0);
    });
}

/// Checks: SVC-25.
#[test]
fn a_drop_aborts_the_async_tasks_of_a_clean_up_once_that_has_ended() {
    watched(|| {
        let runtime = Builder::new_multi_thread().worker_threads(1).build().unwrap();
        let (log, _entered) = (Log::default(), runtime.enter());
        let service = Service::<String>::start(&Context::background(), |s| {
            let (own, log) = (s.clone(), log.clone());
            s.on_close_async(HOUR, async move |_| {
                own.go_async(|_| pending());
                let tracked = own.track(tokio::task::yield_now()).await;
                Ok(log.add(format_args!("{tracked:?}")))
            });
            let own = s.clone();
            Ok(s.on_close(HOUR, move |_| Ok(own.go_async(|_| pending()))))
        });
        drop(service.unwrap());
        assert_eq!(log.lines(), ["Ok(())"]);
    });
}

/// Checks: SVC-23.
#[test]
fn a_drop_ends_although_each_aborted_task_spawns_another() {
    fn respawn(tasks: Tasks<String>) {
        tasks.clone().go_async(async move |ctx| {
            ctx.cancelled().await;
            Ok(respawn(tasks))
        });
    }
    watched(|| {
        let runtime = Builder::new_multi_thread().worker_threads(1).build().unwrap();
        let _entered = runtime.enter();
        drop(Service::start(&Context::background(), |s| Ok(respawn(s.clone()))).unwrap());
    });
}

/// Checks: SVC-25.
#[test]
fn a_blocked_close_lets_go_of_the_runtimes_thread_when_async_work_arrives() {
    watched(|| {
        let runtime = runtime();
        let service = calling_late(&runtime, |s| s.go_async(async |_| Ok(())));
        runtime.block_on(async {
            let message = panic_message(|| service.close());
            assert!(message.contains("close_async"), "{message}");
            service.close_async().await.unwrap();
        });
    });
}

/// Checks: SVC-25.
#[test]
fn a_blocked_drop_lets_go_of_the_runtimes_thread_when_async_work_arrives() {
    watched(|| {
        runtime().block_on(async {
            let (log, (closed, has_closed)) = (Log::default(), oneshot::channel());
            let mut stack = Stack::new(&Context::background());
            let below = |s: &Tasks<String>| {
                let log = log.clone();
                Ok(s.on_close(HOUR, move |_| Ok(_ = closed.send(log.lines()))))
            };
            let above = |s: &Tasks<String>| {
                let (own, log) = (s.clone(), log.clone());
                let late = async move |_| Ok(log.add("above"));
                Ok(s.on_close(HOUR, move |_| Ok(own.on_close_async(HOUR, late))))
            };
            stack.start(below).unwrap();
            stack.start(above).unwrap();
            drop(stack);
            assert_eq!(has_closed.await.unwrap(), ["above"]);
        });
    });
}

/// Nothing drives the runtime of the two tasks, so the clean-up starts once both are abandoned.
///
/// Checks: SVC-23.
#[test]
fn each_aborted_future_gets_its_own_half_second() {
    watched(|| {
        let undriven = runtime();
        let paused = Builder::new_current_thread().enable_time().start_paused(true).build();
        paused.unwrap().block_on(async {
            let (began, (started, start)) = (tokio::time::Instant::now(), oneshot::channel());
            let service =
                Service::<String>::start(&Context::background().with_tokio_clock(), |s| {
                    Ok(s.on_close_async(HOUR, async move |_| Ok(_ = started.send(began.elapsed()))))
                });
            let service = service.unwrap();
            let tasks = service.tasks().clone();
            let spawn = || {
                let _entered = undriven.enter();
                tasks.go_async(|_| pending());
            };
            spawn();
            drop(service);
            tokio::time::sleep(Duration::from_millis(400)).await;
            spawn();
            assert_eq!(start.await, Ok(Duration::from_millis(900)));
        });
    });
}

/// Checks: ASYNC-22.
#[test]
fn a_task_that_drops_a_tracked_future_waits_for_the_group_inside_it() {
    watched(|| {
        runtime().block_on(async {
            let service = Service::<String>::start(&Context::background(), |_| Ok(())).unwrap();
            let (outer, alive) = (AsyncGroup::<String>::new(), Arc::new(()));
            let (held, (started, has_started)) = (alive.clone(), oneshot::channel());
            // Each level takes one more turn of the runtime to be dropped.
            let nested = (0..8).fold(
                holding(Box::pin(async move {
                    let _held = (held, started.send(()));
                    pending().await
                })),
                |inner, _| holding(inner),
            );
            let tracked = service.tasks().track(nested);
            outer.go(async { tracked.await? }).await;
            has_started.await.unwrap();
            let _ = outer.shutdown(Duration::ZERO).await;
            assert_eq!(Arc::strong_count(&alive), 1);
        });
    });
}

/// Checks: ASYNC-22.
#[test]
fn groups_that_own_each_other_through_a_tracked_future_are_freed() {
    watched(|| {
        let runtime = runtime();
        runtime.block_on(async {
            let service = Service::<String>::start(&Context::background(), |_| Ok(())).unwrap();
            let (outer, inner) = (AsyncGroup::<String>::new(), AsyncGroup::<String>::new());
            let spawners = (outer.spawner(), inner.spawner());
            let tracked = service.tasks().track(async move { drop(inner) });
            let owner = async move {
                let _outer = outer;
                pending().await
            };
            assert!(spawners.1.try_go(owner).is_ok());
            assert!(spawners.0.try_go(async { Ok(drop(tracked)) }).is_ok());
            while runtime.metrics().num_alive_tasks() > 0 {
                tokio::task::yield_now().await;
            }
        });
    });
}

type Task = std::pin::Pin<Box<dyn Future<Output = Result<(), String>> + Send>>;

/// A future that never ends, and holds a group that runs `task`.
fn holding(task: Task) -> Task {
    Box::pin(async {
        let group = AsyncGroup::new();
        group.go(task).await;
        pending().await
    })
}

/// If each spawn went through all the earlier ones, this would outlast the watchdog.
///
/// Checks: SVC-25.
#[test]
fn a_dropped_service_takes_many_futures() {
    paused(async |root| {
        let service = Service::<String>::start(&root, |_| Ok(())).unwrap();
        let tasks = service.tasks().clone();
        let first = tasks.track(pending::<()>());
        drop(service);
        let futures = Vec::from_iter((0..100_000).map(|_| tasks.track(pending::<()>())));
        for future in futures.into_iter().chain([first]) {
            assert_eq!(future.await, Err(ContextError::Canceled));
        }
    });
}
