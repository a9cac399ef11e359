//! Async workers, and running a supervisor from async code.

use std::convert::Infallible;
use std::fmt::Display;
use std::future;
use std::pin::Pin;
use std::sync::Arc;

use super::clock::{Clock, Real};
use super::running::Running;
use super::worker::{Run, Worker};
use super::{Restart, Supervisor};
use crate::AsyncGroup;
use crate::context::Budget;
use crate::layers::service::runtime::{Runtime, assert_not_async, catch_unwind, may_block};
use crate::seam::{Context, Options, Origin, Outcome, block, unwind::Payload};

impl<E: Display + Send + Sync + 'static> Supervisor<E> {
    /// As [`worker`](Self::worker), for a function that returns a future. Needs the feature `tokio`.
    ///
    /// The worker is a task on the tokio runtime that is current when the supervisor runs, or else
    /// on the one that is current now. One supervisor may have both blocking and async workers.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::supervise::{Restart, Supervisor};
    ///
    /// let mut tries = 0;
    /// let supervisor = Supervisor::new().worker_async("dial", Restart::OnFailure, move |_ctx| {
    ///     tries += 1;
    ///     async move { if tries < 3 { Err("refused") } else { Ok(()) } }
    /// });
    /// assert_eq!(supervisor.run_async(&errgroup::Context::background()).await, Ok(()));
    /// # }
    /// ```
    #[track_caller]
    pub fn worker_async<F, Fut>(
        mut self,
        name: impl Into<Arc<str>>,
        restart: Restart,
        mut run: F,
    ) -> Self
    where
        F: FnMut(Context) -> Fut + Send + 'static,
        Fut: Future<Output = Result<(), E>> + Send + 'static,
    {
        let start = Box::new(move |ctx| Box::pin(run(ctx)) as _);
        let run = Run::Async(AsyncRun { start, runtime: Runtime::current() });
        self.workers.push(Worker { origin: Origin::here(Some(name.into())), restart, run });
        self
    }

    /// As [`run`](Self::run), for async code. Needs the feature `tokio`.
    ///
    /// The workers start when the future is first polled. Dropping it cancels them and aborts the
    /// async ones, without waiting. It borrows nothing, so it can be a task of a service.
    ///
    /// # Panics
    ///
    /// As [`run`](Self::run).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
    /// use errgroup::supervise::{Restart, Supervisor};
    /// use errgroup::{Context, service::Service};
    ///
    /// let supervisor = Supervisor::new()
    ///     .worker_async("listener", Restart::Always, async |ctx| Err(ctx.done().await));
    /// let service = Service::start(&Context::background(), |s| {
    ///     Ok(s.go_async(|ctx| supervisor.run_async(&ctx)))
    /// })?;
    /// service.close_async().await?;
    /// # Ok(()) }
    /// ```
    pub fn run_async(self, parent: &Context) -> impl Future<Output = Result<(), E>> + use<E> {
        let parent = parent.clone();
        async move {
            Budget::spend().await;
            let mut guard = DetachOnDrop(Some(Running::start(self, &parent, Real, true)));
            let running = guard.0.as_mut().expect("set above");
            running.join_async().await;
            if let Some(cause) = running.group.shared.outcome.error_cause() {
                future::poll_fn(|cx| cause.poll_close(cx.waker())).await;
            }
            guard.0.take().expect("set above").finish()
        }
    }

    /// `run`, for a supervisor that has async workers.
    #[track_caller]
    pub(super) fn run_with_futures(self, parent: &Context, clock: impl Clock) -> Result<(), E> {
        if !may_block() {
            assert_not_async();
        }
        let mut running = Running::start(self, parent, clock, false);
        running.group.shared.clone().waiting(|| block::on(running.join_async()));
        running.finish()
    }

    pub(super) fn has_async_worker(&self) -> bool {
        self.workers.iter().any(|worker| matches!(worker.run, Run::Async(_)))
    }
}

impl<E: Send + 'static, C: Clock> Running<E, C> {
    /// Waits for the blocking workers first, as the async group's wait cancels the context.
    async fn join_async(&mut self) {
        self.group.shared.semaphore().idle(false).await;
        if let Some(futures) = self.futures.take() {
            let Ok(()) = futures.group.wait().await;
        }
    }
}

/// Keeps the drop of a future from blocking until the blocking workers have ended.
struct DetachOnDrop<E: Send + 'static>(Option<Running<E, Real>>);

impl<E: Send + 'static> Drop for DetachOnDrop<E> {
    fn drop(&mut self) {
        if let Some(running) = self.0.take() {
            running.group.detach();
        }
    }
}

type BoxFuture<E> = Pin<Box<dyn Future<Output = Result<(), E>> + Send>>;

/// An async worker's function.
pub(super) struct AsyncRun<E> {
    start: Box<dyn FnMut(Context) -> BoxFuture<E> + Send>,
    /// The runtime that was current when the worker was added.
    pub(super) runtime: Runtime,
}

impl<E> AsyncRun<E> {
    /// One run. A panic in the function, in its future or in that future's drop is returned.
    pub(super) async fn call(&mut self, ctx: &Context) -> Result<Result<(), E>, Payload> {
        catch_unwind(async { (self.start)(ctx.clone()).await }).await
    }
}

/// The group that runs a supervisor's async workers.
pub(super) struct AsyncWorkers {
    group: AsyncGroup<Infallible>,
    /// The parent of the workers' context. It ends if a runtime drops one of them.
    pub(super) ctx: Context,
}

impl AsyncWorkers {
    pub(super) fn new(parent: &Context) -> Self {
        let mut outcome = Outcome::new(None);
        let ctx = outcome.derive_context(parent);
        let options = Options { scoped: true, ..Options::default() };
        Self { group: AsyncGroup::from_parts(options, outcome), ctx }
    }

    pub(super) fn spawn(
        &self,
        runtime: &Runtime,
        origin: Origin,
        worker: impl Future<Output = ()> + Send + 'static,
    ) {
        let _entered = runtime.enter();
        let task = async {
            worker.await;
            Ok(())
        };
        self.group.spawner().start(origin, task).expect("it is open");
    }
}
