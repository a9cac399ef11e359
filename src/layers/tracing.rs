//! Runs each task in its spawner's span, with its spawner's subscriber, and warns of lost errors.
//!
//! A spawn captures the current span and subscriber, and the task's thread restores them around the
//! task. While any thread has a default subscriber of its own, `tracing` drops the events that a
//! subscriber emits from inside another event, on every thread. So a thread's default is set only
//! if it is not the right one already, which it is in a program with only a global subscriber.
//!
//! A subscriber is user code, and is called where a panic would lose a task or a slot. So every
//! call goes through `ignore_panic`.

use std::error::Error;
use std::fmt::{self, Write};

use tracing::{Dispatch, Span, dispatcher};

use super::chain;
use crate::protocol::unwind::ignore_panic;

/// The most spans that `Suspended` exits, in case a subscriber never runs out of current spans.
const MAX_SUSPENDED: usize = 1024;

/// Warns of a group's error that nobody will be given. `error` is its chain, if that can be reached.
pub(super) fn warn_unseen(message: &str, error: Option<&(dyn Error + 'static)>) {
    let sources = error.into_iter().flat_map(chain::sources).take_while(chain::first_visit());
    let error =
        sources.skip(1).fold(message.to_owned(), |text, source| format!("{text}: {source}"));
    tracing::warn!(target: "errgroup", error, "a group that had failed was dropped without a wait");
}

pub(super) struct Trace {
    /// The spawner's default. If it is global, it may be the placeholder for a missing subscriber.
    subscriber: Dispatch,
    global: bool,
    span: Span,
}

impl Trace {
    pub(super) fn capture() -> Self {
        let subscriber = dispatcher::get_default(Dispatch::clone);
        let mut trace = Self { global: is_global(&subscriber), subscriber, span: Span::none() };
        ignore_panic(|| trace.span = Span::current());
        trace
    }

    pub(super) fn enter<T>(&self, task: impl FnOnce() -> T) -> T {
        self.with_subscriber(|| {
            let mut suspended = Suspended(Vec::new());
            let mut entered = QuietDrop(None);
            // Entering a span does not make it the current one if the thread is in it already.
            ignore_panic(|| suspended.exit_down_to(&self.span));
            ignore_panic(|| entered.0 = Some(self.span.enter()));
            task()
        })
    }

    /// Runs `f` with the spawner's subscriber as this thread's default.
    fn with_subscriber<T>(&self, f: impl FnOnce() -> T) -> T {
        if self.global && dispatcher::get_default(is_global) {
            // The task also sees a global subscriber that is installed after its spawn.
            return f();
        }
        dispatcher::with_default(&self.subscriber, f)
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        let span = std::mem::replace(&mut self.span, Span::none());
        if !span.is_none() {
            // A subscriber may go through the thread's default to close the span's parents.
            ignore_panic(|| self.with_subscriber(|| drop(span)));
        }
        ignore_panic(|| self.subscriber = Dispatch::none());
    }
}

/// Whether `dispatch` is the global default, or the placeholder for a missing one.
///
/// `tracing` tells this only through `Debug`, which runs no code of the subscriber's. If that text
/// changes, every subscriber counts as local, and is still carried over.
fn is_global(dispatch: &Dispatch) -> bool {
    struct FirstPiece(bool);
    impl Write for FirstPiece {
        fn write_str(&mut self, piece: &str) -> fmt::Result {
            self.0 = piece == "Dispatch::Global";
            Err(fmt::Error) // The rest is not needed.
        }
    }
    let mut first = FirstPiece(false);
    let _ = write!(first, "{dispatch:?}");
    first.0
}

/// The spans that a thread was in before it ran a task. The drop enters them again.
///
/// A thread is in a span here only if it runs tasks while it waits for them.
struct Suspended(Vec<Span>);

impl Suspended {
    /// Exits spans until `own` is the current one, or there is none.
    fn exit_down_to(&mut self, own: &Span) {
        while self.0.len() < MAX_SUSPENDED {
            let span = Span::current();
            if span.id().is_none_or(|id| Some(id) == own.id()) {
                return;
            }
            span.with_subscriber(|(id, subscriber)| subscriber.exit(id));
            self.0.push(span);
        }
    }
}

impl Drop for Suspended {
    fn drop(&mut self) {
        while let Some(span) = self.0.pop() {
            ignore_panic(move || _ = span.with_subscriber(|(id, subscriber)| subscriber.enter(id)));
        }
    }
}

/// Ignores a panic in the drop of what it holds.
struct QuietDrop<T>(Option<T>);

impl<T> Drop for QuietDrop<T> {
    fn drop(&mut self) {
        ignore_panic(|| self.0 = None);
    }
}
