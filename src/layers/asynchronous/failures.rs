//! Recording a task's failure, and telling real failures from cancellations for `shutdown`.
//!
//! A group keeps only its first error. If the parent ends before `shutdown` is called, that error is
//! often a cancellation, which must not hide a real failure after it. So a group with a context
//! classifies each error, as the filter leaves it. Every group notes the first real one in [`Failures`].
//!
//! Once `shutdown` has been called, that error is kept whole, and so is any later one of a named task.
//! Before, the group may yet end in a
//! `wait`, for which a later error must be dropped before its task ends. Only its message is kept then.

use std::fmt::Display;
use std::mem;

use super::tracker::Tracker;
use crate::context::Context;
use crate::group::outcome::Failure;
use crate::layers::policy::cancellation::Classifier;
use crate::layers::policy::rules;
use crate::protocol::task::Origin;
use crate::protocol::unwind;

/// What a group with a context needs to classify its errors.
pub(super) struct Cancellation<E> {
    /// The group's context without its values.
    pub(super) ctx: Context,
    classifier: Classifier<E>,
    display: fn(&E) -> &dyn Display,
}

impl<E: Display> Cancellation<E> {
    pub(super) fn new(ctx: &Context, classifier: Classifier<E>) -> Self {
        Self { ctx: ctx.without_values(), classifier, display: |error| error }
    }
}

/// What has gone wrong in a group, apart from cancellations and panics.
pub(super) struct Failures<E> {
    /// A task has failed, and not merely with a cancellation.
    pub(super) any: bool,
    /// `go_checked` has refused a task.
    pub(super) refused: bool,
    /// The task whose error is the group's.
    pub(super) first: Option<Origin>,
    /// The first real failure, if it came during the shutdown.
    pub(super) error: Option<(Origin, E)>,
    /// Its message, if it came before the shutdown and is not the group's error.
    pub(super) message: Option<(Origin, String)>,
    /// The later real failures of named tasks, during the shutdown.
    pub(super) later: Vec<(Origin, E)>,
}

impl<E> Default for Failures<E> {
    fn default() -> Self {
        Self {
            any: false,
            refused: false,
            first: None,
            error: None,
            message: None,
            later: Vec::new(),
        }
    }
}

impl<E: Send + 'static> Tracker<E> {
    /// Passes a task's failure through the group's policies, and records it. It never panics.
    pub(super) fn report(&self, failure: Failure<E>, origin: &Origin) {
        self.catch(origin, || match rules::convert(failure, origin, &self.outcome) {
            Failure::Error(error) if self.has_filter => {
                // The filter does not see the cancellations that a shutdown has asked for.
                let shutting_down = self.notes.lock().shutting_down;
                if !(shutting_down && self.is_cancellation(&error)) {
                    rules::filter_then(error, &self.outcome, |failure| {
                        self.record(failure, origin)
                    });
                }
            }
            failure => self.record(failure, origin),
        });
    }

    /// As `report`, without the filter.
    pub(super) fn report_unfiltered(&self, failure: Failure<E>, origin: &Origin) {
        self.catch(origin, || self.record(rules::convert(failure, origin, &self.outcome), origin));
    }

    /// A panic in the `Drop` of an error counts as a panic of its task.
    fn catch(&self, origin: &Origin, f: impl FnOnce()) {
        if let Err(payload) = unwind::catch(f) {
            self.outcome.record_panic(payload, origin);
        }
    }

    fn record(&self, failure: Failure<E>, origin: &Origin) {
        let error = match failure {
            Failure::Error(error) => error,
            Failure::Panic(payload) => return self.outcome.record_panic(payload, origin),
        };
        let notes = self.notes.lock();
        let (failed, shutting_down) = (notes.failures.any, notes.shutting_down);
        drop(notes);
        // After a real failure the answer matters only to a shutdown.
        let is_real = !((shutting_down || !failed) && self.is_cancellation(&error));
        let mut notes = self.notes.lock();
        let is_first_real = is_real && !mem::replace(&mut notes.failures.any, true);
        if shutting_down {
            if is_first_real {
                notes.failures.error = Some((origin.clone(), error));
            } else if is_real && origin.name.is_some() {
                notes.failures.later.push((origin.clone(), error));
            }
            return drop(notes); // Before an error that was not kept.
        }
        drop(notes);
        let keep_message = |error: &E| {
            if let Some(cancellation) = self.cancellation.as_ref().filter(|_| is_first_real) {
                let mut message = None;
                unwind::ignore_panic(|| {
                    message = Some((origin.clone(), format!("{:#}", (cancellation.display)(error))))
                });
                self.notes.lock().failures.message = message;
            }
        };
        if rules::record_error(error, origin, &self.outcome, keep_message) {
            self.notes.lock().failures.first = Some(origin.clone());
        }
    }

    /// The text and the sources of `error`, unless its `Display` panics.
    #[cfg(feature = "scope")]
    pub(super) fn describe(&self, error: &E) -> Option<crate::context::Cause> {
        let mut text = None;
        unwind::ignore_panic(|| {
            text = Some(match &self.cancellation {
                Some(cancellation) => (cancellation.display)(error).to_string(),
                None => crate::layers::chain::describe(error),
            });
        });
        Some(crate::context::Cause::describing(error, text?))
    }

    pub(super) fn is_cancellation(&self, error: &E) -> bool {
        let mut answer = false;
        if let Some(Cancellation { ctx, classifier, .. }) = &self.cancellation {
            unwind::ignore_panic(|| answer = classifier.is_cancellation(error, ctx));
        }
        answer
    }
}
