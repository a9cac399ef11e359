//! What a close gave up on.

use std::fmt;
use std::panic::Location;

use crate::seam::Origin;

/// A task or a clean-up that had not ended when a close returned.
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
    started: bool,
}

impl Unfinished {
    pub(super) fn new(origin: &Origin, started: bool) -> Self {
        Self { origin: origin.clone(), started }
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

    /// False for a clean-up whose turn had not come.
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
        self.started
    }
}

impl fmt::Display for Unfinished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = if self.started { "is still running" } else { "has not started" };
        write!(f, "{} {state}", self.origin)
    }
}
