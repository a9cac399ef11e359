//! Blocking a thread on a poll function. Every blocking call of the crate ends up here.

use std::cell::Cell;
use std::sync::Arc;
use std::task::{self, Poll, Waker};
use std::time::Instant;

use crate::runtime::park::Parker;
use crate::runtime::pool;
use crate::sync;

sync::local! {
    /// Taken out while in use, so that a nested call cannot use up the outer call's wake-up.
    static SPARE: Cell<Option<(Arc<Parker>, Waker)>> = const { Cell::new(None) };
}

/// Polls until ready, sleeping in between. Gives `None` if a poll at or after the deadline is pending.
pub(crate) fn until<T>(
    deadline: Option<Instant>,
    mut poll: impl FnMut(&mut task::Context<'_>) -> Poll<T>,
) -> Option<T> {
    let (parker, waker) = SPARE.try_with(Cell::take).ok().flatten().unwrap_or_else(|| {
        let parker = Arc::new(Parker::default());
        (parker.clone(), parker.into())
    });
    let output = loop {
        let last_poll = deadline.is_some_and(|deadline| deadline <= sync::now());
        match poll(&mut task::Context::from_waker(&waker)) {
            Poll::Ready(output) => break Some(output),
            Poll::Pending if last_poll => break None,
            Poll::Pending => {}
        }
        parker.park(pool::hurry().into_iter().chain(deadline).min());
    };
    // This fails only while the thread exits.
    let _ = SPARE.try_with(|spare| spare.set(Some((parker, waker))));
    output
}

/// Blocks until `future` is ready.
pub(crate) fn on<F: Future>(future: F) -> F::Output {
    let mut future = std::pin::pin!(future);
    until(None, |cx| future.as_mut().poll(cx)).expect("only a deadline gives `None`")
}
