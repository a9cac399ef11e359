//! Waiting for a context through a waker.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll, Waker, ready};

use super::node::{Node, Watcher};
use super::{Budget, ContextError};
use crate::protocol::waitlist::Key;

/// A future that is ready once a context is done. Made by [`Context::done`](crate::Context::done).
///
/// It works on any executor, and dropping it leaves nothing behind.
///
/// # Panics
///
/// When polled, if the context has a deadline and the OS refuses the timer a thread.
///
/// # Examples
///
/// ```
/// use errgroup::{Context, ContextError, Done};
/// use std::time::Duration;
///
/// let done: Done = Context::background().with_timeout(Duration::from_millis(1)).done();
/// assert_eq!(Context::background().block_on(done), Ok(ContextError::DeadlineExceeded));
/// ```
#[must_use = "futures do nothing unless polled"]
pub struct Done {
    node: Option<Arc<Node>>,
    key: Option<Key>,
    budget: Budget,
}

impl Done {
    pub(super) fn new(node: Option<Arc<Node>>) -> Self {
        Self { node, key: None, budget: Budget::default() }
    }

    pub(super) fn poll_as(
        &mut self,
        kind: fn(Waker) -> Watcher,
        waker: &Waker,
    ) -> Poll<ContextError> {
        let Some(node) = &self.node else {
            return Poll::Pending;
        };
        loop {
            if let Some(error) = node.error() {
                self.key = None; // The node's end takes every watcher.
                return Poll::Ready(error);
            }
            match node.watch(&mut self.key, kind(waker.clone())) {
                Ok(None) => return Poll::Pending,
                Ok(Some(_too_late)) => {}
                Err(error) => super::no_timer(&error),
            }
        }
    }
}

impl Future for Done {
    type Output = ContextError;

    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<ContextError> {
        let error = ready!(self.poll_as(Watcher::Future, cx.waker()));
        ready!(self.budget.poll_spend(cx));
        Poll::Ready(error)
    }
}

impl Drop for Done {
    fn drop(&mut self) {
        if let (Some(node), Some(key)) = (&self.node, self.key) {
            node.unwatch(key);
        }
    }
}

impl fmt::Debug for Done {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Done").finish_non_exhaustive()
    }
}
