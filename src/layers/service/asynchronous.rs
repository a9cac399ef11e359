//! The async methods of services and stacks. They share their state and their waits with the
//! blocking ones.
//!
//! No method that starts something is an `async fn`, as `#[track_caller]` would then miss its caller.

use std::fmt::Display;
use std::pin::Pin;
use std::time::Duration;

use super::driver::{Event, Launch};
use super::future::Tracked;
use super::owner::Owner;
use super::remote::Remote;
use super::runtime::{Mode, catch_unwind, may_stall};
use super::{CloseError, Service, Stack, Tasks};
use crate::context::Budget;
use crate::context::{Context, ContextError};
use crate::group::{Reason, Refused};
use crate::protocol::task::Origin;
use crate::protocol::unwind;

impl<E: Display + Send + Sync + 'static> Tasks<E> {
    /// As [`go`](Self::go), for a future. Needs the feature `tokio`.
    ///
    /// The task runs on the current tokio runtime, or else on the one that was current when the
    /// service was started. A close cancels its context, and aborts it only when time runs out: see
    /// [`set_stop_timeout`](Self::set_stop_timeout) and [`Service::close_until_async`]. If the
    /// runtime shuts down first, the service fails, and a close reports that the task was dropped.
    ///
    /// # Panics
    ///
    /// If the service has closed, as for [`go`](Self::go), or if there is no runtime.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
    /// use errgroup::{Context, service::Service};
    /// use std::time::Duration;
    ///
    /// let service = Service::<anyhow::Error>::start(&Context::background(), |s| {
    ///     s.named("heartbeat").go_async(async |ctx| {
    ///         loop {
    ///             ctx.run(tokio::time::sleep(Duration::from_secs(1))).await?;
    ///         }
    ///     });
    ///     Ok(())
    /// })?;
    /// service.close_async().await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn go_async<F, Fut>(&self, task: F)
    where
        F: FnOnce(Context) -> Fut + Send + 'static,
        Fut: Future<Output = Result<(), E>> + Send + 'static,
    {
        if self.spawn(false, Box::new(task)).is_err() {
            super::tasks::closed("go_if_live_async");
        }
    }

    /// As [`go_async`](Self::go_async), but refuses the task once the service's context is done.
    ///
    /// # Panics
    ///
    /// If there is no runtime.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
    /// use errgroup::{Context, service::Service};
    ///
    /// let service = Service::<anyhow::Error>::start(&Context::background(), |_| Ok(()))?;
    /// assert!(service.tasks().go_if_live_async(async |_| Ok(())).is_ok());
    /// service.close_async().await?;
    /// assert!(service.tasks().go_if_live_async(async |_| Ok(())).is_err());
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn go_if_live_async<F, Fut>(&self, task: F) -> Result<(), Refused<F>>
    where
        F: FnOnce(Context) -> Fut + Send + 'static,
        Fut: Future<Output = Result<(), E>> + Send + 'static,
    {
        match self.spawn(true, Box::new(task)) {
            Ok(()) => Ok(()),
            Err((reason, task)) => Err(refuse(reason, task)),
        }
    }

    #[track_caller]
    fn spawn<F, Fut>(&self, if_live: bool, task: Box<F>) -> Result<(), (Reason, Box<F>)>
    where
        F: FnOnce(Context) -> Fut + Send + 'static,
        Fut: Future<Output = Result<(), E>> + Send + 'static,
    {
        let (runtime, origin) = (self.service.host.runtime(), self.origin());
        let remote = Remote::new(may_stall(&runtime));
        let admitted = match self.service.admit(origin.clone(), Some(remote.clone()), if_live) {
            Ok(admitted) => admitted,
            Err(reason) => return Err((reason, task)),
        };
        let service = self.service.clone();
        let body = async move {
            if let Err(error) = call(task, service.ctx.clone()).await {
                service.record_unless_cancellation(error, &origin);
            }
        };
        Tracked::new(&self.service, admitted, remote, Box::pin(body)).spawn(&runtime);
        Ok(())
    }

    /// As [`on_close`](Self::on_close), for a future. Needs the feature `tokio`.
    ///
    /// Blocking and async clean-ups share one order. An async clean-up that is still running at its
    /// `timeout`, plus the [stop timeout](Self::set_stop_timeout) if there is one, is aborted and
    /// reported as [unfinished](CloseError::unfinished).
    ///
    /// # Panics
    ///
    /// As [`go_async`](Self::go_async).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
    /// use errgroup::{Context, service::Service};
    /// use std::time::Duration;
    ///
    /// let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
    /// let service = Service::<anyhow::Error>::start(&Context::background(), |s| {
    ///     s.on_close_async(Duration::from_secs(60), async move |_| Ok(sender.send("bye").await?));
    ///     Ok(())
    /// })?;
    /// service.close_async().await?;
    /// assert_eq!(receiver.recv().await, Some("bye"));
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn on_close_async<F, Fut>(&self, timeout: Duration, cleanup: F)
    where
        F: FnOnce(Context) -> Fut + Send + 'static,
        Fut: Future<Output = Result<(), E>> + Send + 'static,
    {
        let (runtime, cleanup) = (self.service.host.runtime(), Box::new(cleanup));
        let remote = Remote::new(may_stall(&runtime));
        let task = Some(remote.clone());
        let launch: Launch = Box::new(move |service, admitted, turn| {
            let (own, origin) = (service.clone(), admitted.origin.clone());
            // Not in the future, as a runtime whose threads are blocked would never poll that.
            let ctx = unwind::catch(|| service.begin_cleanup(turn));
            let body = async move {
                let ctx = ctx.unwrap_or_else(|payload| std::panic::resume_unwind(payload));
                if let Err(error) = call(cleanup, ctx).await {
                    own.record_error(error, &origin);
                }
            };
            Tracked::new(service, admitted, remote, Box::pin(body)).spawn(&runtime);
        });
        self.register(task, timeout, launch);
    }

    /// Makes `future` one of the service's tasks without spawning it. Needs the feature `tokio`.
    ///
    /// Prefer it to `go_async` for a future that other code spawns, such as a request's handler. A
    /// close waits until the returned future has finished or been dropped. When time runs out, the
    /// close reports it by name and `future` is dropped.
    ///
    /// The output is that of `future`, or `Canceled` if it was cut off or the service had closed
    /// already. Its errors and panics go to the caller, and do not fail the service.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
    /// use errgroup::{Context, service::Service};
    /// use std::{future, time::Duration};
    ///
    /// let service = Service::<anyhow::Error>::start(&Context::background(), |s| {
    ///     s.set_stop_timeout(Duration::from_millis(10));
    ///     Ok(())
    /// })?;
    /// let request = tokio::spawn(service.tasks().named("GET /").track(future::pending::<()>()));
    /// let error = service.close_async().await.unwrap_err();
    /// assert!(error.unfinished().map(|task| task.name()).eq([Some("GET /")]));
    /// assert!(request.await?.is_err());
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn track<F: Future>(
        &self,
        future: F,
    ) -> impl Future<Output = Result<F::Output, ContextError>> + use<E, F> {
        let (remote, future) = (Remote::new(true), Box::pin(future));
        let admitted = self.service.admit(self.origin(), Some(remote.clone()), false).ok();
        let tracked = admitted.map(|task| Tracked::new(&self.service, task, remote, future));
        async move {
            Budget::spend().await;
            tracked.ok_or(ContextError::Canceled)?.await
        }
    }
}

