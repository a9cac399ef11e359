//! The context of a program's work in flight, which ends a grace period after its stop.
//!
//! The thread that runs the program may be blocked in its start or its close, and the pool may be
//! full. So the period is timed by wakers alone: one on the stop, which sets one on a deadline.

use std::sync::Arc;
use std::time::Duration;

use crate::context::{Canceller, Context, Done};
use crate::layers::service::runtime::when_done;
use crate::protocol::unwind;
use crate::sync::Mutex;

/// Dropping it cancels the work.
pub(super) struct Grace {
    timer: Arc<Timer>,
    _stop: Done,
}

struct Timer {
    work: Context,
    canceller: Canceller,
    period: Duration,
    /// Set at the stop.
    end: Mutex<Option<Done>>,
}

impl Grace {
    pub(super) fn new(stopping: &Context, period: Duration) -> Self {
        let (work, canceller) = stopping.without_cancel().with_cancel();
        let timer = Arc::new(Timer { work, canceller, period, end: Mutex::new(None) });
        Self { _stop: step_when_done(stopping, &timer, Timer::start), timer }
    }

    pub(super) fn work(&self) -> &Context {
        &self.timer.work
    }
}

impl Drop for Grace {
    fn drop(&mut self) {
        self.timer.canceller.cancel();
    }
}

impl Timer {
    fn start(self: Arc<Self>) {
        let end = || step_when_done(&self.work.with_timeout(self.period), &self, Self::expire);
        match unwind::catch(end) {
            Ok(end) => *self.end.lock() = Some(end),
            Err(_) => self.expire(), // The timer has no thread. Early is better than never.
        }
    }

    fn expire(self: Arc<Self>) {
        self.canceller.cancel_with("the grace period has ended");
    }
}

/// Calls `step` on the thread that ends `ctx`, unless the result or the timer has been dropped.
fn step_when_done(ctx: &Context, timer: &Arc<Timer>, step: fn(Arc<Timer>)) -> Done {
    let timer = Arc::downgrade(timer);
    when_done(ctx, move || timer.upgrade().into_iter().for_each(step))
}
