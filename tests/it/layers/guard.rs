//! `Context::after_guarded`.

use std::sync::mpsc::{self, TryRecvError};

use errgroup::Context;

use crate::support::watched;

/// Checks: GUARD-1.
#[test]
fn an_early_return_unregisters_the_callback_and_frees_what_it_holds() {
    watched(|| {
        let ((ctx, _canceller), (socket, peer)) =
            (Context::background().with_cancel(), mpsc::channel());
        let request = || {
            let _guard = ctx.after_guarded(move || socket.send(()).unwrap());
            "x".parse::<u8>()
        };
        assert!(request().is_err());
        assert_eq!(peer.try_recv(), Err(TryRecvError::Disconnected));
    });
}

/// Checks: GUARD-1.
#[test]
fn a_callback_that_fell_due_runs_once_although_its_guard_is_dropped() {
    watched(|| {
        let ((ctx, canceller), (sender, ran)) =
            (Context::background().with_cancel(), mpsc::channel());
        let guard = ctx.after_guarded(move || sender.send(()).unwrap());
        canceller.cancel();
        drop(guard);
        assert_eq!(ran.iter().count(), 1);
    });
}
