//! What a task inherits from the code that spawns it: the core's hooks into the layers.

#[cfg(feature = "leak")]
use std::sync::Arc;

#[cfg(feature = "leak")]
use super::leak::registry;
#[cfg(feature = "tracing")]
use super::tracing as trace;
use crate::seam::Origin;

/// State of the spawning thread that opt-in features carry over to the task. Empty without them.
///
/// It is captured when the task is admitted and dropped before the task counts as ended.
pub(crate) struct Inherited {
    #[cfg(feature = "tracing")]
    trace: trace::Trace,
    /// Last, so that a leak check waits for the rest to be dropped.
    #[cfg(feature = "leak")]
    registration: registry::Registration,
}

#[cfg(not(any(feature = "leak", feature = "tracing")))]
const _: () = assert!(size_of::<Inherited>() == 0);

impl Inherited {
    /// `scoped` says that the code which made the task's group joins it before it returns.
    ///
    /// It never panics, as the caller holds a slot.
    #[inline]
    pub(crate) fn capture(_origin: &Origin, _scoped: bool) -> Self {
        Self {
            #[cfg(feature = "tracing")]
            trace: trace::Trace::capture(),
            #[cfg(feature = "leak")]
            registration: registry::Registration::new(registry::current(), _origin),
        }
    }

    /// Runs a task, or one poll of an async task. It panics only if `task` does.
    #[inline]
    pub(crate) fn enter<T>(&self, task: impl FnOnce() -> T) -> T {
        #[cfg(feature = "tracing")]
        let task = || self.trace.enter(task);
        #[cfg(feature = "leak")]
        let task = || self.registration.enter(task);
        task()
    }
}

/// A context's callback, with the leak checks that it was registered under.
pub(crate) struct Callback {
    job: Box<dyn FnOnce() + Send>,
    #[cfg(feature = "leak")]
    registered: (Option<Arc<registry::Registry>>, Origin),
}

impl Callback {
    #[track_caller]
    pub(crate) fn new(f: impl FnOnce() + Send + 'static) -> Self {
        Self {
            job: Box::new(f),
            #[cfg(feature = "leak")]
            registered: (registry::current(), Origin::here(None)),
        }
    }

    /// The job for the pool. Those checks see it as a task from now until it has run.
    pub(crate) fn fall_due(self) -> Box<dyn FnOnce() + Send> {
        let job = self.job;
        #[cfg(feature = "leak")]
        let job = {
            let registration = registry::Registration::new(self.registered.0, &self.registered.1);
            Box::new(move || registration.enter(job))
        };
        job
    }
}

/// Wraps the body of each thread that the library starts.
pub(crate) fn thread_body(main: impl FnOnce() + Send) -> impl FnOnce() + Send {
    #[cfg(all(feature = "leak", target_os = "linux", not(loom)))]
    let main = super::leak::threads::counted(main);
    main
}
