//! `Context::ticker`.

use errgroup::{Context, model};
use loom::thread;

use crate::support::aids::{SECOND, assert_saw, saw};
use crate::support::bounded;

/// Checks: TICK-3.
#[test]
fn a_tick_that_races_a_cancel_is_the_last() {
    bounded(3, || {
        model::with_clock(|| {
            let (ctx, canceller) = Context::background().with_cancel();
            let ticker = ctx.ticker(SECOND);
            let other = thread::spawn(move || {
                model::advance(SECOND);
                canceller.cancel();
            });
            saw(ticker.count());
            other.join().unwrap();
        });
    });
    assert_saw([0, 1]);
}
