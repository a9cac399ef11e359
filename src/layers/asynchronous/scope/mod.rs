//! [`scope_async`]: an async group whose owner is one of its tasks.
//!
//! The body's failure is recorded in the group like a task's, and the group is then waited for in
//! any case. So no `?` can get past the wait, or put a cancellation in the place of its cause.

mod blocking;
mod body;

use std::fmt::{self, Display};
use std::panic;

use self::body::Body;
use super::{AsyncSpawner, AsyncTaskHandle};
use crate::context::{Context, ContextError};
use crate::executor::Executor;
use crate::group::outcome::Failure;
use crate::layers::policy::Builder;
use crate::protocol::task::Origin;
use crate::protocol::unwind;

/// Runs `body`, and joins the tasks that it starts: [`scope`](crate::scope) for async code. Needs
/// the features `tokio` and `scope`.
///
/// The body counts as a task. The first error or panic, the body's or a task's, cancels the scope's
/// context. Once that context is done, also through `parent`, the body and the async tasks are
/// dropped at their current `.await`, and fail with the context's error. Blocking tasks are waited
/// for. The scope then returns the first real error, or the context's error if there is no other.
///
/// The body may borrow, but the tasks are `'static`. A task that must run async clean-up after a
/// failure belongs in an [`AsyncGroup`](crate::AsyncGroup). [`Builder::scope_async`] takes options.
///
/// Dropping the returned future cancels the context and aborts the tasks, as dropping an async group
/// does. If tasks are joined by channels, see the
/// [recipe](crate::recipes#the-root-error-of-a-pipeline) for a pipeline.
///
/// # Panics
///
/// Resumes the first panic of the body or a task, even if another returned an error.
///
/// # Examples
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// use errgroup::{Context, scope_async};
///
/// let total: anyhow::Result<u32> = scope_async(&Context::background(), async |s| {
///     let slow = s.spawn(std::future::pending::<anyhow::Result<u32>>()).await;
///     let parsed = s.spawn(async { Ok("x".parse::<u32>()?) }).await;
///     Ok(slow.join().await? + parsed.join().await?)
/// })
/// .await;
/// assert_eq!(total.unwrap_err().to_string(), "invalid digit found in string");
/// # }
/// ```
#[track_caller]
pub fn scope_async<T, E, F, Fut>(
    parent: &Context,
    body: F,
) -> impl Future<Output = Result<T, E>> + use<T, E, F, Fut>
where
    E: From<ContextError> + Display + Send + Sync + 'static,
    F: FnOnce(AsyncScope<E>) -> Fut,
    Fut: Future<Output = Result<T, E>>,
{
    Builder::new().scope_async(parent, body)
}

impl<E: From<ContextError> + Display + Send + Sync + 'static> Builder<E> {
    /// As [`scope_async`], with these options.
    ///
    /// The [limit](Self::limit) counts async and blocking tasks, but not the body. The
    /// [executor](Self::executor) is that of the blocking tasks.
    /// [`prefer_failures`](Self::prefer_failures) is always on.
    ///
    /// # Panics
    ///
    /// As [`scope_async`], except under [`catch_panics`](Self::catch_panics).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let builder = errgroup::Builder::<String>::new().limit(4);
    /// let endless = builder.scope_async(&errgroup::Context::background(), async |s| {
    ///     for n in 0_u64.. {
    ///         s.go(async move { if n == 9 { Err(format!("job {n} failed")) } else { Ok(()) } }).await;
    ///     }
    ///     Ok(())
    /// });
    /// assert_eq!(endless.await.unwrap_err(), "job 9 failed");
    /// # }
    /// ```
    #[track_caller]
    pub fn scope_async<T, F, Fut>(
        mut self,
        parent: &Context,
        body: F,
    ) -> impl Future<Output = Result<T, E>> + use<T, E, F, Fut>
    where
        F: FnOnce(AsyncScope<E>) -> Fut,
        Fut: Future<Output = Result<T, E>>,
    {
        self.options.scoped = true;
        self.prefer_failures().run_async_scope(parent.clone(), body, Origin::here(None))
    }

    async fn run_async_scope<T, Fut: Future<Output = Result<T, E>>>(
        self,
        parent: Context,
        make_body: impl FnOnce(AsyncScope<E>) -> Fut,
        origin: Origin,
    ) -> Result<T, E> {
        // Declared before the group, so that a drop stops the tasks before it closes the body's
        // channels, which they would take for the end of their input.
        let mut body;
        let executor = self.options.executor;
        let (group, ctx) = self.async_group_with_context(&parent);
        let scope = AsyncScope { spawner: group.spawner(), ctx: ctx.clone(), executor };
        body = Body::new(ctx.run(async move { make_body(scope).await }));

        let report = |failure| group.tracker().report_unfiltered(failure, &origin);
        let value = match body.run().await {
            Ok(Ok(Ok(value))) => Ok(value),
            Ok(Ok(Err(error))) => Err(report(Failure::Error(error))),
            Ok(Err(cut_off)) => Err(report(
                unwind::catch(|| cut_off.into()).map_or_else(Failure::Panic, Failure::Error),
            )),
            Err(payload) => Err(report(Failure::Panic(payload))),
        };
        if let Some(payload) = body.discard() {
            report(Failure::Panic(payload));
        }
        body.join_nested().await;

        match group.finish(|outcome| unwind::catch(|| outcome.take())).await {
            Ok(taken) => taken.map(|()| value.expect("the body's failure was recorded")),
            Err(payload) => {
                unwind::ignore_panic(|| drop(value));
                panic::resume_unwind(payload)
            }
        }
    }
}

