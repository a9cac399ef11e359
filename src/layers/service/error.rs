//! What a close has to report.

use std::{error, fmt};

use super::Unfinished;
use crate::layers::policy::Errors;
use crate::seam::{Cause, Origin};

/// One line of a report.
#[derive(Clone)]
pub(super) enum Fault {
    /// The cause lends the task's error.
    Error(Origin, Cause),
    /// The cause lends a `Panicked`.
    Panic(Cause),
    Unfinished(Unfinished),
}

impl Fault {
    pub(super) fn cause(&self) -> Option<&Cause> {
        match self {
            Self::Error(_, cause) | Self::Panic(cause) => Some(cause),
            Self::Unfinished(_) => None,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Error(origin, cause) => write!(f, "{origin} failed: {cause}"),
            Self::Panic(cause) => cause.fmt(f),
            Self::Unfinished(task) => task.fmt(f),
        }
    }
}

/// The failures that a close found, and the tasks that it gave up on. It prints one a line.
///
/// [`find_error`](crate::find_error) does not see inside it: use [`failures`](Self::failures).
///
/// ```
/// use errgroup::{Context, service::Service};
///
/// let service = Service::start(&Context::background(), |s| {
///     s.named("writer").go(|_| Err("disk full"));
///     Ok(())
/// })?;
/// let report = service.close().unwrap_err().to_string();
/// assert!(report.starts_with("task 'writer' spawned at ") && report.ends_with("failed: disk full"));
/// # Ok::<(), &str>(())
/// ```
#[derive(Clone)]
pub struct CloseError(Errors<Fault>);

impl CloseError {
    pub(super) fn check(faults: impl IntoIterator<Item = Fault>) -> Result<(), Self> {
        Errors::join(faults).map_err(Self)
    }

    /// Each error and panic, in order. Every closer shares them, so they are lent:
    /// [`inspect`](Cause::inspect) shows an error as its own type, and a panic as a
    /// [`Panicked`](crate::Panicked).
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    /// use std::io;
    ///
    /// let service = Service::start(&Context::background(), |s| {
    ///     s.go(|_| std::fs::read("no such file").map(drop));
    ///     Ok(())
    /// })?;
    /// let error = service.close().unwrap_err();
    /// let kind = error.failures().find_map(|cause| cause.inspect(io::Error::kind));
    /// assert_eq!(kind, Some(io::ErrorKind::NotFound));
    /// # Ok::<(), io::Error>(())
    /// ```
    pub fn failures(&self) -> impl Iterator<Item = &Cause> {
        self.0.as_slice().iter().filter_map(Fault::cause)
    }

    /// Each task or clean-up that was still running, and each clean-up that had not started.
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    /// use std::{thread, time::Duration};
    ///
    /// let root = Context::background();
    /// let service = Service::start(&root, |s| {
    ///     s.named("deaf").go(|_| Ok(thread::sleep(Duration::from_secs(3600))));
    ///     Ok(())
    /// })?;
    /// let error = service.close_until(&root.with_timeout(Duration::ZERO)).unwrap_err();
    /// assert!(error.unfinished().map(|task| task.name()).eq([Some("deaf")]));
    /// # Ok::<(), &str>(())
    /// ```
    pub fn unfinished(&self) -> impl Iterator<Item = &Unfinished> {
        self.0.as_slice().iter().filter_map(|fault| match fault {
            Fault::Unfinished(task) => Some(task),
            Fault::Error(..) | Fault::Panic(_) => None,
        })
    }
}

impl fmt::Display for CloseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for CloseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CloseError").field(&self.to_string()).finish()
    }
}

impl error::Error for CloseError {}
