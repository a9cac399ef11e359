//! Connecting a context to something outside the tree, with no task or thread in between.
//!
//! A *trigger* cancels a node from outside: a token, a signal, or another clock's alarm. An
//! *observer* is woken when a node is done. The node owns both through a [`Watcher::Owned`], so they
//! are freed when it is done or dropped.

use std::any::Any;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Instant;

use super::{Node, Sources, Watcher};
use crate::context::{Cause, Context, no_timer};

/// Waking it cancels a node. It does not keep the node alive.
struct Trigger(Weak<Node>, Cause);

impl Wake for Trigger {
    fn wake(self: Arc<Self>) {
        if let Some(node) = self.0.upgrade() {
            node.cancel(&self.1);
        }
    }
}

/// What a trigger's source must keep. Waking it only drops it.
struct Registration<T>(T);

impl<T> Wake for Registration<T> {
    fn wake(self: Arc<Self>) {}
}

impl Context {
    /// A child that is cancelled with `cause` by the waker given to `register`. The child keeps what
    /// `register` returns until it is done or dropped. If another clock will wake the waker,
    /// `clock_deadline` is the time to report.
    pub(crate) fn with_trigger<T: Send + Sync + 'static>(
        &self,
        cause: Cause,
        clock_deadline: Option<Instant>,
        register: impl FnOnce(Waker) -> T,
    ) -> Context {
        let sources = Sources { trigger: true, clock_deadline, ..Sources::default() };
        let node = Node::new(self.node.as_ref(), sources);
        let trigger = Arc::new(Trigger(Arc::downgrade(&node), cause)).into();
        let waker = Arc::new(Registration(register(trigger))).into();
        let watcher = Watcher::Owned { waker, _node: None };
        // Not through `watch`, as nobody waits: an inherited deadline needs no timer for this.
        let mut state = node.state.lock();
        if state.cause.is_none() {
            state.watchers.push(watcher);
        }
        drop(state);
        self.with_node(Some(node))
    }

    /// This context and its ancestors, as far as they can become done, nearest first.
    pub(crate) fn ancestors(&self) -> impl Iterator<Item = Context> {
        std::iter::successors(self.node.as_ref(), |node| node.parent.as_ref())
            .map(|node| Context::background().with_node(Some(node.clone())))
    }

    /// The latest observer of this context, if it has not been woken and its type is `T`.
    pub(crate) fn observer<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        let observer = self.node.as_ref()?.state.lock().observer.clone();
        observer?.upgrade()?.downcast().ok()
    }

    /// Wakes `observer` once this context and its descendants are done, in this call if need be.
    ///
    /// A context with a deadline or a trigger of its own is kept until then. Any other drops its
    /// observers with itself, and only its parent could still have ended it.
    #[track_caller]
    pub(crate) fn observe<T: Wake + Any + Send + Sync>(&self, observer: Arc<T>) {
        let Some(node) = &self.node else { return };
        let inherited = node.parent.as_ref().map_or((None, 0), |p| (p.deadline, p.triggers));
        let _node = ((node.deadline, node.triggers) != inherited).then(|| node.clone());
        let weak = Arc::downgrade(&observer);
        match node.watch(&mut None, Watcher::Owned { waker: observer.into(), _node }) {
            Ok(None) => node.state.lock().observer = Some(weak),
            Ok(Some(due)) => {
                // The cancel may still be on its way down, and the observer must not overtake it.
                node.propagate(&node.cause().expect("a node that takes no watcher is done"));
                due.notify();
            }
            Err(error) => no_timer(&error),
        }
    }
}
