//! The reason for a cancellation, and the loan of an error to those who ask for it.
//!
//! Invariant, under the loan's lock: the error's `Arc` has one clone for each entry of `borrowers`.
//! The lock is not held while a borrower looks.

use std::any::Any;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::{error, fmt, future, panic};

use super::ContextError;
use crate::runtime::block;
use crate::runtime::unwind::{self, Payload};
use crate::sync::{self, Mutex, ThreadId};

/// What ended a context: a task's error, a description of a task's panic, a value given to
/// [`cancel_with`](crate::Canceller::cancel_with), or else the [`ContextError`].
///
/// Its message is rendered once and never changes.
///
/// ```
/// let (ctx, canceller) = errgroup::Context::background().with_cancel();
/// canceller.cancel_with("disk full");
/// assert_eq!(ctx.cause().unwrap().to_string(), "disk full");
/// ```
#[derive(Clone)]
pub struct Cause {
    pub(super) kind: ContextError,
    detail: Option<Arc<Detail>>,
}

struct Detail {
    message: String,
    loan: Mutex<Loan>,
}

struct Loan {
    error: Option<Arc<Box<dyn Any + Send + Sync>>>,
    borrowers: Vec<ThreadId>,
    /// Whether new borrowers are turned away.
    recalled: bool,
    /// Set while the owner waits for the borrowers.
    owner: Option<Waker>,
}

impl Cause {
    pub(crate) fn plain(kind: ContextError) -> Self {
        Self { kind, detail: None }
    }

    pub(crate) fn new(message: String, error: impl Any + Send + Sync) -> Self {
        let error = Some(Arc::new(Box::new(error) as _));
        let loan = Mutex::new(Loan { error, borrowers: Vec::new(), recalled: false, owner: None });
        Self { kind: ContextError::Canceled, detail: Some(Arc::new(Detail { message, loan })) }
    }

    /// Renders and lends `error`. There is a cause even if its `Display` panics.
    pub(crate) fn lend<E: fmt::Display + Any + Send + Sync>(error: E) -> (Self, Option<Payload>) {
        match unwind::catch(|| error.to_string()) {
            Ok(message) => (Self::new(message, error), None),
            Err(payload) => {
                (Self::new("an error whose Display panicked".into(), error), Some(payload))
            }
        }
    }

    /// Shows `f` the error itself, if its type is `E`.
    ///
    /// A group's first error is only lent: this gives `None` once [`wait`](crate::Group::wait) has
    /// moved it to its caller, and `wait` lets a running `f` return first.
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
        let mut loan = detail.loan.lock();
        let error = loan.error.as_ref().filter(|_| !loan.recalled)?.clone();
        loan.borrowers.push(me);
        drop(loan);

        let seen = unwind::catch(|| error.downcast_ref().map(f));

        let mut loan = detail.loan.lock();
        drop(error); // Never the last clone: the loan or `reclaim` has one.
        let place = loan.borrowers.iter().position(|&thread| thread == me);
        loan.borrowers.swap_remove(place.expect("pushed above"));
        let owner = loan.owner.take();
        drop(loan);
        if let Some(owner) = owner {
            unwind::ignore_panic(|| owner.wake());
        }
        seen.unwrap_or_else(|payload| panic::resume_unwind(payload))
    }

    /// Turns new borrowers away. Once this is ready, `reclaim` on this thread does not block.
    pub(crate) fn poll_recall(&self, waker: &Waker) -> Poll<()> {
        let detail = self.detail.as_ref().expect("made by `lend`");
        // Declared before the guard, so that whichever waker ends up here is dropped after it.
        let mut waker = Some(waker.clone());
        let mut loan = detail.loan.lock();
        loan.recalled = true;
        if loan.borrowers.is_empty() || loan.borrowers.contains(&sync::thread_id()) {
            return Poll::Ready(());
        }
        std::mem::swap(&mut loan.owner, &mut waker);
        Poll::Pending
    }

    /// Ends the loan of a cause that `lend` made, once those who are looking have finished.
    #[track_caller]
    pub(crate) fn reclaim<E: 'static>(&self) -> E {
        let detail = self.detail.as_ref().expect("made by `lend`");
        let mut loan = detail.loan.lock();
        if loan.borrowers.contains(&sync::thread_id()) {
            drop(loan);
            panic!(
                "errgroup: cannot wait for the group's error inside `Cause::inspect`, which borrows it"
            );
        }
        let (error, borrowed) = (loan.error.take(), !loan.borrowers.is_empty());
        drop(loan);
        if borrowed {
            block::on(future::poll_fn(|cx| self.poll_recall(cx.waker())));
        }
        let error = error.and_then(Arc::into_inner).expect("reclaimed once, with no borrower");
        *error.downcast().expect("lent as an `E`")
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.detail {
            Some(detail) => f.pad(&detail.message),
            None => self.kind.fmt(f),
        }
    }
}

impl fmt::Debug for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cause").field(&self.to_string()).finish()
    }
}

impl error::Error for Cause {}
