//! Recording a task's failure, and telling real failures from cancellations for `shutdown`.
//!
//! A group keeps only its first error. If the parent ends before `shutdown` is called, that error is
//! often a cancellation, which must not hide a real failure after it. So a group with a context
//! classifies each error, as the filter leaves it, and notes the first real one in [`Failures`].
//!
//! Once `shutdown` has been called, that error is kept whole. Before, the group may yet end in a
//! `wait`, for which a later error must be dropped before its task ends. Only its message is kept then.

use std::fmt::Display;

use super::tracker::Tracker;
use crate::layers::policy::cancellation::Classifier;
use crate::layers::policy::rules;
use crate::seam::{Context, Failure, Origin, sync::Mutex, unwind};

/// What a group with a context needs to classify its errors.
pub(super) struct Cancellation<E> {
    /// The group's context without its values.
    pub(super) ctx: Context,
    classifier: Classifier<E>,
    render: fn(&E) -> String,
    /// Held from a call of the filter until its result is recorded, to keep the two in one order.
    /// Only a lost task can find it taken, as the others have waited for their turn.
    filtering: Mutex<()>,
}

impl<E: Display> Cancellation<E> {
    pub(super) fn new(ctx: &Context, classifier: Classifier<E>) -> Self {
        let render = |error: &E| format!("{error:#}");
        Self { ctx: ctx.without_values(), classifier, render, filtering: Mutex::new(()) }
    }
}

/// What has gone wrong in a group with a context, apart from cancellations and panics.
pub(super) struct Failures<E> {
    /// A task has failed, and not merely with a cancellation.
    pub(super) any: bool,
    /// `go_checked` has refused a task.
    pub(super) refused: bool,
    /// The first such failure, if it came during the shutdown.
    pub(super) error: Option<E>,
    /// Its message, if it came before the shutdown and may not be the group's first error.
    pub(super) message: Option<String>,
}

impl<E> Default for Failures<E> {
    fn default() -> Self {
        Self { any: false, refused: false, error: None, message: None }
    }
}

impl<E: Send + 'static> Tracker<E> {
    /// Passes a task's failure through the group's policies, and records it. It never panics.
    pub(super) fn report(&self, failure: Failure<E>, origin: &Origin) {
        let Some(cancellation) = &self.cancellation else {
            let ended = match failure {
                Failure::Error(error) => Ok(Err(error)),
                Failure::Panic(payload) => Err(payload),
            };
            return self.outcome.report(ended, origin);
        };
        self.catch(origin, || match rules::convert(failure, origin, &self.outcome) {
            Failure::Error(error) if self.has_filter => {
                // The filter does not see the cancellations that a shutdown has asked for.
                let shutting_down = self.notes.lock().overran.is_some();
                if shutting_down && self.is_cancellation(&error) {
                    return;
                }
                let _filtering = cancellation.filtering.lock();
                if let Some(failure) = rules::filter(error, &self.outcome) {
                    self.record(failure, origin);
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
        let (failed, shutting_down) = (notes.failures.any, notes.overran.is_some());
        drop(notes);
        // After a real failure the answer matters only to a shutdown.
        if (shutting_down || !failed) && self.is_cancellation(&error) {
            if shutting_down {
                return;
            }
        } else if self.cancellation.is_some() {
            let mut notes = self.notes.lock();
            if !std::mem::replace(&mut notes.failures.any, true) {
                if notes.overran.is_some() {
                    notes.failures.error = Some(error);
                    return;
                }
                drop(notes);
                return self.record_first_failure(error, origin);
            }
        }
        rules::report_unfiltered(Failure::Error(error), origin, &self.outcome);
    }

    /// Records the first real failure, and keeps its message if a cancellation may have come first.
    fn record_first_failure(&self, error: E, origin: &Origin) {
        let keep_message = |error: &E| {
            if let Some(cancellation) = self.cancellation.as_ref().filter(|c| c.ctx.is_done()) {
                let mut message = None;
                unwind::ignore_panic(|| message = Some((cancellation.render)(error)));
                self.notes.lock().failures.message = message;
            }
        };
        if rules::keeps_going(&self.outcome) || rules::cancels_and_collects(&self.outcome) {
            keep_message(&error);
            rules::report_unfiltered(Failure::Error(error), origin, &self.outcome);
        } else if let Some(later) = self.outcome.record(error, true, origin, ()) {
            keep_message(&later);
        }
    }

    pub(super) fn is_cancellation(&self, error: &E) -> bool {
        let mut answer = false;
        if let Some(Cancellation { ctx, classifier, .. }) = &self.cancellation {
            unwind::ignore_panic(|| answer = classifier.is_cancellation(error, ctx));
        }
        answer
    }
}
