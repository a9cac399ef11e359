//! `first_ok`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use errgroup::{Builder, Context, first_ok, model};
use loom::thread;

use crate::support::aids::{SECOND, catch_message};
use crate::support::{Plain, bounded};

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
    bounded(2, || {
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

/// Checks: FIRST-2.
#[test]
fn a_success_outranks_a_failure_and_no_alternatives_panic() {
    bounded(1, || {
        let f = |_: &Context, n| if n == 0 { Err("boom".to_owned()) } else { Ok(n) };
        let run = |count| first_ok(&Context::background(), 0..count, f);
        assert_eq!(catch_message("errgroup: `first_ok` needs", || run(0)), None);
        assert_eq!(run(2), Ok(1));
    });
}

/// The stagger passes once, and then two alternatives fail together. The last one is the winner.
///
/// Checks: FIRST-3.
#[test]
fn two_failures_start_two_alternatives() {
    bounded(1, || {
        model::with_clock(|| {
            let (second_started, tell) = Context::background().with_cancel();
            let builder = Builder::new().stagger(SECOND);
            let result = builder.first_ok(&Context::background(), 0..4, |ctx, n| {
                match n {
                    0 => _ = (model::advance(SECOND), second_started.wait()),
                    1 => tell.cancel(),
                    2 => _ = ctx.wait(),
                    _ => return Ok(n),
                }
                Err("boom".to_owned())
            });
            assert_eq!(result, Ok(3));
        });
    });
}

/// Checks: FIRST-2, FIRST-3.
#[test]
fn an_alternative_does_not_start_if_the_parent_ends_while_it_is_taken() {
    bounded(2, || {
        let (parent, canceller) = Context::background().with_cancel();
        let alternatives = (0..2).inspect(|&n| _ = (n == 1).then(|| canceller.cancel()));
        let result = first_ok(&parent, alternatives, |_, n| Err::<(), _>(n.to_string()));
        assert_eq!(result.unwrap_err().as_slice(), ["0", "context canceled"]);
    });
}
