//! The filter and the collection, with tasks that fail at the same time.

use errgroup::{Builder, Context, ContextError};

use crate::support::aids::{assert_saw, cause_of, saw};
use crate::support::{Plain, bounded, catch_boom, exhaustive, explode};

/// Calls that overlapped, or outlasted their task, would be a race on `seen`.
///
/// Checks: POL-2.
#[test]
fn the_filter_sees_each_error_once_and_one_at_a_time() {
    exhaustive(|| {
        let seen = Plain::default();
        let sum = seen.clone();
        let builder = Builder::new().filter(move |error| {
            sum.add(error);
            (error == 10).then_some(20)
        });
        let group = builder.group();
        group.go(|| Err(1));
        group.go(|| Err(10));
        assert_eq!((group.wait(), seen.get()), (Err(20), 11));
    });
}

/// Checks: POL-2.
#[test]
fn a_filter_that_cancels_cannot_let_the_cancelled_task_in_first() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let builder = Builder::new().filter(move |error| {
            if error == "real" {
                canceller.cancel();
            }
            Some(error)
        });
        let group = builder.group();
        group.go(move || ctx.check().map_err(|_| "cancelled"));
        group.go(|| Err("real"));
        assert_eq!(group.wait(), Err("real"));
    });
}

/// Checks: POL-2.
#[test]
fn a_panic_in_the_filter_lets_the_next_call_in() {
    exhaustive(|| {
        let seen = Plain::default();
        let sum = seen.clone();
        let builder = Builder::new().filter(move |error| {
            sum.add(error);
            if error == 1 { explode(1) } else { None }
        });
        let group = builder.group();
        group.go(|| Err(1));
        group.go(|| Err(10));
        assert_eq!((catch_boom(|| group.wait()), seen.get()), (Err(1), 11));
    });
}

/// Checks: POL-2, POL-3.
#[test]
fn neither_a_dropped_nor_a_collected_error_cancels() {
    for builder in [|| Builder::new().filter(|_| None), || Builder::new().keep_going(1)] {
        exhaustive(move || {
            let (group, ctx) = builder().limit(1).group_with_context(&Context::background());
            group.go(|| Err(1));
            assert!(group.go_until(&ctx, || Ok(())).is_ok());
        });
    }
}

/// The first error is in place, and two more race for the one place that is left.
///
/// Checks: POL-3.
#[test]
fn racing_errors_are_each_kept_or_counted() {
    bounded(6, || {
        let group = Builder::new().keep_going(2).group();
        group.go(|| Err(1));
        assert!(group.wait_timeout(std::time::Duration::MAX));
        group.go(|| Err(2));
        group.go(|| Err(3));
        let errors = group.wait_all().unwrap_err();
        assert!(matches!((errors.as_slice(), errors.omitted()), ([1, 2 | 3], 1)), "{errors:?}");
    });
}

/// Checks: POL-3.
#[test]
fn errors_that_race_to_be_first_are_both_kept() {
    exhaustive(|| {
        let group = Builder::new().keep_going(2).group();
        group.go(|| Err(1));
        group.go(|| Err(2));
        let errors = group.wait_all().unwrap_err();
        assert!(
            matches!((errors.as_slice(), errors.omitted()), ([1, 2] | [2, 1], 0)),
            "{errors:?}"
        );
    });
}

/// Checks: POL-7.
#[test]
fn a_real_error_wins_a_race_with_a_cancellation() {
    exhaustive(|| {
        let builder = Builder::new().prefer_failures().cancellation_if(|&error| error == 0);
        let (group, _) = builder.group_with_context(&Context::background());
        group.cancel();
        group.go(|| Err(0));
        group.go(|| Err(1));
        let errors = group.wait_all().unwrap_err();
        assert_eq!((errors.as_slice(), errors.omitted()), (&[1][..], 0));
    });
}

/// Checks: POL-8.
#[test]
fn a_collected_error_cancels_and_comes_before_those_that_it_causes() {
    exhaustive(|| {
        let (group, ctx) =
            Builder::new().collect_errors(2).group_with_context(&Context::background());
        group.go(move || Err((ctx.wait(), 2).1));
        group.go(|| Err(1));
        assert_eq!(group.wait_all().unwrap_err().as_slice(), [1, 2]);
    });
}

