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
    /// [reports the cancellation](Context::is_cancellation) is no failure here. If the parent may be
    /// cancelled before this call, as by a signal, build the group with
    /// [`prefer_failures`](crate::Builder::prefer_failures). Otherwise such an error can be the group's
    /// first, and is then returned in place of a later failure.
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
    /// assert_eq!(error.aborted()[0].name(), Some("stuck"));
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
        let error = self.finish(Outcome::take).await.err();
        let notes = mem::take(&mut *tracker.notes.lock());
        let error = error.filter(|_| notes.failed || tracker.context().is_none());
        let aborted = Vec::from_iter(notes.overran.into_iter().flatten().map(AbortedTask));
        if error.is_none() && aborted.is_empty() {
            return Ok(());
        }
        Err(ShutdownError { error, aborted })
    }
}

/// Why an [`AsyncGroup::shutdown`] was not clean: a task failed, tasks had to be aborted, or both.
///
/// It prints one line for each aborted task, and then the error.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let group = errgroup::AsyncGroup::new();
/// group.go(async { Err("flush failed") }).await;
/// let error: errgroup::ShutdownError<&str> = group.shutdown(std::time::Duration::MAX).await.unwrap_err();
/// assert_eq!(error.to_string(), "a task failed: flush failed");
/// # }
/// ```
#[derive(Debug)]
pub struct ShutdownError<E> {
    error: Option<E>,
    aborted: Vec<AbortedTask>,
}

impl<E> ShutdownError<E> {
    /// The tasks that had not ended when the grace ran out, in no particular order.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::<String>::new();
    /// group.go(std::future::pending()).await;
    /// assert_eq!(group.shutdown(std::time::Duration::ZERO).await.unwrap_err().aborted().len(), 1);
    /// # }
    /// ```
    #[must_use]
    pub fn aborted(&self) -> &[AbortedTask] {
        &self.aborted
    }

    /// The group's error, as its wait would have returned it, if a task failed.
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
}

impl<E: Display> Display for ShutdownError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for task in &self.aborted {
            write!(f, "{}{task} did not stop in time", mem::replace(&mut separator, "\n"))?;
        }
        self.error.iter().try_for_each(|error| {
            write!(f, "{separator}a task failed: ")?;
            error.fmt(f)
        })
    }
}

impl<E: Debug + Display + 'static> Error for ShutdownError<E> {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        chain::as_error(self.error.as_ref()? as &dyn Any)?.source()
    }
}

/// A task that an [`AsyncGroup::shutdown`] had to abort.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let group = errgroup::AsyncGroup::<String>::new();
/// group.spawner().named("upload").go(std::future::pending()).await.unwrap();
/// let error = group.shutdown(std::time::Duration::ZERO).await.unwrap_err();
/// let task: &errgroup::AbortedTask = &error.aborted()[0];
/// assert!(task.to_string().starts_with("task 'upload' spawned at "));
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct AbortedTask(Origin);

impl AbortedTask {
    /// The task's name, if it was [given one](crate::AsyncSpawner::named).
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::<String>::new();
    /// group.go(std::future::pending()).await;
    /// let error = group.shutdown(std::time::Duration::ZERO).await.unwrap_err();
    /// assert_eq!(error.aborted()[0].name(), None);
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
    /// assert_eq!(error.aborted()[0].spawned_at().file(), file!());
    /// # }
    /// ```
    #[must_use]
    pub fn spawned_at(&self) -> &'static Location<'static> {
        self.0.place
    }
}

impl Display for AbortedTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(&self.0, f)
    }
}
