//! A unit of work for the pool, and who hears of its end.

use std::any::Any;
use std::fmt;
use std::panic::Location;
use std::sync::Arc;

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
}

/// Runs a task and takes note of its end.
pub(crate) trait Owner: Send + Sync {
    fn run(&self, task: Task);
}

pub(crate) enum Job {
    Task(Arc<dyn Owner>, Task),
    Callback(Box<dyn FnOnce() + Send>),
}

impl Job {
    pub(crate) fn run(self) {
        match self {
            Self::Task(owner, task) => owner.run(task),
            Self::Callback(callback) => callback(),
        }
    }
}
