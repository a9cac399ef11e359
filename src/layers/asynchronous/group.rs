//! [`AsyncGroup`], and the builder's ways to make one.

use std::fmt;
use std::sync::Arc;

use super::AsyncSpawner;
use super::failures::Cancellation;
use super::sink::Discard;
use super::spawner::spawn_or_refuse;
use super::staged::{Refusable, Staged};
use super::task::Mode;
use super::tracker::{Admission, Tracker};
use crate::context::{Context, ContextError};
use crate::group::outcome::Outcome;
use crate::group::shared::Options;
use crate::group::{Refused, TasksActive};
use crate::layers::policy::{Builder, Errors, rules};
use crate::protocol::task::Origin;

/// Why a group's own spawns cannot be refused as closed.
pub(super) const OPEN: &str = "only a call that consumes the group closes it";

/// Futures that run as tokio tasks and are waited for together: [`Group`](crate::Group) for async
/// code.
///
/// Prefer `scope_async` when the tasks end within the current function: a `?` before this group's `wait`
/// loses the first error. Use a group when it is kept in a struct, or when a task must run on after a
/// failure.
///
/// A task runs on the runtime that is current at its spawn. A failure cancels the group's context.
/// That stops the tasks of [`go_cancellable`](Self::go_cancellable). A task of [`go`](Self::go) runs
/// on, so that it can watch the context and clean up.
///
/// Dropping a group closes it, cancels its context and aborts its tasks, without waiting for them.
/// It discards an error, and a panic goes no further than the panic hook. If the drop happens inside
/// a task of another async group, that task does not end until the aborted futures are gone.
///
/// A task that its runtime drops, as at shutdown, counts as a task that panicked.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// use errgroup::{AsyncGroup, Context};
/// use std::io;
///
/// let (group, _ctx) = AsyncGroup::<io::Error>::with_context(&Context::background());
/// group.go_cancellable(std::future::pending()).await; // Dropped when its sibling fails.
/// group.go(async { Err(io::ErrorKind::NotFound.into()) }).await;
/// assert_eq!(group.wait().await.unwrap_err().kind(), io::ErrorKind::NotFound);
/// # }
/// ```
#[must_use = "dropping an async group aborts its tasks, and discards their error"]
pub struct AsyncGroup<E> {
    /// Its own spawns go through this.
    pub(super) spawner: AsyncSpawner<E>,
    /// Whether drop has nothing left to do.
    closed: bool,
}

