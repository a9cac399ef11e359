//! A group of one task, which has a value.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::context::Context;
use crate::group::Group;
use crate::sync::Mutex;

/// One background task with a typed result.
///
/// Prefer it to a [`Group`] for one task whose value is wanted later, by an owner that outlives the
/// current function.
///
/// Dropping it cancels and joins the task, as dropping a [`Group`] does: the result is discarded,
/// but a panic is resumed unless the thread is unwinding already.
///
/// ```
/// use errgroup::{Context, Solo};
///
/// let sum = Solo::spawn(&Context::background(), |ctx| {
///     (1..=100).try_fold(0, |sum, n| ctx.check().map(|()| sum + n))
/// });
/// // Other work goes here.
/// assert_eq!(sum.wait(), Ok(5050));
/// ```
#[must_use = "dropping a solo task cancels and joins it, and discards its result"]
pub struct Solo<T, E> {
    /// First, so that a drop joins the task and then drops the value on this thread.
    group: Group<E>,
    value: Arc<Mutex<Option<T>>>,
}

impl<T: Send + 'static, E: fmt::Display + Send + Sync + 'static> Solo<T, E> {
    /// Starts `task` with a child of `parent`. It runs even if `parent` is done.
    ///
    /// # Panics
    ///
    /// If the pool has no thread and the OS refuses one. The task is not run.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, Solo};
    ///
    /// let config = Solo::spawn(&Context::background(), |_| std::fs::read("no such file"));
    /// assert!(config.wait().is_err());
    /// ```
    #[track_caller]
    pub fn spawn<F>(parent: &Context, task: F) -> Self
    where
        F: FnOnce(&Context) -> Result<T, E> + Send + 'static,
    {
        let (group, ctx) = Group::with_context(parent);
        let value = Arc::new(Mutex::new(None));
        let slot = value.clone();
        group.go(move || task(&ctx).map(|made| *slot.lock() = Some(made)));
        Self { group, value }
    }

    /// Waits for the task, cancels its context, and returns its result.
    ///
    /// # Panics
    ///
    /// As [`Group::wait`]: it resumes the task's panic.
    ///
    /// # Examples
    ///
    /// ```
    /// let solo = errgroup::Solo::spawn(&errgroup::Context::background(), |_| "7".parse::<u8>());
    /// assert_eq!(solo.wait(), Ok(7));
    /// ```
    #[track_caller]
    pub fn wait(self) -> Result<T, E> {
        self.group.wait()?;
        Ok(self.value.lock().take().expect("a task that succeeds leaves its value"))
    }

    /// Waits up to `timeout` for the task to end, and says whether it has. Changes nothing.
    ///
    /// ```
    /// use errgroup::{Context, Solo};
    /// use std::time::Duration;
    ///
    /// let solo = Solo::spawn(&Context::background(), |ctx| ctx.sleep(Duration::MAX));
    /// assert!(!solo.wait_timeout(Duration::ZERO));
    /// ```
    #[must_use]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        self.group.wait_timeout(timeout)
    }

    /// Cancels the task's context. That is no error in itself.
    ///
    /// ```
    /// use errgroup::{Context, ContextError, Solo};
    ///
    /// let solo = Solo::spawn(&Context::background(), |ctx| ctx.sleep(std::time::Duration::MAX));
    /// solo.cancel();
    /// assert_eq!(solo.wait(), Err(ContextError::Canceled));
    /// ```
    pub fn cancel(&self) {
        self.group.cancel();
    }
}

impl<T, E> fmt::Debug for Solo<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ended = self.group.shared.semaphore().active() == 0;
        f.debug_struct("Solo").field("ended", &ended).finish_non_exhaustive()
    }
}
