//! A task or a clean-up that a close did not see end in time.

use std::fmt;
use std::panic::Location;

use super::driver::Task;
use super::machine::Status;
use crate::protocol::task::Origin;

/// A task or a clean-up that had not ended when a close returned, or that overran its time.
///
/// ```
/// use errgroup::{Context, service::Service};
/// use std::{thread, time::Duration};
///
/// let root = Context::background();
/// let deaf = |_: &Context| Ok::<_, String>(thread::sleep(Duration::from_secs(3600)));
/// let service = Service::start(&root, |s| Ok(s.named("deaf").go(deaf))).unwrap();
/// let error = service.close_until(&root.with_timeout(Duration::ZERO)).unwrap_err();
/// let task = error.unfinished().next().unwrap();
/// assert!(task.to_string().ends_with("is still running"));
/// ```
#[derive(Clone, Debug)]
pub struct Unfinished {
    origin: Origin,
    /// The service's own task, if this is a task of a scope or a supervisor in that.
    inside: Option<Origin>,
    status: Status,
}

impl Unfinished {
    pub(super) fn new((Task { origin, inside, .. }, status): (Task, Status)) -> Self {
        Self { origin, inside, status }
    }

    /// Its name, if it was given one.
    ///
    /// ```
    /// # use errgroup::{Context, service::Service};
    /// # use std::{thread, time::Duration};
    /// # let root = Context::background();
    /// # let deaf = |_: &Context| Ok::<_, String>(thread::sleep(Duration::from_secs(3600)));
    /// # let service = Service::start(&root, |s| Ok(s.named("deaf").go(deaf))).unwrap();
    /// # let error = service.close_until(&root.with_timeout(Duration::ZERO)).unwrap_err();
    /// let task = error.unfinished().next().unwrap();
    /// assert_eq!(task.name(), Some("deaf"));
    /// ```
    #[must_use]
    pub fn name(&self) -> Option<&str> {
        self.origin.name.as_deref()
    }

    /// Where it was spawned or registered.
    ///
    /// ```
    /// # use errgroup::{Context, service::Service};
    /// # use std::{thread, time::Duration};
    /// # let root = Context::background();
    /// # let deaf = |_: &Context| Ok::<_, String>(thread::sleep(Duration::from_secs(3600)));
    /// # let service = Service::start(&root, |s| Ok(s.named("deaf").go(deaf))).unwrap();
    /// # let error = service.close_until(&root.with_timeout(Duration::ZERO)).unwrap_err();
    /// let task = error.unfinished().next().unwrap();
    /// assert_eq!(task.spawned_at().file(), file!());
    /// ```
    #[must_use]
    pub fn spawned_at(&self) -> &'static Location<'static> {
        self.origin.place
    }

    /// Whether it had started. This is false only for a clean-up whose turn had not come.
    ///
    /// ```
    /// # use errgroup::{Context, service::Service};
    /// # use std::{thread, time::Duration};
    /// # let root = Context::background();
    /// # let deaf = |_: &Context| Ok::<_, String>(thread::sleep(Duration::from_secs(3600)));
    /// # let service = Service::start(&root, |s| Ok(s.named("deaf").go(deaf))).unwrap();
    /// # let error = service.close_until(&root.with_timeout(Duration::ZERO)).unwrap_err();
    /// let task = error.unfinished().next().unwrap();
    /// assert!(task.has_started());
    /// ```
    #[must_use]
    pub fn has_started(&self) -> bool {
        self.status != Status::Pending
    }
}

impl fmt::Display for Unfinished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.origin)?;
        if let Some(outer) = &self.inside {
            write!(f, ", inside {outer},")?;
        }
        f.write_str(match self.status {
            Status::Pending => " has not started",
            Status::Running => " is still running",
            Status::Overran => " did not stop in time",
            Status::Aborted => " did not stop in time, and was aborted",
        })
    }
}
