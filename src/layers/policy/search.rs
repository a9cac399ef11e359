//! Searching a tree of errors: Go's `errors.As` and `errors.Is`.

use std::error::Error;
use std::io;
use std::sync::Arc;

use super::errors::{Errors, Members};
use crate::seam::{Cause, chain};

/// The first error of type `T` in `error`'s tree: Go's `errors.As`.
///
/// The search is depth-first and starts with `error` itself. It follows [`source`](Error::source),
/// the members of a [boxed](Errors::boxed) [`Errors`], the failures of a service's `CloseError`, and
/// the error inside an [`io::Error`], a [`Cause`] or an `Arc<dyn Error + Send + Sync>`. To search an
/// `anyhow::Error`, pass `&*error`.
///
/// Any other wrapper whose `source` skips the error that it holds hides that error from the search.
/// `#[error(transparent)]` does, and so does an `anyhow::Error` that was converted into a box.
///
/// ```
/// use errgroup::{ContextError, Errors, find_error};
/// use std::io;
///
/// let errors = [io::Error::other("link down"), ContextError::Canceled.into()];
/// let joined = Errors::join(errors).unwrap_err().boxed();
/// assert_eq!(find_error(&joined), Some(&ContextError::Canceled));
/// ```
#[must_use]
pub fn find_error<'a, T: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a T> {
    tree(error).find_map(|error| error.downcast_ref())
}

/// Whether any error in `error`'s tree equals `target`: Go's `errors.Is`.
///
/// It searches as [`find_error`] does.
///
/// ```
/// use errgroup::{ContextError, contains_error};
///
/// let error = std::io::Error::from(ContextError::Canceled);
/// assert!(contains_error(&error, &ContextError::Canceled));
/// assert!(!contains_error(&error, &ContextError::DeadlineExceeded));
/// ```
#[must_use]
pub fn contains_error<T: Error + PartialEq + 'static>(
    error: &(dyn Error + 'static),
    target: &T,
) -> bool {
    tree(error).any(|error| error.downcast_ref() == Some(target))
}

fn tree<'a>(root: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    let (mut stack, mut is_new) = (vec![root], chain::first_visit());
    std::iter::from_fn(move || {
        let error = std::iter::from_fn(|| stack.pop()).find(&mut is_new)?;
        stack.extend(children(error).errors.into_iter().rev());
        Some(error)
    })
}

/// What one error wraps or joins.
pub(super) struct Children<'a> {
    pub(super) errors: Vec<&'a (dyn Error + 'static)>,
    /// Whether the error may report a failure that is not among `errors`.
    pub(super) other_failures: bool,
}

/// The errors directly below `error`. Unlike `source`, this skips none that it can reach.
pub(super) fn children<'a>(error: &'a (dyn Error + 'static)) -> Children<'a> {
    let joined = error.downcast_ref::<Errors>().map(|errors| &errors.0);
    if let Some(Members { kept, omitted }) = joined.or_else(|| error.downcast_ref()) {
        let errors = kept.iter().map(|member| &**member as _).collect();
        return Children { errors, other_failures: *omitted > 0 };
    }
    #[cfg(feature = "service")]
    if let Some(report) = error.downcast_ref::<crate::service::CloseError>() {
        // A service has left out its cancellations already.
        let errors = report.failures().map(|cause| cause as _).collect();
        return Children { errors, other_failures: true };
    }
    Children { errors: Vec::from_iter(wrapped(error).or(error.source())), other_failures: false }
}

/// The error inside a transparent wrapper, whose `source` skips it.
fn wrapped<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    #[cfg(feature = "anyhow")]
    if let Some(super::errors::Anyhow(inner)) = error.downcast_ref() {
        return Some(&**inner);
    }
    let in_io = || Some(error.downcast_ref::<io::Error>()?.get_ref()? as _);
    let in_arc = || Some(&**error.downcast_ref::<Arc<dyn Error + Send + Sync>>()? as _);
    let in_io_arc = || Some(&**error.downcast_ref::<Arc<io::Error>>()? as _);
    error.downcast_ref().and_then(Cause::as_error).or_else(in_io).or_else(in_arc).or_else(in_io_arc)
}
