//! `go_checked` and `join_checked`: skipped work is an error.

use std::time::Instant;

use errgroup::ContextError::{Canceled, DeadlineExceeded};
use errgroup::{Builder, Context, ContextError, Group};

use crate::support::watched;

#[derive(Debug, PartialEq, thiserror::Error)]
enum Own {
    #[error("stopped: {0}")]
    Stopped(#[from] ContextError),
    #[error("boom")]
    Boom,
}

fn expired() -> Context {
    Context::background().with_deadline_cause(Instant::now(), "too late")
}

/// Checks: ERR-9.
#[test]
fn a_loop_that_stops_at_a_refusal_never_ends_in_ok() {
    watched(|| {
        for builder in [
            Builder::new(),
            Builder::new().filter(|_| None),
            Builder::new().prefer_failures(),
            Builder::new().keep_going(9),
            Builder::new().collect_errors(9),
        ] {
            let (parent, canceller) = Context::background().with_cancel();
            let (group, ctx) = builder.group_with_context(&parent);
            let started = (0..100).filter(|&job| {
                if job == 6 {
                    canceller.cancel();
                }
                group.go_checked(&ctx, || Ok(()))
            });
            assert_eq!(started.count(), 6);
            let errors = group.wait_all().unwrap_err();
            assert_eq!((errors.as_slice(), errors.omitted()), (&[Own::Stopped(Canceled)][..], 0));
        }
    });
}

/// Checks: ERR-9.
#[test]
fn a_refusal_neither_hides_nor_joins_the_error_that_caused_it() {
    watched(|| {
        let (group, ctx) = Group::with_context(&Context::background());
        group.set_limit(1);
        while group.go_checked(&ctx, || Err(Own::Boom)) {}
        let errors = group.wait_all().unwrap_err();
        assert_eq!((errors.as_slice(), errors.omitted()), (&[Own::Boom][..], 0));
    });
}

/// Checks: ERR-9.
#[test]
fn a_refusal_by_another_context_cancels_the_group_with_that_cause() {
    watched(|| {
        let (group, ctx) = Group::<Own>::with_context(&Context::background());
        let spawner = group.spawner();
        assert_eq!(spawner.go_checked(&expired(), || unreachable!()), Err(DeadlineExceeded));
        assert_eq!(ctx.cause().unwrap().to_string(), "too late");
        assert_eq!(group.wait(), Err(DeadlineExceeded.into()));
        assert_eq!(spawner.go_checked(&Context::background(), || unreachable!()), Err(Canceled));
    });
}

/// Checks: POL-10.
#[test]
fn a_refusal_is_listed_under_keep_going_and_gives_way_under_prefer_failures() {
    watched(|| {
        let (group, ctx) = Builder::new().keep_going(9).group_with_context(&Context::background());
        group.go(|| Err(Own::Boom));
        crate::group::fixtures::settle(&group);
        (0..3).for_each(|_| assert!(!group.go_checked(&expired(), || Ok(()))));
        assert!(!ctx.is_done());
        assert_eq!(group.wait_all().unwrap_err().as_slice(), [Own::Boom, DeadlineExceeded.into()]);

        let (group, ctx) = Builder::new().prefer_failures().group_with_context(&expired());
        assert!(!group.go_checked(&ctx, || Ok(())));
        group.go(|| Err(Own::Boom));
        assert_eq!(group.wait(), Err(Own::Boom));
    });
}

/// Checks: POL-10.
#[cfg(feature = "scope")]
#[test]
fn a_scope_needs_only_from_context_error() {
    watched(|| {
        let borrowed = String::from("borrowed");
        let result: anyhow::Result<()> = errgroup::scope(&expired(), |s| {
            s.go_checked(s.context(), |_| panic!("{borrowed}"))?;
            unreachable!()
        });
        assert_eq!(result.unwrap_err().downcast_ref(), Some(&DeadlineExceeded));

        let ignored =
            errgroup::scope(&expired(), |s| Ok(_ = s.go_checked(s.context(), |_| Ok(()))));
        assert_eq!(ignored, Err(Own::Stopped(DeadlineExceeded)));

        let result = errgroup::scope(&Context::background(), |s| {
            assert_eq!(s.spawn(|_| Ok(7)).join_checked(), Ok(7));
            Ok(s.spawn(|_| Err::<(), _>(Own::Boom)).join_checked()?)
        });
        assert_eq!(result, Err(Own::Boom));

        let result = Builder::new()
            .prefer_failures()
            .scope(&expired(), |s| Ok(s.spawn(|ctx| Ok(ctx.check()?)).join_checked()?));
        assert_eq!(result, Err(Own::Stopped(DeadlineExceeded)));
    });
}

/// Checks: ERR-9, LIM-10.
#[test]
fn a_checked_spawn_that_could_never_get_a_slot_panics() {
    use crate::support::panic_message;

    watched(|| {
        let (group, ctx) = Group::<Own>::with_context(&Context::background());
        group.set_limit(1);
        let spawner = group.spawner();
        group.go(move || Ok(spawner.go_checked(&ctx, || Ok(()))?));
        assert!(panic_message(|| group.wait()).contains("deadlock"));

        #[cfg(feature = "scope")]
        assert!(
            panic_message(|| {
                errgroup::scope(&Context::background(), |s| -> Result<(), Own> {
                    s.set_limit(1);
                    s.go(move |ctx| Ok(s.go_checked(ctx, |_| Ok(()))?));
                    Ok(())
                })
            })
            .contains("deadlock")
        );
    });
}
