//! Callbacks that run when a context is done.

use std::fmt;
use std::sync::Arc;

use super::node::{Node, Watcher};
use crate::Layers;
use crate::executor::Hooks;
use crate::protocol::waitlist::Key;

/// A callback registered by [`Context::after`](crate::Context::after).
///
/// Dropping this leaves the callback registered. [`Context::after_guarded`](crate::Context::after_guarded)
/// gives a guard that unregisters it.
///
/// ```
/// let after: errgroup::After = errgroup::Context::background().after(|| unreachable!());
/// assert!(after.stop());
/// ```
pub struct After {
    node: Arc<Node>,
    key: Option<Key>,
}

impl After {
    #[track_caller]
    pub(super) fn new(node: Arc<Node>, f: impl FnOnce() + Send + 'static) -> Self {
        node.error(); // Acts on a deadline that has passed.
        let _node = (node.deadline.is_some() || node.triggers > 0).then(|| node.clone());
        let (job, mut key) = (Layers::callback(f), None);
        match node.watch(&mut key, Watcher::Callback { job, _node }) {
            Ok(None) => {}
            Ok(Some(due)) => due.notify(),
            Err(error) => super::no_timer(&error),
        }
        Self { node, key }
    }

    /// Unregisters the callback. Returns true if the callback will never run, and false if it is too
    /// late: the callback has run, is running, or is about to.
    ///
    /// This does not wait for a running callback.
    ///
    /// ```
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// let (early, late) = (ctx.after(|| {}), ctx.after(|| {}));
    /// assert!(early.stop());
    /// canceller.cancel();
    /// assert!(!late.stop());
    /// ```
    pub fn stop(self) -> bool {
        self.node.error().is_none() && self.key.and_then(|key| self.node.unwatch(key)).is_some()
    }
}

impl fmt::Debug for After {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("After").finish_non_exhaustive()
    }
}
