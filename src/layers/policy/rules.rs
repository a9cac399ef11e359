//! The error policies, as the core's [`Policy`].
//!
//! A failure passes four stages. `catch_panics` may turn a panic into an error. The filter may
//! replace or drop the error. Under `prefer_failures`, a cancellation is recorded provisionally, so
//! that any real error replaces it. The core records the rest, and hands back each error that is
//! not the first, which the rules collect up to their cap.

use std::any::Any;
use std::{mem, panic};

use super::cancellation::Classifier;
use super::errors::Omitted;
use super::{Errors, Panicked};
use crate::group::outcome::{Failure, Outcome, Policy};
use crate::protocol::task::Origin;
use crate::protocol::unwind;
use crate::sync::Mutex;

type Filter<E> = Box<dyn FnMut(E) -> Option<E> + Send>;

pub(crate) struct Rules<E> {
    pub(super) convert: Option<Box<dyn Fn(Panicked) -> E + Send + Sync>>,
    /// The lock makes the calls one at a time. The outcome's lock is taken under it.
    pub(super) filter: Option<Mutex<Filter<E>>>,
    /// Set under `prefer_failures`.
    pub(super) classifier: Option<Classifier<E>>,
    /// Set under `keep_going` and `collect_errors`.
    pub(super) collector: Option<Collector<E>>,
    /// Set in a group with a context: its test for a cancellation, and whether every error so far has
    /// passed it. An `Errors` that omits some is then a cancellation all the same.
    pub(super) only_cancellations: Option<(Classifier<E>, Mutex<bool>)>,
}

/// Keeps the errors after the first.
pub(super) struct Collector<E> {
    /// Whether the first error cancels the context.
    cancels: bool,
    room: usize,
    kept: Mutex<Vec<E>>,
    /// Whether a refused task has been recorded.
    refused: Mutex<bool>,
}

impl<E> Collector<E> {
    /// `cap` counts the first error too.
    pub(super) fn new(cap: usize, cancels: bool) -> Self {
        let room = cap.saturating_sub(1);
        Self { cancels, room, kept: Mutex::new(Vec::new()), refused: Mutex::new(false) }
    }
}

/// Errors that nobody asked for. A panic in their `Drop` must not displace the first one.
impl<E> Drop for Collector<E> {
    fn drop(&mut self) {
        self.kept.get_mut().drain(..).for_each(|error| unwind::ignore_panic(|| drop(error)));
    }
}

