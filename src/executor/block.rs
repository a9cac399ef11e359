//! Blocking a thread on a poll function. Every blocking call of the crate ends up here.
//!
//! The thread polls with a waker that unparks it, and parks in between. Around each sleep it tells
//! the pool, since its core is then free and it may be waiting for a task that is still queued.

use std::cell::Cell;
use std::sync::Arc;
use std::task::{self, Poll, Wake, Waker};
use std::time::Instant;

use super::current;
use super::hooks::Hooks;
use super::park::Parker;
use super::pool::{self, Worker};
use crate::{Layers, sync};

sync::local! {
    /// Taken out while in use, so that a nested call cannot use up the outer call's wake-up.
    static SPARE: Cell<Option<(Arc<Thread>, Waker)>> = const { Cell::new(None) };
}

struct Thread {
    parker: Parker,
    worker: Option<Worker>,
}

impl Wake for Thread {
    fn wake(self: Arc<Self>) {
        self.worker.as_ref().inspect(|worker| worker.resume(Arc::as_ptr(&self).addr()));
        self.parker.unpark();
    }
}

/// Polls until ready, sleeping in between. Gives `None` if a poll at or after the deadline is pending.
pub(crate) fn until<T>(
    deadline: Option<Instant>,
    mut poll: impl FnMut(&mut task::Context<'_>) -> Poll<T>,
) -> Option<T> {
    let (thread, waker) = SPARE.try_with(Cell::take).ok().flatten().unwrap_or_else(|| {
        let thread = Arc::new(Thread { parker: Parker::default(), worker: Worker::current() });
        (thread.clone(), thread.into())
    });
    let output = loop {
        let last_poll = deadline.is_some_and(|deadline| deadline <= sync::now());
        match Layers::unconstrained(|| poll(&mut task::Context::from_waker(&waker))) {
            Poll::Ready(output) => break Some(output),
            Poll::Pending if last_poll => break None,
            Poll::Pending => {}
        }
        current::assert_can_end();
        let id = Arc::as_ptr(&thread).addr();
        pool::sleep(id, |retry| thread.parker.park(retry.into_iter().chain(deadline).min()));
    };
    // This fails only while the thread exits.
    let _ = SPARE.try_with(|spare| spare.set(Some((thread, waker))));
    output
}

/// Blocks until `future` is ready.
pub(crate) fn on<F: Future>(future: F) -> F::Output {
    let mut future = std::pin::pin!(future);
    until(None, |cx| future.as_mut().poll(cx)).expect("only a deadline gives `None`")
}
