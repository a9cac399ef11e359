//! Which service a task belongs to, also from inside a scope or a supervisor.
//!
//! While a thread runs a service's task, or polls one, a thread-local names that task. A spawn into
//! a group that its creator joins reads the thread-local, and lists the new task in the same service
//! as a nested task. So a close can name nested tasks, and can tell when one of them is its caller.

use std::any::Any;
use std::cell::RefCell;
use std::sync::Arc;

use crate::protocol::task::Origin;
use crate::sync;

sync::local! {
    static CURRENT: RefCell<Option<Arc<dyn Listed>>> = const { RefCell::new(None) };
}

/// A task that a service lists until this is dropped.
pub(crate) trait Listed: Send + Sync {
    /// Lists a task that this one will join.
    fn nest(&self, origin: &Origin) -> Option<Arc<dyn Listed>>;

    fn as_any(&self) -> &dyn Any;
}

/// A task's place in a service, if it has one. It is boxed twice to be one word in every task.
pub(crate) struct Membership(Option<Box<Arc<dyn Listed>>>);

impl Membership {
    pub(crate) fn new(listed: Arc<dyn Listed>) -> Self {
        Self(Some(Box::new(listed)))
    }

    /// Lists a task of a `scoped` group in the service that its spawner belongs to.
    #[inline]
    pub(crate) fn capture(origin: &Origin, scoped: bool) -> Self {
        Self(scoped.then(current).flatten().and_then(|parent| parent.nest(origin)).map(Box::new))
    }

    /// Runs `task` as this member. A task that is no member hides the one that its thread was running.
    #[inline]
    pub(crate) fn enter<T>(&self, task: impl FnOnce() -> T) -> T {
        struct Restore(Option<Arc<dyn Listed>>);
        impl Drop for Restore {
            fn drop(&mut self) {
                replace(self.0.take());
            }
        }
        let _outer = (self.0.is_some() || current().is_some())
            .then(|| Restore(replace(self.0.as_deref().cloned())));
        task()
    }
}

#[inline]
pub(crate) fn current() -> Option<Arc<dyn Listed>> {
    CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
}

fn replace(member: Option<Arc<dyn Listed>>) -> Option<Arc<dyn Listed>> {
    // This fails only while the thread exits.
    CURRENT.try_with(|current| current.replace(member)).ok().flatten()
}
