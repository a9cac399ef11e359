//! Spawning so that a task which a context kept from starting is an error of the group.

use super::sink::Discard;
use super::staged::Staged;
use super::task::Mode;
use super::tracker::Admission;
use super::{AsyncGroup, AsyncSpawner};
use crate::context::{Context, ContextError};
use crate::group::{Reason, Refused};

impl<E: From<ContextError> + Send + 'static> AsyncGroup<E> {
    /// As [`go_until`](Self::go_until), but a refused task is dropped, and the context's error becomes
    /// the group's unless it has one. Says whether the task was started.
    ///
    /// Prefer it to `go` in a loop that should stop spawning after a failure.
    ///
    /// Use it to feed a group in a loop: the wait cannot then report success for skipped work.
    ///
    /// # Panics
    ///
    /// As [`go`](Self::go) and [`go_until`](Self::go_until).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{AsyncGroup, Context};
    ///
    /// let (group, ctx) = AsyncGroup::with_context(&Context::background());
    /// for n in 0_u64.. {
    ///     let task = async move { if n == 9 { Err(format!("job {n} failed")) } else { Ok(()) } };
    ///     if !group.go_checked(&ctx, task).await {
    ///         break;
    ///     }
    /// }
    /// assert_eq!(group.wait().await.unwrap_err(), "job 9 failed");
    /// # }
    /// ```
    #[track_caller]
    pub fn go_checked<F>(&self, ctx: &Context, task: F) -> impl Future<Output = bool>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        let spawn = self.spawner.submit_checked(ctx, Staged::new(task));
        async { spawn.await.is_ok() }
    }
}

impl<E: From<ContextError> + Send + 'static> AsyncSpawner<E> {
    /// As [`AsyncGroup::go_checked`], but returns an error on which `?` works in a task. If the group
    /// has closed, that error is `Canceled`, and nothing is recorded.
    ///
    /// Prefer it to `go` in a loop that should stop spawning after a failure.
    ///
    /// # Panics
    ///
    /// As [`AsyncGroup::go`] and [`AsyncGroup::go_until`]. So for recursive work under a limit, use
    /// `ctx.check()?` and [`go_queued`](Self::go_queued), which cannot deadlock.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{AsyncGroup, Context};
    ///
    /// let (group, ctx) = AsyncGroup::<anyhow::Error>::with_context(&Context::background());
    /// let spawner = group.spawner();
    /// let parent = async move {
    ///     spawner.go_checked(&ctx, async { anyhow::bail!("from the child") }).await?;
    ///     Ok(())
    /// };
    /// group.go(parent).await;
    /// assert_eq!(group.wait().await.unwrap_err().to_string(), "from the child");
    /// # }
    /// ```
    #[track_caller]
    pub fn go_checked<F>(
        &self,
        ctx: &Context,
        task: F,
    ) -> impl Future<Output = Result<(), ContextError>>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        self.submit_checked(ctx, Staged::new(task))
    }

    #[track_caller]
    fn submit_checked<F>(
        &self,
        ctx: &Context,
        task: Staged<F>,
    ) -> impl Future<Output = Result<(), ContextError>>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        let spawn = self.submit(Admission::Checked(ctx), Mode::Plain, Discard::NEW, task);
        async {
            let started = spawn.await.map_err(|(reason, task)| Refused::new(reason, task));
            if started.as_ref().is_err_and(|refused| refused.reason() != Reason::Closed) {
                self.tracker.notes.lock().failures.refused = true;
            }
            self.tracker.outcome.check_started(started, ctx)
        }
    }
}
