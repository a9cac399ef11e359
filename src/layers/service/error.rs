//! What a close has to report.

use std::error::Error;
use std::fmt;
use std::sync::Arc;

use super::Unfinished;
use crate::context::Cause;
use crate::layers::chain::{self, View};
use crate::layers::policy::{Errors, Panicked};
use crate::protocol::task::Origin;

/// One line of a report.
#[derive(Clone, Debug)]
pub(super) enum Fault {
    /// The cause holds the task's error.
    Error(Origin, Cause),
    /// The cause holds a `Panicked`.
    Panic(Cause),
    /// A runtime dropped an async task before it had finished.
    #[cfg_attr(not(feature = "tokio"), allow(dead_code))]
    Lost(Cause),
    Unfinished(Unfinished),
}

impl Fault {
    pub(super) fn cause(&self) -> Option<&Cause> {
        match self {
            Self::Error(_, cause) | Self::Panic(cause) | Self::Lost(cause) => Some(cause),
            Self::Unfinished(_) => None,
        }
    }

    /// The cause, if it holds an error of the service's own type.
    pub(super) fn error(&self) -> Option<(&Origin, &Cause)> {
        if let Self::Error(origin, cause) = self { Some((origin, cause)) } else { None }
    }

    /// The same line for a report, which owns a share of the error and so can return its sources.
    pub(super) fn share(self, view: Option<View>) -> Self {
        match self {
            Self::Error(origin, cause) => {
                Self::Error(origin, cause.share(view.unwrap_or(chain::as_error)))
            }
            Self::Panic(cause) => Self::Panic(cause.share(chain::view_of::<Panicked>)),
            other => other,
        }
    }
}

impl Error for Fault {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.cause()?.source()
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Error(origin, cause) => write!(f, "{origin} failed: {cause}"),
            Self::Panic(cause) | Self::Lost(cause) => cause.fmt(f),
            Self::Unfinished(task) => task.fmt(f),
        }
    }
}

/// The failures that a close found, and the tasks that it gave up on. It prints one per line.
///
/// Its [`source`](Error::source) keeps the chain of each error, so `anyhow` prints the root causes,
/// and [`find_error`](crate::find_error) searches every failure. If the service's error type is your
/// own, that takes a call of [`keep_sources`](super::Tasks::keep_sources).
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
pub struct CloseError(Arc<Errors>);

// It only holds `Fault`s, which cannot be changed.
impl std::panic::UnwindSafe for CloseError {}
impl std::panic::RefUnwindSafe for CloseError {}

impl CloseError {
    pub(super) fn check(faults: impl IntoIterator<Item = Fault>) -> Result<(), Self> {
        Errors::join(faults).map_err(|faults| Self(Arc::new(faults.boxed())))
    }

    fn faults(&self) -> impl Iterator<Item = &Fault> {
        self.0.as_slice().iter().filter_map(|fault| fault.downcast_ref())
    }

    /// Each error and panic, in order. Every caller of a close gets the same errors, so they come by
    /// reference: [`inspect`](Cause::inspect) shows an error as its own type, and a panic as a
    /// [`Panicked`]. To get them by value, call [`into_errors`](super::Service::into_errors).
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
        self.faults().filter_map(Fault::cause)
    }

    /// Each task or clean-up that did not stop in time, and each clean-up that had not started.
    /// A task of a scope or a supervisor is listed too, after the task that it runs in.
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
        self.faults().filter_map(|fault| match fault {
            Fault::Unfinished(task) => Some(task),
            _ => None,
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
        let mut tuple = f.debug_tuple("CloseError");
        tuple.field(&self.to_string());
        if let Some(source) = self.source() {
            tuple.field(&source);
        }
        tuple.finish()
    }
}

impl Error for CloseError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.0.source()
    }
}
