//! What counts as a cancellation, and the options that act on it.

use std::error::Error;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use anyhow::anyhow;
use errgroup::ContextError::{Canceled, DeadlineExceeded};
use errgroup::{Builder, Cause, Context, ContextError, Errors, Group};
use proptest::prelude::*;

use super::Cycle;
use crate::properties::check;
use crate::support::watched;

type BoxError = Box<dyn Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
enum Own {
    #[error("stopped: {0}")]
    Stopped(#[from] ContextError),
    #[error("interrupted: {0}")]
    Interrupted(#[from] Cause),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Many(#[from] Errors),
    #[error(transparent)]
    Any(anyhow::Error),
    #[error("stopped")]
    Silent(#[source] ContextError),
    #[error("flush failed, and then {0}")]
    Beside(ContextError),
    #[error("lost a batch: {0}")]
    Text(String),
}

fn cancelled() -> Context {
    let (ctx, canceller) = Context::background().with_cancel();
    canceller.cancel_with("interrupted; by Ctrl-C");
    ctx
}

fn joined<E, const N: usize>(errors: [E; N]) -> Errors<E> {
    Errors::join(errors).unwrap_err()
}

/// Checks: POL-6.
#[test]
fn the_end_of_the_context_is_known_in_every_error_type() {
    watched(|| {
        for ctx in [cancelled(), Context::background().with_deadline_cause(Instant::now(), "late")]
        {
            let (end, cause) = (ctx.wait(), ctx.cause().unwrap());
            let refused = Group::<String>::new().go_until(&ctx, || Ok(())).unwrap_err();
            assert!(ctx.is_cancellation(&refused) && ctx.is_cancellation(&refused.to_string()));
            assert!(ctx.is_cancellation(&anyhow::Error::new(refused).context("spawning")));
            assert!(ctx.is_cancellation(&end) && ctx.is_cancellation(&cause));
            assert!(ctx.is_cancellation(&String::from(end)));
            assert!(ctx.is_cancellation(&String::from(cause.clone())));
            assert!(ctx.is_cancellation(&io::Error::from(cause.clone())));
            assert!(ctx.is_cancellation(&anyhow!(end).context("polling")));
            assert!(ctx.is_cancellation(&Own::Stopped(end)));
            assert!(ctx.is_cancellation(&Own::Interrupted(cause.clone())));
            assert!(ctx.is_cancellation(&Own::Io(end.into())));
            assert!(ctx.is_cancellation(&Arc::new(Own::Stopped(end))));
            assert!(ctx.is_cancellation(&BoxError::from(Own::Silent(end))));
            assert!(ctx.is_cancellation(&joined([Own::Stopped(end), cause.into()])));
            assert!(ctx.is_cancellation(&joined([anyhow!(end).context("a"), anyhow!(end)])));
            assert!(ctx.is_cancellation(&joined([String::from(end), end.into()])));
        }
    });
}

/// Checks: POL-6.
#[test]
fn what_says_more_than_the_end_of_the_context_is_a_failure() {
    watched(|| {
        let ctx = cancelled();
        assert!(!Context::background().is_cancellation(&Canceled));
        assert!(!ctx.is_cancellation(&DeadlineExceeded));
        assert!(!ctx.is_cancellation(&Own::Stopped(DeadlineExceeded)));
        assert!(!ctx.is_cancellation(&cancelled().cause().unwrap()));
        assert!(!ctx.is_cancellation(&ctx.cause().unwrap().to_string()));
        assert!(!ctx.is_cancellation(&Own::Beside(Canceled)));
        assert!(!ctx.is_cancellation(&Own::Text(Canceled.into())));
        assert!(!ctx.is_cancellation(&anyhow!("disk full").context(Canceled)));
        assert!(!ctx.is_cancellation(&joined([Own::Text("x".into()), Own::Stopped(Canceled)])));
        assert!(!ctx.is_cancellation(&joined([Own::Stopped(Canceled), Own::Text("x".into())])));
        assert!(!ctx.is_cancellation(&""));

        let group = Group::new();
        group.set_limit(1);
        group.go(|| Err(io::Error::from(Canceled)));
        group.go(|| Err(io::Error::other("dropped unseen")));
        let errors = group.wait_all().unwrap_err();
        assert!(!ctx.is_cancellation(&errors) && !ctx.is_cancellation(&errors.boxed()));
    });
}

/// Errors that print the context's end last, after a real failure.
#[derive(Debug, thiserror::Error)]
enum Mixed {
    #[error("flush failed: {0}, rollback: {1}")]
    Listed(io::Error, ContextError),
    #[error("{0} and {1}")]
    Both(Box<Own>, Box<Own>),
    #[error("{0}: {1}")]
    LikeALabel(io::Error, ContextError),
    #[error("rolling back after: {1}")]
    HiddenSource(#[source] io::Error, ContextError),
}

fn disk_full() -> io::Error {
    io::Error::other("disk full")
}

/// Checks: POL-6.
#[test]
fn a_real_failure_that_is_printed_before_a_cancellation_is_not_lost() {
    #[derive(Debug, thiserror::Error)]
    #[error("fetching {0} from {1}: {2}")]
    struct Fetching(u8, &'static str, #[source] Own);

    let ctx = cancelled();
    let both = Mixed::Both(Box::new(disk_full().into()), Box::new(Canceled.into()));
    assert!(!ctx.is_cancellation(&both));
    assert!(!ctx.is_cancellation(&Mixed::Listed(disk_full(), Canceled)));
    assert!(!ctx.is_cancellation(&anyhow!(Mixed::LikeALabel(disk_full(), Canceled))));
    assert!(!ctx.is_cancellation(&anyhow!(Mixed::HiddenSource(disk_full(), Canceled))));
    assert!(ctx.is_cancellation(&Fetching(7, "cache", Canceled.into())));
    assert!(
        ctx.is_cancellation(&Own::Any(anyhow!(Canceled).context("reading").context("polling")))
    );
}

/// Checks: POL-6, POL-7.
#[test]
fn by_source_judges_an_enum_whatever_it_prints() {
    watched(|| {
        let ctx = cancelled();
        assert!(ctx.is_cancellation_by_source(&Own::Silent(Canceled)));
        assert!(ctx.is_cancellation_by_source(&Own::Io(Canceled.into())));
        assert!(!ctx.is_cancellation_by_source(&Own::Silent(DeadlineExceeded)));
        assert!(!ctx.is_cancellation_by_source(&Mixed::LikeALabel(disk_full(), Canceled)));
        assert!(!ctx.is_cancellation_by_source(&Mixed::HiddenSource(disk_full(), Canceled)));
        assert!(!Context::background().is_cancellation_by_source(&Canceled));
        for builder in [
            Builder::new().prefer_failures().cancellation_by_source(),
            Builder::new().cancellation_if(|_| true).cancellation_by_source().prefer_failures(),
        ] {
            let errors = vec![Own::Silent(Canceled), disk_full().into()];
            assert_eq!(run(builder, errors), (vec!["disk full".into()], 0));
        }
    });
}

/// Checks: POL-6.
#[test]
fn a_chain_that_is_a_cycle_is_a_failure() {
    watched(|| assert!(!cancelled().is_cancellation(&BoxError::from(Cycle))));
}

/// Checks: POL-7, POL-10.
#[test]
fn a_refusal_does_not_hide_a_real_error_when_the_group_keeps_going() {
    watched(|| {
        let builder = Builder::<Own>::new().keep_going(9).prefer_failures();
        let (group, ctx) = builder.group_with_context(&cancelled());
        assert!(!group.go_checked(&ctx, || Ok(())));
        group.go(|| Err(disk_full().into()));
        assert_eq!(group.wait_all().unwrap_err().to_string(), "disk full");

        // The group's own context is live, so this refusal is no cancellation of it.
        let builder = Builder::<Own>::new().keep_going(9).prefer_failures();
        let (group, _) = builder.group_with_context(&Context::background());
        assert!(!group.go_checked(&ctx, || Ok(())));
        group.go(|| Err(disk_full().into()));
        assert_eq!(group.wait_all().unwrap_err().as_slice().len(), 2);
    });
}

#[derive(Clone, Debug)]
enum Shape {
    End,
    TheCause,
    Real,
    InAnyhow(Box<Shape>),
    InIo(Box<Shape>),
    InArc(Box<Shape>),
    InCause(Box<Shape>),
    Joined(Vec<Shape>),
    JoinedInAnyhow(Vec<Shape>),
    JoinedInOwn(Vec<Shape>),
}

impl Shape {
    /// Makes the error, and sets `real` if it holds a real failure.
    fn build(self, ctx: &Context, real: &mut bool) -> BoxError {
        let mut join = |members: Vec<Self>| {
            Errors::join(members.into_iter().map(|shape| shape.build(ctx, real))).unwrap_err()
        };
        match self {
            Self::Joined(members) => join(members).into(),
            Self::JoinedInOwn(members) => Own::Many(join(members)).into(),
            Self::JoinedInAnyhow(members) => {
                let members =
                    join(members).into_iter().map(|member| anyhow!(io::Error::other(member)));
                anyhow::Error::from(Errors::join(members).unwrap_err()).context("joining").into()
            }
            Self::End => Canceled.into(),
            Self::TheCause => ctx.cause().unwrap().into(),
            Self::Real => {
                *real = true;
                "flush failed".into()
            }
            Self::InAnyhow(inner) => {
                anyhow!(io::Error::other(inner.build(ctx, real))).context("polling").into()
            }
            Self::InIo(inner) => io::Error::other(inner.build(ctx, real)).into(),
            Self::InArc(inner) => {
                Arc::<dyn Error + Send + Sync>::from(inner.build(ctx, real)).into()
            }
            Self::InCause(inner) => {
                let (other, canceller) = Context::background().with_cancel();
                canceller.cancel_with(Self::InAnyhow(inner).build(ctx, real));
                other.cause().unwrap().into()
            }
        }
    }
}

fn shapes() -> impl Strategy<Value = Shape> {
    let leaf =
        prop_oneof![3 => Just(Shape::End), 2 => Just(Shape::TheCause), 1 => Just(Shape::Real)];
    leaf.prop_recursive(4, 16, 3, |inner| {
        let (one, many) = (inner.clone().prop_map(Box::new), prop::collection::vec(inner, 1..4));
        prop_oneof![
            one.clone().prop_map(Shape::InAnyhow),
            one.clone().prop_map(Shape::InIo),
            one.clone().prop_map(Shape::InArc),
            one.prop_map(Shape::InCause),
            many.clone().prop_map(Shape::Joined),
            many.clone().prop_map(Shape::JoinedInAnyhow),
            many.prop_map(Shape::JoinedInOwn),
        ]
    })
}

/// Checks: POL-6.
#[test]
fn a_tree_of_errors_is_a_cancellation_unless_it_holds_a_real_failure() {
    check(2_000, shapes, |shape| {
        let (ctx, mut real) = (cancelled(), false);
        let error = shape.build(&ctx, &mut real);
        assert_eq!(ctx.is_cancellation(&error), !real, "{error:#?}");
    });
}

/// Runs one task after another under a cancelled parent, each failing with one of `errors`.
fn run(builder: Builder<Own>, errors: Vec<Own>) -> (Vec<String>, usize) {
    let (group, _) = builder.limit(1).group_with_context(&cancelled());
    errors.into_iter().for_each(|error| group.go(|| Err(error)));
    let errors = group.wait_all().unwrap_err();
    (errors.as_slice().iter().map(Own::to_string).collect(), errors.omitted())
}

/// Checks: POL-7, POL-8.
#[test]
fn a_real_error_wins_only_under_the_option() {
    watched(|| {
        let (stop, real) = ("stopped: context canceled", "flush failed");
        let flush = || Own::Io(io::Error::other(real));
        let mixed = || vec![Canceled.into(), flush(), Canceled.into(), flush()];
        let preferring = || Builder::new().prefer_failures();
        assert_eq!(run(Builder::new(), mixed()), (vec![stop.into()], 3));
        assert_eq!(run(preferring(), mixed()), (vec![real.into()], 1));
        assert_eq!(run(preferring().collect_errors(9), mixed()), (vec![real.into(); 2], 0));
        assert_eq!(run(preferring().keep_going(9), mixed()), (vec![real.into(); 2], 0));
        let only_stops = vec![Canceled.into(), Canceled.into()];
        assert_eq!(run(preferring(), only_stops), (vec![stop.into()], 0));
    });
}

/// Checks: POL-7.
#[test]
fn the_predicate_replaces_the_test_and_is_asked_only_once_the_context_is_done() {
    watched(|| {
        let silent = |error: &Own| matches!(error, Own::Silent(_));
        let errors = || vec![Own::Silent(Canceled), Canceled.into()];
        assert_eq!(run(Builder::new().prefer_failures(), errors()).0, ["stopped"]);
        for builder in [
            Builder::new().prefer_failures().cancellation_if(silent),
            Builder::new().cancellation_if(silent).prefer_failures(),
        ] {
            assert_eq!(run(builder, errors()).0, ["stopped: context canceled"]);
        }

        let builder = Builder::new().prefer_failures().cancellation_if(|_| unreachable!());
        let (group, _) = builder.group_with_context(&Context::background());
        group.go(|| Err("boom"));
        assert_eq!(group.wait(), Err("boom"));
    });
}

/// Checks: POL-6, POL-7.
#[cfg(feature = "scope")]
#[test]
fn a_failed_join_counts_as_what_its_task_returned() {
    #[derive(Debug, thiserror::Error)]
    #[error("joining: {0}")]
    struct Joining(errgroup::TaskFailed);

    #[derive(Debug, thiserror::Error)]
    #[error("flush failed and {0}")]
    struct Beside(errgroup::TaskFailed);

    watched(|| {
        let ctx = cancelled();
        let result = Builder::new().prefer_failures().scope(&ctx, |s| {
            let failed = s.spawn(|ctx| Ok(ctx.check()?)).join().unwrap_err();
            assert!(ctx.is_cancellation(&failed) && ctx.is_cancellation(&Joining(failed.clone())));
            assert!(!ctx.is_cancellation(&Beside(failed.clone())));
            let real = s.spawn::<(), _>(|_| Err(anyhow!("flush failed"))).join().unwrap_err();
            assert!(!ctx.is_cancellation(&real) && !ctx.is_cancellation(&Joining(real)));
            Err::<(), _>(failed.into())
        });
        assert_eq!(result.unwrap_err().to_string(), "flush failed");
    });
}

/// Checks: POL-8.
#[test]
fn collecting_cancels_and_keeps_the_error_behind_a_closed_channel() {
    watched(|| {
        let (group, ctx) =
            Builder::new().collect_errors(2).group_with_context(&Context::background());
        let (sender, receiver) = mpsc::channel::<()>();
        group.go(move || receiver.recv().map_err(|_| "channel closed"));
        group.go(move || {
            drop(sender);
            ctx.wait();
            Err("disk full")
        });
        assert_eq!(group.wait_all().unwrap_err().as_slice(), ["channel closed", "disk full"]);
    });
}

/// Checks: POL-6.
#[test]
fn a_known_wrapper_is_judged_by_its_sources_and_not_by_its_text() {
    #[derive(Debug, thiserror::Error)]
    #[error("{0}: {1}")]
    struct Failed(#[source] io::Error, ContextError);

    fn check<E: std::fmt::Display + 'static>(wrap: fn(BoxError) -> E) {
        let ctx = cancelled();
        assert!(!ctx.is_cancellation(&wrap(Failed(disk_full(), Canceled).into())));
        assert!(ctx.is_cancellation(&wrap(Own::Silent(Canceled).into())));
    }

    check(|error| error as Box<dyn Error>);
    check(|error| error as Box<dyn Error + Send>);
    check(|error| Arc::<dyn Error>::from(error as Box<dyn Error>));
    check(|error| std::rc::Rc::<dyn Error>::from(error as Box<dyn Error>));
    check(|error| joined([error as Box<dyn Error>]));
    check(|error| joined([io::Error::other(error)]));
    check(|error| joined([anyhow!(io::Error::other(error))]));
}

/// Checks: POL-6.
#[test]
fn a_list_that_has_omitted_nothing_but_cancellations_is_one() {
    watched(|| {
        for real in [None, Some(0), Some(2), Some(4)] {
            for builder in [Builder::new(), Builder::new().keep_going(2)] {
                let ctx = cancelled();
                let (group, _) = builder.limit(1).group_with_context(&ctx);
                for n in 0..5 {
                    let error = if real == Some(n) { disk_full() } else { Canceled.into() };
                    group.go(|| Err(anyhow!(error).context("polling")));
                }
                let errors = group.wait_all().unwrap_err();
                assert!(errors.omitted() >= 3);
                assert_eq!(ctx.is_cancellation(&errors), real.is_none());
                let errors = anyhow::Error::from(errors);
                assert_eq!(ctx.is_cancellation(&errors), real.is_none());
            }
            let ctx = cancelled();
            let (group, _) = Builder::new().limit(1).group_with_context(&ctx);
            for n in 0..5 {
                group.go(move || {
                    Err(Own::Io(if real == Some(n) { disk_full() } else { Canceled.into() }))
                });
            }
            assert_eq!(ctx.is_cancellation(&group.wait_all().unwrap_err()), real.is_none());
        }
    });
}

/// Checks: POL-6.
#[cfg(feature = "throttle")]
#[test]
fn a_throttles_error_counts_as_its_source_inside_any_type() {
    #[derive(Debug, thiserror::Error)]
    #[error("{0}{1}")]
    struct Acquiring(&'static str, errgroup::AcquireError);

    let ctx = cancelled();
    assert!(ctx.is_cancellation(&Acquiring("", Canceled.into())));
    assert!(ctx.is_cancellation(&Acquiring("acquiring: ", Canceled.into())));
    assert!(!ctx.is_cancellation(&Acquiring("acquiring: ", DeadlineExceeded.into())));
    assert!(!ctx.is_cancellation(&Acquiring("flush failed and ", Canceled.into())));
    let after = [Acquiring("", Canceled.into()), Acquiring("", errgroup::AcquireError::Full)];
    assert!(!ctx.is_cancellation(&joined(after)));
}
