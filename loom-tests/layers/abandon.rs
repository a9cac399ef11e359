//! Calls and inputs that can be abandoned.

use errgroup::{Context, ContextError};
use loom::thread;

use crate::support::aids::{OnDrop, assert_saw, latch, saw};
use crate::support::{Plain, bounded, catch_boom, exhaustive, explode};

/// Checks: ABANDON-1.
#[test]
fn the_end_of_a_call_happens_before_its_value_or_its_panic() {
    for panics in [false, true] {
        exhaustive(move || {
            let written = Plain::default();
            let writer = written.clone();
            let call = move || {
                writer.add(1);
                if panics { explode(7) } else { "value" }
            };
            let result = catch_boom(|| Context::background().run_or_abandon(call));
            assert_eq!((result, written.get()), (if panics { Err(7) } else { Ok(Ok("value")) }, 1));
        });
    }
}

/// Checks: ABANDON-1.
#[test]
fn a_cancel_ends_the_wait_for_a_stuck_call_whose_value_is_dropped_later() {
    exhaustive(|| {
        let ((release, stuck), (dropped, wait_for_drop)) = (latch(), latch());
        let (ctx, canceller) = Context::background().with_cancel();
        let result = ctx.run_or_abandon(move || {
            canceller.cancel();
            stuck();
            OnDrop(dropped)
        });
        assert_eq!(result.err(), Some(ContextError::Canceled));
        release();
        wait_for_drop();
    });
}

/// Checks: ABANDON-3.
#[test]
fn an_input_that_races_a_cancel_ends_whole_or_in_an_error() {
    bounded(3, || {
        let (ctx, canceller) = Context::background().with_cancel();
        let items = ctx.iter_or_abandon(|| [1, 2]);
        let cancel = thread::spawn(move || canceller.cancel());
        saw(Vec::from_iter(items.map(Result::ok)));
        cancel.join().unwrap();
    });
    let (one, two) = (Some(1), Some(2));
    assert_saw([vec![None], vec![one, None], vec![one, two, None], vec![one, two]]);
}

/// Checks: ABANDON-4.
#[test]
fn a_writer_that_is_far_enough_ahead_wakes_for_the_reader_or_for_its_drop() {
    for read in [0, 65] {
        bounded(1, move || {
            let (dropped, wait_for_drop) = latch();
            let mut items = Context::background().iter_or_abandon(move || {
                let guard = OnDrop(dropped);
                (0..).inspect(move |made| assert!(*made < read + 64, "{:p}", &guard))
            });
            assert!(items.by_ref().take(read).eq((0..read).map(Ok)));
            drop(items);
            wait_for_drop();
        });
    }
}
