//! Services on a runtime that is paused, undriven or gone.

use std::future::pending;

use errgroup::supervise::{Restart, Supervisor};
use tokio::runtime::Builder;
use tokio::task::LocalSet;
use tokio::time::sleep;

use super::asynchronous::{SECOND, one_thread, paused};
use super::twins::places::at_thread_exit;
use super::*;

/// Checks: SVC-16.
#[test]
fn a_task_that_is_spawned_as_the_stop_timeout_passes_is_named() {
    paused(async |root| {
        let service = Service::<String>::start(&root, |s| {
            s.set_stop_timeout(SECOND);
            s.on_close_async(HOUR, async |_| Ok(()));
            let late = s.named("late");
            Ok(s.go_async(async move |_| {
                sleep(SECOND).await;
                Ok(late.go_async(async |_| Ok(())))
            }))
        });
        assert_eq!(running(&service.unwrap().close_async().await.unwrap_err()), ["late"]);
    });
}

/// Checks: SVC-30.
#[test]
fn a_paused_clock_stands_still_while_a_close_waits_for_blocking_work() {
    paused(async |root| {
        let (log, began) = (Log::default(), tokio::time::Instant::now());
        let slow = |line| {
            let step = log.step(line);
            move |ctx: &Context| {
                thread::sleep(Duration::from_millis(20));
                step(ctx)
            }
        };
        let work = |s: &Tasks<String>| {
            s.set_stop_timeout(HOUR);
            s.on_close_async(HOUR, async |_| Ok(sleep(SECOND).await));
            s.on_close(HOUR, slow("second"));
            s.on_close(HOUR, slow("first"));
            s.go(at_shutdown(slow("task")));
        };
        let mut stack = Stack::new(&root);
        stack.start(|s| Ok(work(s))).unwrap();
        let failing = async |s| Err::<(), _>(format!("{:?}", work(&s)));
        stack.start_async(failing).await.unwrap_err();
        stack.close_until_async(&root.with_timeout(HOUR)).await.unwrap();
        assert_eq!(log.lines(), ["task", "first", "second"].repeat(2));
        assert_eq!(began.elapsed().as_secs(), 2);
    });
}

/// Checks: SVC-30.
#[test]
fn a_stuck_task_does_not_hold_a_paused_clock_for_ever() {
    paused(async |root| {
        let latch = Latch::default();
        let service = started(|s| s.named("deaf").go(held(&latch, |_| Ok(()))));
        let error = service.close_until_async(&root.with_timeout(HOUR)).await.unwrap_err();
        assert_eq!(running(&error), ["deaf"]);
        latch.open();
    });
}

/// Checks: ASCOPE-4.
#[cfg(feature = "scope")]
#[test]
fn a_paused_clock_stands_still_for_the_blocking_task_of_a_scope_too() {
    paused(async |root| {
        let slow = |_: &Context| Ok(thread::sleep(Duration::from_millis(20)));
        let body =
            async |s: errgroup::AsyncScope<ContextError>| Ok(_ = s.spawn_blocking(slow).await);
        let ctx = root.with_timeout(HOUR);
        assert_eq!((errgroup::scope_async(&ctx, body).await, ctx.is_done()), (Ok(()), false));
    });
}

/// A service with a timer to set and a future to spawn as it closes, all on the current runtime.
fn demanding(log: &Log) -> Service<String> {
    let (first, last) = (log.step("async"), log.step("blocking"));
    let start = |s: &Tasks<String>| {
        s.set_stop_timeout(HOUR);
        s.on_close(HOUR, last);
        Ok(s.on_close_async(HOUR, async |ctx| first(&ctx)))
    };
    Service::start(&Context::background().with_tokio_clock(), start).unwrap()
}

