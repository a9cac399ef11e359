//! [`Context`]: cancellation, deadlines and values, passed down a tree.

mod after;
mod budget;
mod canceller;
mod cause;
pub(crate) mod chain;
mod deadline;
mod done;
mod error;
mod node;
mod values;

use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};
use std::{fmt, future, io};

pub use self::after::After;
pub(crate) use self::budget::Budget;
pub use self::canceller::{CancelGuard, Canceller};
pub use self::cause::Cause;
pub(crate) use self::deadline::Clock;
pub use self::done::Done;
pub use self::error::ContextError;
use self::node::{Node, Sources, Watcher};
use self::values::Values;
use crate::executor::block;
use crate::sync;

/// Tells work when to stop, and carries request-scoped values: Go's `context.Context`.
///
/// Contexts form a tree. One is *done* once it or an ancestor is cancelled or its deadline passes,
/// and then stays done. Cancellation is cooperative: work stops only when it checks its context. A clone is the same
/// context, and dropping one cancels nothing.
///
/// ```
/// use errgroup::{Context, ContextError};
/// use std::time::Duration;
///
/// fn poll_for_ever(ctx: &Context) -> Result<(), ContextError> {
///     loop {
///         ctx.sleep(Duration::from_millis(1))?;
///     }
/// }
///
/// let ctx = Context::background().with_timeout(Duration::from_millis(10));
/// assert_eq!(poll_for_ever(&ctx), Err(ContextError::DeadlineExceeded));
/// ```
#[derive(Clone)]
pub struct Context {
    /// `None` for a context that can never become done.
    node: Option<Arc<Node>>,
    values: Values,
    /// What new deadlines are measured by. `None` is the real clock. The outer `Arc` keeps it one word.
    clock: Option<Arc<Arc<dyn Clock>>>,
}

impl Context {
    /// The root context. It is never done, and has no deadline and no values.
    ///
    /// ```
    /// assert!(!errgroup::Context::background().is_done());
    /// ```
    #[must_use]
    pub fn background() -> Context {
        Context { node: None, values: Values::default(), clock: None }
    }

    /// A child context, and the [`Canceller`] that cancels it.
    ///
    /// ```
    /// let parent = errgroup::Context::background();
    /// let (child, canceller) = parent.with_cancel();
    /// canceller.cancel();
    /// assert!(child.is_done() && !parent.is_done());
    /// ```
    #[must_use]
    pub fn with_cancel(&self) -> (Context, Canceller) {
        let node = Node::new(self.node.as_ref(), Sources::default());
        (self.with_node(Some(node.clone())), Canceller(node))
    }

    /// A child that is also done when `other` is, with the cause of whichever ends first.
    ///
    /// If both are done already, it has the cause of `self`. It has the values of `self`, and the
    /// earlier of the two deadlines. Dropping it leaves nothing behind in either context, so it suits
    /// a request that a long-lived shutdown must end too.
    ///
    /// ```
    /// let (shutdown, canceller) = errgroup::Context::background().with_cancel();
    /// let request = errgroup::Context::background().with_timeout(std::time::Duration::from_secs(60));
    /// let ctx = request.merge(&shutdown);
    /// canceller.cancel_with("shutting down");
    /// assert_eq!(ctx.cause().unwrap().to_string(), "shutting down");
    /// assert!(!request.is_done());
    /// ```
    #[must_use]
    pub fn merge(&self, other: &Context) -> Context {
        self.with_node(match (&self.node, &other.node) {
            (Some(own), Some(other)) => Some(Node::merge(own, other)),
            (own, other) => own.as_ref().or(other.as_ref()).cloned(),
        })
    }

