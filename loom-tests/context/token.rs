//! The bridge to tokens, when a context is dropped or already has a token.

use errgroup::Context;
use loom::thread;
use tokio_util::sync::CancellationToken;

use crate::support::aids::{latch, listed_child};
use crate::support::exhaustive;

/// Checks: ASYNC-13.
#[test]
fn a_dropped_context_runs_its_callback_when_its_token_is_cancelled() {
    exhaustive(|| {
        let (token, (ran, wait_for_callback)) = (CancellationToken::new(), latch());
        let ctx = Context::background().with_token(&token).with_cancel().0;
        drop(ctx.after(ran));
        let other = thread::spawn(move || token.cancel());
        drop(ctx);
        other.join().unwrap();
        wait_for_callback();
    });
}

/// The cancel marks the context first, and reaches the tokens that it has given out only later.
///
/// Checks: ASYNC-14.
#[test]
fn a_second_token_of_a_done_context_starts_out_cancelled() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let (_child, first) = (listed_child(&ctx), ctx.to_token());
        let other = thread::spawn(move || canceller.cancel());
        let (was_done, second) = (ctx.is_done(), ctx.to_token());
        assert!(second.is_cancelled() || !was_done);
        other.join().unwrap();
        assert!(first.is_cancelled() && second.is_cancelled());
    });
}
