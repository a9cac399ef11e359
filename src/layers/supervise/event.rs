//! The events that a supervisor's observer is called with.

use std::fmt;
use std::time::Duration;

use crate::layers::policy::Panicked;

/// Something that happened to a worker, as given to the [observer](super::Supervisor::observe).
///
/// Each run ends in `Finished`, `Failed` or `Panicked`. If the worker is to run again, `BackingOff`
/// follows, and then `Restarted` unless the supervisor is cancelled first.
///
/// ```
/// use errgroup::supervise::Event;
///
/// assert_eq!(Event::Failed(&"link down").to_string(), "failed: link down");
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a, E> {
    /// A run returned `Ok`, or an error that only reports the end of its context.
    Finished,
    /// A run returned this error.
    Failed(&'a E),
    /// A run panicked.
    Panicked(&'a Panicked),
    /// The worker waits this long before its next run.
    BackingOff(Duration),
    /// The next run starts now.
    Restarted,
}

impl<E> Clone for Event<'_, E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<E> Copy for Event<'_, E> {}

impl<E: fmt::Display> fmt::Display for Event<'_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Finished => f.write_str("finished"),
            Self::Failed(error) => write!(f, "failed: {error}"),
            Self::Panicked(panicked) => write!(f, "panicked: {}", panicked.message()),
            Self::BackingOff(delay) => write!(f, "backing off for {delay:?}"),
            Self::Restarted => f.write_str("restarted"),
        }
    }
}
