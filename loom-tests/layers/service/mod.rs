//! Models of services and their stack.

mod closing;
mod overruns;

use std::sync::Arc;
use std::time::Duration;

use errgroup::service::{CloseError, Service, Stack, Tasks};
use errgroup::supervise::{Restart, Supervisor};
use errgroup::{Context, model};
use loom::thread;

use crate::support::aids::{SECOND, Tally, assert_saw, saw};
use crate::support::{Plain, bounded, catch_boom, exhaustive, explode};

type Error = &'static str;

fn started(start: impl FnOnce(&Tasks<Error>)) -> Service<Error> {
    let start = |s: &Tasks<Error>| {
        start(s);
        Ok(())
    };
    Service::start(&Context::background(), start).unwrap()
}

/// A task or a clean-up that must be the one to take `data` from `from` to the next number.
fn step(data: &Plain, from: usize) -> impl FnOnce(&Context) -> Result<(), Error> + use<> {
    let data = data.clone();
    move |_| {
        assert_eq!(data.get(), from);
        data.add(1);
        Ok(())
    }
}

fn failures(closed: Result<(), CloseError>) -> Vec<Error> {
    let error = closed.unwrap_err();
    assert_eq!(error.unfinished().count(), 0);
    error.failures().map(|cause| cause.inspect(Error::clone).unwrap()).collect()
}

/// Checks: SVC-5.
#[test]
fn a_close_cancels_and_joins_a_waiting_task() {
    exhaustive(|| {
        let data = Plain::default();
        let write = step(&data, 0);
        let service = started(|s| {
            s.go(|ctx| {
                ctx.wait();
                write(ctx).and(Err("lost"))
            });
        });
        assert_eq!((failures(service.close()), data.get()), (vec!["lost"], 1));
    });
}

/// Checks: SVC-5, SVC-6.
#[test]
fn close_against_close() {
    bounded(3, || {
        let data = Plain::default();
        let write = step(&data, 0);
        let service = Arc::new(started(|s| s.go(|ctx| write(ctx).and(Err("lost")))));
        let close = move || {
            let error = service.close().unwrap_err();
            assert_eq!(
                (data.get(), error.failures().count(), error.unfinished().count()),
                (1, 1, 0)
            );
        };
        let other = thread::spawn(close.clone());
        close();
        other.join().unwrap();
    });
}

/// Checks: SVC-6, SVC-11.
#[test]
fn close_against_close_runs_a_clean_up_once() {
    bounded(3, || {
        let data = Plain::default();
        let service = Arc::new(started(|s| s.on_close(Duration::MAX, step(&data, 0))));
        let close = move || {
            service.close().unwrap();
            assert_eq!(data.get(), 1);
        };
        let other = thread::spawn(close.clone());
        close();
        other.join().unwrap();
    });
}

/// Checks: SVC-9, SVC-11.
#[test]
fn a_drop_joins_the_task_and_then_the_clean_ups_in_reverse() {
    bounded(3, || {
        let data = Plain::default();
        drop(started(|s| {
            s.on_close(Duration::MAX, step(&data, 2));
            s.on_close(Duration::MAX, step(&data, 1));
            s.go(step(&data, 0));
        }));
        assert_eq!(data.get(), 3);
    });
}

/// Checks: SVC-9.
#[test]
fn a_drop_resumes_a_racing_panic() {
    exhaustive(|| assert_eq!(catch_boom(|| drop(started(|s| s.go(|_| explode(1))))), Err(1)));
}

/// Checks: SVC-2.
#[test]
fn a_failed_start_joins_its_task() {
    exhaustive(|| {
        let data = Plain::default();
        let write = step(&data, 0);
        let started = Service::start(&Context::background(), |s| {
            s.go(|ctx| {
                ctx.wait();
                write(ctx).and(Err("the task's"))
            });
            Err::<(), _>("the start's")
        });
        assert_eq!((started.unwrap_err(), data.get()), ("the start's", 1));
    });
}

/// Checks: SVC-2, SVC-3.
#[test]
fn a_failure_is_recorded_before_it_cancels() {
    exhaustive(|| {
        let started = Service::start(&Context::background(), |s| {
            s.go(|_| Err("the task's"));
            s.context().wait();
            Err::<(), _>("the start's")
        });
        assert_eq!(started.unwrap_err(), "the task's");
    });
}

