//! Tying the tree to another tree of cancellations, with no task or thread in between.
//!
//! A *trigger* cancels a node from outside, and a *mirror* passes a node's end on. The node owns
//! both through a [`Watcher::Tie`], so they are freed when it is done or dropped.

use std::any::Any;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

use super::{Node, Watcher};
use crate::context::{Cause, Context, ContextError, no_timer};

impl Context {
    /// A child that is cancelled when the waker given to `arm` is woken. That waker does not keep
    /// the child alive. The child keeps what `arm` returns until it is done or dropped.
    pub(crate) fn with_trigger<T>(&self, arm: impl FnOnce(&Waker) -> T) -> Context
    where
        T: Send + Sync + 'static,
    {
        let node = Node::derive(self.node.as_ref(), None, true);
        let armed = arm(&Arc::new(Trigger(Arc::downgrade(&node))).into());
        let tie = Watcher::Tie { waker: Arc::new(Held(armed)).into(), _node: None };
        // Not through `watch`, as nobody waits: an inherited deadline needs no timer for this.
        let mut state = node.state.lock();
        if state.cause.is_none() {
            let _none = state.watchers.put(&mut None, tie);
        }
        drop(state);
        self.with_node(Some(node))
    }

    /// The node's one `T`, which is woken when it is done, or `None` if nothing can end it.
    ///
    /// `derive` makes a node's from its parent's. A `T` that is dropped with its node must leave
    /// its own dependents to that parent, the only thing that could still have ended the node.
    #[track_caller]
    pub(crate) fn mirror<T>(&self, derive: impl Fn(Option<&T>) -> T) -> Option<Arc<T>>
    where
        T: Wake + Any + Send + Sync,
    {
        let own = self.node.as_ref()?;
        own.error(); // Acts on a deadline that has passed.
        let (mut mirror, mut without) = (None, Vec::new());
        for node in std::iter::successors(Some(own), |node| node.parent.as_ref()) {
            let known = node.state.lock().mirror.clone();
            mirror = known.and_then(|known| known.upgrade()?.downcast::<T>().ok());
            if mirror.is_some() {
                break;
            }
            without.push(node);
        }
        for node in without.into_iter().rev() {
            let made = Arc::new(derive(mirror.as_deref()));
            let _node = node.can_end_unowned().then(|| node.clone());
            match node.watch(&mut None, Watcher::Tie { waker: made.clone().into(), _node }) {
                // Of two that race, both are woken, and the later is the one found from now on.
                Ok(None) => node.state.lock().mirror = Some(Arc::downgrade(&made) as _),
                Ok(Some(due)) => {
                    // The cancel may still be on its way down, and the mirror must not overtake it.
                    node.cancel(&Cause::plain(ContextError::Canceled));
                    due.notify();
                }
                Err(error) => no_timer(&error),
            }
            mirror = Some(made);
        }
        mirror
    }
}

impl Node {
    /// Whether it has a deadline or a trigger of its own, which can end it after its last handle.
    fn can_end_unowned(&self) -> bool {
        let inherited =
            self.parent.as_ref().map_or((None, 0), |parent| (parent.deadline, parent.triggers));
        (self.deadline, self.triggers) != inherited
    }
}

struct Trigger(Weak<Node>);

impl Wake for Trigger {
    fn wake(self: Arc<Self>) {
        if let Some(node) = self.0.upgrade() {
            node.cancel(&Cause::plain(ContextError::Canceled));
        }
    }
}

/// A value that is dropped on being woken.
struct Held<T>(T);

impl<T> Wake for Held<T> {
    fn wake(self: Arc<Self>) {}
}
