//! What a task inherits from the code that spawns it.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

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

/// State of the spawning thread that opt-in features carry over to the task. Empty without them.
///
/// It is captured when the task is admitted and dropped before the task counts as ended.
pub(crate) struct Ambient {}

impl Ambient {
    pub(crate) fn capture(_origin: &Origin) -> Self {
        Self {}
    }

    /// Runs a task, or one poll of an async task.
    pub(crate) fn enter<T>(&self, task: impl FnOnce() -> T) -> T {
        task()
    }
}
