//! The cancellation tree.
//!
//! Each context that can become done has a node. A node owns its parent, and is *listed*, by a weak
//! reference, among that parent's children. A cancel walks down those lists and marks each node with
//! a cause, locking one node at a time. Only then does it notify the watchers that it collected on
//! the way. Readers need no lock: they load `status`, and compare the deadline with the clock. A
//! merged context has a second parent, a private node below the other context, which lists it too.
//!
//! Invariants:
//!
//! 1. `cause` is set once. `status` changes only with it or with `key`, under the node's lock.
//! 2. A done node lists nothing new, so whoever sets `cause` finds every watcher and listed child.
//! 3. A child stays listed until it is dropped or its whole subtree is done. So a cancel that
//!    loses a race still finds, and marks, what the winner has not reached.
//! 4. A node's deadline is no later than its parent's. A passed deadline is acted on by whoever
//!    sees it first; the timer is needed only to wake those who cannot keep time themselves.
//! 5. A live node is listed from the time it has a child, a watcher or a deadline. Until then a
//!    cancel from above does not find it, so whoever reads its status reads its parent's too. This
//!    lets a leaf be derived, cancelled and dropped without taking its parent's lock.
//!
//! The lock order is a node, then its parent or the pool or the timer.
//! Watchers and causes are user code, so they run and are dropped with no lock held.

mod external;

use std::collections::{BTreeSet, LinkedList};
use std::io;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Instant;

use super::{Cause, ContextError};
use crate::executor::timer::Alarm;
use crate::executor::{self, Callback};
use crate::protocol::unwind::ignore_panic;
use crate::protocol::waitlist::{Key, WaitList};
use crate::sync::{self, AtomicU8, Guard, Mutex};

const LIVE: u8 = 0;
const CANCELED: u8 = 1;
const EXPIRED: u8 = 2;
/// Live, unless the parent is done.
const UNLISTED: u8 = 3;

pub(super) struct Node {
    status: AtomicU8,
    pub(super) deadline: Option<Instant>,
    /// The earliest deadline by another clock. It is only reported: a trigger enforces it.
    pub(super) clock_deadline: Option<Instant>,
    /// The cause for when this node's own deadline passes, if it was given one.
    expiry: Option<Cause>,
    /// How many of this node and its ancestors can be cancelled by someone who does not own them.
    pub(super) triggers: usize,
    parent: Option<Arc<Node>>,
    second_parent: Option<Arc<Node>>,
    state: Mutex<State>,
}

/// What can end a new node, besides its parent and a canceller. The fields are those of [`Node`].
#[derive(Default)]
pub(super) struct Sources {
    pub(super) deadline: Option<Instant>,
    pub(super) clock_deadline: Option<Instant>,
    pub(super) expiry: Option<Cause>,
    pub(super) trigger: bool,
    pub(super) second_parent: Option<Arc<Node>>,
}

#[derive(Default)]
struct State {
    cause: Option<Cause>,
    /// This node's place among its parent's children.
    key: Option<Key>,
    children: WaitList<Weak<Node>>,
    watchers: WaitList<Watcher>,
    /// The callbacks of dropped descendants. A list, so that they move up in one step.
    orphans: LinkedList<Watcher>,
    alarm: Option<Alarm>,
    /// The latest observer, which one of the watchers owns.
    observer: Option<Weak<dyn std::any::Any + Send + Sync>>,
}

/// What to notify when a node is done.
pub(super) enum Watcher {
    /// A blocked thread, which times its own sleep to the deadline.
    Thread(Waker),
    Future(Waker),
    /// An observer or a trigger's registration. It is dropped with this node.
    Owned {
        waker: Waker,
        _node: Option<Arc<Node>>,
    },
    /// On a node with a deadline or a trigger, the callback keeps the node alive until it is done.
    Callback {
        job: Callback,
        _node: Option<Arc<Node>>,
    },
}

impl Watcher {
    pub(super) fn notify(self) {
        ignore_panic(|| match self {
            Self::Thread(waker) | Self::Future(waker) => waker.wake(),
            Self::Owned { waker, .. } => waker.wake(),
            // With no thread to be had, running it here beats losing it.
            Self::Callback { job, .. } => executor::submit_callback(job),
        });
    }
}

impl Node {
    /// A child of `parent`, with the earlier of the two deadlines.
    #[inline]
    pub(super) fn new(parent: Option<&Arc<Node>>, sources: Sources) -> Arc<Node> {
        let Sources { deadline, clock_deadline, expiry, trigger, second_parent } = sources;
        let triggers = parent.map_or(0, |parent| parent.triggers) + usize::from(trigger);
        let deadline = earlier(deadline, parent.and_then(|parent| parent.deadline));
        let clock_deadline =
            earlier(clock_deadline, parent.and_then(|parent| parent.clock_deadline));
        // Invariant 5: the parent gains a child. If it is done, the child is too, and does not own it.
        let not_listed = parent.filter(|parent| parent.status() != LIVE);
        let cause = not_listed.and_then(|parent| parent.lock_listed().cause.clone());
        let parent = parent.filter(|_| cause.is_none()).cloned();
        let status = if parent.is_some() { UNLISTED } else { status_of(cause.as_ref()) };
        let (status, state) =
            (AtomicU8::new(status), Mutex::new(State { cause, ..State::default() }));
        let node = Arc::new(Node {
            status,
            deadline,
            clock_deadline,
            expiry,
            triggers,
            parent,
            second_parent,
            state,
        });
        if deadline.is_some() || trigger {
            drop(node.lock_listed()); // Invariant 5.
        }
        node
    }