impl<E: Send + 'static> AsyncGroup<E> {
    /// A group with no limit and no context: a failure cancels nothing. It needs no runtime yet.
    ///
    /// ```
    /// assert_eq!(errgroup::AsyncGroup::<String>::new().active(), 0);
    /// ```
    pub fn new() -> Self {
        Builder::new().async_group()
    }

    /// A group, and a child of `parent` that its first error, a panic, its wait or its drop cancels.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let (group, ctx) = errgroup::AsyncGroup::with_context(&errgroup::Context::background());
    /// group.go(async { Err("boom") }).await;
    /// ctx.done().await;
    /// assert_eq!(ctx.cause().unwrap().to_string(), "boom");
    /// # }
    /// ```
    pub fn with_context(parent: &Context) -> (Self, Context)
    where
        E: fmt::Display + Sync,
    {
        Builder::new().async_group_with_context(parent)
    }

    /// A group for another layer, which watches the context of `outcome` itself.
    pub(crate) fn from_parts(options: Options, outcome: Outcome<E>) -> Self {
        Self::from_tracker(Tracker::new(options, outcome, None))
    }

    fn from_tracker(tracker: Tracker<E>) -> Self {
        Self { spawner: AsyncSpawner { tracker: Arc::new(tracker), name: None }, closed: false }
    }

    /// Waits for a slot, and starts `task`. Waiting spawns are admitted in order of arrival.
    ///
    /// The task starts, and runs to its end, even after another has failed. See
    /// [`go_cancellable`](Self::go_cancellable) for a task that stops with the group's context.
    ///
    /// Dropping the returned future before it is ready drops the task unstarted, and loses no slot.
    /// Do not keep it half-awaited, for example across a `select!`: it would be given a slot that no
    /// task uses, and the group's wait would hang.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime, or if every slot is held by a task that is waiting on this group:
    /// see [`AsyncSpawner::go_queued`] for recursive work. The task is not run.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::new();
    /// for text in ["1", "2", "x"] {
    ///     group.go(async move { text.parse::<u8>().map(drop) }).await;
    /// }
    /// assert!(group.wait().await.is_err());
    /// # }
    /// ```
    #[track_caller]
    pub fn go<F>(&self, task: F) -> impl Future<Output = ()>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        self.submit(Mode::Plain, Staged::new(task))
    }

    /// As [`go`](Self::go), but runs `task` only until the group's context is done.
    ///
    /// Prefer it to `go` unless the task must clean up after a failure.
    ///
    /// That happens when a sibling fails, on [`cancel`](Self::cancel), and when the parent ends. The
    /// future is then dropped at its current `.await`, or before its first poll, and the task fails
    /// with the context's error. So the wait never reports success for work that was cut short. In a
    /// group without a context, this is the same as `go`.
    ///
    /// # Panics
    ///
    /// As [`go`](Self::go).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{AsyncGroup, Context};
    /// use std::{io, time::Duration};
    ///
    /// let deadline = Context::background().with_timeout(Duration::from_millis(1));
    /// let (group, _ctx) = AsyncGroup::<io::Error>::with_context(&deadline);
    /// group.go_cancellable(async { Ok(tokio::time::sleep(Duration::from_secs(3600)).await) }).await;
    /// assert_eq!(group.wait().await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    /// # }
    /// ```
    #[track_caller]
    pub fn go_cancellable<F>(&self, task: F) -> impl Future<Output = ()>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: From<ContextError>,
    {
        self.submit(Mode::cancellable(), Staged::new(task))
    }

    #[inline]
    #[track_caller]
    fn submit<F>(&self, mode: Mode<E>, task: Staged<F>) -> impl Future<Output = ()>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        let spawn = self.spawner.submit(Admission::Wait, mode, Discard::NEW, task);
        async { assert!(spawn.await.is_ok(), "{OPEN}") }
    }

    /// Starts `task` now if a slot is free, and otherwise queues it. It never waits.
    ///
    /// Prefer it to `go` in a task that starts tasks in its own group under a limit.
    ///
    /// Queued tasks and waiting spawns are admitted together, in order of arrival. The wait covers
    /// queued tasks, and they run even after a failure or a cancel, as those of [`go`](Self::go) do.
    /// A drop of the group aborts them with the rest. Nothing bounds the queue's length.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime, or if the limit is 0. The task is not run.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::Builder::new().limit(1).async_group();
    /// group.go_queued(async { Ok(()) });
    /// group.go_queued(async { Err("the second ran too") });
    /// assert_eq!(group.active(), 1);
    /// assert_eq!(group.wait().await, Err("the second ran too"));
    /// # }
    /// ```
    #[track_caller]
    pub fn go_queued<F>(&self, task: F)
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        self.spawner.enqueue().expect(OPEN).spawn(task);
    }

    /// Starts `task` if a slot is free and nobody is waiting for one.
    ///
    /// Prefer it to `go` when the caller has something better to do than wait for a slot.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime. The task is not run.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::<String>::new();
    /// group.set_limit(1);
    /// assert!(group.try_go(std::future::pending()).is_ok());
    /// assert!(group.try_go(async { Ok(()) }).is_err());
    /// # }
    /// ```
    #[track_caller]
    pub fn try_go<F>(&self, task: F) -> Result<(), Refused<F>>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        spawn_or_refuse(self.spawner.try_admit(Origin::here(None)), task)
    }

    /// As [`go`](Self::go), but refuses the task once `ctx` is done, even if a slot is free.
    ///
    /// Prefer it to `go_checked` only when the caller will run or keep a refused task.
    ///
    /// The group does not record a refusal, so the caller must deal with the task that it gets back.
    /// To stop feeding a group, use [`go_checked`](Self::go_checked), which makes that an error.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime, or as [`Context::run`]. The task is not run.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use std::time::Duration;
    ///
    /// let group = errgroup::Builder::new().limit(0).async_group();
    /// let soon = errgroup::Context::background().with_timeout(Duration::from_millis(1));
    /// let refused = group.go_until(&soon, async { Err("ran in place") }).await.unwrap_err();
    /// assert_eq!(refused.into_task().await, Err("ran in place"));
    /// # }
    /// ```
    #[track_caller]
    pub fn go_until<F>(
        &self,
        ctx: &Context,
        task: F,
    ) -> impl Future<Output = Result<(), Refused<F>>>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        let spawn = self.spawner.submit(
            Admission::Until(ctx),
            Mode::Plain,
            Discard::NEW,
            Staged::new(task),
        );
        Refusable { spawn }
    }

    /// A handle that starts tasks in this group, and can be moved into them.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::new();
    /// group.spawner().go(async { Err("boom") }).await.unwrap();
    /// assert_eq!(group.wait().await, Err("boom"));
    /// # }
    /// ```
    #[must_use]
    pub fn spawner(&self) -> AsyncSpawner<E> {
        self.spawner.clone()
    }

    /// Lets at most `limit` tasks be active at once. `None` is no limit, and 0 admits nothing.
    ///
    /// # Panics
    ///
    /// If any task is active. The group stays usable, under its old limit.
    ///
    /// # Examples
    ///
    /// ```
    /// let group = errgroup::AsyncGroup::<String>::new();
    /// group.set_limit(8);
    /// group.set_limit(None);
    /// ```
    #[track_caller]
    pub fn set_limit(&self, limit: impl Into<Option<usize>>) {
        if let Err(error) = self.try_set_limit(limit) {
            panic!("{error}");
        }
    }

    /// As [`set_limit`](Self::set_limit), but returns an error instead of panicking.
    ///
    /// ```
    /// assert!(errgroup::AsyncGroup::<String>::new().try_set_limit(8).is_ok());
    /// ```
    pub fn try_set_limit(&self, limit: impl Into<Option<usize>>) -> Result<(), TasksActive> {
        self.tracker().semaphore.set_limit(limit.into()).map_err(TasksActive)
    }

    /// How many tasks have been admitted and have not ended.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::<String>::new();
    /// group.go(std::future::pending()).await;
    /// assert_eq!(group.active(), 1);
    /// # }
    /// ```
    #[must_use]
    pub fn active(&self) -> usize {
        self.tracker().semaphore.active()
    }

    /// Cancels the group's context, if it has one. That is no error in itself, and stops only the
    /// cancellable tasks.
    ///
    /// ```
    /// use errgroup::{AsyncGroup, Context};
    ///
    /// let (group, ctx) = AsyncGroup::<String>::with_context(&Context::background());
    /// group.cancel();
    /// assert!(ctx.is_done());
    /// ```
    pub fn cancel(&self) {
        self.tracker().outcome.cancel();
    }

    /// Waits until no task is active, closes the group, cancels its context, and returns the first
    /// error.
    ///
    /// The future owns the group, so dropping it, as a timeout does, aborts the tasks. In a loop
    /// around `select!`, use [`idle`](Self::idle). For a wait with a bound, use
    /// [`shutdown`](Self::shutdown).
    ///
    /// # Panics
    ///
    /// Resumes the first panic of a task, which outranks any error, or panics for a task that its
    /// runtime dropped. Also panics where it would wait for itself: in one of the group's tasks, or
    /// inside [`Cause::inspect`](crate::Cause::inspect) of its error.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::new();
    /// group.go(async { Ok(()) }).await;
    /// group.go(async { Err("boom") }).await;
    /// assert_eq!(group.wait().await, Err("boom"));
    /// # }
    /// ```
    pub async fn wait(self) -> Result<(), E> {
        self.finish(Outcome::take).await
    }

    /// As [`wait`](Self::wait), but returns errors as [`Group::wait_all`](crate::Group::wait_all)
    /// does.
    ///
    /// Prefer it to `wait` when the errors after the first matter too.
    ///
    /// # Panics
    ///
    /// As [`wait`](Self::wait).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::Builder::new().limit(1).keep_going(100).async_group();
    /// group.go(async { Err("one") }).await;
    /// group.go(async { Err("two") }).await;
    /// assert_eq!(group.wait_all().await.unwrap_err().to_string(), "one\ntwo");
    /// # }
    /// ```
    pub async fn wait_all(self) -> Result<(), Errors<E>> {
        self.finish(rules::take_all).await
    }

    pub(super) async fn finish<T>(mut self, take: fn(&Outcome<E>) -> T) -> T {
        self.tracker().join(true).await;
        self.closed = true;
        self.tracker().finish(take).await
    }

    /// Waits until no task is active. It changes nothing, whether it ends or is dropped.
    ///
    /// Prefer it to `wait` as a branch of `select!`.
    ///
    /// # Panics
    ///
    /// In one of the group's own tasks.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use std::time::Duration;
    /// use tokio::time::sleep;
    ///
    /// let group = errgroup::AsyncGroup::<String>::new();
    /// group.go(async { Ok(sleep(Duration::from_millis(5)).await) }).await;
    /// loop {
    ///     tokio::select! {
    ///         () = group.idle() => break,
    ///         () = sleep(Duration::from_millis(1)) => println!("{} to go", group.active()),
    ///     }
    /// }
    /// assert_eq!(group.wait().await, Ok(()));
    /// # }
    /// ```
    pub async fn idle(&self) {
        self.tracker().join(false).await;
    }
}

