//! The clock and the random seed of a supervisor. The tests of its timing replace both.

use std::time::{Duration, Instant};

use crate::context::{Context, ContextError};
use crate::sync;

pub(super) trait Clock: Send + Sync + 'static {
    /// The time on the clock that `ctx` follows.
    fn now(&self, ctx: &Context) -> Instant;

    fn sleep(&self, ctx: &Context, duration: Duration) -> Result<(), ContextError>;

    /// A seed for one worker's jitter.
    fn seed(&self) -> u64;
}

pub(super) struct Real;

impl Clock for Real {
    fn now(&self, ctx: &Context) -> Instant {
        ctx.now()
    }

    fn sleep(&self, ctx: &Context, duration: Duration) -> Result<(), ContextError> {
        ctx.sleep(duration)
    }

    fn seed(&self) -> u64 {
        // A model must do the same in each execution.
        sync::seed()
    }
}
