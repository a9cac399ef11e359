//! Models of what a close refuses, reports and aborts.

use super::*;
use crate::support::aids::{catch_message, cause_of};

pub(super) fn expired() -> Context {
    Context::background().with_timeout(Duration::ZERO)
}

pub(super) fn names(closed: Result<(), CloseError>) -> Vec<String> {
    closed.unwrap_err().unfinished().map(|task| task.name().unwrap().to_owned()).collect()
}

/// Checks: SVC-2.
#[test]
fn a_failed_start_resumes_the_panic_of_its_task() {
    bounded(3, || {
        let start = |s: &Tasks<Error>| {
            s.go(|_| explode(1));
            Err::<(), _>("the start's")
        };
        assert_eq!(catch_boom(|| Service::start(&Context::background(), start).is_ok()), Err(1));
    });
}

/// Checks: SVC-5, SVC-9, SVC-11.
#[test]
fn a_reported_panic_stops_no_clean_up_and_is_not_resumed() {
    bounded(2, || {
        let service = started(|s| {
            s.on_close(Duration::MAX, |ctx| Err(if ctx.is_done() { "no time" } else { "flush" }));
            s.go(|_| explode(1));
        });
        let error = service.close().unwrap_err();
        let errors = error.failures().map(|cause| cause.inspect(Error::clone));
        assert!(errors.eq([None, Some("flush")]));
        assert_eq!(catch_boom(|| drop(service)), Ok(()));
    });
}

/// Checks: SVC-7.
#[test]
fn go_if_live_refuses_once_the_parent_is_cancelled() {
    bounded(2, || {
        let (parent, canceller) = Context::background().with_cancel();
        let service = Service::<Error>::start(&parent, |_| Ok(())).unwrap();
        let cancel = thread::spawn(move || canceller.cancel());
        let was_done = service.context().is_done();
        assert!(!(service.tasks().go_if_live(|_| Ok(())).is_ok() && was_done));
        cancel.join().unwrap();
    });
}

/// Checks: SVC-7.
#[test]
fn go_and_on_close_against_a_close_are_joined_or_panic() {
    for is_clean_up in [false, true] {
        bounded(2, move || {
            let (service, data) = (started(|_| {}), Plain::default());
            let (tasks, work) = (service.tasks().clone(), step(&data, 0));
            let add = move || match is_clean_up {
                true => tasks.on_close(Duration::MAX, work),
                false => tasks.go(work),
            };
            let other = thread::spawn(|| catch_message("errgroup: the service has closed", add));
            service.close().unwrap();
            let ran = data.get();
            assert_eq!(ran, usize::from(other.join().unwrap().is_some()));
        });
    }
}

/// Checks: SVC-8.
#[cfg(feature = "leak")]
#[test]
fn a_bounded_close_that_names_nothing_leaves_nothing_for_a_leak_check() {
    bounded(2, || {
        errgroup::leak::Check::new().grace(Duration::ZERO).run(|| {
            let service = started(|s| s.go(|_| Ok(())));
            service.close_until(&expired()).or_else(|_| service.close()).unwrap();
        });
    });
}

/// Checks: SVC-14.
#[test]
fn a_close_ends_the_stacks_context_before_it_waits() {
    bounded(2, || {
        let mut stack = Stack::new(&Context::background());
        let closing = stack.context().clone();
        let start = |s: &Tasks<_>| {
            s.go(move |_| Err(closing.wait()));
            Ok(())
        };
        stack.start(start).unwrap();
        drop(stack.close());
        assert!(stack.context().is_done());
    });
}

/// Checks: SVC-18.
#[test]
fn an_interrupted_start_sees_the_cause_of_the_stacks_context() {
    bounded(2, || {
        let (root, canceller) = Context::background().with_cancel();
        let cancel = thread::spawn(move || canceller.cancel_with("SIGTERM"));
        let started = Stack::new(&root).start(|s| {
            s.context().wait();
            Err::<(), _>(s.context().cause().unwrap().to_string())
        });
        assert_eq!(started.unwrap_err(), "SIGTERM");
        cancel.join().unwrap();
    });
}

/// Checks: SVC-16.
#[cfg(feature = "tokio")]
#[test]
fn a_stop_timeout_aborts_a_future() {
    bounded(2, || {
        let service = started(|s| {
            s.set_stop_timeout(Duration::ZERO);
            s.named("stuck").go_async(|_| std::future::pending());
        });
        assert_eq!(names(service.close()), ["stuck"]);
    });
}