// These two are functions of their own, so that a large value is on the stack only during the call.

#[allow(clippy::boxed_local, reason = "the caller never holds the unboxed value")]
fn call<F: FnOnce(A) -> Fut, A, Fut>(task: Box<F>, argument: A) -> Pin<Box<Fut>> {
    Box::pin(task(argument))
}

#[allow(clippy::boxed_local, reason = "the caller never holds the unboxed value")]
fn refuse<F>(reason: Reason, task: Box<F>) -> Refused<F> {
    Refused::new(reason, *task)
}

impl Owner {
    /// This borrows the owner alone, so the future is `Send` whatever the service's value is.
    async fn close_async(&self, bound: Context) -> Result<(), CloseError> {
        Budget::spend().await;
        self.close(Some(&bound), Mode::Async).await
    }

    async fn start_async<T, E, F, Fut>(self, start: Box<F>, origin: Origin) -> Result<(Self, T), E>
    where
        E: Display + Send + Sync + 'static,
        F: FnOnce(Tasks<E>) -> Fut,
        Fut: Future<Output = Result<T, E>>,
    {
        Budget::spend().await;
        self.service.step(Event::UseAsync);
        let tasks = Tasks::new(&self.service);
        let started = catch_unwind(async move { call(start, tasks).await }).await;
        self.finish_start(started, origin, Mode::Async).await
    }
}