impl<E> AsyncGroup<E> {
    pub(super) fn tracker(&self) -> &Arc<Tracker<E>> {
        &self.spawner.tracker
    }
}

impl<E> Drop for AsyncGroup<E> {
    fn drop(&mut self) {
        if !self.closed {
            self.tracker().abandon();
        }
    }
}

impl<E: Send + 'static> Default for AsyncGroup<E> {
    fn default() -> Self {
        Self::new()
    }
}

impl<E> fmt::Debug for AsyncGroup<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.tracker().semaphore.describe("AsyncGroup", f)
    }
}

impl<E: Send + 'static> Builder<E> {
    /// As [`AsyncGroup::new`], with these options.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::Builder::new().catch_panics(|panic| panic).async_group();
    /// group.go(async { panic!("boom") }).await;
    /// assert_eq!(group.wait().await.unwrap_err().message(), "boom");
    /// # }
    /// ```
    pub fn async_group(self) -> AsyncGroup<E> {
        let (options, outcome) = self.into_parts();
        AsyncGroup::from_parts(options, outcome)
    }

    /// As [`AsyncGroup::with_context`], with these options.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{Builder, Context};
    ///
    /// let (group, ctx) = Builder::new().limit(2).async_group_with_context(&Context::background());
    /// group.go(async { Err("boom") }).await;
    /// ctx.done().await;
    /// # }
    /// ```
    pub fn async_group_with_context(self, parent: &Context) -> (AsyncGroup<E>, Context)
    where
        E: fmt::Display + Sync,
    {
        let classifier = self.classifier();
        let (options, outcome, ctx) = self.into_parts_with_context(parent);
        let tracker = Tracker::new(options, outcome, Some(Cancellation::new(&ctx, classifier)));
        (AsyncGroup::from_tracker(tracker), ctx)
    }
}
