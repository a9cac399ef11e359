//! One table of scenarios for the blocking calls and their async twins.
//!
//! Each test is a row. [`each`] runs it with blocking and with async calls, on blocking and on async
//! work, and in each of the places of `places.rs`. All forty cells must give the same result, unless
//! the row says how they differ.

#[cfg(feature = "scope")]
mod others;
pub(super) mod places;
mod twin;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use errgroup::supervise::{Restart, Supervisor};
use errgroup::{Canceller, Reason};

use self::twin::{Form, Job, each};
use super::*;

const BRIEF: Duration = Duration::from_millis(5);

fn stack() -> Stack {
    Stack::new(&Context::background())
}

/// A context that a job can wait for, and what opens it.
fn gate() -> (Context, Canceller) {
    Context::background().with_cancel()
}

/// A job that adds `line`.
fn says(log: &Log, line: &'static str) -> impl Job {
    let log = log.clone();
    async move |_| Ok(log.add(line))
}

/// A job that does `then` once its context is done.
fn stops(then: impl Job) -> impl Job {
    async |ctx: Context| {
        ctx.done().await;
        then.start(ctx).await
    }
}

/// A job that ignores its context, and does `then` once `gate` is open.
fn waits<J: Job>(gate: &Context, then: J) -> impl Job + use<J> {
    let gate = gate.clone();
    async move |ctx| {
        gate.done().await;
        then.start(ctx).await
    }
}

/// A job that does `then` after a while, so that a caller which does not wait returns first.
fn slowly(then: impl Job) -> impl Job {
    async |ctx| {
        Context::background().with_timeout(BRIEF).done().await;
        then.start(ctx).await
    }
}

async fn succeeds(_: Context) -> twin::Done {
    Ok(())
}

fn fails(error: &'static str) -> impl Job + Clone {
    move |_| std::future::ready(Err(error.to_owned()))
}

async fn reaches(log: &Log, lines: usize) {
    while log.lines().len() < lines {
        Context::background().with_timeout(Duration::from_millis(1)).done().await;
    }
}

/// Checks: SVC-3, SVC-4, SVC-5, SVC-6, SVC-22.
#[test]
fn the_first_failure_is_the_cause_and_every_close_reports_them_all() {
    each(async |t| {
        let service = started(|s| {
            t.on_close(s, "unlock", HOUR, fails("cannot unlock"));
            t.go(s, "idle", async |ctx: Context| Err(ctx.done().await.to_string()));
            t.go(s, "reader", stops(async |_| panic!("boom")));
            t.go(s, "writer", fails("disk full"));
        });
        service.context().done().await;
        assert_eq!(service.context().cause().unwrap().to_string(), "disk full");
        for _ in 0..2 {
            let error = t.close(&service).await.unwrap_err();
            assert_eq!(failures(&error), ["disk full", "panic: boom", "cannot unlock"]);
            assert!(error.to_string().starts_with("task 'writer'") && running(&error).is_empty());
        }
    });
}

/// Checks: SVC-7, SVC-22.
#[test]
fn work_is_accepted_during_a_close_and_refused_after_it() {
    each(async |t| {
        let (log, service) = (Log::default(), started(|_| {}));
        let s = service.tasks();
        let (task, cleanup) = (says(&log, "late task"), says(&log, "late clean-up"));
        let (inner, own) = (t.clone(), s.clone());
        let spawn = async move |_| {
            assert!(inner.go_if_live(&own).is_err());
            inner.on_close(&own, "", HOUR, cleanup);
            Ok(inner.go(&own, "", task))
        };
        t.go(s, "", stops(spawn));
        t.go_if_live(s).unwrap();
        t.close(&service).await.unwrap();
        assert_eq!(log.lines(), ["late task", "late clean-up"]);

        assert_eq!(t.go_if_live(s), Err(Reason::Done(ContextError::Canceled)));
        assert!(panic_message(|| t.go(s, "", succeeds)).contains("has closed"));
        assert!(panic_message(|| t.on_close(s, "", HOUR, succeeds)).contains("has closed"));
    });
}

/// Checks: SVC-11, SVC-12, SVC-14, SVC-22.
#[test]
fn services_close_in_reverse_and_the_parent_cancels_none() {
    each(async |t| {
        let (parent, canceller) = Context::background().with_value(7_u8).with_cancel();
        let (mut stack, log) = (Stack::new(&parent), Log::default());
        let (db, api) = (t.push(&mut stack).await, t.push(&mut stack).await);
        for (s, name) in [(&db, "db"), (&api, "api")] {
            t.go(s, name, stops(says(&log, name)));
            t.on_close(s, "", HOUR, says(&log, "unlocked"));
            t.on_close(s, "", HOUR, slowly(says(&log, "flushed")));
        }
        canceller.cancel();
        assert!(stack.context().is_done() && !db.context().is_done());
        assert_eq!((api.context().is_done(), api.context().value()), (false, Some(&7_u8)));
        t.close_stack(&stack).await.unwrap();
        assert_eq!(log.lines(), ["api", "flushed", "unlocked", "db", "flushed", "unlocked"]);
    });
}

