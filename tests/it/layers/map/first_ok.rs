//! `first_ok`.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};
use std::time::{Duration, Instant};

use errgroup::{Context, first_ok};

use super::{Gauge, builder};
use crate::support::{panic_message, until, watched};

const HOUR: Duration = Duration::from_secs(3600);

/// Checks: FIRST-1.
#[test]
fn the_first_value_wins_and_the_others_are_cancelled_and_joined() {
    watched(|| {
        let ((parent, _), running) = (Context::background().with_cancel(), Gauge::default());
        let together = Barrier::new(4);
        let result = first_ok(&parent, 0..4, |ctx, n| {
            let _running = running.count();
            together.wait();
            match n {
                0 => Err("early".to_owned()),
                1 => {
                    ctx.wait();
                    Ok(n)
                }
                2 => Err(ctx.wait().into()),
                _ => Ok(n),
            }
        });
        assert_eq!((result, running.now.into_inner(), parent.is_done()), (Ok(3), 0, false));
    });
}

/// Checks: FIRST-2.
#[test]
fn errors_keep_the_order_of_alternatives_that_fail_in_reverse() {
    watched(|| {
        let turn = AtomicUsize::new(3);
        let result = first_ok(&Context::background(), 0..4, |_, n| {
            until(|| turn.load(SeqCst) == n);
            Err::<(), _>(turn.fetch_sub(1, SeqCst).to_string())
        });
        assert_eq!(result.unwrap_err().as_slice(), ["0", "1", "2", "3"]);
    });
}

/// Checks: FIRST-2, FIRST-3.
#[test]
fn a_cancel_ends_the_stagger_and_is_reported_if_an_alternative_is_left() {
    watched(|| {
        for (count, expected) in [(1, &["ran"][..]), (2, &["ran", "context canceled"])] {
            let (parent, canceller) = Context::background().with_cancel();
            let f = |_: &Context, _| {
                canceller.cancel();
                Err::<(), _>("ran".into())
            };
            let result = builder().stagger(HOUR).first_ok(&parent, 0..count, f);
            assert_eq!(result.unwrap_err().as_slice(), expected);
        }
    });
}

/// Checks: FIRST-2.
#[test]
fn no_alternatives_is_a_panic() {
    watched(|| {
        let run = || builder().first_ok(&Context::background(), 0..0, |_, n| Ok(n));
        assert_eq!(panic_message(run), "errgroup: `first_ok` needs at least one alternative");
    });
}

/// Checks: FIRST-3.
#[test]
fn each_start_waits_for_the_stagger() {
    watched(|| {
        let (stagger, begun) = (Duration::from_millis(5), Instant::now());
        let result = builder().stagger(stagger).first_ok(&Context::background(), 0..3, |ctx, n| {
            if n < 2 { Err(ctx.wait().into()) } else { Ok(begun.elapsed()) }
        });
        assert!(result.unwrap() >= 2 * stagger);
    });
}

/// Checks: FIRST-3.
#[test]
fn a_failure_cuts_the_stagger_short_and_a_success_starts_no_more() {
    watched(|| {
        for builder in
            [builder().stagger(HOUR), builder().stagger(Duration::MAX), builder().limit(1)]
        {
            let started = Mutex::new(Vec::new());
            let result = builder.first_ok(&Context::background(), 0.., |_, n| {
                started.lock().unwrap().push(n);
                if n < 3 { Err("no".into()) } else { Ok(n) }
            });
            assert_eq!((result, started.into_inner().unwrap()), (Ok(3), vec![0, 1, 2, 3]));
        }
    });
}

/// Checks: FIRST-3.
#[test]
fn the_limit_is_reached_and_never_passed() {
    watched(|| {
        let (running, together) = (Gauge::default(), Barrier::new(3));
        let result = builder().limit(3).first_ok(&Context::background(), 0..30, |_, _| {
            let _running = running.count();
            {
                together.wait();
                Err::<(), _>("no".into())
            }
        });
        assert_eq!((result.unwrap_err().as_slice().len(), running.peak.into_inner()), (30, 3));
    });
}