/// Checks: POL-7.
#[test]
fn the_predicate_counts_only_once_the_context_is_done() {
    exhaustive(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let builder = Builder::new().prefer_failures().cancellation_if(|&error| error == 0);
        let (group, ctx) = builder.group_with_context(&parent);
        group.go(|| Err(0));
        canceller.cancel_with("parent");
        assert!(group.wait_timeout(std::time::Duration::MAX));
        // While the context is live the error is a real one, and so becomes the cause.
        saw(cause_of(&ctx));
        assert_eq!(group.wait(), Err(0));
    });
    assert_saw(["0", "parent"]);
}

/// Checks: POL-7.
#[test]
fn an_error_that_the_predicate_accepts_gives_way_to_a_later_one() {
    exhaustive(|| {
        let builder = Builder::new().prefer_failures().cancellation_if(|&error| error == 0);
        let (group, _) = builder.group_with_context(&Context::background());
        group.cancel();
        group.go(|| Err(0));
        assert!(group.wait_timeout(std::time::Duration::MAX));
        group.go(|| Err(1));
        assert_eq!(group.wait(), Err(1));
    });
}

/// Checks: POL-7, ERR-1, WAIT-5.
#[test]
fn wait_cloned_fails_while_a_real_error_replaces_a_cancellation() {
    exhaustive(|| {
        let builder = Builder::new().prefer_failures().cancellation_if(|&error| error == 0);
        let (group, _) = builder.group_with_context(&Context::background());
        group.cancel();
        loom::stop_exploring();
        group.go(|| Err(0));
        assert!(group.wait_timeout(std::time::Duration::MAX));
        loom::explore();
        let spawner = group.spawner();
        let other = loom::thread::spawn(move || spawner.go(|| Err(1)).unwrap());
        saw(group.wait_cloned().unwrap_err());
        other.join().unwrap();
        assert_eq!(group.wait(), Err(1));
    });
    assert_saw([0, 1]);
}

/// Checks: POL-2.
#[cfg(feature = "scope")]
#[test]
fn the_filter_drops_a_tasks_error_and_not_the_bodys() {
    exhaustive(|| {
        let result = Builder::new().filter(|_| None).scope(&Context::background(), |s| {
            s.go(|_| Err(1));
            Err::<(), _>(2)
        });
        assert_eq!(result, Err(2));
    });
}

/// Checks: POL-2.
#[test]
fn the_filter_sees_an_error_that_the_first_one_causes() {
    bounded(2, || {
        let seen = Plain::default();
        let sum = seen.clone();
        let builder = Builder::new().filter(move |error| (sum.add(error), Some(error)).1);
        let (group, ctx) = builder.group_with_context(&Context::background());
        group.go(move || Err((ctx.wait(), 10).1));
        group.go(|| Err(1));
        assert_eq!((group.wait(), seen.get()), (Err(1), 11));
    });
}

/// The first error shows that it is a cancellation by its source, and not by what it prints.
///
/// Checks: POL-7.
#[test]
fn a_cancellation_by_source_gives_way_to_a_racing_error() {
    #[derive(Debug, PartialEq, thiserror::Error)]
    #[error("stopped")]
    struct Stopped(#[source] Option<ContextError>);

    bounded(2, || {
        let builder = Builder::new().prefer_failures().cancellation_by_source();
        let (group, ctx) = builder.group_with_context(&Context::background());
        group.cancel();
        group.go(move || Err(Stopped(ctx.check().err())));
        group.go(|| Err(Stopped(None)));
        assert_eq!(group.wait(), Err(Stopped(None)));
    });
}

/// The first task watches the parent, and may see it done before the cancel has reached the group.
///
/// Checks: POL-7.
#[test]
fn a_cancellation_that_outruns_the_cancel_hides_no_failure() {
    bounded(2, || {
        let (parent, canceller) = Context::background().with_cancel();
        let builder = Builder::<String>::new().limit(1).prefer_failures().keep_going(9);
        let (group, ctx) = builder.group_with_context(&parent);
        drop(ctx.with_cancel()); // The parent now lists the group's context.
        group.go(move || Ok(parent.check()?));
        canceller.cancel();
        group.go(|| Err("flush failed".into()));
        assert_eq!(group.wait_all().unwrap_err().as_slice(), ["flush failed"]);
    });
}
