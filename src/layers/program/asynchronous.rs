//! The async methods of [`Program`].

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use super::Program;
use crate::context::Context;
use crate::layers::service::CloseError;
use crate::layers::service::runtime::{self, Mode, Place};

impl<E: From<CloseError> + Display + Send + Sync + 'static> Program<E> {
    /// As [`run`](Self::run), for async code. Needs the feature `tokio`.
    ///
    /// Write `start` as an async closure. If the program begins to stop during the start, `start` is
    /// dropped at its current `.await`, so it can simply await a connection or a listener. Dropping
    /// the returned future drops the parts as a [`Stack`](crate::service::Stack)'s drop does, with no
    /// grace period. The [recipe](crate::recipes#a-server) for a server uses this.
    ///
    /// # Errors
    ///
    /// As [`run`](Self::run).
    ///
    /// # Panics
    ///
    /// Resumes the panic of `start`, once the parts have stopped. Also as [`Context::run`].
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{Context, Program};
    /// use std::time::Duration;
    ///
    /// let grace = Duration::from_secs(30);
    /// let result = Program::run_async(&Context::background(), grace, async |program, _work| {
    ///     program.go_async("database", async |_stop| anyhow::bail!("connection lost"));
    ///     tokio::time::sleep(Duration::from_secs(3600)).await; // Warms a cache, say.
    ///     Ok(())
    /// })
    /// .await;
    /// assert_eq!(result.unwrap_err().to_string(), "connection lost");
    /// # }
    /// ```
    pub async fn run_async(
        parent: &Context,
        grace: Duration,
        start: impl AsyncFnOnce(&mut Self, Context) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut program, work) = Self::new(parent, grace, Mode::Async);
        let stopping = program.stopping().clone();
        let start = async { stopping.run(start(&mut program, work)).await.unwrap_or(Ok(())) };
        let started = runtime::catch_unwind(start).await;
        let started = program.note_start(started);
        if started.is_ok() {
            stopping.done().await;
        }
        let closed = program.stack.close_async().await;
        program.finish(started, closed)
    }

    /// As [`go`](Self::go), for a future. Needs the feature `tokio`.
    ///
    /// The future is not dropped when its `stop` context is done, so that it can drain. It must watch
    /// that context, as with `stop.run(..)`, `stop.cancelled()` or a [ticker](Context::ticker).
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime, or if the blocking [`run`](Self::run) was called in async code, where
    /// it would hold a thread that the part may need.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
    /// use errgroup::{Context, Program};
    /// use std::time::Duration;
    ///
    /// let signals = Context::background().with_timeout(Duration::from_millis(10));
    /// let (_queue, mut jobs) = tokio::sync::mpsc::channel::<Duration>(8);
    /// Program::run_async(&signals, Duration::from_secs(30), async |program, work| {
    ///     program.go_async("worker", async move |stop| {
    ///         while let Some(job) = stop.run(jobs.recv()).await? {
    ///             work.sleep_async(job).await?;
    ///         }
    ///         Ok(())
    ///     });
    ///     Ok(())
    /// })
    /// .await
    /// # }
    /// ```
    #[track_caller]
    pub fn go_async<F, Fut>(&mut self, name: impl Into<Arc<str>>, part: F)
    where
        F: FnOnce(Context) -> Fut + Send + 'static,
        Fut: Future<Output = Result<(), E>> + Send + 'static,
    {
        if self.mode == Mode::Blocking && Place::here() == Place::Async {
            runtime::deadlock();
        }
        let (index, name, ending) = (self.ending.add_part(), name.into(), self.ending.clone());
        self.push(&name).go_async(move |stop| async move {
            let result = part(stop.clone()).await;
            ending.part_returned(index, &name, &stop, result)
        });
    }
}
