//! A unit of work for the pool, and who hears of its end.

use std::any::Any;
use std::sync::Arc;

use crate::ambient::{Ambient, Origin};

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
    pub(crate) ambient: Ambient,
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
