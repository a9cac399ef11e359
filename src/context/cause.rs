//! The reason for a cancellation.
//!
//! A group's first error has two users. It is the cause of the group's context, where any thread
//! may read it through `inspect`, and `wait` must return it by value. So a cause keeps the error in
//! a slot that works like a read-write lock. `inspect` registers its thread as a reader, and runs
//! the user's closure with the slot unlocked. `take_error` empties the slot, which turns new
//! readers away, and waits for the registered ones to leave. The message and a copy of the error's
//! sources stay in the cause.
//!
//! Invariant, under the slot's lock: the error's `Arc` has one clone for each entry of `readers`,
//! besides the slot's own and those that `share` has made.

use std::any::Any;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::{error, fmt, future, panic};

use super::chain::{Chain, Hooks, View};
use super::{Context, ContextError};
use crate::Layers;
use crate::executor::block;
use crate::protocol::unwind::{self, Payload};
use crate::sync::{self, Mutex, ThreadId};

/// What ended a context: a task's error, a description of a task's panic, a value given to
/// [`cancel_with`](crate::Canceller::cancel_with), or else the [`ContextError`].
///
/// It prints as that error did when the context ended. Its [`source`](error::Error::source) is that
/// error's source, if the error is an `anyhow::Error`, an `io::Error`, a boxed error or one of
/// this crate's. With the feature `policy`, `Context::check_cause` returns it for `?`.
///
/// ```
/// let (ctx, canceller) = errgroup::Context::background().with_cancel();
/// canceller.cancel_with("disk full");
/// assert_eq!(ctx.cause().unwrap().to_string(), "disk full");
/// ```
#[derive(Clone)]
pub struct Cause {
    pub(super) kind: ContextError,
    /// For `Debug`: the context ended only because its group's wait had finished.
    after_wait: bool,
    detail: Option<Arc<Detail>>,
}

struct Detail {
    message: String,
    chain: Chain,
    slot: Mutex<Slot>,
}

/// The box lets the last owner move the error out.
type Erased = Arc<Box<dyn Any + Send + Sync>>;

#[derive(Default)]
struct Slot {
    error: Option<Erased>,
    readers: Vec<ThreadId>,
    /// Whether new readers are turned away.
    closed: bool,
    /// Set while the error's owner waits for the readers to leave.
    owner: Option<Waker>,
}

impl Cause {
    /// What a group cancels its context with when its wait finishes.
    pub(crate) const AFTER_WAIT: Self =
        Self { kind: ContextError::Canceled, after_wait: true, detail: None };

    pub(crate) fn plain(kind: ContextError) -> Self {
        Self { kind, after_wait: false, detail: None }
    }

    pub(crate) fn new(message: String, error: impl Any + Send + Sync) -> Self {
        Self::from_parts(message, Chain::Unknown, Some(Arc::new(Box::new(error))))
    }

    fn from_parts(message: String, chain: Chain, error: Option<Erased>) -> Self {
        let slot = Mutex::new(Slot { error, ..Slot::default() });
        let detail = Some(Arc::new(Detail { message, chain, slot }));
        Self { detail, ..Self::plain(ContextError::Canceled) }
    }

    /// A cause that holds `error` until `take_error`. If the error's `Display` panics, there is a
    /// cause all the same, and the panic is returned with it.
    pub(crate) fn from_error<E>(error: E) -> (Self, Option<Payload>)
    where
        E: fmt::Display + Any + Send + Sync,
    {
        let (message, payload) = match unwind::catch(|| error.to_string()) {
            Ok(message) => (message, None),
            Err(payload) => ("an error whose Display panicked".into(), Some(payload)),
        };
        let chain = copy(&error, &message);
        (Self::from_parts(message, chain, Some(Arc::new(Box::new(error)))), payload)
    }

    /// A cause that has only the `message` of `error`, and a copy of its sources.
    pub(crate) fn describing(error: &dyn Any, message: String) -> Self {
        let chain = copy(error, &message);
        Self::from_parts(message, chain, None)
    }

    /// A cause of the given kind that holds `error` for good. If `error` is itself a cause, the
    /// result refers to that cause's error.
    pub(crate) fn given<E>(kind: ContextError, error: E) -> (Self, Option<Payload>)
    where
        E: fmt::Display + Any + Send + Sync,
    {
        let (cause, payload) = match (&error as &dyn Any).downcast_ref::<Self>() {
            Some(cause) if cause.detail.is_some() || cause.kind == kind => (cause.clone(), None),
            Some(cause) => Self::from_error(cause.kind),
            None => {
                let (cause, payload) = Self::from_error(error);
                (cause.share(Layers::as_error), payload)
            }
        };
        (Self { kind, ..cause }, payload)
    }

    /// A cause whose `source` chain is that of the error itself, and not a copy. While it lives,
    /// the error cannot be moved out of `self`. This runs no user code.
    pub(crate) fn share(&self, view: View) -> Self {
        let Some(detail) = &self.detail else { return self.clone() };
        let Some(error) = detail.slot.lock().error.clone() else { return self.clone() };
        Self::from_parts(detail.message.clone(), Chain::Shared(error.clone(), view), Some(error))
    }

    /// What [`check`](crate::Context::check) returns for a context that has this cause.
    ///
    /// ```
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// canceller.cancel_with("disk full");
    /// assert_eq!(ctx.cause().unwrap().kind(), errgroup::ContextError::Canceled);
    /// ```
    #[must_use]
    pub fn kind(&self) -> ContextError {
        self.kind
    }

    /// The text that `Display` writes. Clones of one cause return the same address.
    pub(crate) fn message(&self) -> &str {
        self.detail.as_ref().map_or(self.kind.message(), |detail| &detail.message)
    }

