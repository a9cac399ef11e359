//! Models of what a close refuses, reports and aborts.

use super::*;
use crate::support::aids::catch_message;

fn expired() -> Context {
    Context::background().with_timeout(Duration::ZERO)
}

fn names(closed: Result<(), CloseError>) -> Vec<String> {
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

/// Checks: SVC-7.
#[test]
fn a_task_may_spawn_during_the_close() {
    bounded(2, || {
        let data = Plain::default();
        let service = started(|s| {
            let (own, child) = (s.clone(), step(&data, 0));
            s.go(move |_| {
                own.go(child);
                Ok(())
            });
        });
        assert_eq!((service.close().is_ok(), data.get()), (true, 1));
    });
}

/// Checks: SVC-8, SVC-11.
#[test]
fn a_bounded_close_names_the_clean_up_that_waits_for_a_task() {
    bounded(2, || {
        let (held, release) = Context::background().with_cancel();
        let service = started(|s| {
            s.named("clean-up").on_close(Duration::MAX, |_| Ok(()));
            s.named("task").go(move |_| {
                held.wait();
                Ok(())
            });
        });
        assert_eq!(names(service.close_until(&expired())), ["task", "clean-up"]);
        release.cancel();
        service.close().unwrap();
    });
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