/// Checks: SVC-26.
#[test]
fn a_service_on_tokios_clock_closes_as_its_thread_exits() {
    watched(|| {
        let (runtime, log) =
            (Builder::new_multi_thread().enable_time().build().unwrap(), Log::default());
        let service = runtime.block_on(async { demanding(&log) });
        at_thread_exit(move || service.close().unwrap());
        assert_eq!(log.lines(), ["async", "blocking"]);
    });
}

/// `tokio::spawn` drops that future while it has borrowed the thread's handle.
///
/// Checks: SVC-26.
#[test]
fn a_runtime_that_has_shut_down_may_drop_a_future_that_owns_a_service() {
    let output = isolated(|| {
        let other = Builder::new_multi_thread().enable_time().build().unwrap();
        for is_own in [true, false] {
            let (runtime, log) = (one_thread(), Log::default());
            let service =
                if is_own { &runtime } else { &other }.block_on(async { demanding(&log) });
            let handle = runtime.handle().clone();
            drop(runtime);
            let _entered = handle.enter();
            drop(tokio::spawn(async move { drop(service) }));
            until(|| log.lines().last().is_some_and(|line| line == "blocking"));
            assert_eq!(log.lines().len(), if is_own { 1 } else { 2 });
        }
    });
    if let Some(output) = output {
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    }
}

/// Each call gets the runtime's help only once it has said what it lacks, which the parent process
/// sees on stderr. A call that says nothing therefore hangs.
///
/// Checks: SVC-31.
#[test]
fn a_blocking_call_says_so_if_nothing_polls_the_futures_that_it_needs() {
    use std::io::{BufRead, BufReader};
    use std::process::{Command, Stdio};

    const CHILD: &str = "ERRGROUP_STALLED";
    let idle = async |ctx: Context| Err(ctx.done().await.to_string());
    if std::env::var_os(CHILD).is_some() {
        let runtime = one_thread();
        let (service, supervisor) = runtime.block_on(async {
            let supervisor = Supervisor::new().worker_async("worker", Restart::Never, idle);
            (started(|s| s.named("undriven").go_async(idle)), supervisor)
        });
        thread::spawn(move || service.close());
        thread::spawn(move || supervisor.run(&expired()));
        thread::spawn(move || {
            LocalSet::new().block_on(&Builder::new_multi_thread().build().unwrap(), async {
                let service = started(|_| {});
                tokio::task::spawn_local(service.tasks().named("local").track(async {}));
                service.close()
            })
        });
        return drop(std::io::stdin().read_line(&mut String::new()));
    }
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args([thread::current().name().unwrap(), "--exact", "--nocapture"]).env(CHILD, "1");
    let child = child.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut child = child.spawn().unwrap();
    let stderr = BufReader::new(child.stderr.take().unwrap());
    let said = watched(|| stderr.lines().take(3).map(Result::unwrap).collect::<String>());
    assert!(child.wait().unwrap().success());
    for name in ["undriven", "worker", "local"] {
        assert!(
            said.contains(&format!("errgroup: a blocking call may need task '{name}'")),
            "{said}"
        );
    }
    assert_eq!(said.matches("await `close_async` or `run_async`").count(), 3, "{said}");
}

/// Checks: SVC-31.
#[test]
fn a_drop_stops_waiting_for_a_runtime_that_nobody_drives_and_keeps_the_order() {
    watched(|| {
        let (runtime, log) = (one_thread(), Log::default());
        let mut stack = Stack::new(&Context::background());
        let db = stack.start(|s: &Tasks<String>| Ok(s.context().clone())).unwrap();
        let flush = log.step("flushed");
        let api = |s: &Tasks<String>| Ok(s.on_close_async(HOUR, async |ctx| flush(&ctx)));
        runtime.block_on(async { stack.start(api) }).unwrap();
        drop(stack);
        assert!(!db.is_done());
        runtime.block_on(db.done());
        assert_eq!(log.lines(), ["flushed"]);
    });
}

