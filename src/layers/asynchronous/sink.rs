//! Where a task's result goes: nowhere, to a handle, or to a map.

use std::cell::Cell;
use std::marker::PhantomData;

use super::tracker::Tracker;
use crate::seam::{
    Failure, Origin, sync,
    unwind::{self, Payload},
};

sync::local! {
    /// How many calls of `fail` this thread is inside.
    static FAILING: Cell<usize> = const { Cell::new(0) };
}

/// Receives the result of one task. Exactly one method is called, after the task's future has been
/// dropped and before its slot is released.
pub(super) trait Sink: Sized + Send + 'static {
    type Value;
    type Error: Send + 'static;

    /// Whether `succeed` does nothing, so that it need not be called.
    const DISCARDS: bool = false;

    fn succeed(self, value: Self::Value);

    /// The task has no value, and nothing to report.
    fn skip(self);

    /// By default the group gets the failure first, so that no error which the sink's reader goes on
    /// to return can overtake it.
    fn fail(self, failure: Failure<Self::Error>, origin: &Origin, tracker: &Tracker<Self::Error>) {
        tracker.report(failure, origin);
        self.skip();
    }
}

/// Passes a task's failure to its sink, and a panic of its future's `Drop` to the group.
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
    let drop_panic = drop_panic.map(Failure::Panic);
    unwind::ignore_panic(|| {
        if depth == 0 {
            sink.fail(failure, origin, tracker);
            drop_panic.into_iter().for_each(|panic| tracker.report(panic, origin));
            return;
        }
        for failure in [failure].into_iter().chain(drop_panic) {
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
