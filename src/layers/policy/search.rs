//! Searching a tree of errors: Go's `errors.As` and `errors.Is`.

use std::error::Error;
use std::io;

use super::Errors;

/// The first error of type `T` in `error`'s tree: Go's `errors.As`.
///
/// The search is depth-first and starts with `error` itself. It follows [`source`](Error::source),
/// the members of a [boxed](Errors::boxed) [`Errors`], and the error inside an [`io::Error`].
///
/// A wrapper whose `source` skips the error that it holds hides that error. An `Arc` does, and so
/// does a boxed `anyhow::Error`: dereference those, and search what they hold.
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
    let mut stack = vec![root];
    std::iter::from_fn(move || {
        let error = stack.pop()?;
        if let Some(joined) = error.downcast_ref::<Errors>() {
            stack.extend(joined.as_slice().iter().rev().map(|member| &**member as &dyn Error));
        } else if let Some(inner) = error.downcast_ref().and_then(io::Error::get_ref) {
            stack.push(inner); // `source` would skip it.
        } else {
            stack.extend(error.source());
        }
        Some(error)
    })
}