/// Checks: SVC-31.
#[test]
fn a_drop_waits_for_a_slow_future_on_a_runtime_that_is_driven() {
    watched(|| {
        one_thread().block_on(async {
            let slow = async |_| Err(format!("{:?}", sleep(SECOND * 5 / 2).await));
            let service = started(|s| s.on_close_async(HOUR, slow));
            let errors = tokio::task::spawn_blocking(|| service.into_errors()).await.unwrap();
            assert_eq!(errors.unwrap(), ["()"]);
        });
    });
}

/// Checks: SVC-21, SVC-26.
#[test]
fn into_errors_reports_a_task_that_its_runtime_has_lost() {
    watched(|| {
        let service = one_thread().block_on(async { started(|s| s.go_async(|_| pending())) });
        assert!(service.into_errors().unwrap_err().to_string().contains("dropped by its runtime"));
    });
}

/// Checks: ASYNC-30.
#[test]
fn the_largest_deadline_on_tokios_clock_never_passes() {
    paused(async |root| {
        let (mut end, mut step) = (Instant::now(), Duration::MAX);
        while !step.is_zero() {
            end = end.checked_add(step).unwrap_or_else(|| {
                step /= 2;
                end
            });
        }
        let ctx = root.with_deadline(end);
        assert_eq!((ctx.sleep_async(HOUR).await, ctx.deadline()), (Ok(()), Some(end)));
    });
}

/// Checks: SVC-25, SVC-31.
#[test]
fn blocking_work_that_needs_a_future_below_does_not_hang_async_code() {
    watched(|| {
        for runtime in
            [one_thread(), Builder::new_multi_thread().worker_threads(1).build().unwrap()]
        {
            let test = async {
                let mut stack = Stack::new(&Context::background());
                let ((asked, ask), (answer, answered)) =
                    (Context::background().with_cancel(), mpsc::channel());
                let serve = async move |_| Ok(answer.send(asked.done().await).unwrap());
                let db =
                    stack.start(|s: &Tasks<String>| Ok((s.go_async(serve), s.context().clone())));
                let flush = move |_: &Context| Ok(_ = (ask.cancel(), answered.recv().unwrap()));
                stack.start(|s: &Tasks<String>| Ok(s.on_close(HOUR, flush))).unwrap();
                assert!(panic_message(|| stack.close()).contains("call `close_async`"));
                drop(stack);
                db.unwrap().1.done().await;
            };
            runtime.block_on(runtime.spawn(test)).unwrap();
        }
    });
}

/// Checks: SVC-9.
#[test]
fn a_close_that_is_dropped_has_reported_no_panic() {
    paused(async |root| {
        let mut stack = Stack::new(&root);
        stack.start(|s: &Tasks<String>| Ok(s.go_async(|_| pending()))).unwrap();
        stack.start(|s: &Tasks<String>| Ok(s.go_async(async |_| panic!("boom")))).unwrap();
        tokio::time::timeout(SECOND, stack.close_async()).await.unwrap_err();
        assert_eq!(panic_message(|| drop(stack)), "boom");
    });
}

/// Checks: SVC-5, SVC-17.
#[test]
fn the_timeout_of_an_async_clean_up_abandons_no_blocking_task() {
    paused(async |root| {
        let (latch, (spawned, has_spawned)) =
            (Latch::default(), Context::background().with_cancel());
        let flush = held(&latch, |_| Err("disk full".to_owned()));
        let service = Service::start(&root, |s| {
            let own = s.clone();
            Ok(s.on_close_async(SECOND, async move |_| {
                Ok(_ = (own.go(flush), has_spawned.cancel()))
            }))
        });
        let closed = tokio::spawn(async { service.unwrap().close_async().await });
        spawned.done().await;
        tokio::time::advance(HOUR).await;
        tokio::task::yield_now().await;
        latch.open();
        let error = closed.await.unwrap().unwrap_err();
        assert_eq!((failures(&error), running(&error)), (vec!["disk full".into()], vec![]));
    });
}