/// Checks: FIRST-4.
#[test]
fn a_panic_is_resumed_even_after_a_success_unless_it_is_caught() {
    watched(|| {
        let ctx = Context::background();
        let late = |ctx: &Context, n| if n == 0 { panic!("{}", ctx.wait()) } else { Ok(n) };
        assert_eq!(panic_message(|| builder().first_ok(&ctx, 0..2, late)), "context canceled");
        let early = |ctx: &Context, n| if n == 0 { Ok(ctx.wait()) } else { panic!("boom") };
        assert_eq!(panic_message(|| builder().first_ok(&ctx, 0..2, early)), "boom");

        let catching = || builder().catch_panics(|panic| panic.message().into());
        assert_eq!(catching().first_ok(&ctx, 0..2, late), Ok(1));
        let items = (0..).inspect(|&n| assert!(n < 2, "iterator"));
        let result = catching().first_ok(&ctx, items, |_, n| -> Result<(), _> { panic!("{n}") });
        assert_eq!(result.unwrap_err().as_slice(), ["0", "1", "iterator"]);
    });
}

/// Checks: FIRST-4.
#[test]
fn the_filter_cannot_leave_a_failure_without_an_error() {
    watched(|| {
        let errors = |texts: [&str; 3]| {
            let builder = builder().filter(|error| error.strip_prefix("keep ").map(String::from));
            let result = builder
                .first_ok(&Context::background(), texts, |_, text| Err::<(), _>(text.into()));
            Vec::from_iter(result.unwrap_err())
        };
        assert_eq!(errors(["a", "keep b", "c"]), ["b"]);
        assert_eq!(errors(["a", "b", "c"]), ["c"]);
    });
}

/// The iterator is slow, as one that looks up addresses is, and the race ends during its call.
///
/// Checks: FIRST-2, FIRST-3.
#[test]
fn an_alternative_that_the_iterator_yields_too_late_is_not_started() {
    watched(|| {
        for succeeds in [true, false] {
            let (parent, canceller) = Context::background().with_cancel();
            let (asked, started) = (Barrier::new(3), Mutex::new(BTreeMap::<_, Context>::new()));
            let alternatives = (0..3).inspect(|&n| {
                if n == 2 {
                    asked.wait();
                    let losers = started.lock().unwrap()[&1].clone();
                    losers.wait();
                }
            });
            let result = first_ok(&parent, alternatives, |ctx, n| {
                started.lock().unwrap().insert(n, ctx.clone());
                (n < 2).then(|| asked.wait());
                match n {
                    0 if succeeds => return Ok(n),
                    0 => canceller.cancel(),
                    _ => _ = ctx.wait(),
                }
                Err("failed".to_owned())
            });
            assert_eq!(started.into_inner().unwrap().len(), 2);
            match result {
                Ok(value) => assert_eq!((value, succeeds), (0, true)),
                Err(errors) => {
                    assert_eq!(errors.as_slice(), ["failed", "failed", "context canceled"])
                }
            }
        }
    });
}

/// Panics in its drop if it is armed.
#[derive(Debug, thiserror::Error)]
#[error("bomb")]
struct Bomb(bool);

impl Drop for Bomb {
    fn drop(&mut self) {
        assert!(!self.0, "dropped");
    }
}

impl From<errgroup::ContextError> for Bomb {
    fn from(_: errgroup::ContextError) -> Self {
        Self(false)
    }
}

/// Checks: FIRST-2, FIRST-4, POL-1.
#[test]
fn a_panic_in_the_drop_of_a_losers_result_is_never_taken_for_the_races_error() {
    let race = |late: fn() -> Result<Bomb, Bomb>| {
        let (builder, both) =
            (errgroup::Builder::new().catch_panics(|_| Bomb(false)), Barrier::new(2));
        builder.first_ok(&Context::background(), [true, false], |ctx, wins| {
            both.wait();
            if wins { Ok(Bomb(false)) } else { (ctx.wait(), late()).1 }
        })
    };
    watched(move || {
        assert!(race(|| Ok(Bomb(true))).is_ok());
        assert_eq!(panic_message(|| race(|| Err(Bomb(true)))), "dropped");
    });
}
