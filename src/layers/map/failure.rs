//! The error policies, for a failure that is held instead of recorded at once.
//!
//! A task's failure normally passes `catch_panics` and the filter and is recorded, all in one call.
//! An ordered stream records a failure only when its turn comes, and `map_all` returns errors
//! without recording them. So they take those steps apart.

use crate::group::outcome::{Failure, Outcome};
use crate::layers::policy::rules;
use crate::protocol::task::Origin;
use crate::protocol::unwind;

/// Calls user code, and catches its panic.
#[inline]
pub(crate) fn attempt<T, E>(user_code: impl FnOnce() -> Result<T, E>) -> Result<T, Failure<E>> {
    unwind::catch(user_code).map_err(Failure::Panic)?.map_err(Failure::Error)
}

/// Applies `catch_panics` and then the filter. Returns `None` if the filter drops the error.
pub(crate) fn screen<E: Send + 'static>(
    failure: Failure<E>,
    origin: &Origin,
    outcome: &Outcome<E>,
) -> Option<Failure<E>> {
    match rules::convert(failure, origin, outcome) {
        Failure::Error(error) => rules::filter(error, outcome),
        panic => Some(panic),
    }
}

/// Records a failure to which the policies have been applied already.
pub(crate) fn record<E: Send + 'static>(
    failure: Failure<E>,
    origin: &Origin,
    outcome: &Outcome<E>,
) {
    match failure {
        Failure::Panic(payload) => outcome.record_panic(payload, origin),
        error => rules::report_unfiltered(error, origin, outcome),
    }
}

/// Applies the policies to a failure and records it, as for a task.
pub(crate) fn report<E: Send + 'static>(
    failure: Failure<E>,
    origin: &Origin,
    outcome: &Outcome<E>,
) {
    match failure {
        Failure::Error(error) => outcome.report(Ok(Err(error)), origin),
        Failure::Panic(payload) => outcome.report(Err(payload), origin),
    }
}

/// The error of a failure to which the policies have been applied. A panic is recorded instead.
pub(crate) fn into_error<E: Send + 'static>(
    failure: Failure<E>,
    origin: &Origin,
    outcome: &Outcome<E>,
) -> Option<E> {
    match failure {
        Failure::Error(error) => Some(error),
        Failure::Panic(payload) => {
            outcome.record_panic(payload, origin);
            None
        }
    }
}
