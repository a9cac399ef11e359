//! What tokio can tell about the calling thread and about a runtime. None of these probes panics.

use std::pin::pin;
use std::sync::Arc;
use std::task::{self, Poll, Wake, Waker};

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::task::coop;

use super::runtime::Place;
use crate::context::CancelGuard;
pub(crate) use crate::layers::asynchronous::runtime::yield_to_shutdown;
use crate::layers::asynchronous::runtime::{Runtime, hold_paused_clock, is_shutting_down};
use crate::protocol::unwind;

/// The runtime that was current somewhere, if one was.
pub(crate) struct Host(Option<Runtime>);

impl Host {
    pub(crate) fn current() -> Self {
        Self(Runtime::current())
    }

    /// The runtime for a new task: the current one, or else this one. Panics if neither exists.
    #[track_caller]
    pub(crate) fn runtime(&self) -> Runtime {
        Runtime::current().or_else(|| self.0.clone()).expect(
            "errgroup: async work needs a tokio runtime, and none is current here or was current \
             when the service was started or the worker was added",
        )
    }

    pub(crate) fn may_stall(&self) -> bool {
        self.0.as_ref().is_some_and(may_stall)
    }

    /// Holds this runtime's clock if it is paused, or else the current one's.
    pub(crate) fn hold_paused_clock(&self) -> Option<CancelGuard> {
        let own = self.0.as_ref().and_then(Runtime::handle).and_then(hold_paused_clock);
        own.or_else(|| hold_paused_clock(&Handle::try_current().ok()?))
    }
}

/// Whether the runtime polls its tasks only while some thread is in its `block_on`.
pub(crate) fn may_stall(runtime: &Runtime) -> bool {
    runtime.handle().is_some_and(is_single)
}

fn is_single(runtime: &Handle) -> bool {
    runtime.runtime_flavor() != RuntimeFlavor::MultiThread
}

impl Place {
    pub(crate) fn here() -> Self {
        let Ok(runtime) = Handle::try_current() else { return Self::Free };
        let (in_task, is_single) = (tokio::task::try_id().is_some(), is_single(&runtime));
        if is_scheduler() || ((in_task || is_single) && has_budget()) {
            Self::Async
        } else if in_task {
            // `spawn_blocking` or `block_in_place`, unless this thread is dropping the runtime's tasks.
            if is_shutting_down(&runtime) { Self::Beside } else { Self::Free }
        } else if is_single {
            Self::Beside
        } else {
            Self::Free
        }
    }
}

/// Whether this thread is running a runtime's tasks. Only then does a yield put off its wake-up,
/// and so keep the waker.
fn is_scheduler() -> bool {
    struct Probe;
    impl Wake for Probe {
        fn wake(self: Arc<Self>) {}
    }
    let probe = Arc::new(Probe);
    let waker = Waker::from(probe.clone());
    let _pending = pin!(tokio::task::yield_now()).poll(&mut task::Context::from_waker(&waker));
    drop(waker);
    Arc::strong_count(&probe) > 1
}

/// Whether tokio is polling the caller, as a `LocalSet` does. Only then can the budget run out.
fn has_budget() -> bool {
    const MORE_THAN_A_BUDGET: usize = 512;
    let spend = || coop::poll_proceed(&mut task::Context::from_waker(Waker::noop()));
    // Dropping this puts the budget back as it was.
    let Poll::Ready(_restore) = spend() else { return true };
    (0..MORE_THAN_A_BUDGET).any(|_| spend().map(|unit| unit.made_progress()).is_pending())
}

/// Runs `future`, and returns its panic if it has one.
pub(crate) async fn catch_unwind<F: Future>(future: F) -> Result<F::Output, unwind::Payload> {
    let mut future = pin!(future);
    let poll = |cx: &mut task::Context<'_>| match unwind::catch(|| future.as_mut().poll(cx)) {
        Ok(polled) => polled.map(Ok),
        Err(payload) => Poll::Ready(Err(payload)),
    };
    std::future::poll_fn(poll).await
}