impl<E: Send + 'static> Rules<E> {
    pub(super) const NONE: Self = Self {
        convert: None,
        filter: None,
        classifier: None,
        collector: None,
        only_cancellations: None,
    };

    pub(super) fn is_none(&self) -> bool {
        matches!(
            self,
            Self {
                convert: None,
                filter: None,
                classifier: None,
                collector: None,
                only_cancellations: None
            }
        )
    }

    /// Calls `f` with the rules that `outcome` was built with.
    fn of<R>(outcome: &Outcome<E>, f: impl FnOnce(&Self) -> R) -> R {
        let policy = outcome.policy();
        f(policy.as_ref().and_then(|policy| policy.as_any().downcast_ref()).unwrap_or(&Self::NONE))
    }

    fn cancels(&self) -> bool {
        self.collector.as_ref().is_none_or(|collector| collector.cancels)
    }

    fn convert(&self, failure: Failure<E>, origin: &Origin) -> Failure<E> {
        match (failure, &self.convert) {
            (Failure::Panic(payload), Some(convert)) => {
                unwind::catch(|| convert(Panicked::new(payload, origin)))
                    .map_or_else(Failure::Panic, Failure::Error)
            }
            (failure, _) => failure,
        }
    }

    /// Passes what the filter leaves of `error` to `then`, with the guard that holds back the
    /// filter's next call.
    fn filter<R>(
        &self,
        error: E,
        then: impl FnOnce(Failure<E>, FilterGuard<'_, E>) -> R,
    ) -> Option<R> {
        let Some(filter) = &self.filter else { return Some(then(Failure::Error(error), None)) };
        let mut filter = filter.lock();
        match unwind::catch(|| filter(error)) {
            Ok(kept) => Some(then(Failure::Error(kept?), Some(filter))),
            Err(payload) => {
                drop(filter);
                Some(then(Failure::Panic(payload), None))
            }
        }
    }

    fn record(
        &self,
        failure: Failure<E>,
        origin: &Origin,
        outcome: &Outcome<E>,
        guard: impl Sized,
    ) {
        match failure {
            Failure::Panic(payload) => outcome.record_panic(payload, origin),
            Failure::Error(error) => _ = self.record_error(error, origin, outcome, guard, |_| {}),
        }
    }

    /// Records `error` before it drops `guard`. Otherwise an error that the filter itself caused, by
    /// cancelling, could be recorded first. Says whether it is the group's error from now on, and
    /// shows it to `on_later` if another one is.
    fn record_error(
        &self,
        error: E,
        origin: &Origin,
        outcome: &Outcome<E>,
        guard: impl Sized,
        on_later: impl FnOnce(&E),
    ) -> bool {
        if self.gives_way(&error, outcome) {
            drop(guard);
            outcome.record_if_first(error, true);
            return false;
        }
        self.note_kind(&error, outcome);
        let later = outcome.record(error, self.cancels(), origin, guard).inspect(on_later);
        let is_first = later.is_none();
        self.collect(later);
        is_first
    }

    fn gives_way(&self, error: &E, outcome: &Outcome<E>) -> bool {
        self.classifier.as_ref().is_some_and(|test| is_cancellation(test, error, outcome))
    }

    /// Keeps `only_cancellations` up to date. After a real failure it runs no user code.
    fn note_kind(&self, error: &E, outcome: &Outcome<E>) {
        let Some((test, so_far)) = &self.only_cancellations else { return };
        if *so_far.lock() {
            let mut passes = false;
            unwind::ignore_panic(|| passes = is_cancellation(test, error, outcome));
            *so_far.lock() &= passes;
        }
    }

    fn collect(&self, later: Option<E>) {
        if let Some(collector) = self.collector.as_ref().filter(|_| later.is_some()) {
            let mut kept = collector.kept.lock();
            if kept.len() < collector.room {
                kept.extend(later);
            }
        }
    }
}

fn is_cancellation<E>(test: &Classifier<E>, error: &E, outcome: &Outcome<E>) -> bool {
    outcome.canceller().is_some_and(|canceller| test.is_cancellation(error, &canceller.context()))
}

type FilterGuard<'a, E> = Option<crate::sync::Guard<'a, Filter<E>>>;

impl<E: Send + 'static> Policy<E> for Rules<E> {
    fn on_failure(&self, failure: Failure<E>, origin: &Origin, outcome: &Outcome<E>) {
        match self.convert(failure, origin) {
            Failure::Panic(payload) => outcome.record_panic(payload, origin),
            Failure::Error(error) => {
                self.filter(error, |failure, guard| self.record(failure, origin, outcome, guard));
            }
        }
    }

    fn on_refusal(&self, error: E, outcome: &Outcome<E>) -> bool {
        let is_cancellation = self.classifier.is_some()
            && outcome.canceller().is_some_and(|canceller| canceller.context().is_done());
        match &self.collector {
            // Here the other errors do not imply that tasks were skipped, so one refusal joins them.
            Some(collector) if !collector.cancels && !is_cancellation => {
                if !mem::replace(&mut *collector.refused.lock(), true) {
                    self.note_kind(&error, outcome);
                    self.collect(outcome.record(error, false, &Origin::here(None), ()));
                }
            }
            _ => outcome.record_if_first(error, self.classifier.is_some()),
        }
        self.cancels()
    }

    fn as_any(&self) -> &dyn Any {
        self
    }
}

/// As `Outcome::report`, for a failure that the filter must not drop. It never panics.
pub(crate) fn report_unfiltered<E: Send + 'static>(
    failure: Failure<E>,
    origin: &Origin,
    outcome: &Outcome<E>,
) {
    let record =
        |rules: &Rules<E>| rules.record(rules.convert(failure, origin), origin, outcome, ());
    if let Err(payload) = unwind::catch(|| Rules::of(outcome, record)) {
        outcome.record_panic(payload, origin);
    }
}

