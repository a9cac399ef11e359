//! A panic as an error.

use std::any::Any;
use std::panic::Location;
use std::{error, fmt};

use crate::seam::{
    Origin,
    sync::Mutex,
    unwind::{self, Payload},
};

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
    /// The mutex is never locked. It is here to make this type `Sync`, as error libraries require.
    payload: Mutex<Payload>,
}

impl Panicked {
    pub(crate) fn new(payload: Payload, origin: &Origin) -> Self {
        let message = unwind::message(&payload).to_owned();
        Self { origin: origin.clone(), message, payload: Mutex::new(payload) }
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

    /// Where the task was spawned. The panic hook reports where it panicked.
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
        write!(f, "{} panicked: {}", self.origin, self.message)
    }
}

impl fmt::Debug for Panicked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Panicked").field(&self.to_string()).finish()
    }
}

impl error::Error for Panicked {}
