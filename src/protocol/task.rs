//! What a spawn hands in: the user's code, and what must be known about it.

use std::any::Any;
use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use super::unwind::Payload;
use super::{Semaphore, Slot, TaskId};

/// A task's name, and the place of its spawn.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub(crate) name: Option<Arc<str>>,
    pub(crate) place: &'static Location<'static>,
}

impl Origin {
    #[track_caller]
    pub(crate) fn here(name: Option<Arc<str>>) -> Self {
        Self { name, place: Location::caller() }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "task '{name}' spawned at {}", self.place),
            None => write!(f, "task spawned at {}", self.place),
        }
    }
}

/// User code, with its error boxed so that an executor need not know the type.
pub(crate) type Body<'a> = Box<dyn FnOnce() -> Result<(), Box<dyn Any + Send>> + Send + 'a>;

/// Boxes `task`, which is a task's only allocation unless it fails.
pub(crate) fn body<'a, E: Send + 'static>(
    task: impl FnOnce() -> Result<(), E> + Send + 'a,
) -> Body<'a> {
    Box::new(move || task().map_err(|error| Box::new(error) as _))
}

/// A task without its slot. While it is in the backlog, the gate counts one permit for it.
pub(crate) struct Job<I> {
    pub(crate) body: Body<'static>,
    pub(crate) origin: Origin,
    pub(crate) inherited: Option<I>,
    pub(crate) running: Option<Running>,
}

/// Lets a handle wait for one task: the only slot of another semaphore, which the task gives up
/// after its own.
pub(crate) type Running = Slot<Arc<Semaphore>>;

impl<I> Job<I> {
    /// The id of a task that has a handle. Others get one when they start.
    pub(super) fn id(&self) -> Option<TaskId> {
        self.running.as_ref().map(|running| Arc::as_ptr(&running.owner).addr())
    }
}

/// State of the spawning thread that a task runs under. It is dropped before the task ends.
pub(crate) trait Inherit: Send + 'static {
    /// Calls `task`, and panics only if that does.
    fn enter<T>(&self, task: impl FnOnce() -> T) -> T;
}

/// The group that a task belongs to, without its error type.
pub(crate) trait Report: Send + Sync {
    /// Records that a task has returned an error, or else that it has panicked. It never panics.
    fn report(&self, failure: Result<Box<dyn Any + Send>, Payload>, origin: &Origin);
}