/// Starts the tasks of a [`scope_async`]. Needs the features `tokio` and `scope`.
///
/// Each spawn must be awaited, which waits for a slot and not for the task. A clone can be moved into
/// a task, to start more. Under a limit, such tasks could all wait for each other's slots, so bound
/// recursive work with a `Throttle` inside the tasks instead.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let result = errgroup::scope_async(&errgroup::Context::background(), async |s| {
///     let inner = s.clone();
///     s.go(async move { Ok(inner.go(async { Err("from the inner task".to_owned()) }).await) }).await;
///     Ok(())
/// });
/// assert_eq!(result.await.unwrap_err(), "from the inner task");
/// # }
/// ```
pub struct AsyncScope<E> {
    spawner: AsyncSpawner<E>,
    ctx: Context,
    executor: Option<Executor>,
}

impl<E: From<ContextError> + Send + 'static> AsyncScope<E> {
    /// Waits for a slot, and starts `task`. It runs until it ends or the scope's context is done.
    ///
    /// # Panics
    ///
    /// As [`AsyncGroup::go`](crate::AsyncGroup::go), and if the scope has ended.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let result = errgroup::scope_async(&errgroup::Context::background(), async |s| {
    ///     s.go(std::future::pending()).await; // Dropped when its sibling fails.
    ///     s.go(async { Err("boom".to_owned()) }).await;
    ///     Ok(())
    /// });
    /// assert_eq!(result.await.unwrap_err(), "boom");
    /// # }
    /// ```
    #[track_caller]
    pub fn go<F>(&self, task: F) -> impl Future<Output = ()>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        self.unless_ended(self.spawner.go_cancellable(task))
    }

    /// As [`go`](Self::go), for a task that has a value.
    ///
    /// If the task fails, the scope returns the task's error, and not that of the handle's
    /// [`join`](AsyncTaskHandle::join). With an error enum of your own, use
    /// [`join_checked`](AsyncTaskHandle::join_checked), which needs no further variant.
    ///
    /// # Panics
    ///
    /// As [`go`](Self::go).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let both = errgroup::scope_async(&errgroup::Context::background(), async |s| {
    ///     let (name, age) = (s.spawn(async { Ok("Ada") }).await, s.spawn(async { Ok(36) }).await);
    ///     anyhow::Ok((name.join().await?, age.join().await?))
    /// });
    /// assert_eq!(both.await.unwrap(), ("Ada", 36));
    /// # }
    /// ```
    #[track_caller]
    pub fn spawn<T, F>(&self, task: F) -> impl Future<Output = AsyncTaskHandle<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        self.unless_ended(self.spawner.spawn_cancellable(task))
    }

    /// As [`spawn`](Self::spawn), for a closure that blocks or computes. It runs on this crate's
    /// threads, with the scope's context.
    ///
    /// A thread cannot be stopped, so the scope waits for the closure, which should watch its
    /// context. If that is done before the closure starts, the task fails without calling it. If the
    /// value is not wanted, drop the handle: the task's error goes to the scope all the same.
    ///
    /// # Panics
    ///
    /// As [`go`](Self::go). If there is no thread to be had, the task panics.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let size = errgroup::scope_async(&errgroup::Context::background(), async |s| {
    ///     let bytes = s.spawn_blocking(|_ctx| std::fs::read("Cargo.toml")).await;
    ///     Ok(bytes.join().await?.len())
    /// });
    /// assert!(size.await.unwrap() > 0);
    /// # }
    /// ```
    #[track_caller]
    pub fn spawn_blocking<T, F>(&self, task: F) -> impl Future<Output = AsyncTaskHandle<T>>
    where
        T: Send + 'static,
        F: FnOnce(&Context) -> Result<T, E> + Send + 'static,
    {
        let ctx = self.ctx.clone();
        let call = move || {
            ctx.check()?;
            task(&ctx)
        };
        self.unless_ended(self.spawner.spawn(blocking::run(
            self.executor,
            Origin::here(None),
            call,
        )))
    }

    /// The scope's context: a child of the parent, done at the latest when the scope ends.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let parent = errgroup::Context::background();
    /// let ctx = errgroup::scope_async(&parent, async |s| anyhow::Ok(s.context().clone())).await;
    /// assert!(ctx.unwrap().is_done());
    /// # }
    /// ```
    #[must_use]
    pub fn context(&self) -> &Context {
        &self.ctx
    }

    /// Panics if `spawn` is refused, unless the caller is a task that the scope's drop is aborting.
    async fn unless_ended<T, R>(&self, spawn: impl Future<Output = Result<T, R>>) -> T {
        if let Ok(started) = spawn.await {
            return started;
        }
        // The scope's tasks are not polled again once its context is done.
        self.ctx.done().await;
        tokio::task::yield_now().await;
        panic!("errgroup: the async scope has ended, so it cannot start a task")
    }
}

impl<E> Clone for AsyncScope<E> {
    fn clone(&self) -> Self {
        Self { spawner: self.spawner.clone(), ctx: self.ctx.clone(), executor: self.executor }
    }
}

impl<E> fmt::Debug for AsyncScope<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncScope").field("context", &self.ctx).finish_non_exhaustive()
    }
}
