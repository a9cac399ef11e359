//! The bridge to and from tokio-util's `CancellationToken`. It needs no task and no runtime.
//!
//! From a token: the context polls the token's future once, with a waker that cancels the context.
//!
//! To a token: a token's drop cannot be observed, so a context cannot keep a list of its tokens.
//! It owns one token instead, its [`Mirror`], and hands out children of that. Tokio-util removes a
//! dropped child from its parent, and moves a dropped token's children up to its parent. So each
//! mirror is a child of the parent context's mirror, and a token outlives the context it came from.

use std::cell::RefCell;
use std::collections::LinkedList;
use std::mem;
use std::sync::{Arc, Weak};
use std::task::{self, Wake};

use tokio_util::sync::CancellationToken;

use crate::context::{CancelGuard, Cause, Context, ContextError};
use crate::protocol::unwind;
use crate::sync::{self, Mutex};

impl Context {
    /// A child that is also cancelled by `token`, before the call that cancels the token returns.
    /// Needs the feature `tokio`.
    ///
    /// Prefer it to a task that relays the cancel, when other code gives you a token.
    ///
    /// If two threads cancel the token at once, tokio-util lets the second call return while the
    /// first is still waking waiters. The child may then be live for a moment longer.
    ///
    /// Cancelling the child does not cancel the token. The link is freed once the child is done or
    /// dropped, but an [`after`](Self::after) callback or a [`to_token`](Self::to_token) on it or
    /// on a descendant keeps it until it is done.
    ///
    /// ```
    /// let token = tokio_util::sync::CancellationToken::new();
    /// let ctx = errgroup::Context::background().with_token(&token);
    /// token.cancel();
    /// assert!(ctx.is_done());
    /// ```
    #[must_use]
    pub fn with_token(&self, token: &CancellationToken) -> Context {
        self.with_trigger(Cause::plain(ContextError::Canceled), None, |waker| {
            // A wake-up must mean a cancellation, and never that the caller's budget has run out.
            let cancelled = tokio::task::unconstrained(token.clone().cancelled_owned());
            let mut cancelled = Box::pin(cancelled);
            if cancelled.as_mut().poll(&mut task::Context::from_waker(&waker)).is_ready() {
                waker.wake();
            }
            cancelled
        })
    }

    /// A new token that is cancelled once this context is done, even if it was dropped before.
    /// Needs the feature `tokio`.
    ///
    /// Prefer it when a library takes a token. For a short use of a long-lived context that has a
    /// deadline or signals, prefer [`to_token_guarded`](Self::to_token_guarded).
    ///
    /// Cancelling the token does not cancel the context. This crate cannot see when the token is
    /// dropped. So each context from here up that has a deadline, a token or a
    /// [`merge`](Self::merge) of its own now stays in memory until it is done. For a context that is
    /// made for each request, use [`to_token_guarded`](Self::to_token_guarded), which keeps nothing.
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
        _ = self.check(); // Acts on a deadline that has passed.
        let (mut mirror, mut without_mirror) = (None, Vec::new());
        for ctx in self.ancestors() {
            mirror = ctx.observer::<Mirror>();
            if mirror.is_some() {
                break;
            }
            without_mirror.push(ctx);
        }
        // Two calls that race may each give a context a mirror. Both mirrors are woken.
        for ctx in without_mirror.into_iter().rev() {
            let made = Mirror::below(mirror.as_ref());
            ctx.observe(made.clone());
            mirror = Some(made);
        }
        let token = child_token(mirror.as_ref());
        // Another thread may have ended the context, and not yet have reached its mirror.
        if self.is_done() {
            token.cancel();
        }
        token
    }

    /// A new token that is cancelled once this context is done, or the guard is dropped. Needs the
    /// feature `tokio`.
    ///
    /// Prefer it to [`to_token`](Self::to_token) when the token is needed for less time than the
    /// context lives.
    ///
    /// The guard keeps the context alive, and dropping it frees the link. Nothing stays behind in
    /// any context or token, so this suits a context that is made for each request.
    ///
    /// # Panics
    ///
    /// As [`to_token`](Self::to_token).
    ///
    /// # Examples
    ///
    /// ```
    /// let shutdown = tokio_util::sync::CancellationToken::new();
    /// let request = errgroup::Context::background().with_token(&shutdown);
    /// let (token, guard) = request.to_token_guarded();
    /// assert!(!token.is_cancelled());
    /// drop(guard);
    /// assert!(token.is_cancelled() && !request.is_done());
    /// ```
    #[must_use = "dropping the guard cancels the token"]
    #[track_caller]
    pub fn to_token_guarded(&self) -> (CancellationToken, CancelGuard) {
        _ = self.check(); // Acts on a deadline that has passed.
        let ((child, canceller), mirror) = (self.with_cancel(), Mirror::below(None));
        let token = mirror.token.clone();
        child.observe(mirror);
        (token, canceller.on_drop())
    }
}

/// The parent of a context's tokens and of its children's mirrors. It is cancelled with the context.
struct Mirror {
    token: CancellationToken,
    parent: Weak<Mirror>,
    /// The tokens of the longest chain of dropped mirrors below this one, from the top down.
    ///
    /// Contexts are freed from the bottom up. Dropping their tokens in that order would move the
    /// same children up one level at a time, which is quadratic. From the top down, each moves once.
    retired: Mutex<LinkedList<CancellationToken>>,
}

impl Mirror {
    fn below(parent: Option<&Arc<Self>>) -> Arc<Self> {
        let (token, retired) = (child_token(parent), Mutex::new(LinkedList::new()));
        Arc::new(Self { token, parent: parent.map_or_else(Weak::new, Arc::downgrade), retired })
    }
}

fn child_token(parent: Option<&Arc<Mirror>>) -> CancellationToken {
    parent.map_or_else(CancellationToken::new, |parent| parent.token.child_token())
}

impl Drop for Mirror {
    fn drop(&mut self) {
        let mut chain = mem::take(self.retired.get_mut());
        chain.push_front(mem::take(&mut self.token));
        if let Some(parent) = self.parent.upgrade() {
            let mut retired = parent.retired.lock();
            if chain.len() > retired.len() {
                mem::swap(&mut chain, &mut retired);
            }
        }
        chain.into_iter().for_each(drop);
    }
}

sync::local! {
    /// Set while this thread is cancelling a mirror: the tokens that it must cancel afterwards.
    static PENDING: RefCell<Option<Vec<CancellationToken>>> = const { RefCell::new(None) };
}

/// A token may cancel a context that has a mirror too, and so on. The outermost call does all those
/// cancels in a loop, so that a long chain of them needs no deep stack.
impl Wake for Mirror {
    fn wake(self: Arc<Self>) {
        let is_outermost = PENDING.try_with(|pending| {
            let mut pending = pending.borrow_mut();
            let is_outermost = pending.is_none();
            pending.get_or_insert_default().push(self.token.clone());
            is_outermost
        });
        match is_outermost {
            Ok(true) => {
                while let Some(token) = PENDING.with(|pending| pending.borrow_mut().as_mut()?.pop())
                {
                    unwind::ignore_panic(|| token.cancel());
                }
                PENDING.with(RefCell::take);
            }
            Ok(false) => {}
            Err(_thread_is_ending) => self.token.cancel(),
        }
    }
}
