//! Async tasks, clean-ups and workers. Most tests run on a paused clock.

use std::future::{self, pending};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use errgroup::supervise::{Restart, Supervisor};
use tokio::runtime::{Builder, Runtime};
use tokio::time::{Instant, sleep};

use super::*;

pub(super) const SECOND: Duration = Duration::from_secs(1);

pub(super) fn one_thread() -> Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

/// Runs `test` on one thread, with a root context that follows tokio's paused clock.
pub(super) fn paused<F: Future>(test: impl FnOnce(Context) -> F + Send + 'static) {
    watched(|| {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(async { test(Context::background().with_tokio_clock()).await });
    });
}

fn service_under(root: &Context) -> Service<String> {
    Service::start(root, |_| Ok(())).unwrap()
}

/// Adds its line to the log when dropped.
struct Dropped(Log, &'static str);

impl Drop for Dropped {
    fn drop(&mut self) {
        self.0.add(self.1);
    }
}

/// A future that never ends, and logs its drop.
fn stuck(log: &Log, line: &'static str) -> impl Future<Output = Result<(), String>> + use<> {
    let dropped = Dropped(log.clone(), line);
    async move {
        let _dropped = dropped;
        pending().await
    }
}

/// Checks: SVC-22, SVC-25.
#[test]
fn blocking_and_async_work_close_in_one_order() {
    watched(|| {
        let log = Log::default();
        let step = |line| {
            let log = log.clone();
            async move |_| {
                tokio::task::yield_now().await;
                log.add(line);
                Ok(())
            }
        };
        one_thread().block_on(async {
            let mut stack = Stack::new(&Context::background());
            let db = async |s: Tasks<String>| {
                s.on_close_async(HOUR, step("third"));
                s.on_close(HOUR, log.step("second"));
                s.on_close_async(HOUR, step("first"));
                Ok(5432)
            };
            assert_eq!(stack.start_async(db).await, Ok(5432));
            let api = |s: &Tasks<String>| {
                // A blocking task has no current runtime.
                let (own, late) = (s.clone(), step("task"));
                s.go(at_shutdown(move |_| {
                    own.go_async(late);
                    Ok(())
                }));
                s.go_async(async |ctx| Err(ctx.done().await.to_string()));
                Ok(())
            };
            stack.start(api).unwrap();
            stack.close_async().await.unwrap();
        });
        assert_eq!(log.lines(), ["task", "first", "second", "third"]);
    });
}

/// Checks: SVC-22.
#[test]
fn async_work_needs_a_runtime_and_may_panic_before_it_has_a_future() {
    watched(|| {
        let message = panic_message(|| started(|s| s.go_async(async |_| Ok(()))));
        assert!(message.contains("needs a tokio runtime"));
    });
    paused(async |root| {
        let service = service_under(&root);
        service.tasks().go_async(|_| -> future::Pending<_> { panic!("in the closure") });
        assert_eq!(failures(&service.close_async().await.unwrap_err()), ["panic: in the closure"]);
    });
}

/// Checks: SVC-12, SVC-25.
#[test]
fn a_start_that_is_given_up_has_ended_before_the_service_below_closes() {
    paused(async |root| {
        let (mut stack, log) = (Stack::new(&root), Log::default());
        stack.start(|s: &Tasks<String>| Ok(s.on_close(HOUR, log.step("db")))).unwrap();
        let (task, cleanup) = (stuck(&log, "aborted"), log.step("cleaned"));
        let start = async |s: Tasks<String>| {
            s.go_async(|_| task);
            s.on_close_async(HOUR, async |ctx| {
                sleep(SECOND).await;
                cleanup(&ctx)
            });
            pending::<Result<(), _>>().await
        };
        tokio::time::timeout(SECOND, stack.start_async(start)).await.unwrap_err();
        stack.close_async().await.unwrap();
        assert_eq!(log.lines(), ["aborted", "cleaned", "db"]);
    });
}

/// Checks: SVC-23, SVC-19, SVC-27.
#[test]
fn a_bounded_close_aborts_and_returns_once_the_futures_are_dropped() {
    paused(async |root| {
        let (service, log, start) = (service_under(&root), Log::default(), Instant::now());
        let (s, worker_log) = (service.tasks(), log.clone());
        let worker = move |_| stuck(&worker_log, "worker");
        let supervisor = Supervisor::new().worker_async("indexer", Restart::Always, worker);
        s.named("tree").go_async(|ctx| supervisor.run_async(&ctx));
        let inner = stuck(&log, "inner");
        s.named("outer").go_async(async |_| {
            let group = errgroup::AsyncGroup::new();
            group.go(inner).await;
            group.wait().await
        });
        s.named("slow").go_async(async |ctx| {
            ctx.done().await;
            sleep(SECOND).await;
            Ok(())
        });
        let error = service.close_until_async(&root.with_timeout(5 * SECOND)).await.unwrap_err();
        assert_eq!(running(&error), ["tree", "indexer", "outer"]);
        assert!(error.to_string().ends_with("did not stop in time, and was aborted"), "{error}");
        assert_eq!((log.lines().len(), start.elapsed().as_secs()), (2, 5));
        assert_eq!(running(&service.close_async().await.unwrap_err()), running(&error));
    });
}

/// Checks: SVC-23.
#[test]
fn a_future_that_stops_at_once_is_not_reported_even_with_no_time() {
    paused(async |root| {
        let service = service_under(&root);
        service.tasks().go_async(async |ctx| Err(ctx.done().await.to_string()));
        service.close_until_async(&expired()).await.unwrap();
    });
}

/// Checks: SVC-23.
#[test]
fn a_future_that_blocks_its_thread_does_not_hold_up_a_bounded_close() {
    watched(|| {
        let (latch, runtime) = (Latch::default(), Builder::new_multi_thread().build().unwrap());
        let blocked = held(&latch, |_| Ok(()));
        runtime.block_on(async {
            let service = started(|s| s.named("blocked").go_async(async |ctx| blocked(&ctx)));
            let error = service.close_until_async(&expired()).await.unwrap_err();
            assert!(error.to_string().ends_with("is still running"));
        });
        latch.open();
    });
}

/// Checks: SVC-23.
#[test]
fn a_stack_waits_for_aborted_futures_once_and_not_once_for_each_service() {
    paused(async |root| {
        let (mut stack, start) = (Stack::new(&root), Instant::now());
        // Nobody polls these, so they cannot be dropped, as if their threads were blocked.
        let mut request = || stack.start(|s: &Tasks<String>| Ok(s.track(pending::<()>())));
        let requests = [request(), request(), request(), request()];
        let error = stack.close_until_async(&root.with_timeout(SECOND)).await.unwrap_err();
        assert_eq!((running(&error).len(), start.elapsed().as_millis() / 100), (4, 15));
        drop(requests);
    });
}

/// Checks: SVC-8, SVC-23.
#[test]
fn a_bound_holds_even_if_the_services_clock_has_stopped() {
    watched(|| {
        let runtime = one_thread(); // It is never run, so its timers never fire.
        let entered = runtime.enter();
        let service = service_under(&Context::background().with_tokio_clock());
        service.tasks().named("stalled").go_async(|_| pending());
        drop(entered);
        assert_eq!(running(&service.close_until(&expired()).unwrap_err()), ["stalled"]);
    });
}

/// Checks: SVC-17.
#[test]
fn a_close_goes_past_an_async_clean_up_that_its_runtime_never_polls() {
    watched(|| {
        let (runtime, log) = (one_thread(), Log::default());
        let entered = runtime.enter();
        let service = started(|s| {
            s.on_close(HOUR, log.step("unlocked"));
            s.named("flush").on_close_async(Duration::ZERO, async |_| Ok(()));
        });
        drop(entered);
        assert_eq!(running(&service.close().unwrap_err()), ["flush"]);
        assert_eq!(log.lines(), ["unlocked"]);
    });
}

/// Checks: SVC-16, SVC-17, SVC-24, SVC-27.
#[test]
fn stop_timeouts_cut_off_requests_and_clean_ups_in_order() {
    paused(async |root| {
        let (mut stack, log, start) = (Stack::new(&root), Log::default(), Instant::now());
        let db = |s: &Tasks<String>| {
            let (flush, flushed) = (stuck(&log, "flush dropped"), log.step("closed"));
            s.on_close_async(HOUR, async |ctx| flushed(&ctx));
            s.named("flush").on_close_async(2 * SECOND, |_| flush);
            Ok(())
        };
        stack.start(db).unwrap();
        let api = stack.start(|s: &Tasks<String>| Ok(s.clone())).unwrap();
        api.set_stop_timeout(10 * SECOND);
        let brief = tokio::spawn(api.named("GET /").track(sleep(SECOND)));
        let endless = tokio::spawn(api.named("GET /stuck").track(stuck(&log, "request dropped")));

        let error = stack.close_async().await.unwrap_err();
        assert_eq!((running(&error), start.elapsed().as_secs()), (vec!["GET /stuck", "flush"], 12));
        assert_eq!(log.lines(), ["request dropped", "flush dropped", "closed"]);
        assert_eq!(brief.await.unwrap(), Ok(()));
        assert_eq!(endless.await.unwrap(), Err(ContextError::Canceled));
        assert_eq!(api.track(async {}).await, Err(ContextError::Canceled));
    });
}

/// Checks: SVC-24, SVC-10.
#[test]
fn a_tracked_future_belongs_to_its_caller() {
    paused(async |root| {
        let service = service_under(&root);
        let s = service.tasks();
        assert_eq!(s.track(async { Err::<(), _>(404) }).await, Ok(Err(404)));
        assert!(tokio::spawn(s.track(async { panic!("boom") })).await.unwrap_err().is_panic());
        drop(s.track(pending::<()>()));
        assert!(!service.context().is_done());
        let closed = s.named("admin").track(service.close_async()).await.unwrap();
        assert_eq!(running(&closed.unwrap_err()), ["admin"]);
        service.close_async().await.unwrap();
    });
}

/// Checks: SVC-26.
#[test]
fn a_runtimes_shutdown_is_silent_and_a_later_close_reports_the_loss() {
    let output = isolated(|| {
        let runtime = one_thread();
        let service = runtime.block_on(async {
            started(|s| {
                s.named("server").go_async(|_| pending());
                s.named("flush").on_close_async(HOUR, async |_| Ok(()));
            })
        });
        drop(runtime);
        assert!(service.context().is_done());
        let lost = failures(&service.close().unwrap_err());
        assert!(lost[0].starts_with("task 'server'") && lost[1].starts_with("task 'flush'"));
        assert!(lost.iter().all(|line| line.ends_with("by its runtime before it finished")));

        let runtime = one_thread();
        let many = |s: &Tasks<_>| (0..10_000).for_each(|_| s.on_close_async(HOUR, |_| pending()));
        let service = runtime.block_on(async { started(many) });
        drop(runtime);
        assert_eq!(service.close().unwrap_err().failures().count(), 10_000);

        for _ in 0..100 {
            let runtime = Builder::new_multi_thread().worker_threads(4).build().unwrap();
            let busy = Latch::default();
            let looping = busy.clone();
            runtime.spawn(async move {
                loop {
                    let once =
                        Supervisor::new().worker_async("w", Restart::Never, async |_| Ok(()));
                    let service = started(|s| s.go_async(|ctx| once.run_async(&ctx)));
                    service.close_async().await.unwrap();
                    looping.open();
                }
            });
            busy.wait();
        }
    });
    if let Some(output) = output {
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    }
}

/// Checks: SVC-27.
#[test]
fn a_loop_over_a_ready_future_lets_other_tasks_run() {
    async fn spin<F: Future>(mut step: impl FnMut() -> F) {
        let ran = Arc::new(AtomicBool::new(false));
        let flag = ran.clone();
        tokio::spawn(async move { flag.store(true, Relaxed) });
        while !ran.load(Relaxed) {
            step().await;
        }
    }
    paused(async |root| {
        let (service, stack) = (service_under(&root), Stack::new(&root));
        spin(|| service.tasks().track(async {})).await;
        spin(|| service.close_async()).await;
        spin(|| stack.close_async()).await;
        spin(|| Service::<String>::start_async(&root, async |_| Ok(()))).await;
        spin(|| Supervisor::<String>::new().run_async(&root)).await;
    });
}

/// Checks: SVC-27.
#[test]
fn large_futures_fit_on_an_ordinary_stack() {
    async fn large(_: Context) -> Result<(), String> {
        let buffer = [0_u8; 256 << 10];
        tokio::task::yield_now().await;
        std::hint::black_box(&buffer);
        Ok(())
    }
    paused(async |root| {
        let service = Service::start_async(&root, |s| large(s.context().clone())).await.unwrap();
        let (s, supervisor) = (service.tasks(), Supervisor::new());
        s.go_async(large);
        s.on_close_async(HOUR, large);
        s.go_async(|ctx| supervisor.worker_async("w", Restart::Never, large).run_async(&ctx));
        s.track(large(root.clone())).await.unwrap().unwrap();
        service.close_async().await.unwrap();
    });
}

/// Checks: SUP-13, SUP-6, SUP-12.
#[test]
fn an_async_worker_backs_off_on_tokios_clock() {
    paused(async |root| {
        let (log, start) = (Log::default(), Instant::now());
        let times = log.clone();
        let worker = move |_| {
            times.add(start.elapsed().as_secs());
            let run = times.lines().len();
            async move { if run == 2 { panic!("boom") } else { Err(run) } }
        };
        let supervisor = Supervisor::new().backoff(10 * SECOND, HOUR).jitter(0.0);
        let supervisor = supervisor.budget(2, 25 * SECOND).return_last_error();
        let supervisor = supervisor.worker_async("dial", Restart::OnFailure, worker);
        assert_eq!(supervisor.run_async(&root.with_timeout(100 * SECOND)).await, Err(4));
        assert_eq!((log.lines().join(" "), start.elapsed().as_secs()), ("0 10 30 70".into(), 100));
    });
}

/// Checks: SUP-13, SUP-3.
#[test]
fn blocking_and_async_workers_fail_each_other_under_either_run() {
    watched(|| {
        let runtime = Builder::new_multi_thread().worker_threads(1).build().unwrap();
        let mixed = |culprit: &'static str| {
            let _entered = runtime.enter();
            let blocking = move |ctx: &Context| match culprit {
                "blocking" => Err(culprit.to_owned()),
                _ => Err(ctx.wait().to_string()),
            };
            let future = move |ctx: Context| async move {
                match culprit {
                    "async" => Err(culprit.to_owned()),
                    _ => Err(ctx.done().await.to_string()),
                }
            };
            let supervisor = Supervisor::new().worker("b", Restart::Never, blocking);
            supervisor.worker_async("a", Restart::Never, future)
        };
        let root = Context::background();
        for culprit in ["blocking", "async"] {
            assert_eq!(mixed(culprit).run(&root), Err(culprit.into()));
            assert_eq!(runtime.block_on(mixed(culprit).run_async(&root)), Err(culprit.into()));
        }
        let endless = mixed("neither");
        let blocked =
            one_thread().block_on(async { panic_message(|| mixed("neither").run(&root)) });
        assert!(blocked.contains("run_async"));
        drop(runtime);
        assert!(panic_message(|| endless.run(&root)).contains("dropped by its runtime"));
    });
}
