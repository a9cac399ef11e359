//! `Context::after_guarded`.

use errgroup::Context;
use loom::thread;

use crate::support::aids::{OnDrop, Tally, assert_saw, latch, saw, with};
use crate::support::exhaustive;

/// Checks: GUARD-1.
#[test]
fn a_drop_that_races_a_cancel_either_stops_the_callback_or_lets_it_run_once() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let (runs, (dropped, wait_for_drop)) = (Tally::default(), latch());
        let capture = OnDrop(dropped);
        let guard = ctx.after_guarded(with!(runs => move || drop((runs.bump(), capture))));
        let cancel = thread::spawn(move || canceller.cancel());
        let was_done = ctx.is_done();
        drop(guard);
        let is_live = !ctx.is_done();
        wait_for_drop();
        cancel.join().unwrap();
        assert!(if runs.get() == 0 { !was_done } else { !is_live });
        saw(runs.get());
    });
    assert_saw([0, 1]);
}
