//! What a [`Cause`](super::Cause) answers `source` from.
//!
//! A group accepts any printable error type, so it cannot call `source` on one. The layers know
//! some types that are errors, and say so through [`Hooks`].

use std::any::Any;
use std::error::Error;
use std::sync::Arc;

use crate::Layers;

pub(crate) type BoxError = Box<dyn Error + Send + Sync>;

/// Views a value as an [`Error`], if it has a type that the function knows.
pub(crate) type View = fn(&dyn Any) -> Option<&(dyn Error + 'static)>;

/// What a context needs from the layers.
pub(crate) trait Hooks {
    /// The [`View`] of every error type that the crate can name.
    fn as_error(error: &dyn Any) -> Option<&(dyn Error + 'static)>;

    /// A copy of such an error, which prints as `message`, and of its sources. It runs user code.
    fn copy(error: &dyn Any, message: &str) -> Option<BoxError>;
}

/// The error behind a cause, as an [`Error`].
pub(crate) enum Chain {
    /// The error's type is not known to have a chain.
    Unknown,
    /// A copy, for an error that its owner will take back.
    Copied(BoxError),
    /// The error itself.
    Shared(Arc<Box<dyn Any + Send + Sync>>, View),
}

impl Chain {
    /// The first error of the chain. It prints as the cause does.
    pub(super) fn head(&self) -> Option<&(dyn Error + 'static)> {
        match self {
            Self::Unknown => None,
            Self::Copied(error) => Some(&**error),
            Self::Shared(error, view) => view(&***error).or_else(|| Layers::as_error(&***error)),
        }
    }
}

// A chain is only ever read. Without this, `Cause` and `Canceller` could not cross `catch_unwind`.
impl std::panic::RefUnwindSafe for Chain {}