/// Applies `catch_panics`. An uncaught panic, or one in the conversion, comes back as a panic.
pub(crate) fn convert<E: Send + 'static>(
    failure: Failure<E>,
    origin: &Origin,
    outcome: &Outcome<E>,
) -> Failure<E> {
    Rules::of(outcome, |rules| rules.convert(failure, origin))
}

/// Records an error that has been through the filter. Says whether it is the group's error from now
/// on, and shows it to `on_later` if another one is.
#[cfg(feature = "tokio")]
pub(crate) fn record_error<E: Send + 'static>(
    error: E,
    origin: &Origin,
    outcome: &Outcome<E>,
    on_later: impl FnOnce(&E),
) -> bool {
    Rules::of(outcome, |rules| rules.record_error(error, origin, outcome, (), on_later))
}

/// Passes what the filter leaves of `error` to `then`, and holds back its next call meanwhile.
#[cfg(feature = "tokio")]
pub(crate) fn filter_then<E: Send + 'static>(
    error: E,
    outcome: &Outcome<E>,
    then: impl FnOnce(Failure<E>),
) {
    let then = |failure, _guard: FilterGuard<'_, E>| unwind::catch(|| then(failure));
    if let Some(Err(payload)) = Rules::of(outcome, |rules| rules.filter(error, then)) {
        panic::resume_unwind(payload); // Only now, so as not to poison a checker's lock.
    }
}

/// The test for a cancellation of a group that has a context and this policy.
#[cfg(feature = "tracing")]
pub(crate) fn classifier<E>(policy: Option<&dyn Policy<E>>) -> Classifier<E>
where
    E: std::fmt::Display + 'static,
{
    let given = policy.and_then(|policy| {
        let rules = policy.as_any().downcast_ref::<Rules<E>>()?;
        rules.classifier.as_ref().or(rules.only_cancellations.as_ref().map(|(test, _)| test))
    });
    given.cloned().unwrap_or_else(|| Classifier::new(None))
}

/// Whether `prefer_failures` is set, and `error` is a cancellation of the group's context.
pub(crate) fn gives_way<E: Send + 'static>(error: &E, outcome: &Outcome<E>) -> bool {
    Rules::of(outcome, |rules| rules.gives_way(error, outcome))
}

pub(crate) fn prefers_failures<E: Send + 'static>(outcome: &Outcome<E>) -> bool {
    Rules::of(outcome, |rules| rules.classifier.is_some())
}

/// Applies the filter, and records nothing. `None` is a dropped error, and a panic is the filter's.
pub(crate) fn filter<E: Send + 'static>(error: E, outcome: &Outcome<E>) -> Option<Failure<E>> {
    Rules::of(outcome, |rules| rules.filter(error, |failure, _| failure))
}

pub(crate) fn has_filter<E: Send + 'static>(outcome: &Outcome<E>) -> bool {
    Rules::of(outcome, |rules| rules.filter.is_some())
}

/// Whether errors cancel nothing.
pub(crate) fn keeps_going<E: Send + 'static>(outcome: &Outcome<E>) -> bool {
    Rules::of(outcome, |rules| !rules.cancels())
}

/// Whether the first error cancels, and later ones are kept too.
pub(crate) fn cancels_and_collects<E: Send + 'static>(outcome: &Outcome<E>) -> bool {
    Rules::of(outcome, |rules| rules.collector.is_some() && rules.cancels())
}

/// As `Outcome::take`, with the later errors too.
#[track_caller]
pub(crate) fn take_all<E: Send + 'static>(outcome: &Outcome<E>) -> Result<(), Errors<E>> {
    let take_kept = |rules: &Rules<E>| Some(mem::take(&mut *rules.collector.as_ref()?.kept.lock()));
    let mut kept = Rules::of(outcome, take_kept).unwrap_or_default();
    let all =
        |rules: &Rules<E>| rules.only_cancellations.as_ref().is_some_and(|(_, all)| *all.lock());
    let omitted = Omitted::new(outcome.later_errors() - kept.len(), Rules::of(outcome, all));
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
