//! The handles that cancel a context.

use std::sync::Arc;
use std::{fmt, panic};

use super::node::Node;
use super::{Cause, Context, ContextError};

/// Cancels the context that [`with_cancel`](crate::Context::with_cancel) made with it.
///
/// Dropping it cancels nothing.
///
/// ```
/// let (ctx, canceller) = errgroup::Context::background().with_cancel();
/// std::thread::spawn(move || canceller.cancel());
/// ctx.wait();
/// ```
#[derive(Clone)]
pub struct Canceller(pub(super) Arc<Node>);

impl Canceller {
    /// Cancels the context. When this returns, it and all its descendants are done.
    ///
    /// A context that is done already keeps its cause.
    ///
    /// ```
    /// let (parent, canceller) = errgroup::Context::background().with_cancel();
    /// let (child, _) = parent.with_cancel();
    /// canceller.cancel();
    /// assert!(child.is_done());
    /// ```
    pub fn cancel(&self) {
        self.cancel_because(&Cause::plain(ContextError::Canceled));
    }

    /// As [`cancel`](Self::cancel), with `error` as the [`Cause`].
    ///
    /// If `error` is the `Cause` of another context, this context gets that same cause, which
    /// [inspects](Cause::inspect) as the original error.
    ///
    /// # Panics
    ///
    /// If the error's `Display` panics. The context is cancelled first.
    ///
    /// # Examples
    ///
    /// ```
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// canceller.cancel_with(404);
    /// assert_eq!(ctx.cause().unwrap().inspect(|code: &i32| *code), Some(404));
    /// ```
    pub fn cancel_with<E: fmt::Display + Send + Sync + 'static>(&self, error: E) {
        let (cause, payload) = Cause::given(ContextError::Canceled, error);
        self.cancel_because(&cause);
        if let Some(payload) = payload {
            panic::resume_unwind(payload);
        }
    }

    pub(crate) fn cancel_because(&self, cause: &Cause) {
        self.0.cancel(cause);
    }

    /// The context that this cancels, without its values.
    pub(crate) fn context(&self) -> Context {
        Context::background().with_node(Some(self.0.clone()))
    }

    /// A guard that cancels when it is dropped: Go's `defer cancel()`.
    ///
    /// ```
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// let guard = canceller.on_drop();
    /// assert!(!ctx.is_done());
    /// drop(guard);
    /// assert!(ctx.is_done());
    /// ```
    pub fn on_drop(self) -> CancelGuard {
        CancelGuard(self)
    }
}

impl fmt::Debug for Canceller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Canceller").finish_non_exhaustive()
    }
}

/// Cancels a context when dropped. Made by [`Canceller::on_drop`].
///
/// ```
/// let (ctx, canceller) = errgroup::Context::background().with_cancel();
/// {
///     let _guard: errgroup::CancelGuard = canceller.on_drop();
/// }
/// assert!(ctx.is_done());
/// ```
#[derive(Debug)]
#[must_use = "dropping the guard cancels the context"]
pub struct CancelGuard(Canceller);

impl Drop for CancelGuard {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
