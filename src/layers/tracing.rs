//! Carrying the spawner's span and subscriber over to a task.
//!
//! A subscriber is user code, and is called where a panic would lose a task or a slot. So each
//! call is contained.

use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Span, dispatcher};

use crate::seam::unwind::ignore_panic;

/// `None` if the spawner has no subscriber, so that the task sees one that is installed later.
/// A `NoSubscriber` that the spawner set for its own thread looks the same, and is not carried over.
pub(super) struct Trace(Option<(Dispatch, Span)>);

impl Trace {
    pub(super) fn capture() -> Self {
        let mut trace = Self(None);
        ignore_panic(|| {
            let subscriber = dispatcher::get_default(Dispatch::clone);
            if !subscriber.is::<NoSubscriber>() {
                // In two steps, so that the subscriber is kept even if it panics here.
                let (_, span) = trace.0.insert((subscriber, Span::none()));
                *span = Span::current();
            }
        });
        trace
    }

    pub(super) fn enter<T>(&self, task: impl FnOnce() -> T) -> T {
        let Some((subscriber, span)) = &self.0 else {
            return task();
        };
        dispatcher::with_default(subscriber, || {
            let mut entered = Contained(None);
            ignore_panic(|| entered.0 = Some(span.enter()));
            task()
        })
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        if let Some((subscriber, span)) = self.0.take() {
            // A subscriber may go through the thread's default to close the span's parents.
            ignore_panic(move || dispatcher::with_default(&subscriber, || drop(span)));
        }
    }
}

/// Contains a panic in the drop of what it holds.
struct Contained<T>(Option<T>);

impl<T> Drop for Contained<T> {
    fn drop(&mut self) {
        ignore_panic(|| self.0 = None);
    }
}
