//! What a task inherits from the code that spawns it.

#[cfg(feature = "leak")]
pub(crate) mod roster;
#[cfg(feature = "tracing")]
mod trace;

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
pub(crate) struct Ambient {
    #[cfg(feature = "tracing")]
    trace: trace::Trace,
    /// Last, so that a leak check waits for the rest to be dropped.
    #[cfg(feature = "leak")]
    listing: roster::Listing,
}

#[cfg(not(any(feature = "leak", feature = "tracing")))]
const _: () = assert!(size_of::<Ambient>() == 0);

impl Ambient {
    /// It never panics, as the caller holds a slot.
    #[inline]
    pub(crate) fn capture(_origin: &Origin) -> Self {
        Self {
            #[cfg(feature = "tracing")]
            trace: trace::Trace::capture(),
            #[cfg(feature = "leak")]
            listing: roster::Listing::new(roster::current(), _origin),
        }
    }

    /// Runs a task, or one poll of an async task. It panics only if `task` does.
    #[inline]
    pub(crate) fn enter<T>(&self, task: impl FnOnce() -> T) -> T {
        #[cfg(feature = "tracing")]
        let task = || self.trace.enter(task);
        #[cfg(feature = "leak")]
        let task = || self.listing.enter(task);
        task()
    }
}

/// A context's callback, with the leak checks that it was registered under.
pub(crate) struct Callback {
    job: Box<dyn FnOnce() + Send>,
    #[cfg(feature = "leak")]
    registered: (Option<Arc<roster::Roster>>, Origin),
}

impl Callback {
    #[track_caller]
    pub(crate) fn new(f: impl FnOnce() + Send + 'static) -> Self {
        Self {
            job: Box::new(f),
            #[cfg(feature = "leak")]
            registered: (roster::current(), Origin::here(None)),
        }
    }

    /// The job for the pool. Those checks see it as a task from now until it has run.
    pub(crate) fn fall_due(self) -> Box<dyn FnOnce() + Send> {
        let job = self.job;
        #[cfg(feature = "leak")]
        let job = {
            let listing = roster::Listing::new(self.registered.0, &self.registered.1);
            Box::new(move || listing.enter(job))
        };
        job
    }
}
