//! `first_ok`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use errgroup::{Builder, Context, first_ok, model};
use loom::thread;

use crate::support::{Plain, bounded, exhaustive};

/// Checks: FIRST-1.
#[test]
fn the_loser_is_cancelled_and_joined_and_its_value_dropped() {
    bounded(3, || {
        let ended = Plain::default();
        let result = first_ok(&Context::background(), 0..2, |ctx, n| {
            if n == 0 {
                ctx.wait();
                ended.add(1);
            }
            Ok::<_, String>(n)
        });
        assert_eq!((result, ended.get()), (Ok(1), 1));
    });
}

/// Checks: FIRST-2.
#[test]
fn errors_keep_the_order_of_the_alternatives() {
    bounded(3, || {
        let result =
            first_ok(&Context::background(), ["a", "b"], |_, name| Err::<(), String>(name.into()));
        assert_eq!(result.unwrap_err().as_slice(), ["a", "b"]);
    });
}

/// Checks: FIRST-2.
#[test]
fn an_alternative_that_a_cancel_keeps_from_starting_is_reported() {
    exhaustive(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let (cancel, ran) = (thread::spawn(move || canceller.cancel()), AtomicUsize::new(0));
        let result =
            first_ok(&parent, [()], |_, ()| Err::<(), _>(ran.fetch_add(1, Relaxed).to_string()));
        let expected = if ran.into_inner() == 1 { "0" } else { "context canceled" };
        assert_eq!(result.unwrap_err().as_slice(), [expected]);
        cancel.join().unwrap();
    });
}

/// Checks: FIRST-3.
#[test]
fn a_failure_starts_the_next_alternative_and_a_success_does_not() {
    bounded(3, || {
        let runs = Plain::default();
        let builder = Builder::new().stagger(Duration::MAX);
        let result = builder.first_ok(&Context::background(), 0..3, |_, n| {
            runs.add(1);
            if n == 0 { Err("boom".to_owned()) } else { Ok(n) }
        });
        assert_eq!((result, runs.get()), (Ok(1), 2));
    });
}

/// Checks: FIRST-3.
#[test]
fn the_next_alternative_starts_when_the_stagger_has_passed() {
    bounded(2, || {
        model::with_clock(|| {
            let seconds = AtomicUsize::new(0);
            let builder = Builder::<String>::new().stagger(Duration::from_secs(2));
            let result = builder.first_ok(&Context::background(), 0..2, |ctx, n| {
                if n == 1 {
                    return Ok(seconds.load(Relaxed));
                }
                for _ in 0..2 {
                    seconds.fetch_add(1, Relaxed);
                    model::advance(Duration::from_secs(1));
                }
                Err(ctx.wait().into())
            });
            assert_eq!(result, Ok(2));
        });
    });
}

/// Checks: FIRST-3.
#[test]
fn the_limit_holds_the_next_alternative_back() {
    bounded(2, || {
        let runs = Plain::default();
        let result = Builder::new().limit(1).first_ok(&Context::background(), 0..2, |_, n| {
            runs.add(1);
            Ok::<_, String>(n)
        });
        assert_eq!((result, runs.get()), (Ok(0), 1));
    });
}
