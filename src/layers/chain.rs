//! Reaching the [`source`](Error::source) chain of an error whose type is only known to be `Display`.
//!
//! Groups and services accept any printable error type, so they cannot call `source` on it.
//! [`as_error`] recovers a `dyn Error` by downcasting to the types that this crate can name.
//! [`Chain`] is the core's hook: it is what a [`Cause`] answers `source` from.

use std::any::Any;
use std::error::Error;
use std::sync::Arc;
use std::{fmt, io, iter};

use crate::seam::{Cause, ContextError};

pub(crate) type BoxError = Box<dyn Error + Send + Sync>;

/// Views a value as an [`Error`], if it has a type that the function knows.
pub(crate) type View = fn(&dyn Any) -> Option<&(dyn Error + 'static)>;

/// The [`View`] of one error type.
pub(crate) fn view_of<E: Error + 'static>(error: &dyn Any) -> Option<&(dyn Error + 'static)> {
    error.downcast_ref::<E>().map(|error| error as _)
}

/// The [`View`] of every error type that this crate can name.
pub(crate) fn as_error(error: &dyn Any) -> Option<&(dyn Error + 'static)> {
    const VIEWS: &[View] = &[
        #[cfg(feature = "anyhow")]
        |error| error.downcast_ref::<anyhow::Error>().map(|error| &**error as _),
        |error| error.downcast_ref::<BoxError>().map(|error| &**error as _),
        |error| error.downcast_ref::<Arc<dyn Error + Send + Sync>>().map(|error| &**error as _),
        |error| error.downcast_ref::<Arc<io::Error>>().map(|error| &**error as _),
        #[cfg(feature = "anyhow")]
        |error| error.downcast_ref::<Arc<anyhow::Error>>().map(|error| &***error as _),
        view_of::<io::Error>,
        view_of::<ContextError>,
        view_of::<Cause>,
        #[cfg(feature = "policy")]
        view_of::<crate::Errors>,
        #[cfg(feature = "policy")]
        view_of::<crate::Panicked>,
        #[cfg(feature = "scope")]
        view_of::<crate::TaskFailed>,
        #[cfg(feature = "service")]
        view_of::<crate::service::CloseError>,
        #[cfg(feature = "throttle")]
        view_of::<crate::AcquireError>,
        #[cfg(feature = "signal")]
        view_of::<crate::Signal>,
    ];
    VIEWS.iter().find_map(|view| view(error))
}

/// `error`, its source, that error's source, and so on.
pub(crate) fn sources<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error), |&error| error.source())
}

/// A test that passes each error once, so that a walk ends even if the sources form a cycle.
pub(crate) fn first_visit() -> impl FnMut(&&(dyn Error + 'static)) -> bool {
    // A pointer includes its vtable, which tells a wrapper from an error at the same address.
    let mut seen = std::collections::HashSet::new();
    move |&error| seen.insert(std::ptr::from_ref(error))
}

/// The error behind a [`Cause`], as an [`Error`].
pub(crate) enum Chain {
    /// The error's type is not known to have a chain.
    Unknown,
    /// A copy, for an error that its owner will take back.
    Copied(BoxError),
    /// The error itself.
    Shared(Arc<Box<dyn Any + Send + Sync>>, View),
}

impl Chain {
    /// A chain may be a cycle, so a copy stops after this many errors.
    const LONGEST_COPY: usize = 64;

    /// Copies the chain of `error`, which prints as `message`. This calls its sources' `Display`.
    ///
    /// A [`ContextError`] or an OS error at the end keeps its type. The others keep their message.
    pub(crate) fn copy(error: &dyn Any, message: &str) -> Self {
        let Some(error) = as_error(error) else { return Self::Unknown };
        let links = Vec::from_iter(sources(error).take(Self::LONGEST_COPY));
        let copy = links.into_iter().enumerate().rev().fold(None, |source, (depth, link)| {
            let message = || if depth == 0 { message.to_owned() } else { link.to_string() };
            Some(clone_of(link).unwrap_or_else(|| Box::new(Message { text: message(), source })))
        });
        copy.map_or(Self::Unknown, Self::Copied)
    }

    /// The first error of the chain. It prints as the cause does.
    pub(crate) fn head(&self) -> Option<&(dyn Error + 'static)> {
        match self {
            Self::Unknown => None,
            Self::Copied(error) => Some(&**error),
            Self::Shared(error, view) => view(&***error).or_else(|| as_error(&***error)),
        }
    }
}

// A chain is only ever read. Without this, `Cause` and `Canceller` could not cross `catch_unwind`.
impl std::panic::RefUnwindSafe for Chain {}

fn clone_of(error: &(dyn Error + 'static)) -> Option<BoxError> {
    if let Some(&error) = error.downcast_ref::<ContextError>() {
        return Some(error.into());
    }
    let code = error.downcast_ref::<io::Error>()?.raw_os_error()?;
    Some(io::Error::from_raw_os_error(code).into())
}

/// One error of a copied chain.
#[derive(Debug)]
struct Message {
    text: String,
    source: Option<BoxError>,
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl Error for Message {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}