/// Checks: SVC-25.
#[test]
fn a_blocking_close_panics_only_where_it_would_starve_the_work() {
    each(async |t| {
        let service = started(|s| t.go(s, "", stops(slowly(succeeds))));
        if t.may_block() {
            return service.close().unwrap();
        }
        assert!(panic_message(|| service.close()).contains("call `close_async`"));
        assert!(panic_message(|| service.close_until(&expired())).contains("call `close_async`"));
        assert!(!service.context().is_done());
        service.close_async().await.unwrap();
        service.close().unwrap();
    });
}

/// Checks: SVC-9, SVC-12, SVC-25.
#[test]
fn a_drop_keeps_the_order_and_waits_where_it_can() {
    each(async |t| {
        let (mut stack, log) = (stack(), Log::default());
        let (db, api) = (t.push(&mut stack).await, t.push(&mut stack).await);
        t.on_close(&db, "", HOUR, says(&log, "db"));
        let (flushed, db) = (says(&log, "api"), db.context().clone());
        let flush = async move |ctx| flushed.start(ctx).await.map(|()| assert!(!db.is_done()));
        t.on_close(&api, "", HOUR, slowly(flush));
        drop(stack);
        if t.place.is_async() && (t.calls, t.work) != (Form::Blocking, Form::Blocking) {
            reaches(&log, 2).await;
        }
        assert_eq!(log.lines(), ["api", "db"]);
    });
}

/// Checks: SVC-21, SVC-25.
#[test]
fn into_errors_waits_or_reports_what_is_unfinished() {
    each(async |t| {
        let (gate, open) = gate();
        let service = started(|s| {
            t.go(s, "idle", stops(succeeds));
            t.on_close(s, "flush", HOUR, waits(&gate, slowly(fails("disk full"))));
        });
        if t.may_block() {
            open.cancel();
            return assert_eq!(service.into_errors().unwrap(), ["disk full"]);
        }
        let report = service.into_errors().unwrap_err();
        assert_eq!(report.unfinished().last().unwrap().name(), Some("flush"));
        open.cancel();
    });
}

/// Checks: SVC-2, SVC-12, SVC-14, SVC-25.
#[test]
fn a_failed_start_has_ended_before_the_service_below_closes() {
    each(async |t| {
        let (mut stack, log) = (stack(), Log::default());
        let db = t.push(&mut stack).await;
        t.go(&db, "", stops(says(&log, "db")));
        let start = async |s| {
            t.go(&s, "", stops(says(&log, "ended")));
            t.on_close(&s, "", HOUR, slowly(says(&log, "cleaned")));
            Err::<(), _>("no port".into())
        };
        assert_eq!(t.start(&mut stack, start).await, Err("no port".into()));
        if t.calls == Form::Async || t.may_block() {
            assert_eq!(log.lines(), ["ended", "cleaned"]);
        }
        assert!(!stack.context().is_done());
        t.close_stack(&stack).await.unwrap();
        assert_eq!(log.lines(), ["ended", "cleaned", "db"]);
    });
}

/// Checks: SVC-2, SVC-11.
#[test]
fn a_start_returns_its_first_error_or_resumes_its_panic() {
    each(async |t| {
        let (mut stack, log) = (stack(), Log::default());
        let start = async |s: Tasks<String>| {
            t.go(&s, "", stops(fails("later")));
            Err::<(), _>("first".into())
        };
        assert_eq!(t.start(&mut stack, start).await, Err("first".into()));
        let start = async |s: Tasks<String>| -> twin::Done {
            t.on_close(&s, "", HOUR, says(&log, "cleaned"));
            panic!("no config")
        };
        let started = twin::catch(t.start(&mut stack, start)).await;
        assert_eq!(started.unwrap_err().downcast_ref(), Some(&"no config"));
        // The stack reports an error that came after its start had returned.
        let closed = t.close_stack(&stack).await;
        assert!(closed.is_ok() || (!t.may_block() && failures(&closed.unwrap_err()) == ["later"]));
        assert_eq!(log.lines(), ["cleaned"]);
    });
}

/// Checks: SVC-2, SVC-13.
#[test]
fn a_stack_reports_what_a_failed_start_has_left_running() {
    each(async |t| {
        let (mut stack, (gate, open)) = (stack(), gate());
        let start = async |s: Tasks<String>| {
            s.set_stop_timeout(Duration::ZERO);
            let gate = gate.clone();
            s.named("deaf").go(move |_| Err(format!("late: {}", gate.wait())));
            Err::<(), _>("no port".into())
        };
        assert_eq!(t.start(&mut stack, start).await, Err("no port".into()));
        assert_eq!(running(&t.close_stack(&stack).await.unwrap_err()), ["deaf"]);
        open.cancel();
        until(|| stack.close().unwrap_err().unfinished().count() == 0);
        assert_eq!(failures(&stack.close().unwrap_err()), ["late: context canceled"]);
    });
}

