//! Why a map, a stream or a race ended: the one place where blocking and async calls decide that.
//!
//! *Whether* work is left undone follows from what was done: the input has not ended, or an item
//! that was taken has no result. A context is asked only *why*, and always through [`check`].

use std::sync::Arc;

use super::failure;
use super::race::{Race, Winner};
use crate::context::{Context, ContextError};
use crate::group::outcome::{Failure, Outcome, Policy};
use crate::layers::policy::{Errors, rules};
use crate::protocol::task::Origin;
use crate::protocol::unwind::{self, Payload};

/// Fails if the call whose own context is `ctx` is to stop.
///
/// A cancel marks the parent first. So whoever has seen the parent done, or a sibling of `ctx`, finds
/// `ctx` done here, with the parent's cause.
pub(crate) fn check(ctx: &Context) -> Result<(), ContextError> {
    ctx.catch_up();
    ctx.check()
}

/// Why the call whose own context is `ctx` has left work undone.
pub(crate) fn reason(ctx: &Context) -> ContextError {
    check(ctx).err().unwrap_or(ContextError::Canceled)
}

/// An error for a call that returns a list of them.
pub(crate) struct Listed<E> {
    pub(crate) error: E,
    /// It is a cancellation, and the policy is to prefer failures.
    gives_way: bool,
}

impl<E> Listed<E> {
    pub(crate) fn failure(error: E) -> Self {
        Self { error, gives_way: false }
    }
}

/// The errors that count, in the order of their indices.
pub(crate) fn list<E>(mut errors: Vec<(usize, Listed<E>)>) -> Vec<(usize, E)> {
    if errors.iter().any(|(_, listed)| !listed.gives_way) {
        errors.retain(|(_, listed)| !listed.gives_way);
    }
    errors.sort_by_key(|(index, _)| *index);
    errors.into_iter().map(|(index, listed)| (index, listed.error)).collect()
}

/// The parts of a call that its ending depends on. No method panics: an uncaught panic of the user's
/// code goes to `outcome`.
pub(crate) struct Ending<'a, E> {
    /// The call's own context.
    pub(crate) ctx: &'a Context,
    pub(crate) origin: &'a Origin,
    pub(crate) outcome: &'a Outcome<E>,
}

impl<E: From<ContextError> + Send + 'static> Ending<'_, E> {
    /// Applies `catch_panics`.
    pub(crate) fn catch(&self, failure: Failure<E>) -> Option<E> {
        let failure = rules::convert(failure, self.origin, self.outcome);
        failure::into_error(failure, self.origin, self.outcome)
    }

    /// Runs user code that handles an error, to which `catch_panics` does not apply.
    fn handle<T>(&self, user_code: impl FnOnce() -> T) -> Option<T> {
        unwind::catch(user_code).map_err(|panic| self.outcome.record_panic(panic, self.origin)).ok()
    }

    fn classify(&self, error: E) -> Listed<E> {
        let gives_way = self.handle(|| rules::gives_way(&error, self.outcome)) == Some(true);
        Listed { error, gives_way }
    }

    /// For `map_all`: an item's failure, which has been through `catch_panics` and the filter.
    pub(crate) fn item_failed(&self, failure: Failure<E>) -> Option<Listed<E>> {
        let listed = self.classify(failure::into_error(failure, self.origin, self.outcome)?);
        if rules::cancels_and_collects(self.outcome) {
            self.outcome.cancel();
        }
        Some(listed)
    }

    /// The error for work that the end of the context has left undone.
    pub(crate) fn undone(&self) -> Option<Listed<E>> {
        let error = self.handle(|| reason(self.ctx).into())?;
        Some(Listed { error, gives_way: rules::prefers_failures(self.outcome) })
    }

    /// The error for the rest of the input, given whether any is `left`, or the input's panic.
    fn rest(&self, left: Result<bool, Payload>) -> Option<Listed<E>> {
        match left {
            Ok(false) => None,
            Ok(true) => self.undone(),
            Err(payload) => self.catch(Failure::Panic(payload)).map(Listed::failure),
        }
    }

    /// Drops a value that has come too late to win. A panic in that is its alternative's failure.
    pub(crate) fn discard<T>(&self, too_late: T) {
        if let Err(payload) = unwind::catch(|| drop(too_late)) {
            let error = self.catch(Failure::Panic(payload));
            self.handle(|| drop(error));
        }
    }

    /// The result of a race in which nothing runs any more. `broken` is the error of an input that
    /// has panicked, and `left` looks for an alternative that was not taken.
    pub(crate) fn race<T>(
        &self,
        race: Race<T, E>,
        broken: Option<E>,
        left: impl FnOnce() -> Result<bool, Payload>,
    ) -> Result<Winner<T>, Vec<E>> {
        let never_ran = race.running() > 0;
        let (winner, errors) = race.finish();
        if winner.is_some() || self.outcome.panicked() {
            errors.into_iter().chain(broken).for_each(|error| _ = self.handle(|| drop(error)));
            return winner.ok_or_else(Vec::new);
        }
        let rest = broken.map(Listed::failure);
        let rest = rest.or_else(|| self.rest(if never_ran { Ok(true) } else { left() }));
        let (mut errors, mut kept) = (errors.into_iter(), Vec::new());
        while let Some(error) = errors.next() {
            // The last error skips the filter if there would be none left otherwise.
            let error = match errors.len() == 0 && kept.is_empty() && rest.is_none() {
                true => Some(error),
                false => rules::filter(error, self.outcome)
                    .and_then(|failure| failure::into_error(failure, self.origin, self.outcome)),
            };
            kept.extend(error.map(|error| self.classify(error)));
        }
        let listed = self.handle(|| list(kept.into_iter().chain(rest).enumerate().collect()));
        Err(listed.into_iter().flatten().map(|(_, error)| error).collect())
    }
}

/// After the wait of a map that has no error: the error for the rest of its input, given whether any
/// is `left`. It resumes a panic of the input that `policy` does not catch.
pub(crate) fn after_map<E: From<ContextError> + Send + 'static>(
    left: Result<bool, Payload>,
    ctx: &Context,
    origin: &Origin,
    policy: Option<Arc<dyn Policy<E>>>,
) -> Option<Listed<E>> {
    if let Ok(false) = left {
        return None;
    }
    let outcome = &Outcome::new(policy);
    let error = Ending { ctx, origin, outcome }.rest(left);
    _ = outcome.take(); // It holds a panic or nothing.
    error
}

/// After the wait of a race, whose own error is `result`'s outer one: what `first_ok` returns.
#[track_caller]
pub(crate) fn after_race<T, E>(
    result: Result<Result<Winner<T>, Vec<E>>, E>,
) -> Result<T, Errors<E>> {
    let errors = match result {
        Ok(Ok(winner)) => return Ok(winner.into_value()),
        Ok(Err(errors)) => errors,
        Err(error) => vec![error],
    };
    let Err(errors) = Errors::join(errors) else {
        panic!("errgroup: `first_ok` needs at least one alternative");
    };
    Err(errors)
}
