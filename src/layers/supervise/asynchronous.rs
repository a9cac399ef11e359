//! Async workers, and running a supervisor from async code.

use std::convert::Infallible;
use std::fmt::Display;
use std::future;
use std::pin::{Pin, pin};
use std::sync::Arc;

use super::clock::{Clock, Real};
use super::running::Running;
use super::worker::{Run, Worker};
use super::{Restart, Supervisor};
use crate::AsyncGroup;
use crate::Layers;
use crate::context::Budget;
use crate::context::Context;
use crate::executor::Hooks;
use crate::executor::block;
use crate::group::outcome::Outcome;
use crate::group::shared::Options;
use crate::layers::asynchronous::runtime::{Runtime, within};
use crate::layers::service::remote::{Remote, block_unless_stalled};
use crate::layers::service::runtime::{Host, Place, catch_unwind, deadlock, may_stall};
use crate::protocol::task::Origin;
use crate::protocol::unwind::Payload;
use crate::sync;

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
        let run = Run::Async(AsyncRun { start, host: Host::current() });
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
        if Place::here() == Place::Async {
            deadlock();
        }
        let mut running = Running::start(self, parent, clock, false);
        let watched = running.futures.as_ref().expect("it has an async worker").watched.clone();
        running.group.shared.clone().waiting(|| {
            let (mut ended, unbounded) = (pin!(running.join_async()), Context::background());
            if watched.is_empty()
                || block_unless_stalled(&unbounded, &mut ended, || watched.clone()).is_none()
            {
                block::on(ended);
            }
        });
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
    pub(super) host: Host,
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
    /// The workers whose runtime may have no thread to drive it.
    watched: Vec<(Origin, Remote)>,
}

impl AsyncWorkers {
    pub(super) fn new(parent: &Context) -> Self {
        let mut outcome = Outcome::new(None);
        let ctx = outcome.derive_context(parent);
        let options = Options { scoped: true, ..Options::default() };
        Self { group: AsyncGroup::from_parts(options, outcome), ctx, watched: Vec::new() }
    }

    pub(super) fn spawn(
        &mut self,
        runtime: &Runtime,
        origin: Origin,
        worker: Pin<Box<dyn Future<Output = ()> + Send>>,
    ) {
        let remote = may_stall(runtime).then(|| Remote::new(true));
        self.watched.extend(remote.clone().map(|remote| (origin.clone(), remote)));
        let worker = match remote {
            Some(remote) => Box::pin(remote.watch(worker)),
            None => worker,
        };
        let task = async move { Ok(worker.await) };
        let spawner = self.group.spawner();
        let start = move || spawner.start(origin, task).expect("it is open");
        let Some(handle) = runtime.handle().cloned() else { return start() };
        if let Err(start) = within(&handle, start) {
            // This thread is exiting, and tokio can no longer be used on it.
            let elsewhere = Layers::thread_body(move || _ = within(&handle, start));
            let thread = sync::spawn("errgroup-spawn", None, elsewhere);
            thread.expect("errgroup: cannot start a thread to run the task").join();
        }
    }
}
