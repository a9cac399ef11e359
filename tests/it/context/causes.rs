//! Giving a cause, passing it on, and returning it.

use std::io;
use std::time::{Duration, Instant};

use errgroup::ContextError::{Canceled, DeadlineExceeded};
use errgroup::{Context, ContextError, Group};

use crate::group::fixtures::{DAY, with_context};
use crate::support::watched;

fn message(ctx: &Context) -> String {
    ctx.cause().unwrap().to_string()
}

/// Checks: CTX-15.
#[test]
fn a_deadline_has_its_cause_only_if_it_is_what_ends_the_context() {
    watched(|| {
        let root = Context::background();
        let timed = root.with_timeout_cause(Duration::from_millis(1), 504);
        let child = timed.with_timeout_cause(DAY, "the child's").with_cancel().0;
        assert_eq!(root.block_on(child.done()), Ok(DeadlineExceeded));
        assert_eq!(child.cause().unwrap().inspect(|status: &i32| *status), Some(504));

        let (parent, canceller) = root.with_cancel();
        let unseen = parent.with_deadline_cause(Instant::now(), "passed");
        let later = parent.with_timeout_cause(DAY, "not passed");
        assert!(!parent.with_timeout_cause(Duration::MAX, "never").is_done());
        canceller.cancel();
        assert_eq!([message(&unseen), message(&later)], ["passed", "context canceled"]);
    });
}

/// Checks: CTX-17.
#[test]
fn a_cause_that_is_passed_on_inspects_as_its_error() {
    watched(|| {
        let pass_on = |from: &Context| {
            let (to, canceller) = Context::background().with_cancel();
            canceller.cancel_with(from.cause().unwrap());
            assert_eq!((to.check(), message(&to)), (Err(Canceled), message(from)));
            to
        };
        let (group, from) = with_context::<io::Error>();
        group.go(|| Err(io::ErrorKind::NotFound.into()));
        from.wait();
        let cause = pass_on(&pass_on(&from)).cause().unwrap();
        assert_eq!(cause.inspect(io::Error::kind), Some(io::ErrorKind::NotFound));
        assert_eq!(group.wait().unwrap_err().kind(), io::ErrorKind::NotFound);
        assert_eq!(cause.inspect(io::Error::kind), None);

        let cause = pass_on(&Context::background().with_timeout(Duration::ZERO)).cause().unwrap();
        assert_eq!(cause.inspect(|error: &ContextError| *error), Some(DeadlineExceeded));
    });
}

/// Checks: CTX-17.
#[test]
fn the_question_mark_can_carry_the_cause() {
    watched(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        assert!(ctx.check_cause().is_ok());
        canceller.cancel_with("interrupted by Ctrl-C");
        let cause = ctx.check_cause().unwrap_err();
        assert_eq!(anyhow::Error::from(cause.clone()).to_string(), "interrupted by Ctrl-C");
        assert_eq!(String::from(cause), "context canceled: interrupted by Ctrl-C");
        let error = io::Error::from(ctx.cause_of(ctx.sleep(DAY).unwrap_err()));
        assert_eq!((error.kind(), error.to_string()), (io::ErrorKind::Other, message(&ctx)));
        let other = io::Error::from(ctx.cause_of(DeadlineExceeded));
        assert_eq!(other.kind(), io::ErrorKind::TimedOut);
        assert_eq!(other.to_string(), "context deadline exceeded");
    });
}

/// Checks: CTX-19.
#[test]
fn debug_says_that_a_finished_wait_ended_the_context() {
    watched(|| {
        let says_so = |end: fn(Group<String>)| {
            let (group, ctx) = with_context();
            let child = ctx.with_timeout(DAY);
            end(group);
            assert_eq!(message(&child), "context canceled");
            format!("{child:?}").contains("the wait of its group has finished")
        };
        assert!(says_so(|group| group.wait().unwrap()));
        assert!(says_so(|group| group.wait_cloned().unwrap()));
        assert!(!says_so(drop));
    });
}

/// It fails by not compiling.
///
/// Checks: RUN-7.
#[test]
fn the_types_of_a_context_cross_threads_and_catch_unwind() {
    use errgroup::{After, CancelGuard, Canceller, Cause, Done};
    fn portable<T: Send + Sync + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    portable::<(Context, Cause, Canceller, CancelGuard, After, Done)>();
}
