//! A task's typed result.

use std::sync::Arc;
use std::{error, fmt, io};

use crate::seam::{IDLE, Origin, Semaphore, block, sync::Mutex};

/// The result of a task started by [`Scope::spawn`](crate::Scope::spawn).
///
/// It can be joined inside the scope, or returned from the body and joined afterwards. Dropping it
/// discards the value; the scope joins the task all the same.
///
/// ```
/// let ctx = errgroup::Context::background();
/// let handle = errgroup::scope(&ctx, |s| Ok::<_, String>(s.spawn(|_| Ok(7)))).unwrap();
/// assert_eq!(handle.join().unwrap(), 7);
/// ```
#[must_use = "use `go` for a task whose value is not wanted"]
pub struct TaskHandle<T> {
    slot: Arc<Slot<T>>,
    origin: Origin,
}

pub(super) struct Slot<T> {
    /// Active until the task has left its value, or its failure has been recorded.
    pending: Semaphore,
    value: Mutex<Option<T>>,
}

impl<T> Slot<T> {
    pub(super) fn fill(&self, value: Option<T>) {
        *self.value.lock() = value;
        self.pending.release(1);
    }
}

impl<T> TaskHandle<T> {
    pub(super) fn new(origin: Origin) -> (Self, Arc<Slot<T>>) {
        let slot = Arc::new(Slot { pending: Semaphore::new(None), value: Mutex::new(None) });
        slot.pending.try_acquire(1).expect("a new semaphore has room");
        (Self { slot: slot.clone(), origin }, slot)
    }

    /// Waits for the task, and returns its value.
    ///
    /// If the task failed, its error or panic has gone to the scope by then, so it comes before
    /// any error that the caller goes on to return. The task may keep its slot a moment longer.
    ///
    /// ```
    /// use std::io;
    ///
    /// let sum: io::Result<u8> = errgroup::scope(&errgroup::Context::background(), |s| {
    ///     let one = s.spawn(|_| Ok(1));
    ///     let two = s.spawn(|_| Err::<u8, _>(io::Error::other("boom")));
    ///     Ok(one.join()? + two.join()?)
    /// });
    /// assert_eq!(sum.unwrap_err().to_string(), "boom");
    /// ```
    pub fn join(self) -> Result<T, TaskFailed> {
        self.slot.pending.spin(IDLE);
        block::on(self.slot.pending.idle(false));
        self.slot.value.lock().take().ok_or(TaskFailed(self.origin))
    }
}

impl<T> fmt::Debug for TaskHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TaskHandle").field(&self.origin.to_string()).finish()
    }
}

/// A [`TaskHandle`]'s task returned an error or panicked.
///
/// The error or the panic itself has gone to the scope, whose [filter](crate::Builder::filter) may
/// have dropped it.
///
/// ```
/// let ctx = errgroup::Context::background();
/// let failed = errgroup::scope(&ctx, |s| {
///     let failed: errgroup::TaskFailed = s.spawn(|_| Err::<(), _>("boom")).join().unwrap_err();
///     assert!(failed.to_string().ends_with(" failed"));
///     Ok(())
/// });
/// assert_eq!(failed, Err("boom"));
/// ```
#[derive(Clone, Debug)]
pub struct TaskFailed(Origin);

impl fmt::Display for TaskFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} failed", self.0)
    }
}

impl error::Error for TaskFailed {}

impl From<TaskFailed> for io::Error {
    fn from(error: TaskFailed) -> Self {
        Self::other(error)
    }
}

impl From<TaskFailed> for String {
    fn from(error: TaskFailed) -> Self {
        error.to_string()
    }
}