    /// The error that this cause stands for, or a copy of it, if its type is known to be an `Error`.
    pub(crate) fn as_error(&self) -> Option<&(dyn error::Error + 'static)> {
        self.detail.as_ref().map_or(Some(&self.kind), |detail| detail.chain.head())
    }

    /// The error itself, if this cause shares it for good and its type is `E`.
    #[allow(dead_code, reason = "it serves a layer, whose feature may be off")]
    pub(crate) fn shared<E: 'static>(&self) -> Option<&E> {
        let Chain::Shared(error, _) = &self.detail.as_ref()?.chain else { return None };
        error.downcast_ref()
    }

    /// Calls `f` with the error itself, if its type is `E`.
    ///
    /// A group's [`wait`](crate::Group::wait) returns the first error by value, so it takes the
    /// error out of the cause. From then on this returns `None`, and the cause keeps only the
    /// error's messages. If `f` is running at that moment, `wait` blocks until `f` has returned.
    ///
    /// ```
    /// use errgroup::{Context, Group};
    /// use std::io;
    ///
    /// let (group, ctx) = Group::<io::Error>::with_context(&Context::background());
    /// group.go(|| Err(io::ErrorKind::NotFound.into()));
    /// ctx.wait();
    /// let cause = ctx.cause().unwrap();
    /// assert_eq!(cause.inspect(io::Error::kind), Some(io::ErrorKind::NotFound));
    ///
    /// assert!(group.wait().is_err());
    /// assert_eq!(cause.inspect(io::Error::kind), None);
    /// ```
    pub fn inspect<E: 'static, R>(&self, f: impl FnOnce(&E) -> R) -> Option<R> {
        let Some(detail) = &self.detail else {
            return (&self.kind as &dyn Any).downcast_ref().map(f);
        };
        let me = sync::thread_id();
        let mut slot = detail.slot.lock();
        let error = slot.error.as_ref().filter(|_| !slot.closed)?.clone();
        slot.readers.push(me);
        drop(slot);

        let seen = unwind::catch(|| error.downcast_ref().map(f));

        let mut slot = detail.slot.lock();
        drop(error); // Never the last clone: the slot or `try_take_error` has one.
        let place = slot.readers.iter().position(|&thread| thread == me);
        slot.readers.swap_remove(place.expect("pushed above"));
        let owner = slot.owner.take();
        drop(slot);
        if let Some(owner) = owner {
            unwind::ignore_panic(|| owner.wake());
        }
        seen.unwrap_or_else(|payload| panic::resume_unwind(payload))
    }

    /// Turns new readers away. Once this is ready, `take_error` on this thread does not block.
    pub(crate) fn poll_close(&self, waker: &Waker) -> Poll<()> {
        let detail = self.detail.as_ref().expect("made from an error");
        // Declared before the guard, so that whichever waker ends up here is dropped after it.
        let mut waker = Some(waker.clone());
        let mut slot = detail.slot.lock();
        slot.closed = true;
        if slot.readers.is_empty() || slot.readers.contains(&sync::thread_id()) {
            return Poll::Ready(());
        }
        std::mem::swap(&mut slot.owner, &mut waker);
        Poll::Pending
    }

    /// Moves the error out of a cause that was never shared, once its readers have left.
    #[track_caller]
    pub(crate) fn take_error<E: 'static>(&self) -> E {
        self.try_take_error().expect("taken once, and not shared")
    }

    /// As `take_error`, but gives `None` if the error is gone, or if a result of `share` is alive.
    /// Either way, this cause no longer holds the error.
    #[track_caller]
    pub(crate) fn try_take_error<E: 'static>(&self) -> Option<E> {
        let mut slot = self.detail.as_ref()?.slot.lock();
        if slot.readers.contains(&sync::thread_id()) {
            drop(slot);
            panic!(
                "errgroup: cannot wait for the group's error inside `Cause::inspect`, which borrows it"
            );
        }
        let (error, being_read) = (slot.error.take()?, !slot.readers.is_empty());
        drop(slot);
        if being_read {
            block::on(future::poll_fn(|cx| self.poll_close(cx.waker())));
        }
        Some(*Arc::into_inner(error)?.downcast().expect("stored as an `E`"))
    }
}

fn copy(error: &dyn Any, message: &str) -> Chain {
    let mut copy = None;
    unwind::ignore_panic(|| copy = Layers::copy(error, message));
    copy.map_or(Chain::Unknown, Chain::Copied)
}

impl Context {
    /// Gives this context the cause of its parent, if that is done. A cancel marks one context after
    /// another, so on another thread the parent can be seen done first.
    pub(crate) fn catch_up(&self) {
        if let Some(node) = self.node.as_ref().filter(|_| !self.is_done()) {
            let cause = self.ancestors().nth(1).and_then(|parent| parent.cause());
            cause.inspect(|cause| node.cancel(cause));
        }
    }

    /// The earliest deadline by the real clock, on which nothing acts until the context is looked at.
    #[allow(dead_code, reason = "it serves a layer, whose feature may be off")]
    pub(crate) fn real_deadline(&self) -> Option<std::time::Instant> {
        self.node.as_ref()?.deadline
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.message())
    }
}

impl fmt::Debug for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut tuple = f.debug_tuple("Cause");
        tuple.field(&self.message());
        if self.after_wait {
            tuple.field(&"the wait of its group has finished");
        }
        if let Some(source) = error::Error::source(self) {
            tuple.field(&source);
        }
        tuple.finish()
    }
}

impl error::Error for Cause {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        self.as_error()?.source()
    }
}
