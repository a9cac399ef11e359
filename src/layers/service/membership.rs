//! Which service a task belongs to, also from inside a scope or a supervisor.
//!
//! While a thread runs a service's task, or polls one, a thread-local names that task. A spawn into
//! a group that its creator joins reads the thread-local, and lists the new task in the same service
//! as a nested task. So a close can name nested tasks, and can tell when one of them is its caller.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use super::inner::Inner;
use super::state::Id;
use crate::layers::policy::cancellation::Classifier;
use crate::seam::{Origin, sync};

sync::local! {
    static CURRENT: RefCell<Option<Arc<Member>>> = const { RefCell::new(None) };
}

sync::local! {
    /// The entry whose end this thread is deferring, and the address of its service.
    static DEFERRED: Cell<Option<(Id, usize)>> = const { Cell::new(None) };
}

struct Member {
    service: Arc<Inner>,
    id: Id,
}

/// A task's entry in its service, if it has one. Dropping this tells the service of the task's end.
pub(crate) struct Membership(Option<Arc<Member>>);

impl Membership {
    /// Takes over the duty to end the entry `id`.
    pub(super) fn new(service: &Arc<Inner>, id: Id) -> Self {
        Self(Some(Arc::new(Member { service: service.clone(), id })))
    }

    /// Lists a task of a `scoped` group in the service that its spawner belongs to.
    #[inline]
    pub(crate) fn capture(origin: &Origin, scoped: bool) -> Self {
        let Some(parent) = scoped.then(current).flatten() else { return Self(None) };
        let id = parent.service.state.lock().insert_nested(origin, parent.id);
        Self::new(&parent.service, id)
    }

    /// Runs `task` as this member. A task that is no member hides the one that its thread was running.
    #[inline]
    pub(crate) fn enter<T>(&self, task: impl FnOnce() -> T) -> T {
        struct Restore(Option<Arc<Member>>);
        impl Drop for Restore {
            fn drop(&mut self) {
                replace(self.0.take());
            }
        }
        let _outer =
            (self.0.is_some() || current().is_some()).then(|| Restore(replace(self.0.clone())));
        task()
    }
}

impl Drop for Membership {
    #[inline]
    fn drop(&mut self) {
        if let Some(member) = &self.0 {
            member.end();
        }
    }
}

impl Member {
    fn end(&self) {
        if DEFERRED.try_with(Cell::get).ok().flatten() == Some(self.service.key(self.id)) {
            DEFERRED.with(|deferred| deferred.set(None));
        } else {
            self.service.end(self.id);
        }
    }
}

/// The test for a cancellation that the caller's service was given, if its error type is `E`.
pub(crate) fn classifier<E: 'static>() -> Option<Classifier<E>> {
    let classifier = current()?.service.state.lock().classifier.clone()?;
    classifier.downcast_ref::<Classifier<E>>().cloned()
}

#[inline]
fn current() -> Option<Arc<Member>> {
    CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
}

fn replace(member: Option<Arc<Member>>) -> Option<Arc<Member>> {
    // This fails only while the thread exits.
    CURRENT.try_with(|current| current.replace(member)).ok().flatten()
}

impl Inner {
    /// Runs `launch`, which must not panic, and says whether it dropped the membership of `id`. If
    /// so, the entry is still listed, and the caller must remove it.
    ///
    /// This also keeps a row of clean-ups that cannot be launched from ending in a deep recursion.
    pub(super) fn defer_end(&self, id: Id, launch: impl FnOnce()) -> bool {
        let outer = DEFERRED.try_with(|deferred| deferred.replace(Some(self.key(id))));
        launch();
        outer.is_ok_and(|outer| DEFERRED.with(|deferred| deferred.replace(outer)).is_none())
    }

    fn key(&self, id: Id) -> (Id, usize) {
        (id, std::ptr::from_ref(self).addr())
    }

    /// The caller's entry, if it is one of this service's tasks or clean-ups, or is nested in one.
    pub(super) fn caller(&self) -> Option<Id> {
        current().filter(|member| std::ptr::eq(&*member.service, self)).map(|member| member.id)
    }
}
