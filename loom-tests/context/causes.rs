//! What a cause holds and shows, whichever of two cancels has set it.

use std::error::Error;
use std::{fmt, io};

use errgroup::ContextError::{self, Canceled, DeadlineExceeded};
use errgroup::{Cause, Context, Group};
use loom::thread;

use crate::support::aids::{assert_saw, cause_of, saw, with};
use crate::support::{catch_boom, exhaustive, explode};

/// An error whose source is an OS error.
#[derive(Debug)]
struct Outer(io::Error);

impl fmt::Display for Outer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("outer")
    }
}

impl Error for Outer {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&self.0)
    }
}

fn chained() -> Box<dyn Error + Send + Sync> {
    Box::new(Outer(io::Error::from_raw_os_error(2)))
}

fn os_code(cause: &Cause) -> Option<i32> {
    cause.source()?.downcast_ref::<io::Error>()?.raw_os_error()
}

/// Checks: CTX-3, CTX-6, CTX-18.
#[test]
fn the_message_the_error_and_the_source_come_from_one_cancel() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let other = thread::spawn(with!(canceller => move || canceller.cancel_with(chained())));
        canceller.cancel();
        let cause = ctx.cause().unwrap();
        saw((cause.to_string(), cause.inspect(ContextError::clone), os_code(&cause)));
        other.join().unwrap();
    });
    assert_saw([("context canceled", Some(Canceled), None), ("outer", None, Some(2))]);
}

/// Checks: CTX-18, CTX-19, ERR-7.
#[test]
fn the_sources_of_a_groups_error_outlast_the_wait() {
    exhaustive(|| {
        let (group, ctx) = Group::with_context(&Context::background());
        group.go(|| Err(chained()));
        ctx.wait();
        let cause = ctx.cause().unwrap();
        assert!(group.wait().unwrap_err().is::<Outer>());
        assert_eq!(os_code(&cause), Some(2));
        let source = io::Error::from_raw_os_error(2);
        assert_eq!(format!("{cause:?}"), format!(r#"Cause("outer", {source:?})"#));
    });
}

/// Checks: CTX-19, WAIT-4.
#[test]
fn debug_says_whether_the_end_of_a_wait_came_before_a_cancel() {
    exhaustive(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let (group, ctx) = Group::<u8>::with_context(&parent);
        let other = thread::spawn(move || canceller.cancel());
        let was_done = ctx.is_done();
        assert_eq!(group.wait(), Ok(()));
        saw((was_done, format!("{ctx:?}").contains("the wait of its group has finished")));
        other.join().unwrap();
    });
    assert_saw([(true, false), (false, false), (false, true)]);
}

/// Checks: CTX-6, CTX-17.
#[test]
fn a_cause_that_is_passed_on_prints_and_inspects_as_before() {
    let sources: [fn() -> Context; 3] = [
        || Context::background().with_timeout(std::time::Duration::ZERO),
        || {
            let (ctx, canceller) = Context::background().with_cancel();
            canceller.cancel_with(7_u8);
            ctx
        },
        || {
            let (group, ctx) = Group::<u8>::with_context(&Context::background());
            assert_eq!(group.wait(), Ok(()));
            ctx
        },
    ];
    let expected = [(Some(DeadlineExceeded), None), (None, Some(7)), (Some(Canceled), None)];
    for (source, expected) in sources.into_iter().zip(expected) {
        exhaustive(move || {
            let (ctx, canceller) = Context::background().with_cancel();
            let given = source().cause().unwrap();
            let other = thread::spawn(with!(given => move || canceller.cancel_with(given)));
            assert_eq!(ctx.wait(), Canceled);
            let cause = ctx.cause().unwrap();
            assert_eq!(cause.kind(), Canceled);
            assert_eq!(format!("{cause} {cause:?}"), format!("{given} {given:?}"));
            assert_eq!((cause.inspect(ContextError::clone), cause.inspect(u8::clone)), expected);
            other.join().unwrap();
        });
    }
}

/// Checks: PANIC-5, CTX-10.
#[test]
fn a_cancel_whose_error_cannot_be_rendered_still_wakes_a_waiter() {
    struct Unprintable;
    impl fmt::Display for Unprintable {
        fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
            explode(1)
        }
    }
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let waiter = thread::spawn(with!(ctx => move || ctx.wait()));
        assert_eq!(catch_boom(|| canceller.cancel_with(Unprintable)), Err(1));
        assert_eq!(waiter.join().unwrap(), Canceled);
        assert_eq!(cause_of(&ctx), "an error whose Display panicked");
    });
}

/// Checks: SVC-21.
#[cfg(feature = "service")]
#[test]
fn a_service_gives_its_error_by_value_unless_a_report_shares_it() {
    use errgroup::service::Service;

    crate::support::bounded(2, || {
        let service = Service::start(&Context::background(), |s| Ok(s.go(|_| Err(7_u8)))).unwrap();
        let (report, ctx) = (service.close().unwrap_err(), service.context().clone());
        let other = thread::spawn(move || {
            // Loom does not see reference counts. This look lets the drop come on either side.
            assert_eq!(ctx.cause().unwrap().inspect(u8::clone).unwrap_or(7), 7);
            assert!(report.failures().map(|cause| cause.inspect(u8::clone)).eq([Some(7)]));
        });
        let messages = |report: errgroup::service::CloseError| {
            Vec::from_iter(report.failures().map(Cause::to_string))
        };
        saw(service.into_errors().map_err(messages));
        other.join().unwrap();
    });
    assert_saw([Ok(vec![7]), Err(vec!["7"])]);
}
