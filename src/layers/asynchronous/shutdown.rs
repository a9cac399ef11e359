//! The bounded shutdown of an async group, and its error.

use std::any::Any;
use std::error::Error;
use std::fmt::{self, Debug, Display};
use std::mem;
use std::panic::Location;
use std::time::Duration;

use super::AsyncGroup;
use super::context::race;
use crate::seam::{Context, Origin, Outcome, chain};

impl<E: Send + 'static> AsyncGroup<E> {
    /// Cancels the group's context, gives the tasks `grace` to end, and then aborts those that are left.
    ///
    /// It returns once every task's future has been dropped, including those of the async groups that
    /// the tasks owned. An abort takes effect between polls, so a task that blocks its thread delays
    /// the return. The grace runs on the clock of the group's context.
    ///
    /// The result is `Ok` if no task had to be aborted and none failed. An error that only
    /// [reports the cancellation](Context::is_cancellation) is no failure here, and hides none,
    /// also if the parent was cancelled before this call, as by a signal.
    ///
    /// # Panics
    ///
    /// As [`wait`](Self::wait), and if the OS refuses the timer a thread.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{AsyncGroup, Context};
    /// use std::{future::pending, io, time::Duration};
    ///
    /// let (group, _ctx) = AsyncGroup::<io::Error>::with_context(&Context::background());
    /// group.spawner().named("stuck").go(pending()).await.unwrap(); // It ignores the context.
    /// let error = group.shutdown(Duration::from_millis(10)).await.unwrap_err();
    /// assert_eq!(error.unfinished()[0].name(), Some("stuck"));
    /// # }
    /// ```
    pub async fn shutdown(self, grace: Duration) -> Result<(), ShutdownError<E>> {
        let tracker = self.tracker().clone();
        tracker.assert_not_own_task();
        tracker.notes.lock().overran = Some(Vec::new());
        tracker.outcome.cancel();
        let clock = tracker.context().map_or_else(Context::background, Context::without_cancel);
        if race(&clock.with_timeout(grace), tracker.join(true)).await.is_err() {
            tracker.abort();
        }
        let first = self.finish(Outcome::take).await.err();
        let mut notes = tracker.notes.lock();
        let (failures, overran) = (mem::take(&mut notes.failures), notes.overran.take());
        drop(notes);
        let counts = failures.any || failures.refused || tracker.context().is_none();
        let error = failures.error.or(first.filter(|_| counts));
        let is_cancellation = || error.as_ref().is_some_and(|error| tracker.is_cancellation(error));
        let message = failures.message.filter(|_| is_cancellation());
        let unfinished = Vec::from_iter(overran.into_iter().flatten().map(UnfinishedTask));
        if error.is_none() && unfinished.is_empty() {
            return Ok(());
        }
        Err(ShutdownError { error, message, unfinished, view: chain::as_error })
    }
}

/// Why an [`AsyncGroup::shutdown`] was not clean: a task failed, tasks had to be aborted, or both.
///
/// It prints one line for each aborted task, and then the error. Its `source` is the error's. For an
/// error type of your own, that needs [`keep_sources`](Self::keep_sources).
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let group = errgroup::AsyncGroup::new();
/// group.go(async { Err("flush failed") }).await;
/// let error: errgroup::ShutdownError<&str> = group.shutdown(std::time::Duration::MAX).await.unwrap_err();
/// assert_eq!(error.to_string(), "a task failed: flush failed");
/// # }
/// ```
pub struct ShutdownError<E> {
    error: Option<E>,
    /// The message of the real failure, if `error` is only a cancellation that came before it.
    message: Option<String>,
    unfinished: Vec<UnfinishedTask>,
    view: chain::View,
}

impl<E> ShutdownError<E> {
    /// The tasks that had not ended when the grace ran out and were aborted, in no particular order.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::<String>::new();
    /// group.go(std::future::pending()).await;
    /// assert_eq!(group.shutdown(std::time::Duration::ZERO).await.unwrap_err().unfinished().len(), 1);
    /// # }
    /// ```
    #[must_use]
    pub fn unfinished(&self) -> &[UnfinishedTask] {
        &self.unfinished
    }

