//! The error policies, as the core's [`Policy`].
//!
//! A failure passes three stages: a panic may become an error, the filter may replace or drop the
//! error, and the core records it. The rules keep what the core hands back as not the first.

use std::any::Any;
use std::panic;

use super::{Errors, Panicked};
use crate::seam::{Failure, Origin, Outcome, Policy, sync::Mutex, unwind};

type Filter<E> = Box<dyn FnMut(E) -> Option<E> + Send>;

pub(crate) struct Rules<E> {
    pub(super) convert: Option<Box<dyn Fn(Panicked) -> E + Send + Sync>>,
    /// The lock makes the calls one at a time. The outcome's lock is taken under it.
    pub(super) filter: Option<Mutex<Filter<E>>>,
    /// Under `keep_going`: how many errors to keep after the first, and those kept.
    pub(super) later: Option<(usize, Mutex<Vec<E>>)>,
}

impl<E: Send + 'static> Rules<E> {
    pub(super) const NONE: Self = Self { convert: None, filter: None, later: None };

    pub(super) fn is_none(&self) -> bool {
        self.convert.is_none() && self.filter.is_none() && self.later.is_none()
    }

    /// Calls `f` with the rules that `outcome` was built with.
    fn of<R>(outcome: &Outcome<E>, f: impl FnOnce(&Self) -> R) -> R {
        let policy = outcome.policy();
        let rules = policy.as_deref().and_then(|policy| (policy as &dyn Any).downcast_ref());
        f(rules.unwrap_or(&Self::NONE))
    }

    fn as_error(&self, failure: Failure<E>, origin: &Origin, outcome: &Outcome<E>) -> Option<E> {
        match (failure, &self.convert) {
            (Failure::Error(error), _) => Some(error),
            (Failure::Panic(payload), Some(convert)) => {
                Some(convert(Panicked::new(payload, origin)))
            }
            (Failure::Panic(payload), None) => {
                outcome.record_panic(payload, origin);
                None
            }
        }
    }

    /// Records what the filter leaves of `error`, before the filter's next call. Otherwise an error
    /// that the filter itself caused, by cancelling, could get in first.
    fn screen(&self, error: E, origin: &Origin, outcome: &Outcome<E>) {
        let Some(filter) = &self.filter else {
            return self.record(error, origin, outcome, ());
        };
        let mut filter = filter.lock();
        match unwind::catch(|| filter(error)) {
            Ok(Some(error)) => self.record(error, origin, outcome, filter),
            Ok(None) => {}
            Err(payload) => {
                drop(filter);
                outcome.record_panic(payload, origin);
            }
        }
    }

    fn record(&self, error: E, origin: &Origin, outcome: &Outcome<E>, turn: impl Sized) {
        let later = outcome.record(error, self.later.is_none(), origin, turn);
        if let Some((cap, kept)) = &self.later
            && later.is_some()
        {
            let mut kept = kept.lock();
            if kept.len() < *cap {
                kept.extend(later);
            }
        }
    }
}

/// Errors that nobody asked for. A panic in their `Drop` must not displace the first one.
impl<E> Drop for Rules<E> {
    fn drop(&mut self) {
        if let Some((_, kept)) = &mut self.later {
            kept.get_mut().drain(..).for_each(|error| unwind::ignore_panic(|| drop(error)));
        }
    }
}

impl<E: Send + 'static> Policy<E> for Rules<E> {
    fn judge(&self, failure: Failure<E>, origin: &Origin, outcome: &Outcome<E>) {
        if let Some(error) = self.as_error(failure, origin, outcome) {
            self.screen(error, origin, outcome);
        }
    }
}

/// As `Outcome::report`, for a failure that the filter must not drop. It never panics.
pub(crate) fn report_unfiltered<E: Send + 'static>(
    failure: Failure<E>,
    origin: &Origin,
    outcome: &Outcome<E>,
) {
    let judge = |rules: &Rules<E>| {
        if let Some(error) = rules.as_error(failure, origin, outcome) {
            rules.record(error, origin, outcome, ());
        }
    };
    if let Err(payload) = unwind::catch(|| Rules::of(outcome, judge)) {
        outcome.record_panic(payload, origin);
    }
}

/// Applies `catch_panics`. An uncaught panic, or one in the conversion, comes back as a panic.
pub(crate) fn convert<E: Send + 'static>(
    failure: Failure<E>,
    origin: &Origin,
    outcome: &Outcome<E>,
) -> Failure<E> {
    Rules::of(outcome, |rules| match (failure, &rules.convert) {
        (Failure::Panic(payload), Some(convert)) => {
            unwind::catch(|| convert(Panicked::new(payload, origin)))
                .map_or_else(Failure::Panic, Failure::Error)
        }
        (failure, _) => failure,
    })
}

/// Applies the filter, and records nothing. `None` is a dropped error, and a panic is the filter's.
pub(crate) fn filter<E: Send + 'static>(error: E, outcome: &Outcome<E>) -> Option<Failure<E>> {
    Rules::of(outcome, |rules| {
        let Some(filter) = &rules.filter else { return Some(Failure::Error(error)) };
        let mut filter = filter.lock();
        unwind::catch(|| filter(error).map(Failure::Error))
            .unwrap_or_else(|payload| Some(Failure::Panic(payload)))
    })
}

pub(crate) fn has_filter<E: Send + 'static>(outcome: &Outcome<E>) -> bool {
    Rules::of(outcome, |rules| rules.filter.is_some())
}

/// Whether errors cancel nothing.
pub(crate) fn keeps_going<E: Send + 'static>(outcome: &Outcome<E>) -> bool {
    Rules::of(outcome, |rules| rules.later.is_some())
}

/// Whether the first error cancels, and later ones are kept too.
pub(crate) fn cancels_and_collects<E: Send + 'static>(_outcome: &Outcome<E>) -> bool {
    false
}

/// As `Outcome::take`, with the later errors too.
#[track_caller]
pub(crate) fn take_all<E: Send + 'static>(outcome: &Outcome<E>) -> Result<(), Errors<E>> {
    let take_kept =
        |rules: &Rules<E>| rules.later.as_ref().map(|(_, kept)| std::mem::take(&mut *kept.lock()));
    let mut kept = Rules::of(outcome, take_kept).unwrap_or_default();
    let omitted = outcome.later_errors() - kept.len();
    match unwind::catch(|| outcome.take()) {
        Ok(first) => first.map_err(|first| {
            kept.insert(0, first);
            Errors::new(kept, omitted)
        }),
        Err(payload) => {
            kept.into_iter().for_each(|error| unwind::ignore_panic(|| drop(error)));
            panic::resume_unwind(payload)
        }
    }
}