/// Checks: SVC-14, SVC-18.
#[test]
fn a_failure_below_ends_a_start_and_is_the_only_error_of_the_close() {
    each(async |t| {
        let (mut stack, log) = (stack(), Log::default());
        let db = t.push(&mut stack).await;
        let start = async |s: Tasks<String>| {
            t.on_close(&s, "", HOUR, says(&log, "cleaned"));
            db.go(|_| Err("link down".into()));
            s.context().done().await;
            Err::<(), _>(format!("gave up: {}", s.context().cause().unwrap()))
        };
        assert_eq!(t.start(&mut stack, start).await, Err("gave up: link down".into()));
        assert_eq!(stack.context().cause().unwrap().to_string(), "link down");
        assert_eq!(failures(&t.close_stack(&stack).await.unwrap_err()), ["link down"]);
        assert_eq!(log.lines(), ["cleaned"]);
    });
}

/// Checks: SVC-8, SVC-12, SVC-23.
#[test]
fn a_bounded_close_names_what_is_left_and_cancels_the_services_below() {
    each(async |t| {
        let (mut stack, log, (gate, open)) = (stack(), Log::default(), gate());
        let (db, api) = (t.push(&mut stack).await, t.push(&mut stack).await);
        t.go(&api, "deaf", waits(&gate, succeeds));
        t.on_close(&api, "flush", HOUR, waits(&gate, says(&log, "flushed")));
        let error = t.close_until(&stack, &expired()).await.unwrap_err();
        assert!(error.unfinished().map(|task| task.name().unwrap()).eq(["deaf", "flush"]));
        assert!(db.context().is_done());
        open.cancel();
        // A future has been aborted, and a thread is waited for again.
        assert_eq!(t.close_stack(&stack).await.is_ok(), t.work == Form::Blocking);
        assert_eq!(log.lines(), ["flushed"]);
    });
}

/// Checks: SVC-16, SVC-17.
#[test]
fn stuck_work_uses_up_only_its_own_services_time() {
    each(async |t| {
        let (mut stack, log, (gate, open)) = (stack(), Log::default(), gate());
        let (db, api) = (t.push(&mut stack).await, t.push(&mut stack).await);
        t.on_close(&db, "", HOUR, says(&log, "flushed"));
        api.set_stop_timeout(BRIEF);
        t.go(&api, "request", waits(&gate, succeeds));
        t.on_close(&api, "", HOUR, says(&log, "deregistered"));
        t.on_close(&api, "drain", BRIEF, waits(&gate, succeeds));
        for _ in 0..2 {
            let mut names = Vec::new();
            let error = t.close_stack(&stack).await.unwrap_err();
            names.extend(running(&error));
            names.sort();
            assert_eq!((names, failures(&error).len()), (vec!["drain", "request"], 0));
            assert_eq!(log.lines(), ["deregistered", "flushed"]);
            open.cancel();
        }
    });
}

/// Checks: SVC-10.
#[test]
fn a_task_that_closes_its_own_service_does_not_wait() {
    each(async |t| {
        let (log, service) = (Log::default(), Arc::new(started(|_| {})));
        t.on_close(service.tasks(), "", HOUR, says(&log, "cleaned"));
        let (inner, own, seen) = (t.clone(), service.clone(), log.clone());
        let admin = async move |_| Ok(seen.add(running(&inner.close(&own).await.unwrap_err())[0]));
        t.go(service.tasks(), "admin", admin);
        reaches(&log, 2).await;
        t.close(&service).await.unwrap();
        assert_eq!(log.lines(), ["admin", "cleaned"]);
    });
}

/// Checks: SUP-3, SUP-5, SUP-9, SUP-13.
#[test]
fn a_worker_is_restarted_until_its_failure_stops_the_others() {
    each(async |t| {
        let runs = Arc::new(AtomicUsize::new(0));
        let supervisor = || {
            let runs = runs.clone();
            let dial = move |_| std::future::ready(Err(runs.fetch_add(1, Relaxed).to_string()));
            let idle = |ctx: Context| async move { Err(ctx.done().await.to_string()) };
            let supervisor = Supervisor::new().backoff(Duration::ZERO, HOUR).budget(2, HOUR);
            t.worker(t.worker(supervisor, Restart::OnFailure, dial), Restart::Always, idle)
        };
        let root = Context::background();
        let result = t.either(|| supervisor().run(&root), supervisor().run_async(&root)).await;
        assert_eq!(result, Err("2".into()));
    });
}
