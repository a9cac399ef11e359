//! The bridge to tokens, when a context is dropped or already has a token.

use std::sync::Arc;

use errgroup::{Context, model};
use loom::thread;
use tokio_util::sync::CancellationToken;

use crate::support::aids::{
    NO_TIMER, SECOND, assert_saw, catch_message, latch, listed_child, poll, saw, waker, with,
};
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

/// The token collects its wakers and then wakes them. The first may drop the context of the second.
///
/// Checks: ASYNC-13, ASYNC-15.
#[test]
fn a_token_fires_while_one_of_its_contexts_is_dropped() {
    exhaustive(|| {
        let token = CancellationToken::new();
        let [first, dropped, last] = [(); 3].map(|()| Context::background().with_token(&token));
        let mut done = first.done();
        assert!(
            poll(&mut done, &waker(with!(dropped => move || drop(dropped.clone())))).is_pending()
        );
        let other = thread::spawn(with!(first => move || {
            token.cancel();
            assert!(first.is_done() && last.is_done());
        }));
        saw(first.is_done());
        drop(dropped);
        other.join().unwrap();
    });
    assert_saw([false, true]);
}

/// Checks: ASYNC-13, ASYNC-14.
#[test]
fn the_token_of_a_dropped_context_follows_the_token_that_it_came_from() {
    exhaustive(|| {
        let (source, (parent, _)) = (CancellationToken::new(), Context::background().with_cancel());
        let ctx = parent.with_token(&source);
        let other = thread::spawn(move || {
            drop(listed_child(&parent)); // Loom does not see the token, but it sees this.
            source.cancel();
        });
        let token = ctx.to_token();
        drop(ctx);
        saw(token.is_cancelled());
        other.join().unwrap();
        assert!(token.is_cancelled());
    });
    assert_saw([false, true]);
}

/// Checks: ASYNC-14, LIVE-8.
#[test]
fn a_token_needs_the_timer_unless_a_cancel_comes_first() {
    exhaustive(|| {
        model::with_clock(|| {
            model::allow_threads(0);
            let (ctx, canceller) = Context::background().with_timeout(SECOND).with_cancel();
            let other = thread::spawn(move || canceller.cancel());
            let guarded = catch_message(NO_TIMER, || ctx.to_token_guarded());
            saw(guarded.map(|(token, _guard)| token.is_cancelled()));
            other.join().unwrap();
        });
    });
    assert_saw([None, Some(true)]);
}

/// Checks: ASYNC-15, RES-3.
#[test]
fn a_context_that_gave_out_a_token_is_freed_with_its_last_handle() {
    exhaustive(|| {
        let (root, canceller) = Context::background().with_cancel();
        let ctx = root.with_cancel().0;
        let (token, held) = (ctx.to_token(), Arc::new(()));
        drop(ctx.after(with!(held => move || drop(held))));
        let other = thread::spawn(move || drop((listed_child(&root), canceller)));
        drop(listed_child(&ctx));
        drop(ctx);
        other.join().unwrap();
        assert_eq!((Arc::strong_count(&held), token.is_cancelled()), (1, false));
    });
}
