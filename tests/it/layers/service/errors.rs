//! What counts as a service's failure, and how much of it reaches the caller.

use anyhow::Context as _;
use errgroup::supervise::{Restart, Supervisor};
use errgroup::{Errors, find_error};

use super::*;

#[derive(Debug, thiserror::Error)]
enum AppError {
    #[error("stopped: {0}")]
    Stopped(#[from] ContextError),
    #[error("interrupted")]
    Interrupted,
    #[error("loading config")]
    Config(#[from] io::Error),
}

fn one_task<E: fmt::Display + Send + Sync + 'static>(
    task: impl FnOnce(&Context) -> Result<(), E> + Send + 'static,
) -> Service<E> {
    let service = Service::start(&Context::background(), |_| Ok(())).ok().unwrap();
    service.tasks().go(task);
    service
}

fn no_config() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, "no such file")
}

/// Checks: SVC-4, SUP-8.
#[test]
fn a_wrapped_cancellation_is_no_failure_also_under_a_supervisor() {
    fn check<E: fmt::Display + Send + Sync + 'static>(task: fn(&Context) -> Result<(), E>) {
        one_task(task).close().unwrap();
        let supervisor = Supervisor::new().worker("w", Restart::Always, task);
        one_task(|ctx| supervisor.run(ctx)).close().unwrap();
        assert!(Supervisor::new().worker("w", Restart::Never, task).run(&expired()).is_ok());
    }
    watched(|| {
        check(|ctx| ctx.sleep(HOUR).context("polling"));
        check(|ctx| ctx.sleep(HOUR).map_err(AppError::from));
        check(|ctx| Errors::join([ctx.wait(), ctx.wait()]).map_err(Errors::boxed));
    });
}

/// Checks: SVC-4.
#[test]
fn a_real_failure_beside_a_cancellation_is_reported() {
    watched(|| {
        let both = |ctx: &Context| [ctx.wait().into(), no_config()];
        let service = one_task(move |ctx| Errors::join(both(ctx)).map_err(Errors::boxed));
        service.tasks().go(|ctx| Errors::join([ctx.wait()]).map_err(Errors::boxed));
        assert_eq!(failures(&service.close().unwrap_err()), ["context canceled\nno such file"]);
    });
}