/// Checks: SVC-3.
#[test]
fn of_two_racing_failures_the_first_reported_is_the_cause() {
    bounded(3, || {
        let service = started(|s| ["a", "b"].into_iter().for_each(|e| s.go(move |_| Err(e))));
        service.context().wait();
        let failures = failures(service.close());
        assert_eq!(failures.len(), 2);
        assert_eq!(service.context().cause().unwrap().to_string(), failures[0]);
    });
}

/// Checks: SVC-7, SVC-11.
#[test]
fn a_spawn_against_a_close_never_overlaps_a_clean_up() {
    bounded(4, || {
        let data = Plain::default();
        let cleaned = data.clone();
        let service = started(|s| {
            s.on_close(Duration::MAX, move |_| {
                cleaned.add(2);
                Ok(())
            });
        });
        let (tasks, task) = (service.tasks().clone(), step(&data, 0));
        let spawner = thread::spawn(move || tasks.go_if_live(task).is_ok());
        service.close().unwrap();
        assert_eq!(data.get(), 2 + usize::from(spawner.join().unwrap()));
    });
}

/// Checks: SVC-8, SVC-11.
#[test]
fn a_bounded_close_names_something_or_all_has_ended() {
    bounded(4, || {
        let data = Plain::default();
        let service = started(|s| {
            s.named("clean-up").on_close(Duration::MAX, step(&data, 1));
            s.named("task").go(step(&data, 0));
        });
        match service.close_until(&Context::background().with_timeout(Duration::ZERO)) {
            Ok(()) => assert_eq!(data.get(), 2),
            Err(error) => assert_eq!(error.unfinished().filter(|t| t.has_started()).count(), 1),
        }
        service.close().unwrap();
        assert_eq!(data.get(), 2);
    });
}

/// Checks: SVC-8, SVC-9.
#[test]
fn a_deadline_ends_a_close_and_the_drop_does_not_wait() {
    exhaustive(|| {
        model::with_clock(|| {
            let (root, second) = (Context::background(), Duration::from_secs(1));
            let ((held, release), bound) = (root.with_cancel(), root.with_timeout(second));
            let service = started(|s| {
                s.named("deaf").go(move |_| {
                    model::advance(second);
                    held.wait();
                    Ok(())
                });
            });
            let error = service.close_until(&bound).unwrap_err();
            assert!(error.unfinished().map(|task| task.name()).eq([Some("deaf")]));
            drop(service);
            release.cancel();
        });
    });
}

/// Checks: SVC-12.
#[test]
fn two_closers_of_a_stack_keep_its_order() {
    bounded(2, || {
        let (mut stack, data) = (Stack::new(&Context::background()), Plain::default());
        let lower = stack.start(|s: &Tasks<Error>| Ok(s.context().clone())).unwrap();
        let write = step(&data, 0);
        let upper = |s: &Tasks<Error>| {
            s.go(move |ctx| if lower.is_done() { Err("out of turn") } else { write(ctx) });
            Ok(())
        };
        stack.start(upper).unwrap();
        let stack = Arc::new(stack);
        let close = move || {
            stack.close().unwrap();
            assert_eq!(data.get(), 1);
        };
        let other = thread::spawn(close.clone());
        close();
        other.join().unwrap();
    });
}

/// Checks: SVC-14.
#[test]
fn a_failure_that_races_with_the_start_ends_the_stacks_context() {
    exhaustive(|| {
        let mut stack = Stack::new(&Context::background());
        let start = |s: &Tasks<Error>| {
            s.go(|_| Err("early"));
            Ok(())
        };
        stack.start(start).unwrap();
        stack.context().wait();
        assert_eq!(stack.context().cause().unwrap().to_string(), "early");
    });
}

