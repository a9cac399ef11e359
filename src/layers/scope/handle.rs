//! A task's typed result.
//!
//! The task leaves its value in a slot that it shares with its handle. A task that joins another
//! task of the same scope keeps its own place under the limit meanwhile, so the scope's semaphore
//! counts it as blocked, to find deadlocks.
//!
//! Invariant, under the slot's lock: the joiner counts as blocked only while the task has not
//! filled the slot. So that count is undone before the task releases its permit.

use std::sync::Arc;
use std::{error, fmt, io, mem};

use super::joins::Joins;
use crate::context::ContextError;
use crate::executor::{TaskSet, block};
use crate::layers::policy::why::Why;
use crate::protocol::task::{Origin, Running};
use crate::protocol::{Gated, IDLE, Semaphore, TaskId};
use crate::sync::Mutex;

const DEADLOCK: &str = "errgroup: deadlock: every slot is held by a task that is blocked in `join` \
    or in a spawn on its own scope; give each level of the recursion a scope of its own, or start \
    tasks with `go_queued` and do not join them";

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
    /// The task holds its only slot, and gives that up after its slot of the scope.
    running: Arc<Semaphore>,
    joins: Arc<Joins>,
    origin: Origin,
}

struct Slot<T>(Mutex<State<T>>);

/// The task's hold on the slot. A task that gets no thread drops it, which fills the slot with a failure.
pub(super) struct Filler<T>(Option<Arc<Slot<T>>>);

struct State<T> {
    /// The value, or else the end of the context if the task only reported that.
    result: Result<T, Option<ContextError>>,
    /// The task's scope, until the slot is filled.
    group: Option<TaskSet>,
    /// The task of that scope which waits for this one.
    joiner: Option<TaskId>,
}

impl<T> Filler<T> {
    pub(super) fn fill(mut self, result: Result<T, Option<ContextError>>) {
        self.0.take().expect("only this and the drop take it").fill(result);
    }
}

impl<T> Drop for Filler<T> {
    fn drop(&mut self) {
        if let Some(slot) = self.0.take() {
            slot.fill(Err(None));
        }
    }
}

impl<T> Slot<T> {
    fn fill(&self, result: Result<T, Option<ContextError>>) {
        let mut state = self.0.lock();
        state.result = result;
        state.unblock_joiner();
    }
}

impl<T> State<T> {
    fn unblock_joiner(&mut self) {
        if let (Some(group), Some(joiner)) = (self.group.take(), self.joiner) {
            group.semaphore().unblock(joiner);
        }
    }
}

impl<T> TaskHandle<T> {
    /// The handle, the slot for its task to fill, and the waker to wake when that task has ended.
    pub(super) fn new(
        origin: Origin,
        group: TaskSet,
        joins: Arc<Joins>,
    ) -> (Self, Filler<T>, Running) {
        let slot = Arc::new(Slot(Mutex::new(State {
            result: Err(None),
            group: Some(group),
            joiner: None,
        })));
        let running = Arc::new(Semaphore::new(None));
        let held = Running::try_new(running.clone(), 1).expect("a new semaphore has room");
        let filler = Filler(Some(slot.clone()));
        (Self { slot, running, joins, origin }, filler, held)
    }

    #[track_caller]
    fn wait(&self) {
        let (running, id) = (&self.running, Arc::as_ptr(&self.running).addr());
        let sleep = || {
            running.hint.delay(IDLE);
            block::on(running.idle(false));
        };
        let mut state = self.slot.0.lock();
        let Some(group) = state.group.clone() else {
            drop(state);
            return sleep();
        };
        let (semaphore, scheduler) = (group.semaphore(), group.handle());
        let joiner = scheduler.own_task();
        let join = joiner.and_then(|joiner| self.joins.begin(id, joiner));
        state.joiner = joiner.filter(|&joiner| join.is_some() && semaphore.block(joiner));
        let counted = state.joiner == joiner;
        drop(state);
        assert!(joiner != Some(id), "errgroup: deadlock: a task cannot join itself");
        assert!(
            join.is_some() == joiner.is_some(),
            "errgroup: deadlock: tasks cannot join each other"
        );
        assert!(counted, "{DEADLOCK}");
        scheduler.help(Some(id));
        scheduler.waiting(Some(id), sleep);
    }

    /// Waits until the task has ended and freed its slot, and returns its value.
    ///
    /// If the task failed, its error or panic has gone to the scope by then, so it comes before
    /// any error that the caller goes on to return.
    ///
    /// # Panics
    ///
    /// If the caller is a task of the same scope, and every one of the scope's active tasks would
    /// then be waiting for a slot or for another of them. Also if the join would close a cycle of
    /// joins among them.
    ///
    /// # Examples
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
    #[track_caller]
    pub fn join(self) -> Result<T, TaskFailed> {
        self.wait();
        let result = mem::replace(&mut self.slot.0.lock().result, Err(None));
        result.map_err(|end| TaskFailed::new(self.origin, end.map_or(Why::Unknown, Why::Stopped)))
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
/// have dropped it. If that error only reported the end of the context, this one counts as a
/// cancellation too, and its `source` is the [`ContextError`].
///
/// From an async task's handle, whose `?` may skip the group's wait, it also prints the task's error and
/// has that error's sources. A group without a context does not ask for `Display`. There an error
/// type of your own is only named.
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
pub struct TaskFailed(Origin, Why);

impl TaskFailed {
    pub(crate) fn new(origin: Origin, why: Why) -> Self {
        Self(origin, why)
    }

    /// The description of a real failure.
    pub(crate) fn failure(&self) -> Option<&(dyn error::Error + 'static)> {
        if let Why::Failed(failure) = &self.1 { Some(failure) } else { None }
    }

    /// What `join_checked` fails with.
    pub(crate) fn checked(self) -> ContextError {
        if let Why::Stopped(error) = self.1 { error } else { ContextError::Canceled }
    }
}

impl fmt::Display for TaskFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.1 {
            Why::Unknown => write!(f, "{} failed", self.0),
            Why::Stopped(error) => error.print_as(format_args!("{} failed", self.0), f),
            Why::Failed(failure) => write!(f, "{} failed: {failure}", self.0),
        }
    }
}

impl error::Error for TaskFailed {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        match &self.1 {
            Why::Unknown => None,
            Why::Stopped(error) => Some(error),
            Why::Failed(failure) => failure.source(),
        }
    }
}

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