/// Checks: SVC-23.
#[cfg(feature = "tokio")]
#[test]
fn an_aborted_future_that_ends_in_its_last_poll_is_not_reported() {
    bounded(2, || {
        let service = started(|s| {
            s.go_async(async |ctx| {
                ctx.done().await;
                Ok(())
            });
        });
        service.close_until(&expired()).unwrap();
    });
}

/// Checks: SVC-23.
#[cfg(feature = "tokio")]
#[test]
fn a_bounded_close_waits_for_the_group_of_the_future_that_it_aborts() {
    bounded(1, || {
        let data = Plain::default();
        let written = data.clone();
        let guard = crate::support::aids::OnDrop(move || written.add(1));
        let service = started(|s| {
            s.named("outer").go_async(async move |_| {
                let group = errgroup::AsyncGroup::new();
                let inner = async move {
                    let _guard = guard;
                    std::future::pending().await
                };
                assert!(group.try_go(inner).is_ok());
                group.wait().await
            });
        });
        assert_eq!(names(service.close_until(&expired())), ["outer"]);
        assert_eq!(data.get(), 1);
    });
}

/// Checks: SVC-9.
#[test]
fn a_drop_resumes_the_first_of_two_panics() {
    bounded(1, || {
        let service = started(|s| {
            s.on_close(Duration::MAX, |_| explode(2));
            s.go(|_| explode(1));
        });
        assert_eq!(catch_boom(|| drop(service)), Err(1));
    });
}

/// Checks: SVC-9.
#[test]
fn a_drop_resumes_no_panic_while_its_thread_unwinds() {
    bounded(2, || {
        // The task's thread is joined first, as loom's threads share one `panicking` flag.
        let mut service = None;
        model::with_clock(|| {
            service.insert(started(|s| s.go(|_| explode(1)))).context().wait();
        });
        let unwind = move || {
            let _service = service;
            explode(2)
        };
        assert_eq!(catch_boom::<()>(unwind), Err(2));
    });
}

/// The task uses up as much time as the clean-up is allowed.
///
/// Checks: SVC-11.
#[test]
fn a_clean_up_has_the_values_and_a_timeout_from_its_own_start() {
    bounded(1, || {
        model::with_clock(|| {
            let start = |s: &Tasks<Error>| {
                s.on_close(SECOND, |ctx| {
                    assert_eq!((ctx.value(), ctx.is_done()), (Some(&7_u8), false));
                    model::advance(SECOND);
                    ctx.check().or(Err("timed out"))
                });
                Ok(s.go(|_| Ok(model::advance(SECOND))))
            };
            let service = Service::start(&Context::background().with_value(7_u8), start).unwrap();
            let error = service.close().unwrap_err();
            assert!(error.failures().map(ToString::to_string).eq(["timed out"]), "{error}");
        });
    });
}

/// Checks: SVC-14.
#[test]
fn a_stacks_context_ends_with_its_parent_and_not_with_a_failed_start() {
    bounded(2, || {
        let (root, canceller) = Context::background().with_cancel();
        let mut stack = Stack::new(&root);
        let cancel = thread::spawn(move || canceller.cancel_with("SIGTERM"));
        assert_eq!(stack.start(|_| Err::<(), _>("failed")), Err("failed"));
        cancel.join().unwrap();
        assert_eq!(cause_of(stack.context()), "SIGTERM");
    });
}

/// Checks: SVC-22.
#[cfg(feature = "tokio")]
#[test]
fn a_close_reports_the_failures_of_futures() {
    for panics in [false, true] {
        bounded(1, move || {
            let service = started(|s| {
                s.on_close_async(Duration::MAX, async |_| Err("clean-up"));
                s.go_async(async move |_| if panics { explode(1) } else { Err("task") });
            });
            let error = service.close().unwrap_err();
            let errors = error.failures().map(|cause| cause.inspect(Error::clone));
            assert!(errors.eq([(!panics).then_some("task"), Some("clean-up")]), "{error}");
        });
    }
}

/// Checks: SVC-7, SVC-22.
#[cfg(feature = "tokio")]
#[test]
fn go_if_live_async_refuses_once_a_task_has_failed() {
    bounded(2, || {
        let service = started(|s| s.go(|_| Err("boom")));
        service.context().wait();
        assert!(service.tasks().go_if_live_async(async |_| Ok(())).is_err());
    });
}
