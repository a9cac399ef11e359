//! A panic as an error.

use std::any::Any;
use std::backtrace::Backtrace;
use std::panic::Location;
use std::{error, fmt};

use super::sites::{self, Site};
use crate::protocol::task::Origin;
use crate::protocol::unwind::{self, Payload};
use crate::sync::Mutex;

/// A task's panic, caught by [`Builder::catch_panics`](crate::Builder::catch_panics).
///
/// ```
/// let group = errgroup::Builder::new().catch_panics(std::io::Error::other).group();
/// group.spawner().named("parser").go(|| panic!("boom")).unwrap();
/// let report = group.wait().unwrap_err().to_string();
/// assert!(report.starts_with("task 'parser' spawned at ") && report.ends_with("panicked: boom"));
/// ```
pub struct Panicked {
    origin: Origin,
    message: String,
    site: Option<Box<Site>>,
    /// The mutex is never locked. It is here to make this type `Sync`, as error libraries require.
    payload: Mutex<Payload>,
}

impl Panicked {
    pub(crate) fn new(payload: Payload, origin: &Origin) -> Self {
        let message = unwind::message(&payload).to_owned();
        let site = sites::claim(&*payload).map(Box::new);
        Self { origin: origin.clone(), message, site, payload: Mutex::new(payload) }
    }

    /// Makes each `Panicked` from now on carry the [location](Self::location) and the
    /// [backtrace](Self::backtrace) of its panic, and print the location.
    ///
    /// Only a panic hook can see those, so this installs one for the process. It goes on to call the
    /// hook that was there, so set your own hook first. Every panic of the process then captures a
    /// backtrace, whatever `RUST_BACKTRACE` says. A second call does nothing.
    ///
    /// # Panics
    ///
    /// If the thread is panicking.
    ///
    /// # Examples
    ///
    /// ```
    /// errgroup::Panicked::install_hook();
    /// let group = errgroup::Builder::new().catch_panics(|panic| panic).group();
    /// group.go(|| panic!("boom"));
    /// assert!(group.wait().unwrap_err().to_string().contains(" panicked at "));
    /// ```
    pub fn install_hook() {
        sites::install_hook();
    }

    /// Where the panic happened, as `file:line:column`, if [`install_hook`](Self::install_hook) had
    /// been called. For a panic that an inner wait has resumed, that is its first place.
    ///
    /// ```
    /// errgroup::Panicked::install_hook();
    /// let group = errgroup::Builder::new().catch_panics(|panic| panic).group();
    /// group.go(|| panic!());
    /// assert!(group.wait().unwrap_err().location().unwrap().starts_with(file!()));
    /// ```
    #[must_use]
    pub fn location(&self) -> Option<&str> {
        self.site.as_ref().map(|site| &*site.location)
    }

    /// The stack at the panic. It is there whenever the [location](Self::location) is.
    ///
    /// ```
    /// errgroup::Panicked::install_hook();
    /// let group = errgroup::Builder::new().catch_panics(|panic| panic).group();
    /// group.go(|| panic!());
    /// let panic = group.wait().unwrap_err();
    /// eprintln!("{panic}\n{}", panic.backtrace().unwrap());
    /// ```
    #[must_use]
    pub fn backtrace(&self) -> Option<&Backtrace> {
        self.site.as_ref().map(|site| &site.backtrace)
    }

    /// The panic's text.
    ///
    /// ```
    /// let group = errgroup::Builder::new().catch_panics(|panic| panic).group();
    /// group.go(|| panic!("{} left", 0));
    /// assert_eq!(group.wait().unwrap_err().message(), "0 left");
    /// ```
    #[must_use]
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The task's name, if it was given one.
    ///
    /// ```
    /// let group = errgroup::Builder::new().catch_panics(|panic| panic).group();
    /// group.spawner().named("parser").go(|| panic!()).unwrap();
    /// assert_eq!(group.wait().unwrap_err().name(), Some("parser"));
    /// ```
    #[must_use]
    pub fn name(&self) -> Option<&str> {
        self.origin.name.as_deref()
    }

    /// Where the task was spawned. [`location`](Self::location) says where it panicked.
    ///
    /// ```
    /// let group = errgroup::Builder::new().catch_panics(|panic| panic).group();
    /// group.go(|| panic!());
    /// assert_eq!(group.wait().unwrap_err().spawned_at().file(), file!());
    /// ```
    #[must_use]
    pub fn spawned_at(&self) -> &'static Location<'static> {
        self.origin.place
    }

    /// The payload, unchanged, as [`resume_unwind`](std::panic::resume_unwind) takes it.
    ///
    /// ```
    /// let group = errgroup::Builder::new().catch_panics(|panic| panic).group();
    /// group.go(|| std::panic::panic_any(7_u8));
    /// assert_eq!(group.wait().unwrap_err().into_payload().downcast_ref(), Some(&7_u8));
    /// ```
    #[must_use]
    pub fn into_payload(self) -> Box<dyn Any + Send> {
        self.payload.into_inner()
    }
}

impl fmt::Display for Panicked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.location() {
            Some(location) => write!(f, "{} panicked at {location}: {}", self.origin, self.message),
            None => write!(f, "{} panicked: {}", self.origin, self.message),
        }
    }
}

impl fmt::Debug for Panicked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Panicked").field(&self.to_string()).finish()
    }
}

impl error::Error for Panicked {}