/// Checks: SVC-4, SUP-14.
#[test]
fn keep_sources_judges_by_source_also_in_the_services_supervisors() {
    #[derive(Debug, thiserror::Error)]
    #[error("stopped")]
    struct Stopped(#[from] ContextError);

    watched(|| {
        let task = |ctx: &Context| Err(Stopped(ctx.wait()));
        let supervisor = || Supervisor::new().worker("w", Restart::Never, task);
        assert!(supervisor().run(&expired()).is_err());
        assert!(supervisor().cancellation_by_source().run(&expired()).is_ok());

        let service = one_task(|_| Ok(()));
        service.tasks().keep_sources();
        service.tasks().go(task);
        let (plain, strict) = (supervisor(), supervisor().cancellation_if(|_| false));
        service.tasks().go(|ctx| {
            assert!(plain.run(ctx).is_ok() && strict.run(ctx).is_err());
            Ok(())
        });
        service.close().unwrap();

        let service = one_task(|_| Ok(()));
        service.tasks().cancellation_if(|_| false);
        service.tasks().keep_sources();
        service.tasks().go(task);
        assert_eq!(failures(&service.close().unwrap_err()), ["stopped"]);
    });
}

/// Checks: SVC-4, SVC-15.
#[test]
fn a_predicate_decides_once_the_context_is_done() {
    watched(|| {
        let play = |predicate: fn(&AppError) -> bool, early: bool| {
            let service = one_task(|_| Ok(()));
            service.tasks().cancellation_if(predicate);
            if early {
                service.tasks().go(|_| Err(AppError::Interrupted));
                service.context().wait();
            } else {
                service.tasks().go(at_shutdown(|_| Err(AppError::Interrupted)));
            }
            service.close().map_or_else(|error| failures(&error), |()| Vec::new())
        };
        assert!(play(|error| matches!(error, AppError::Interrupted), false).is_empty());
        assert_eq!(play(|_| true, true), ["interrupted"]);
        assert_eq!(play(|_| false, false), ["interrupted"]);
        assert_eq!(play(|_| panic!("undecided"), false), ["panic: undecided"]);
    });
}

/// Checks: SVC-20.
#[cfg(feature = "anyhow")]
#[test]
fn a_report_keeps_the_chain_of_each_error() {
    watched(|| {
        let load = |_: &Context| Err(no_config()).context("loading config");
        let service = one_task(load);
        let error = anyhow::Error::from(service.close().unwrap_err());
        assert!(format!("{error:#}").ends_with("failed: loading config: no such file"));
        assert!(error.root_cause().is::<io::Error>());

        let service = one_task(load);
        service.tasks().go(|_| Err(fmt::Error).context("rendering"));
        service.tasks().go(|_| panic!("boom"));
        let report = service.close().unwrap_err();
        drop(service);
        assert_eq!(find_error(&report).map(io::Error::kind), Some(io::ErrorKind::NotFound));
        assert!(find_error::<fmt::Error>(&report).is_some());
        assert_eq!(find_error(&report).map(Panicked::message), Some("boom"));
        let (debug, error) = (format!("{report:?}"), anyhow::Error::from(report));
        for text in [format!("{error:#}"), format!("{error:?}")] {
            assert!(text.contains("no such file") && text.contains(&fmt::Error.to_string()));
        }
        assert!(debug.contains("no such file"), "{debug}");
    });
}

/// Checks: SVC-20.
#[test]
fn a_report_follows_the_sources_of_an_enum_when_told_to() {
    watched(|| {
        let service = one_task(|_| Err(AppError::from(no_config())));
        service.tasks().keep_sources();
        let report = service.close().unwrap_err();
        assert!(matches!(find_error(&report), Some(AppError::Config(_))));
        assert!(format!("{:#}", anyhow::Error::from(report)).ends_with("config: no such file"));
    });
}

/// Checks: SVC-21.
#[test]
fn the_sole_owner_takes_the_errors_by_value() {
    watched(|| {
        let failing = || {
            started(|s| {
                s.go(|_| Err("first".into()));
                s.go(|ctx| Err(ctx.wait().to_string()));
                s.on_close(HOUR, |_| Err("second".into()));
            })
        };
        assert_eq!(failing().into_errors().unwrap(), ["first", "second"]);
        assert!(started(|_| {}).into_errors().unwrap().is_empty());

        let service = failing();
        service.close().unwrap_err();
        assert_eq!(service.into_errors().unwrap(), ["first", "second"]);

        let service = failing();
        let kept = service.close().unwrap_err().failures().next().unwrap().clone();
        assert_eq!(failures(&service.into_errors().unwrap_err()), ["first", "second"]);
        assert_eq!(kept.inspect(String::clone).unwrap(), "first");

        assert_eq!(panic_message(|| started(|s| s.go(|_| panic!("boom"))).into_errors()), "boom");
    });
}

/// Checks: SVC-6.
#[test]
fn the_types_are_unwind_safe() {
    fn check<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    check::<(Service<String>, Tasks<String>, Stack, CloseError)>();
}

/// Checks: SVC-4.
#[test]
fn a_task_that_returns_only_cancellations_closes_cleanly() {
    watched(|| {
        one_task(|ctx| Errors::join([ctx.wait(), ctx.wait()])).close().unwrap();
        one_task(|ctx| Errors::join([io::Error::from(ctx.wait())])).close().unwrap();
        one_task(|ctx| Errors::join([ctx.wait().into(), no_config()])).close().unwrap_err();
    });
}

/// Checks: SVC-4.
#[cfg(feature = "scope")]
#[test]
fn a_task_whose_scope_was_only_cancelled_closes_cleanly() {
    watched(|| {
        let service = one_task(|ctx| {
            errgroup::Builder::new().scope_all(ctx, |s| {
                (0..3).for_each(|_| s.go(|ctx| Err(io::Error::from(ctx.wait()))));
                Ok(())
            })
        });
        service.close().unwrap();
    });
}

/// Checks: SVC-21.
#[test]
fn into_errors_passes_over_only_the_work_that_a_close_has_named() {
    watched(|| {
        for is_named in [true, false] {
            let latch = Latch::default();
            let service = started(|s| {
                s.go(held(&latch, |_| Ok(())));
                s.on_close(HOUR, |_| Ok(()));
            });
            service.close_until(&expired()).unwrap_err();
            if !is_named {
                service.tasks().go(held(&latch, |_| Ok(())));
            }
            assert_eq!(service.into_errors().is_ok(), is_named);
            latch.open();
        }
    });
}
