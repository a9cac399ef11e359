//! A unit of work: a group's task, or a context's callback.

use std::any::Any;
use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::task::Waker;

use super::unwind::Payload;
use crate::seam::Inherited;

/// Tells a task from the others that are active in its group. It is the address of something that
/// the task owns.
pub(crate) type TaskId = usize;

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

/// User code, with its error boxed so that the pool need not know the type.
pub(crate) type Body<'a> = Box<dyn FnOnce() -> Result<(), Box<dyn Any + Send>> + Send + 'a>;

/// Boxes `task`, which is a task's only allocation unless it fails.
pub(crate) fn body<'a, E: Send + 'static>(
    task: impl FnOnce() -> Result<(), E> + Send + 'a,
) -> Body<'a> {
    Box::new(move || task().map_err(|error| Box::new(error) as _))
}

pub(crate) struct Task {
    pub(crate) body: Body<'static>,
    pub(crate) origin: Origin,
    pub(crate) inherited: Inherited,
    /// Set if a handle can wait for this very task. It is woken once the task has released its slot.
    pub(crate) handle: Option<Waker>,
}

/// The group that a task belongs to, without its error type.
pub(crate) trait Owner: Send + Sync {
    /// Records that a task has returned an error, or else that it has panicked.
    fn report(&self, failure: Result<Box<dyn Any + Send>, Payload>, origin: &Origin);

    /// Has the group's executor run an admitted task. If no thread is to be had, the task fails.
    fn start(&self, job: Job);
}

pub(crate) enum Job {
    Task(Task),
    Callback(Box<dyn FnOnce() + Send>),
}

/// The id of the task whose handle this wakes.
pub(crate) fn id_of(handle: &Waker) -> TaskId {
    handle.data().addr()
}

/// A job that was not started, and the error with which the OS refused it a thread.
pub(crate) type Refusal = Box<(Job, std::io::Error)>;

impl Job {
    /// The id of a task that has a handle. Others get one when they start.
    pub(crate) fn id(&self) -> Option<TaskId> {
        if let Self::Task(task) = self { task.handle.as_ref().map(id_of) } else { None }
    }
}