impl<E: Display + Send + Sync + 'static, T> Service<E, T> {
    /// As [`start`](Self::start), for async code. Needs the feature `tokio`.
    ///
    /// Dropping the returned future drops the service that it was starting.
    ///
    /// # Panics
    ///
    /// As [`start`](Self::start).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
    /// use errgroup::{Context, service::Service};
    ///
    /// let service = Service::start_async(&Context::background(), async |s| {
    ///     let (ready, port) = tokio::sync::oneshot::channel();
    ///     s.go_async(async |_| Ok(_ = ready.send(8080)));
    ///     anyhow::Ok(s.context().run(port).await??)
    /// })
    /// .await?;
    /// assert_eq!(*service.value(), 8080);
    /// service.close_async().await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn start_async<F, Fut>(
        parent: &Context,
        start: F,
    ) -> impl Future<Output = Result<Self, E>> + use<E, T, F, Fut>
    where
        F: FnOnce(Tasks<E>) -> Fut,
        Fut: Future<Output = Result<T, E>>,
    {
        let (parent, start, origin) = (parent.clone(), Box::new(start), Origin::here(None));
        async move { Owner::alone(&parent).start_async(start, origin).await.map(Self::new) }
    }

    /// As [`close`](Self::close), for async code. Needs the feature `tokio`.
    ///
    /// The close begins when the future is first polled, and goes on if the future is dropped.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{Context, service::Service};
    ///
    /// let start = |s: &errgroup::service::Tasks<_>| Ok(s.go_async(async |_| Err("disk full")));
    /// let service = Service::start(&Context::background(), start).unwrap();
    /// assert_eq!(service.close_async().await.unwrap_err().failures().count(), 1);
    /// # }
    /// ```
    pub fn close_async(&self) -> impl Future<Output = Result<(), CloseError>> {
        self.owner.close_async(Context::background())
    }

    /// As [`close_until`](Self::close_until), for async code. Needs the feature `tokio`.
    ///
    /// Once `ctx` is done, the service's futures are aborted, and the close returns when they have
    /// been dropped. It waits half a second at most for that, in case one is blocking its thread.
    ///
    /// # Panics
    ///
    /// As [`Context::run`].
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
    /// use errgroup::{Context, service::Service};
    /// use std::time::Duration;
    ///
    /// let root = Context::background();
    /// let service = Service::<anyhow::Error>::start(&root, |s| {
    ///     Ok(s.named("stuck").go_async(|_| std::future::pending()))
    /// })?;
    /// let closed = service.close_until_async(&root.with_timeout(Duration::from_millis(10))).await;
    /// assert!(closed.unwrap_err().unfinished().map(|task| task.name()).eq([Some("stuck")]));
    /// # Ok(()) }
    /// ```
    pub fn close_until_async(&self, ctx: &Context) -> impl Future<Output = Result<(), CloseError>> {
        self.owner.close_async(ctx.clone())
    }
}

impl Stack {
    /// As [`start`](Self::start), for async code. Needs the feature `tokio`.
    ///
    /// Wrap what the start waits for in `s.context().run(..)`, so that it ends when the stack's
    /// context does. Dropping the returned future drops the service that it was starting.
    ///
    /// # Panics
    ///
    /// As [`start`](Self::start).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
    /// use errgroup::{Context, service::Stack};
    ///
    /// let mut stack = Stack::new(&Context::background());
    /// let port = stack.start_async(async |s| s.context().run(async { 8080 }).await).await?;
    /// assert_eq!(port, 8080);
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn start_async<T, E, F, Fut>(&mut self, start: F) -> impl Future<Output = Result<T, E>>
    where
        E: Display + Send + Sync + 'static,
        F: FnOnce(Tasks<E>) -> Fut,
        Fut: Future<Output = Result<T, E>>,
    {
        let (start, origin) = (Box::new(start), Origin::here(None));
        async move {
            let started = self.open().start_async(start, origin).await?;
            Ok(self.push(started))
        }
    }

    /// As [`close`](Self::close), for async code. Needs the feature `tokio`.
    ///
    /// If the future is dropped, a later close or the stack's drop goes on from where it was.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
    /// use errgroup::{Context, service::Stack};
    ///
    /// let mut stack = Stack::new(&Context::background());
    /// stack.start(|s| Ok(s.go_async(async |ctx| Err(ctx.done().await))))?;
    /// stack.close_async().await?;
    /// # Ok(()) }
    /// ```
    pub async fn close_async(&self) -> Result<(), CloseError> {
        self.close_until_async(&Context::background()).await
    }

    /// As [`close_until`](Self::close_until), for async code. Each service's futures are aborted as
    /// in [`Service::close_until_async`], and all share one half second to be dropped. Needs the feature `tokio`.
    ///
    /// # Panics
    ///
    /// As [`Context::run`].
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
    /// use errgroup::{Context, service::Stack};
    /// use std::time::Duration;
    ///
    /// let root = Context::background();
    /// let mut stack = Stack::new(&root);
    /// stack.start(|s| Ok(s.go_async(async |ctx| Err(ctx.done().await))))?;
    /// stack.close_until_async(&root.with_timeout(Duration::from_secs(30))).await?;
    /// # Ok(()) }
    /// ```
    pub async fn close_until_async(&self, ctx: &Context) -> Result<(), CloseError> {
        Budget::spend().await;
        self.close_all(Some(ctx), Mode::Async).await
    }
}
