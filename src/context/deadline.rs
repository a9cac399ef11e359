//! Contexts that end at a given time.

use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::node::{Node, Sources, earlier};
use super::{Cause, Context, ContextError};
use crate::sync;

/// A source of time that a layer puts in place of the real clock.
pub(crate) trait Clock: Send + Sync + 'static {
    fn now(&self) -> Instant;

    /// Wakes `waker` once at `deadline`, possibly within this call. Dropping the result cancels the
    /// alarm. Both happen with no lock held.
    fn set_alarm(&self, deadline: Instant, waker: &Waker) -> Box<dyn Send + Sync>;
}

impl Context {
    /// A child that is done after `timeout` at the latest.
    ///
    /// A timeout too long for the clock to represent never passes. It follows the real clock, also
    /// under tokio's `start_paused`, unless this context comes from `with_tokio_clock`.
    ///
    /// ```
    /// let ctx = errgroup::Context::background().with_timeout(std::time::Duration::from_millis(1));
    /// assert_eq!(ctx.wait(), errgroup::ContextError::DeadlineExceeded);
    /// ```
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Context {
        self.now().checked_add(timeout).map_or_else(|| self.clone(), |end| self.with_deadline(end))
    }

    /// A child that is done at `deadline` at the latest. An earlier deadline of the parent still applies.
    ///
    /// ```
    /// let ctx = errgroup::Context::background().with_deadline(std::time::Instant::now());
    /// assert!(ctx.is_done());
    /// ```
    #[must_use]
    pub fn with_deadline(&self, deadline: Instant) -> Context {
        self.expiring(deadline, None)
    }

    /// A child that is done at `deadline`, with `expiry` as its cause if one is given.
    pub(crate) fn expiring(&self, deadline: Instant, expiry: Option<Cause>) -> Context {
        // Acts on a deadline that has passed, so that a done parent wins over an earlier `deadline`.
        let _ = self.is_done();
        let Some(clock) = &self.clock else {
            let sources = Sources { deadline: Some(deadline), expiry, ..Sources::default() };
            return self.with_node(Some(Node::new(self.node.as_ref(), sources)));
        };
        let cause = expiry.unwrap_or(Cause::plain(ContextError::DeadlineExceeded));
        self.with_trigger(cause, Some(deadline), |waker| {
            if deadline <= clock.now() {
                waker.wake();
                return None;
            }
            Some(clock.set_alarm(deadline, &waker))
        })
    }

    /// The earliest deadline of this context and its ancestors.
    ///
    /// ```
    /// let now = std::time::Instant::now();
    /// let parent = errgroup::Context::background().with_deadline(now);
    /// assert_eq!(parent.with_timeout(std::time::Duration::from_secs(9)).deadline(), Some(now));
    /// ```
    #[must_use]
    pub fn deadline(&self) -> Option<Instant> {
        self.node.as_ref().and_then(|node| earlier(node.deadline, node.clock_deadline))
    }

    /// The same context, except that deadlines set on it or below it follow `clock`.
    pub(crate) fn with_clock(&self, clock: Arc<dyn Clock>) -> Context {
        Context { clock: Some(Arc::new(clock)), ..self.clone() }
    }

    /// The time by this context's clock.
    pub(crate) fn now(&self) -> Instant {
        self.clock.as_ref().map_or_else(sync::now, |clock| clock.now())
    }
}
