//! The bounded shutdown of an async group, and its error.

use std::any::Any;
use std::error::Error;
use std::fmt::{self, Debug, Display};
use std::mem;
use std::panic::Location;
use std::time::Duration;

use super::AsyncGroup;
use super::context::race;
use super::failures::Failures;
use crate::context::Context;
use crate::group::outcome::Outcome;
use crate::layers::chain;
use crate::protocol::task::Origin;

impl<E: Send + 'static> AsyncGroup<E> {
    /// Cancels the group's context, gives the tasks `grace` to end, and then aborts those that are left.
    ///
    /// Prefer it to `wait` when the tasks are to stop now, within a bounded time.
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
        tracker.notes.lock().shutting_down = true;
        tracker.outcome.cancel();
        let clock = tracker.context().map_or_else(Context::background, Context::without_cancel);
        let in_time = race(&clock.with_timeout(grace), tracker.join(true)).await;
        let stragglers = in_time.err().map(|_| tracker.abort_stragglers());
        let first = self.finish(Outcome::take).await.err();
        let failures = mem::take(&mut tracker.notes.lock().failures);
        let overran = stragglers.map(|list| mem::take(&mut *list.lock()));
        let Failures { any, refused, first: origin, error, message, later } = failures;
        let first = first
            .filter(|_| any || refused || tracker.context().is_none())
            .map(|error| (origin, error));
        let (origin, error) = error.map(|(origin, error)| (Some(origin), error)).or(first).unzip();
        let is_cancellation = || error.as_ref().is_some_and(|error| tracker.is_cancellation(error));
        let (hidden, message) = message.filter(|_| is_cancellation()).unzip();
        let named = hidden.or(origin.flatten()).filter(|origin| origin.name.is_some());
        let unfinished = Vec::from_iter(overran.into_iter().flatten().map(UnfinishedTask));
        if error.is_none() && unfinished.is_empty() {
            return Ok(());
        }
        let rest = Box::new(Rest { named, message, later, unfinished });
        Err(ShutdownError { error, rest, view: chain::as_error })
    }
}

/// Why an [`AsyncGroup::shutdown`] was not clean: a task failed, tasks had to be aborted, or both.
///
/// It prints one line for each aborted task, and one for each named task that failed during the
/// shutdown. The last line is the first failure, under its task's name if that has one. Its `source` is the error's. For an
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
    rest: Box<Rest<E>>,
    view: chain::View,
}

struct Rest<E> {
    /// The task that failed first, if it has a name.
    named: Option<Origin>,
    /// The message of its failure, if `error` is only a cancellation that came before it.
    message: Option<String>,
    later: Vec<(Origin, E)>,
    unfinished: Vec<UnfinishedTask>,
}

impl<E> ShutdownError<E> {
    /// The tasks that had not ended when the grace ran out and were aborted, in no particular order.
    /// The named tasks of the async groups that they owned are listed too, to any depth.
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
        &self.rest.unfinished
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
            .field("task", &self.rest.named.as_ref().and_then(|origin| origin.name.as_deref()))
            .field("message", &self.rest.message)
            .field("later", &self.rest.later)
            .field("unfinished", &self.rest.unfinished)
            .finish()
    }
}

impl<E: Display> Display for ShutdownError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for task in &self.rest.unfinished {
            write!(f, "{}{task} did not stop in time", mem::replace(&mut separator, "\n"))?;
        }
        for (task, error) in &self.rest.later {
            write!(f, "{}{task} failed: {error:#}", mem::replace(&mut separator, "\n"))?;
        }
        self.error.iter().try_for_each(|error| {
            match &self.rest.named {
                Some(task) => write!(f, "{separator}{task} failed: ")?,
                None => write!(f, "{separator}a task failed: ")?,
            }
            match &self.rest.message {
                Some(message) => f.write_str(message),
                None => error.fmt(f),
            }
        })
    }
}

impl<E: Debug + Display + 'static> Error for ShutdownError<E> {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        let error = self.error.as_ref().filter(|_| self.rest.message.is_none())?;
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