    /// The error of the first task that failed, if one did.
    ///
    /// A group drops each error after its first. So if a cancellation and then a real failure both
    /// came before the call of `shutdown`, this is the cancellation, and `Display` prints the failure's
    /// message. Build the group with [`prefer_failures`](crate::Builder::prefer_failures) to get the
    /// failure itself in that case too.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::new();
    /// group.go(async { Err(7) }).await;
    /// assert_eq!(group.shutdown(std::time::Duration::MAX).await.unwrap_err().into_error(), Some(7));
    /// # }
    /// ```
    #[must_use]
    pub fn into_error(self) -> Option<E> {
        self.error
    }

    /// Makes `source` return the source of your own error type, which is otherwise left out. An
    /// `anyhow::Error`, an `io::Error` and a boxed error do not need this.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{AsyncGroup, ShutdownError};
    /// use std::{io, time::Duration};
    ///
    /// #[derive(Debug, thiserror::Error)]
    /// #[error("flush failed")]
    /// struct Flush(#[source] io::Error);
    ///
    /// let group = AsyncGroup::new();
    /// group.go(async { Err(Flush(io::Error::other("disk full"))) }).await;
    /// let result = group.shutdown(Duration::MAX).await.map_err(ShutdownError::keep_sources);
    /// let error = anyhow::Error::from(result.unwrap_err());
    /// assert_eq!(format!("{error:#}"), "a task failed: flush failed: disk full");
    /// # }
    /// ```
    #[must_use]
    pub fn keep_sources(self) -> Self
    where
        E: Error + 'static,
    {
        Self { view: chain::view_of::<E>, ..self }
    }
}

impl<E: Debug> Debug for ShutdownError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShutdownError")
            .field("error", &self.error)
            .field("message", &self.message)
            .field("unfinished", &self.unfinished)
            .finish()
    }
}

impl<E: Display> Display for ShutdownError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for task in &self.unfinished {
            write!(f, "{}{task} did not stop in time", mem::replace(&mut separator, "\n"))?;
        }
        self.error.iter().try_for_each(|error| {
            write!(f, "{separator}a task failed: ")?;
            match &self.message {
                Some(message) => f.write_str(message),
                None => error.fmt(f),
            }
        })
    }
}

impl<E: Debug + Display + 'static> Error for ShutdownError<E> {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        let error = self.error.as_ref().filter(|_| self.message.is_none())?;
        (self.view)(error as &dyn Any)?.source()
    }
}

/// A task that an [`AsyncGroup::shutdown`] had to abort.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let group = errgroup::AsyncGroup::<String>::new();
/// group.spawner().named("upload").go(std::future::pending()).await.unwrap();
/// let error = group.shutdown(std::time::Duration::ZERO).await.unwrap_err();
/// let task: &errgroup::UnfinishedTask = &error.unfinished()[0];
/// assert!(task.to_string().starts_with("task 'upload' spawned at "));
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct UnfinishedTask(Origin);

impl UnfinishedTask {
    /// The task's name, if it was [given one](crate::AsyncSpawner::named).
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::<String>::new();
    /// group.go(std::future::pending()).await;
    /// let error = group.shutdown(std::time::Duration::ZERO).await.unwrap_err();
    /// assert_eq!(error.unfinished()[0].name(), None);
    /// # }
    /// ```
    #[must_use]
    pub fn name(&self) -> Option<&str> {
        self.0.name.as_deref()
    }

    /// Where the task was spawned.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::<String>::new();
    /// group.go(std::future::pending()).await;
    /// let error = group.shutdown(std::time::Duration::ZERO).await.unwrap_err();
    /// assert_eq!(error.unfinished()[0].spawned_at().file(), file!());
    /// # }
    /// ```
    #[must_use]
    pub fn spawned_at(&self) -> &'static Location<'static> {
        self.0.place
    }
}

impl Display for UnfinishedTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(&self.0, f)
    }
}
