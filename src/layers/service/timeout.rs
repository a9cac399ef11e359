//! The time limits within a close: the stop timeout, and the wait for aborted futures.
//!
//! When a stage of a close runs out of time, its blocking work is abandoned: it keeps running, but
//! the close goes on. Its futures are aborted, and the stage lasts until they have been dropped.
//! Dropping a future takes its runtime's help and runs user code, so that wait has a limit too,
//! after which the futures are abandoned as well.
//!
//! A timer is a waker on a context with a deadline, so it follows the clock of the service's
//! context. It belongs to one stage, and does nothing if it fires after that stage is over.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Wake};
use std::time::Duration;

use super::inner::Inner;
use super::runtime;
use super::state::{Stage, State};
use crate::seam::{Context, Done, Origin, sync::Guard, unwind};

/// How long a close waits for the futures that it has aborted to be dropped.
pub(super) const ABORT_TIMEOUT: Duration = Duration::from_millis(500);

impl Inner {
    /// Called as a clean-up starts, or is spawned if it is a future. Sets its stage's time limit,
    /// and returns its context.
    ///
    /// Blocking work has a limit only under a stop timeout. A future always has one.
    pub(super) fn begin_cleanup(
        self: &Arc<Self>,
        stage: Stage,
        timeout: Duration,
        is_future: bool,
    ) -> Context {
        let ctx = self.ctx.without_cancel().with_timeout(timeout);
        if let Some(grace) = stage.stop_timeout.or(is_future.then_some(Duration::ZERO)) {
            self.limit_stage(stage.number, timeout.saturating_add(grace));
        }
        ctx
    }

    /// After `timeout`, aborts the futures of `stage` and abandons its blocking work.
    pub(super) fn limit_stage(self: &Arc<Self>, stage: u64, timeout: Duration) {
        self.set_timer(stage, timeout, |service, mut state| {
            state.expire();
            service.abort_futures(state);
        });
    }

    /// Aborts every future that is running, and unlocks. Says whether a close must wait for any.
    pub(super) fn abort_futures<'a>(self: &'a Arc<Self>, mut state: Guard<'a, State>) -> bool {
        let aborts = state.abort();
        let (stage, round, awaited) = (state.stage, state.rounds, state.aborting > 0);
        self.advance(state);
        if !aborts.is_empty() {
            aborts.iter().for_each(|abort| abort.cancel());
            self.set_timer(stage, ABORT_TIMEOUT, move |service, mut state| {
                state.abandon_aborted(round);
                service.advance(state);
            });
        }
        awaited
    }

    fn set_timer<F>(self: &Arc<Self>, stage: u64, timeout: Duration, expire: F)
    where
        F: for<'a> Fn(&'a Arc<Inner>, Guard<'a, State>) + Copy + Send + Sync + 'static,
    {
        let service = Arc::downgrade(self);
        let fire = move || {
            let Some(service) = service.upgrade() else { return };
            let state = service.state.lock();
            if state.stage == stage {
                expire(&service, state);
            }
        };
        let deadline = || self.ctx.without_cancel().with_timeout(timeout);
        match unwind::catch(|| when_done(&deadline(), fire.clone())) {
            Ok(timer) => {
                let mut state = self.state.lock();
                if state.stage == stage {
                    state.timers.push(timer);
                }
            }
            Err(payload) => {
                // The timer has no thread. A close that was given a limit must still end.
                self.record_panic(payload, &Origin::here(None));
                fire();
            }
        }
    }
}

/// Calls `f` on the thread that ends `ctx`, or at once if it is done. Dropping the result stops that.
///
/// Panics if `ctx` has a deadline and the timer has no thread.
pub(super) fn when_done(ctx: &Context, f: impl Fn() + Send + Sync + 'static) -> Done {
    let (mut done, waker) = (ctx.done(), waker_fn(f));
    let mut cx = task::Context::from_waker(&waker);
    // A wake-up must mean that the context is done, and never that a task's budget has run out.
    if Pin::new(&mut runtime::unconstrained(&mut done)).poll(&mut cx).is_ready() {
        waker.wake();
    }
    done
}

/// A waker that calls `f`.
pub(super) fn waker_fn(f: impl Fn() + Send + Sync + 'static) -> task::Waker {
    struct Call<F>(F);
    impl<F: Fn()> Wake for Call<F> {
        fn wake(self: Arc<Self>) {
            self.0();
        }
    }
    Arc::new(Call(f)).into()
}
