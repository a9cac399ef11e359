//! A running task's hold on its entry in the machine.

use std::any::Any;
use std::sync::Arc;

use super::driver::{Event, Inner, Task};
use super::machine::TaskId;
use crate::layers::inherited::Inherited;
use crate::layers::inherited::Snapshot;
use crate::layers::membership::{self, Listed, Membership};
use crate::layers::policy::cancellation::Classifier;
use crate::protocol::task::Origin;

/// A task that the machine lists. Dropping this is the task's end: by then its failure is recorded,
/// and all the user code that it runs has run, down to the close of its span.
pub(super) struct Member {
    service: Arc<Inner>,
    /// `None` once somebody else has the duty to end it.
    pub(super) id: Option<TaskId>,
    /// The service's own task that this is, or is nested in.
    root: Origin,
}

impl Member {
    pub(super) fn new(service: &Arc<Inner>, id: TaskId, root: Origin) -> Arc<Self> {
        Arc::new(Self { service: service.clone(), id: Some(id), root })
    }

    /// Gives up a share. If that was the last, the caller must end the task.
    pub(super) fn release(self: Arc<Self>) -> Option<TaskId> {
        Arc::into_inner(self)?.id.take()
    }
}

impl Listed for Member {
    fn nest(&self, origin: &Origin) -> Option<Arc<dyn Listed>> {
        let task = Task { origin: origin.clone(), inside: Some(self.root.clone()), remote: None };
        let id = self.service.step(Event::Nest { task, parent: self.id? }).admitted?;
        Some(Self::new(&self.service, id, self.root.clone()))
    }

    fn as_any(&self) -> &dyn Any {
        self
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            self.service.step(Event::End(id));
        }
    }
}

/// A task that is listed, but has not been launched yet.
pub(super) struct Admitted {
    pub(super) origin: Origin,
    pub(super) inherited: Inherited,
    /// Last, so that the leak checks learn of a future's end before a close does.
    #[cfg_attr(not(feature = "tokio"), allow(dead_code))]
    pub(super) member: Arc<Member>,
}

impl Admitted {
    pub(super) fn new(member: Arc<Member>, origin: Origin, snapshot: Snapshot) -> Self {
        let inherited = snapshot.into_inherited(&origin, Membership::new(member.clone()));
        Self { origin, inherited, member }
    }

    pub(super) fn into_parts(self) -> (Origin, Inherited) {
        (self.origin, self.inherited)
    }
}

/// The test for a cancellation that the caller's service was given, if its error type is `E`.
pub(crate) fn classifier<E: 'static>() -> Option<Classifier<E>> {
    membership::current()?.as_any().downcast_ref::<Member>()?.service.classifier()
}

impl Inner {
    /// The caller, if it is one of this service's tasks or clean-ups, or is nested in one.
    pub(super) fn caller(&self) -> Option<TaskId> {
        let current = membership::current()?;
        let member = current.as_any().downcast_ref::<Member>()?;
        member.id.filter(|_| std::ptr::eq(&*member.service, self))
    }
}
