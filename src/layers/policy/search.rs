//! Searching a tree of errors: Go's `errors.As` and `errors.Is`.

use std::error::Error;

use crate::layers::chain::{self, children};

/// The first error of type `T` in `error`'s tree: Go's `errors.As`.
///
/// Prefer it to a loop over `source` when the error may be a list, a cause or an `io::Error`.
///
/// The search is depth-first and starts with `error` itself. It follows [`source`](Error::source),
/// the members of a [boxed](crate::Errors::boxed) [`Errors`](crate::Errors), the failures of a service's `CloseError`, and
/// the error inside an [`std::io::Error`], a [`Cause`](crate::Cause) or an `Arc<dyn Error + Send + Sync>`. To search an
/// `anyhow::Error`, pass `&*error`.
///
/// Any other wrapper whose `source` skips the error that it holds hides that error from the search.
/// `#[error(transparent)]` does, and so does an `anyhow::Error` that was converted into a box.
/// A value given to anyhow's `context` is no error of the tree: `find_context` finds that.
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
/// Prefer it to [`find_error`] when you look for one value, and not for a type.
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

/// The first value of type `T` that was given to anyhow's `context`, in the `anyhow::Error`s that
/// `error`'s tree holds. Needs the feature `anyhow`.
///
/// Prefer it to [`find_error`] for such a value, which only `anyhow::Error::downcast_ref` can reach.
/// This calls that on the failures of a service's `CloseError`, on the errors that `?` has joined,
/// and on an error given to `cancel_with`. The cause of a group's context has only a copy of its error.
///
/// ```
/// use errgroup::{Errors, find_context};
///
/// #[derive(Debug, PartialEq, thiserror::Error)]
/// #[error("over quota")]
/// struct Quota;
///
/// let errors = [anyhow::anyhow!("link down"), anyhow::anyhow!("disk full").context(Quota)];
/// let joined = anyhow::Error::from(Errors::join(errors).unwrap_err());
/// assert_eq!(find_context(&*joined), Some(&Quota));
/// ```
#[cfg(feature = "anyhow")]
#[must_use]
pub fn find_context<'a, T>(error: &'a (dyn Error + 'static)) -> Option<&'a T>
where
    T: std::fmt::Display + std::fmt::Debug + Send + Sync + 'static,
{
    tree(error).find_map(|error| {
        let in_cause = || error.downcast_ref::<crate::Cause>()?.shared();
        let joined = error.downcast_ref().map(|chain::Anyhow(error)| error);
        joined.or_else(in_cause)?.downcast_ref()
    })
}

fn tree<'a>(root: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    let (mut stack, mut is_new) = (vec![root], chain::first_visit());
    std::iter::from_fn(move || {
        let error = std::iter::from_fn(|| stack.pop()).find(&mut is_new)?;
        stack.extend(children(error).errors.into_iter().rev());
        Some(error)
    })
}