    /// A child of `parent` that `other` ends too.
    pub(super) fn merge(parent: &Arc<Node>, other: &Arc<Node>) -> Arc<Node> {
        parent.error(); // Acts on a deadline that has passed, so that a done parent always wins.
        // The link is a node that only the result owns, so dropping the result leaves `other` too.
        let link = Node::new(Some(other), Sources::default());
        let Node { deadline, clock_deadline, .. } = *link;
        let second_parent = Some(link.clone());
        let sources =
            Sources { deadline, clock_deadline, expiry: None, trigger: true, second_parent };
        let node = Node::new(Some(parent), sources);
        let mut state = link.lock_listed();
        let cause = state.cause.clone();
        if cause.is_none() {
            state.children.push(Arc::downgrade(&node)); // Invariant 2.
        }
        drop(state);
        if let Some(cause) = cause {
            node.cancel(&cause);
        }
        node
    }

    /// Locks the node. One that is live and unlisted is listed, or takes a done parent's cause.
    fn lock_listed(self: &Arc<Self>) -> Guard<'_, State> {
        let mut state = self.state.lock();
        if let (Some(parent), None, None) = (&self.parent, state.key, &state.cause) {
            let mut above = parent.state.lock();
            match &above.cause {
                Some(cause) => state.cause = Some(cause.clone()), // Invariant 2.
                None => state.key = Some(above.children.push(Arc::downgrade(self))),
            }
            self.set_status(state.cause.as_ref());
        }
        state
    }

    #[inline]
    fn status(&self) -> u8 {
        // Acquire: pairs with `set_status`, so the observer sees what the canceller did before.
        self.status.load(Acquire)
    }

    fn set_status(&self, cause: Option<&Cause>) {
        // Release: pairs with the load in `status`.
        self.status.store(status_of(cause), Release);
    }

    /// Why the node is done, if it is. Takes no lock while it is live.
    #[inline]
    pub(super) fn error(&self) -> Option<ContextError> {
        let marked = match self.status() {
            UNLISTED => self.follow_parent(),
            LIVE => self.expire_if_due(),
            CANCELED => return Some(ContextError::Canceled),
            _ => return Some(ContextError::DeadlineExceeded),
        };
        marked.then(|| self.cause().expect("just marked").kind)
    }

    /// Invariant 5: marks this node if its parent, which is never `UNLISTED`, is done.
    #[inline]
    fn follow_parent(&self) -> bool {
        let done = self.parent.as_ref().filter(|parent| parent.status() != LIVE);
        done.and_then(|parent| parent.cause()).map(|cause| self.propagate(&cause)).is_some()
    }

    pub(super) fn cause(&self) -> Option<Cause> {
        self.state.lock().cause.clone()
    }

    /// Marks this node and all below it as done, unless something else has come first.
    pub(super) fn cancel(&self, cause: &Cause) {
        self.error(); // Acts on a deadline that has passed, or a parent that is done.
        // Even if it is done: an earlier cancel may still be on its way down (invariant 3).
        self.propagate(cause);
    }

    /// Invariant 4: expires the ancestor that the deadline comes from, and so this node.
    fn expire_if_due(&self) -> bool {
        if self.deadline.is_none_or(|deadline| sync::now() < deadline) {
            return false;
        }
        let (source, cause) = self.trace_deadline();
        // With no source, another walk is on its way down. Many readers must not each repeat it all.
        source.unwrap_or(self).propagate(&cause);
        true
    }

    /// The node that this node's deadline comes from, and the cause for its expiry. If an ancestor
    /// on the way there is done, the result is no node, and that ancestor's cause.
    fn trace_deadline(&self) -> (Option<&Node>, Cause) {
        let mut source = self;
        while let Some(parent) = source.deadline_source() {
            if let Some(cause) = parent.cause() {
                return (None, cause);
            }
            source = parent;
        }
        (
            Some(source),
            source.expiry.clone().unwrap_or(Cause::plain(ContextError::DeadlineExceeded)),
        )
    }

    /// The parent that the deadline is inherited from, if it is inherited.
    fn deadline_source(&self) -> Option<&Node> {
        let mut parents = self.parent.iter().chain(&self.second_parent);
        parents.find(|parent| parent.deadline == self.deadline).map(|parent| &**parent)
    }

    /// Marks the subtree as done, and only then notifies its watchers.
    fn propagate(&self, cause: &Cause) {
        let (mut below, mut watchers) = (Vec::new(), Vec::new());
        let has_children = self.mark(cause, &mut below, &mut watchers);
        let (mut next, mut parents, mut merged) = (0, Vec::new(), BTreeSet::new());
        while let Some((node, mut cause)) = below.get(next).cloned() {
            next += 1;
            let is_merged = node.second_parent.is_some();
            if is_merged && !merged.insert(Arc::as_ptr(&node)) {
                continue; // This walk has come here through the other parent.
            }
            // A deadline that the walk has not met above came before this cancel, if it has passed.
            let unmet = node.deadline.filter(|_| is_merged || node.deadline_source().is_none());
            if unmet.is_some_and(|deadline| deadline <= sync::now()) {
                cause = node.trace_deadline().1;
            }
            if node.mark(&cause, &mut below, &mut watchers) {
                parents.push(node);
            }
        }
        // Invariant 3: the subtree is done, so no later cancel needs to walk it.
        // The new lists never give out a key (invariant 2).
        for parent in has_children.then_some(self).into_iter().chain(parents.iter().map(|p| &**p)) {
            parent.state.lock().children = WaitList::default();
        }
        drop(parents); // No node is freed yet: `below` has them all.
        watchers.into_iter().for_each(Watcher::notify);
        below.into_iter().for_each(|visited| ignore_panic(|| drop(visited)));
    }

    /// Marks this node unless it is done, and adds its children to `below`, with the cause that it
    /// has. Returns whether it has any.
    fn mark(
        &self,
        cause: &Cause,
        below: &mut Vec<(Arc<Node>, Cause)>,
        watchers: &mut Vec<Watcher>,
    ) -> bool {
        let known = below.len();
        let state = &mut *self.state.lock();
        let cause = state.cause.get_or_insert_with(|| {
            self.set_status(Some(cause)); // Invariant 1.
            cause.clone()
        });
        for child in state.children.iter().filter_map(Weak::upgrade) {
            below.push((child, cause.clone()));
        }
        while let Some(watcher) = state.watchers.pop_first() {
            watchers.push(watcher);
        }
        watchers.extend(std::mem::take(&mut state.orphans));
        if let Some(alarm) = state.alarm.take() {
            alarm.clear();
        }
        below.len() > known
    }

    /// Lists `watcher` under `key`, or hands it back if the node is done (invariant 2).
    ///
    /// Fails, having listed nothing, if it needs the timer and the OS refuses the timer's thread.
    pub(super) fn watch(
        self: &Arc<Self>,
        key: &mut Option<Key>,
        watcher: Watcher,
    ) -> io::Result<Option<Watcher>> {
        let mut state = self.lock_listed(); // Invariant 5.
        if state.cause.is_some() {
            return Ok(Some(watcher));
        }
        let needs_alarm = state.alarm.is_none() && !matches!(watcher, Watcher::Thread(_));
        if let Some(deadline) = self.deadline.filter(|_| needs_alarm) {
            let expiry = Arc::new(Expiry(Arc::downgrade(self)));
            state.alarm = Some(executor::set_alarm(deadline, &expiry.into())?);
        }
        let _replaced = state.watchers.put(key, watcher);
        drop(state);
        Ok(None)
    }

    /// Takes a watcher off the list, unless the node's end has taken it.
    pub(super) fn unwatch(&self, key: Key) -> Option<Watcher> {
        self.state.lock().watchers.remove(key)
    }

    /// Removes this node from the timer and from its parent's list, and returns the parent. Its
    /// callbacks move to the parent, as only the parent could still have ended this node.
    fn unlink(&mut self) -> Option<Arc<Node>> {
        let state = self.state.get_mut();
        if let Some(alarm) = state.alarm.take() {
            alarm.clear();
        }
        let parent = self.parent.take()?;
        let Some(key) = state.key else { return Some(parent) };
        // No callback here has a deadline, as that would have kept the node alive.
        while let Some(watcher) = state.watchers.pop_first() {
            if let Watcher::Callback { .. } = watcher {
                state.orphans.push_back(watcher);
            }
        }
        let mut above = parent.state.lock();
        above.children.remove(key);
        if above.cause.is_none() {
            above.orphans.append(&mut state.orphans);
        }
        drop(above);
        while let Some(due) = state.orphans.pop_front() {
            due.notify(); // Invariant 2.
        }
        Some(parent)
    }
}

/// Frees the ancestors in a loop. The derived drop would recurse once for each.
impl Drop for Node {
    fn drop(&mut self) {
        let mut second_parents = Vec::from_iter(self.second_parent.take());
        let mut next = self.unlink();
        while let Some(parent) = next.take().or_else(|| second_parents.pop()) {
            if let Some(mut node) = Arc::into_inner(parent) {
                second_parents.extend(node.second_parent.take());
                next = node.unlink();
            }
        }
    }
}

pub(super) fn earlier(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}

fn status_of(cause: Option<&Cause>) -> u8 {
    cause.map_or(LIVE, |cause| match cause.kind {
        ContextError::Canceled => CANCELED,
        ContextError::DeadlineExceeded => EXPIRED,
    })
}

/// The timer's entry for a node.
struct Expiry(Weak<Node>);

impl Wake for Expiry {
    fn wake(self: Arc<Self>) {
        if let Some(node) = self.0.upgrade() {
            node.expire_if_due();
        }
    }
}