/// Checks: SVC-12, SVC-18.
#[test]
fn a_cancel_ends_the_start_in_progress_and_no_earlier_service() {
    exhaustive(|| {
        let (root, canceller) = Context::background().with_cancel();
        let mut stack = Stack::new(&root);
        let lower = stack.start(|s: &Tasks<Error>| Ok(s.context().clone())).unwrap();
        let cancel = thread::spawn(move || canceller.cancel());
        assert!(stack.start(|s| Err::<(), _>(s.context().wait())).is_err());
        cancel.join().unwrap();
        assert!(!lower.is_done());
    });
}

/// The task's end races with a stop timeout of zero.
///
/// Checks: SVC-16, SVC-17.
#[test]
fn a_task_ends_before_the_clean_up_or_is_reported() {
    bounded(3, || {
        let (ended, in_order, cleaned) = (Tally::default(), Tally::default(), Plain::default());
        let service = started(|s| {
            s.set_stop_timeout(Duration::ZERO);
            let (seen, in_order, write) = (ended.clone(), in_order.clone(), step(&cleaned, 0));
            s.on_close(Duration::MAX, move |ctx| {
                (0..seen.get()).for_each(|_| _ = in_order.bump());
                write(ctx)
            });
            s.named("task").go(move |_| {
                ended.bump();
                Ok(())
            });
        });
        let closed = service.close();
        assert_eq!(cleaned.get(), 1);
        match &closed {
            Ok(()) => assert_eq!(in_order.get(), 1),
            Err(error) => assert!(error.unfinished().map(|task| task.name()).eq([Some("task")])),
        }
        saw(closed.is_ok());
    });
    assert_saw([true, false]);
}

/// Checks: SVC-17.
#[test]
fn a_clean_up_that_overruns_is_passed_once_and_the_next_gets_its_time() {
    bounded(2, || {
        model::with_clock(|| {
            let ((held, release), data) = (Context::background().with_cancel(), Plain::default());
            let service = started(|s| {
                s.set_stop_timeout(Duration::ZERO);
                s.on_close(Duration::MAX, step(&data, 0));
                s.named("stuck").on_close(SECOND, move |_| {
                    model::advance(SECOND);
                    held.wait();
                    Ok(())
                });
            });
            let error = service.close().unwrap_err();
            assert!(error.unfinished().map(|task| task.name()).eq([Some("stuck")]));
            assert_eq!(data.get(), 1);
            release.cancel();
        });
    });
}

/// Checks: SVC-10, SVC-19.
#[test]
fn a_workers_close_does_not_wait_for_the_worker() {
    bounded(2, || {
        let (service, data) = (Arc::new(started(|_| {})), Plain::default());
        let (own, listed) = (service.clone(), data.clone());
        let supervisor = Supervisor::new().worker("admin", Restart::Never, move |_| {
            listed.add(own.close().unwrap_err().unfinished().count());
            Ok(())
        });
        service.tasks().go(|ctx| supervisor.run(ctx));
        service.close().unwrap();
        assert_eq!(data.get(), 2);
    });
}

/// Checks: SVC-22.
#[cfg(feature = "tokio")]
#[test]
fn an_async_close_joins_a_future_and_then_an_async_clean_up() {
    bounded(2, || {
        let data = Plain::default();
        let (task, cleanup) = (step(&data, 0), step(&data, 1));
        let service = started(|s| {
            s.on_close_async(Duration::MAX, async |ctx| cleanup(&ctx));
            s.go_async(async |ctx| {
                ctx.done().await;
                task(&ctx)
            });
        });
        Context::background().block_on(service.close_async()).unwrap().unwrap();
        assert_eq!(data.get(), 2);
    });
}

/// Checks: SVC-22, SVC-23.
#[cfg(feature = "tokio")]
#[test]
fn a_bounded_close_returns_after_the_drop_of_the_future_that_it_aborts() {
    bounded(3, || {
        let data = Plain::default();
        let written = data.clone();
        let guard = crate::support::aids::OnDrop(move || written.add(1));
        let service = started(|s| {
            s.named("stuck").go_async(async move |_| {
                let _guard = guard;
                std::future::pending().await
            });
        });
        let error = service.close_until(&Context::background().with_timeout(Duration::ZERO));
        assert!(error.unwrap_err().unfinished().map(|task| task.name()).eq([Some("stuck")]));
        assert_eq!(data.get(), 1);
    });
}
