//! Waiting for a service to close, from a thread or from a future.
//!
//! The stages of a close run by themselves (see `inner.rs`), so a caller only begins the close,
//! waits, and reads the report. That is written once, as an `async fn`; `Mode` says how it waits.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll};
use std::{future, mem};

use super::error::Fault;
use super::inner::Inner;
use super::runtime::{self, Mode};
use super::state::State;
use super::timeout::ABORT_TIMEOUT;
use crate::seam::{Context, Key};

/// The time limit of one call of `close_until`, which all the services of a stack share.
pub(super) struct Bound<'a> {
    ctx: &'a Context,
    /// Ends the wait for aborted futures. It is made when the first ones are aborted.
    overtime: Option<Context>,
}

impl<'a> Bound<'a> {
    pub(super) fn new(ctx: &'a Context) -> Self {
        Self { ctx, overtime: None }
    }

    fn overtime(&mut self) -> &Context {
        self.overtime.get_or_insert_with(|| self.ctx.without_cancel().with_timeout(ABORT_TIMEOUT))
    }
}

impl Inner {
    /// Closes, waits until `bound` is done at the latest, and reports.
    pub(super) async fn close(
        self: &Arc<Self>,
        bound: Option<&mut Bound<'_>>,
        mode: Mode,
    ) -> Vec<Fault> {
        let own = self.caller().is_some();
        let ctx = bound.as_ref().map(|bound| bound.ctx);
        if mode == Mode::Blocking && !own && self.needs_this_thread(ctx, State::is_async_or_closed)
        {
            runtime::assert_not_async();
        }
        self.begin_close(mode);
        let idle = !own && self.join(bound, mode).await;
        let (faults, view, ended) = {
            let mut state = self.state.lock();
            (state.report(), state.view, state.is_idle())
        };
        if ended && !idle {
            // Nothing is named, so all must have ended. Only the library's own steps are left.
            self.wait(None, mode, self.shared.semaphore().idle(false)).await;
        }
        #[cfg(feature = "tokio")]
        if mode == Mode::Async && faults.iter().any(|fault| matches!(fault, Fault::Lost(_))) {
            // A caller on the runtime that is shutting down is dropped here, and sees no error.
            crate::layers::asynchronous::runtime::yield_to_shutdown().await;
        }
        faults.into_iter().map(|fault| fault.share(view)).collect()
    }

    /// Waits for the last stage. If `bound` ends first, aborts the futures and waits for their drop.
    /// Says whether it saw the semaphore idle.
    pub(super) async fn join(self: &Arc<Self>, bound: Option<&mut Bound<'_>>, mode: Mode) -> bool {
        let mut idle = self.shared.semaphore().idle(false);
        let mut early = self.reaches(State::is_closed_early);
        let closed = future::poll_fn(move |cx| match Pin::new(&mut idle).poll(cx) {
            Poll::Ready(()) => Poll::Ready(true),
            Poll::Pending => Pin::new(&mut early).poll(cx).map(|()| false),
        });
        let closed = self.wait(bound.as_ref().map(|bound| bound.ctx), mode, closed).await;
        match (closed, bound) {
            // A thread's exit runs user code, so a caller with a bound must not wait for it.
            (Some(true), None) if mode == Mode::Blocking => {
                self.shared.join_threads();
                self.off_pool.join_threads();
            }
            (None, Some(bound)) if self.give_up() => {
                let dropped = self.reaches(|state| state.aborting == 0);
                self.wait(Some(bound.overtime()), mode, dropped).await;
            }
            _ => {}
        }
        closed == Some(true)
    }

    /// Aborts the futures of a close that has run out of time. Says whether any have yet to be
    /// dropped.
    fn give_up(self: &Arc<Self>) -> bool {
        let mut state = self.state.lock();
        state.given_up = true;
        state.uses_async && self.abort_futures(state)
    }

    /// The owner's last call. Closes, aborts the async tasks, and waits if this thread may. Returns
    /// the failures, and how many of them a close has reported.
    pub(super) fn release(self: &Arc<Self>) -> (Vec<Fault>, usize) {
        self.begin_close(Mode::Blocking);
        let mut state = self.state.lock();
        state.dropped = true;
        let given_up = state.given_up;
        if state.is_due_for_abort() {
            self.abort_futures(state);
        } else {
            drop(state);
        }
        if !given_up && !self.cannot_wait() {
            Mode::block(self.join(None, Mode::Blocking));
        }
        let mut state = self.state.lock();
        (mem::take(&mut state.failures), mem::take(&mut state.reported))
    }

    /// For a drop: whether blocking the caller's thread could keep the service from closing.
    pub(super) fn cannot_wait(self: &Arc<Self>) -> bool {
        self.caller().is_some()
            || self.needs_this_thread(None, |state| state.given_up || state.is_async_or_closed())
    }

    /// Whether the service has async work left, which the caller's thread may have to poll.
    ///
    /// Blocking work may still start some. So on such a thread this begins the close, and waits
    /// until the answer is `known` or `bound` is done.
    fn needs_this_thread(
        self: &Arc<Self>,
        bound: Option<&Context>,
        known: fn(&State) -> bool,
    ) -> bool {
        if runtime::may_block() {
            return false;
        }
        let mut state = self.state.lock();
        if !known(&state) {
            state.holds_runtime = true;
            drop(state);
            self.begin_close(Mode::Blocking);
            Mode::block(self.wait(bound, Mode::Blocking, self.reaches(known)));
            state = self.state.lock();
        }
        state.uses_async && !state.is_closed()
    }

    /// The output of `event`, or `None` if `bound` is done first.
    async fn wait<F: Future>(
        &self,
        bound: Option<&Context>,
        mode: Mode,
        event: F,
    ) -> Option<F::Output> {
        let bound = bound.cloned().unwrap_or_else(Context::background);
        match mode {
            Mode::Blocking => self.shared.waiting(|| bound.block_on(event)).ok(),
            #[cfg(feature = "tokio")]
            Mode::Async => bound.run(event).await.ok(),
        }
    }

    fn reaches(&self, condition: fn(&State) -> bool) -> Reaches<'_> {
        Reaches { service: self, condition, key: None }
    }
}

/// A wait for one of the conditions on which `advance` wakes the waiters.
struct Reaches<'a> {
    service: &'a Inner,
    condition: fn(&State) -> bool,
    key: Option<Key>,
}

impl Future for Reaches<'_> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<()> {
        let Reaches { service, condition, key } = self.get_mut();
        let waker = cx.waker().clone();
        let mut state = service.state.lock();
        if condition(&state) {
            let _stale = key.take().and_then(|key| state.waiters.remove(key));
            drop(state);
            return Poll::Ready(());
        }
        let _replaced = state.waiters.put(key, waker);
        drop(state);
        Poll::Pending
    }
}

impl Drop for Reaches<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            let _waker = self.service.state.lock().waiters.remove(key);
        }
    }
}
