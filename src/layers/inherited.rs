//! What a task inherits from the code that spawns it.

#[cfg(all(feature = "leak", feature = "service"))]
use std::sync::Arc;

#[cfg(feature = "leak")]
use super::leak::registry;
#[cfg(feature = "service")]
use super::membership::Membership;
#[cfg(feature = "tracing")]
use super::tracing::Trace;
use crate::protocol::task::{Inherit, Origin};

/// State of the spawning thread that features carry over to the task. Empty without them.
///
/// It is captured when the task is admitted and dropped before the task counts as ended.
pub(crate) struct Inherited {
    #[cfg(feature = "tracing")]
    trace: Trace,
    /// After the trace, so that a service lists the task while a subscriber closes its span.
    #[cfg(feature = "service")]
    membership: Membership,
    /// Last, so that a leak check waits for the rest to be dropped.
    #[cfg(feature = "leak")]
    registration: registry::Registration,
}

#[cfg(not(any(feature = "leak", feature = "tracing")))]
const _: () = assert!(size_of::<Inherited>() <= size_of::<usize>());

impl Inherited {
    /// `scoped` says that the code which made the task's group joins it before it returns.
    ///
    /// It never panics, as the caller holds a slot.
    #[inline]
    pub(crate) fn capture(_origin: &Origin, _scoped: bool) -> Self {
        Self {
            #[cfg(feature = "tracing")]
            trace: Trace::capture(),
            #[cfg(feature = "service")]
            membership: Membership::capture(_origin, _scoped),
            #[cfg(feature = "leak")]
            registration: registry::Registration::new(registry::current(), _origin),
        }
    }

    /// Runs a task, or one poll of an async task. It panics only if `task` does.
    ///
    /// The task sees none of the thread's own state of these kinds, which is restored afterwards.
    #[inline]
    pub(crate) fn enter<T>(&self, task: impl FnOnce() -> T) -> T {
        #[cfg(feature = "tracing")]
        let task = || self.trace.enter(task);
        #[cfg(feature = "service")]
        let task = || self.membership.enter(task);
        #[cfg(feature = "leak")]
        let task = || self.registration.enter(task);
        task()
    }
}

impl Inherit for Inherited {
    #[inline]
    fn enter<T>(&self, task: impl FnOnce() -> T) -> T {
        Inherited::enter(self, task)
    }
}

/// What a service's task will inherit. A clean-up keeps it from its registration until it starts.
#[cfg(feature = "service")]
pub(super) struct Snapshot {
    #[cfg(feature = "tracing")]
    trace: Trace,
    #[cfg(feature = "leak")]
    registry: Option<Arc<registry::Registry>>,
}

#[cfg(feature = "service")]
impl Snapshot {
    pub(super) fn take() -> Self {
        Self {
            #[cfg(feature = "tracing")]
            trace: Trace::capture(),
            #[cfg(feature = "leak")]
            registry: registry::current(),
        }
    }

    /// Leak checks see the task from now on. This runs no user code.
    pub(super) fn into_inherited(self, _origin: &Origin, membership: Membership) -> Inherited {
        Inherited {
            #[cfg(feature = "tracing")]
            trace: self.trace,
            membership,
            #[cfg(feature = "leak")]
            registration: registry::Registration::new(self.registry, _origin),
        }
    }
}
