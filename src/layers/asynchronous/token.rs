//! The bridge to and from tokio-util's `CancellationToken`. It needs no task and no runtime.

use std::sync::Arc;
use std::task::{self, Wake};

use tokio_util::sync::CancellationToken;

use crate::seam::Context;

impl Context {
    /// A child that is also cancelled by `token`, before the call that cancels the token returns.
    /// Needs the feature `tokio`.
    ///
    /// Nothing travels back to the token. The link is freed once the child is done or dropped,
    /// though a callback or a [token](Self::to_token) of it or a descendant keeps it until it is done.
    ///
    /// ```
    /// let token = tokio_util::sync::CancellationToken::new();
    /// let ctx = errgroup::Context::background().with_token(&token);
    /// token.cancel();
    /// assert!(ctx.is_done());
    /// ```
    #[must_use]
    pub fn with_token(&self, token: &CancellationToken) -> Context {
        self.with_trigger(|trigger| {
            // A wake-up must mean a cancellation, and never that the caller's budget has run out.
            let cancelled = tokio::task::unconstrained(token.clone().cancelled_owned());
            let mut cancelled = Box::pin(cancelled);
            if cancelled.as_mut().poll(&mut task::Context::from_waker(trigger)).is_ready() {
                trigger.wake_by_ref();
            }
            cancelled
        })
    }

    /// A new token that is cancelled once this context is done, even if it was dropped before.
    /// Needs the feature `tokio`.
    ///
    /// Nothing travels back to the context. Dropping the token frees it. But a deadline or a
    /// [`with_token`](Self::with_token), here or above, could still cancel the token, so from now on
    /// the context that has it is kept until it is done.
    ///
    /// # Panics
    ///
    /// If the context has a deadline and the OS refuses the timer a thread.
    ///
    /// # Examples
    ///
    /// ```
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// let token = ctx.to_token();
    /// canceller.cancel();
    /// assert!(token.is_cancelled());
    /// ```
    #[must_use]
    #[track_caller]
    pub fn to_token(&self) -> CancellationToken {
        let token = child_of(self.mirror(|parent| Mirror(child_of(parent))).as_deref());
        // Another thread may have ended the context, and not yet have reached its mirror.
        if self.is_done() {
            token.cancel();
        }
        token
    }
}

/// The parent of a context's tokens and of its children's mirrors.
///
/// Nothing tells of a token's drop, so a context does not list its tokens. This one token does:
/// tokio-util unlists a child that is dropped, and hands a dropped token's children to its parent.
struct Mirror(CancellationToken);

fn child_of(parent: Option<&Mirror>) -> CancellationToken {
    parent.map_or_else(CancellationToken::new, |parent| parent.0.child_token())
}

impl Wake for Mirror {
    fn wake(self: Arc<Self>) {
        self.0.cancel();
    }
}