    /// A child that carries `value`, keyed by its type. It hides an ancestor's value of that type.
    ///
    /// ```
    /// struct RequestId(u64);
    ///
    /// let ctx = errgroup::Context::background().with_value(RequestId(7));
    /// assert_eq!(ctx.value::<RequestId>().unwrap().0, 7);
    /// ```
    #[must_use]
    pub fn with_value<T: Send + Sync + 'static>(&self, value: T) -> Context {
        Context {
            node: self.node.clone(),
            values: self.values.with(value),
            clock: self.clock.clone(),
        }
    }

    /// A context with the same values that is never done.
    ///
    /// Use it for clean-up that must run after a cancellation, and give that a timeout of its own:
    ///
    /// ```
    /// let (ctx, canceller) = errgroup::Context::background().with_value(7_u8).with_cancel();
    /// canceller.cancel();
    ///
    /// let cleanup = ctx.without_cancel().with_timeout(std::time::Duration::from_secs(60));
    /// assert_eq!((cleanup.is_done(), cleanup.value()), (false, Some(&7_u8)));
    /// ```
    #[must_use]
    pub fn without_cancel(&self) -> Context {
        self.with_node(None)
    }

    /// The same context without its values, for a holder that must not keep them alive.
    pub(crate) fn without_values(&self) -> Context {
        Context { node: self.node.clone(), values: Values::default(), clock: self.clock.clone() }
    }

    fn with_node(&self, node: Option<Arc<Node>>) -> Context {
        Context { node, values: self.values.clone(), clock: self.clock.clone() }
    }

    /// The nearest value of type `T`, here or in an ancestor.
    ///
    /// ```
    /// let ctx = errgroup::Context::background().with_value(1_u8).with_value(2_u8);
    /// assert_eq!((ctx.value::<u8>(), ctx.value::<u16>()), (Some(&2), None));
    /// ```
    #[must_use]
    pub fn value<T: 'static>(&self) -> Option<&T> {
        self.values.get()
    }

    /// Whether the context is done. While it is live this takes no lock: it is one or two atomic
    /// loads, and a reading of the clock if there is a deadline.
    ///
    /// ```
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// assert!(!ctx.is_done());
    /// canceller.cancel();
    /// assert!(ctx.is_done());
    /// ```
    #[inline]
    #[must_use]
    pub fn is_done(&self) -> bool {
        self.check().is_err()
    }

    /// Fails if the context is done, for use as `ctx.check()?`.
    ///
    /// The error says only how the context ended. [`check_cause`](Self::check_cause) says why, as
    /// in the [recipe](crate::recipes#a-filter-that-keeps-cancellations).
    ///
    /// ```
    /// fn step(ctx: &errgroup::Context) -> std::io::Result<()> {
    ///     ctx.check()?;
    ///     Ok(())
    /// }
    /// assert!(step(&errgroup::Context::background()).is_ok());
    /// ```
    #[inline]
    pub fn check(&self) -> Result<(), ContextError> {
        self.node.as_ref().and_then(|node| node.error()).map_or(Ok(()), Err)
    }

    /// What ended the context, or `None` while it is live.
    ///
    /// ```
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// assert!(ctx.cause().is_none());
    /// canceller.cancel();
    /// assert_eq!(ctx.cause().unwrap().to_string(), "context canceled");
    /// ```
    #[must_use]
    pub fn cause(&self) -> Option<Cause> {
        self.node.as_ref().filter(|node| node.error().is_some())?.cause()
    }

    /// Blocks until the context is done, and says why. On [`background`](Self::background) it
    /// never returns.
    ///
    /// ```
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// std::thread::spawn(move || canceller.cancel());
    /// assert_eq!(ctx.wait(), errgroup::ContextError::Canceled);
    /// ```
    pub fn wait(&self) -> ContextError {
        let Err(error) = self.block_on(future::pending::<std::convert::Infallible>());
        error
    }

    /// Sleeps for `duration`, or fails as soon as the context is done.
    ///
    /// For periodic work, prefer a [`ticker`](Self::ticker), which does not drift.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let ctx = errgroup::Context::background().with_timeout(Duration::from_millis(1));
    /// assert!(ctx.sleep(Duration::from_secs(3600)).is_err());
    /// ```
    pub fn sleep(&self, duration: Duration) -> Result<(), ContextError> {
        let end = sync::now().checked_add(duration);
        self.race(end, future::pending::<()>()).map(drop)
    }

    /// A future that is ready once the context is done, for any executor.
    ///
    /// ```
    /// use errgroup::{Context, ContextError};
    ///
    /// let (ctx, canceller) = Context::background().with_cancel();
    /// canceller.cancel();
    /// let task = async { ctx.done().await };
    /// assert_eq!(Context::background().block_on(task), Ok(ContextError::Canceled));
    /// ```
    pub fn done(&self) -> Done {
        Done::new(self.node.clone())
    }

    /// Polls `f` on this thread until it is ready or the context is done: Go's `select` on `Done`.
    ///
    /// Prefer it for a wait that has an async form, such as a channel's. For a call that has none,
    /// there is [`run_or_abandon`](Self::run_or_abandon).
    ///
    /// The context is checked before each poll, so a done context gives an error even if the future
    /// is ready.
    ///
    /// ```
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// assert_eq!(ctx.block_on(async { 7 }), Ok(7));
    /// canceller.cancel();
    /// assert!(ctx.block_on(std::future::pending::<()>()).is_err());
    /// ```
    pub fn block_on<F: IntoFuture>(&self, f: F) -> Result<F::Output, ContextError> {
        self.race(None, f.into_future()).map(|output| output.expect("only an `end` gives `None`"))
    }

    /// Blocks until the context is done, `f` is ready, or `end`, which gives `Ok(None)`.
    fn race<F: Future>(
        &self,
        end: Option<Instant>,
        f: F,
    ) -> Result<Option<F::Output>, ContextError> {
        let (mut f, mut done) = (pin!(f), self.done());
        // If the deadline is the earlier, the last poll finds the context done.
        let wake_by = node::earlier(end, self.node.as_ref().and_then(|node| node.deadline));
        block::until(wake_by, |cx| {
            self.check()?;
            match f.as_mut().poll(cx) {
                Poll::Ready(output) => Poll::Ready(Ok(output)),
                Poll::Pending => done.poll_as(Watcher::Thread, cx.waker()).map(Err),
            }
        })
        .transpose()
    }

    /// Runs `f` on the pool once the context is done: Go's `AfterFunc`. If the pool can get no
    /// thread at all, `f` runs on the cancelling thread.
    ///
    /// Prefer [`after_guarded`](Self::after_guarded) unless the callback is to outlive the current
    /// function: an early `?` leaves this one registered.
    ///
    /// It runs even if this context and the returned handle have been dropped by then. A panic in
    /// it reaches the panic hook and goes no further.
    ///
    /// # Panics
    ///
    /// If the context has a deadline and the OS refuses the timer a thread.
    ///
    /// # Examples
    ///
    /// ```
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// let (sender, receiver) = std::sync::mpsc::channel();
    /// ctx.after(move || sender.send("closing").unwrap());
    /// canceller.cancel();
    /// assert_eq!(receiver.recv(), Ok("closing"));
    /// ```
    #[track_caller]
    pub fn after(&self, f: impl FnOnce() + Send + 'static) -> After {
        After::new(self.node.clone().unwrap_or_else(|| Node::new(None, Sources::default())), f)
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("cause", &self.cause())
            .field("deadline", &self.deadline())
            .finish_non_exhaustive()
    }
}

// A panic leaves no context half-changed, and its values can only be read.
impl std::panic::UnwindSafe for Context {}
impl std::panic::RefUnwindSafe for Context {}

#[track_caller]
fn no_timer(error: &io::Error) -> ! {
    panic!("errgroup: cannot start the timer's thread: {error}")
}
