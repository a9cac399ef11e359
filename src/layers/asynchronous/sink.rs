//! Where a task's result goes: nowhere, to a handle, or to a map.

use std::cell::Cell;
use std::marker::PhantomData;

use super::tracker::Tracker;
use crate::group::outcome::Failure;
use crate::protocol::task::Origin;
use crate::protocol::unwind::{self, Payload};
use crate::sync;

sync::local! {
    /// How many calls of `fail` this thread is inside.
    static FAILING: Cell<usize> = const { Cell::new(0) };
}

/// Receives the result of one task. Exactly one method consumes it, after the task's future has been
/// dropped and before its slot is released.
pub(super) trait Sink: Sized + Send + 'static {
    type Value;
    type Error: Send + 'static;

    /// Whether `succeed` does nothing, so that it need not be called.
    const DISCARDS: bool = false;

    fn succeed(self, value: Self::Value);

    /// Called first if the task will have to wait for groups that it has dropped. If this gives a
    /// guard, the sink's reader sees no result before that is dropped.
    fn hold_back(&mut self) -> Option<Box<dyn Send>> {
        None
    }

    /// The task has no value, and nothing to report.
    fn skip(self);

    /// By default the group gets the failure first, so that no error which the sink's reader goes on
    /// to return can overtake it.
    fn fail(self, failure: Failure<Self::Error>, origin: &Origin, tracker: &Tracker<Self::Error>) {
        tracker.report(failure, origin);
        self.skip();
    }

    /// As `fail`, for a task whose future has then panicked in its `Drop`.
    fn fail_twice(
        self,
        first: Failure<Self::Error>,
        second: Payload,
        origin: &Origin,
        tracker: &Tracker<Self::Error>,
    ) {
        self.fail(first, origin, tracker);
        tracker.report(Failure::Panic(second), origin);
    }
}

/// Passes a task's failure to its sink, with the panic of its future's `Drop` if there is one.
///
/// The filter and the conversion of `catch_panics` may spawn, and a runtime that is shutting down
/// drops the new task within that spawn. This function is then called inside itself. Running the
/// same user code again would deadlock on the filter's lock, or retry for ever. So a nested call
/// leaves out the filter, and a call nested in that one leaves out the conversion too.
pub(super) fn fail<S: Sink>(
    sink: S,
    failure: Failure<S::Error>,
    drop_panic: Option<Payload>,
    origin: &Origin,
    tracker: &Tracker<S::Error>,
) {
    let depth = FAILING.with(|depth| depth.replace(depth.get() + 1));
    unwind::ignore_panic(|| {
        if depth == 0 {
            return match drop_panic {
                Some(payload) => sink.fail_twice(failure, payload, origin, tracker),
                None => sink.fail(failure, origin, tracker),
            };
        }
        for failure in [failure].into_iter().chain(drop_panic.map(Failure::Panic)) {
            match failure {
                Failure::Panic(payload) if depth > 1 => {
                    tracker.outcome.record_panic(payload, origin)
                }
                failure => tracker.report_unfiltered(failure, origin),
            }
        }
        sink.skip();
    });
    FAILING.with(|current| current.set(depth));
}

/// The sink of a task that has no value.
pub(super) struct Discard<E>(PhantomData<fn(E)>);

impl<E> Discard<E> {
    pub(super) const NEW: Self = Self(PhantomData);
}

impl<E: Send + 'static> Sink for Discard<E> {
    type Value = ();
    type Error = E;

    const DISCARDS: bool = true;

    fn succeed(self, (): ()) {}

    fn skip(self) {}
}
