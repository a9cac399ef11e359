//! Tokio's cooperative budget, for the core's hooks.

use std::future;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use tokio::task::coop;

#[inline]
pub(super) fn try_spend() -> bool {
    let unit = coop::poll_proceed(&mut Context::from_waker(Waker::noop()));
    unit.map(|unit| unit.made_progress()).is_ready()
}

/// Tokio lifts the budget only for a future's poll, so `f` is made into one.
#[inline]
pub(super) fn unconstrained<T>(f: impl FnOnce() -> T) -> T {
    let mut f = Some(f);
    let call = future::poll_fn(|_| Poll::Ready(f.take().expect("it is polled once")()));
    match pin!(coop::unconstrained(call)).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("the call is ready at once"),
    }
}
