//! [`Group`]: the public type over `shared.rs`, which joins the semaphore and the outcome.

mod checked;
pub(crate) mod outcome;
mod refused;
pub(crate) mod shared;
mod spawner;

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use self::outcome::Outcome;
pub use self::refused::{Reason, Refused, TasksActive};
use self::shared::{Admission, Options, Shared};
pub use self::spawner::Spawner;
use crate::context::Context;
use crate::executor::block;
use crate::protocol::task::{self, Origin};
use crate::sync;

/// Tasks that run on threads and are waited for together: Go's `errgroup.Group`.
///
/// Prefer [`scope`](crate::scope) when the tasks end within the current function. A group can be
/// kept in a struct, or returned.
///
/// [`wait`](Self::wait) returns the first error, as the task returned it. By default each task
/// behaves as if it had a thread of its own, so it may block. Threads are reused, so thread-locals
/// outlive a task. [`Executor`](crate::Executor) has the other choices.
///
/// Dropping a group cancels its context and joins its tasks. It discards an error, but resumes a
/// task's panic unless the thread is unwinding already. A group that one of its own tasks drops
/// cannot join, and [detaches](Self::detach).
///
/// ```
/// use errgroup::{Context, Group};
/// use std::io;
///
/// let (group, ctx) = Group::<io::Error>::with_context(&Context::background());
/// group.go(move || Err(ctx.wait().into())); // Runs until it is cancelled.
/// group.go(|| std::fs::read("no such file").map(drop));
/// assert_eq!(group.wait().unwrap_err().kind(), io::ErrorKind::NotFound);
/// ```
#[must_use = "dropping a group cancels and joins its tasks, and discards their error"]
pub struct Group<E> {
    pub(crate) shared: Arc<Shared<E>>,
    /// Whether drop has nothing left to do.
    closed: bool,
}

impl<E: Send + 'static> Group<E> {
    /// A group with no limit and no context: a failure cancels nothing.
    ///
    /// ```
    /// assert_eq!(errgroup::Group::<String>::new().wait(), Ok(()));
    /// ```
    pub fn new() -> Self {
        Self::from_parts(Options::default(), Outcome::new(None))
    }

    /// A group, and a child of `parent` that its first error, a panic, its wait or its drop cancels.
    ///
    /// ```
    /// let (group, ctx) = errgroup::Group::with_context(&errgroup::Context::background());
    /// group.go(|| Err("boom"));
    /// ctx.wait();
    /// assert_eq!(ctx.cause().unwrap().to_string(), "boom");
    /// ```
    pub fn with_context(parent: &Context) -> (Self, Context)
    where
        E: fmt::Display + Sync,
    {
        let mut outcome = Outcome::new(None);
        let ctx = outcome.derive_context(parent);
        (Self::from_parts(Options::default(), outcome), ctx)
    }

    pub(crate) fn from_parts(options: Options, outcome: Outcome<E>) -> Self {
        Self { shared: Shared::new(options, outcome), closed: false }
    }

    /// Starts `task`, blocking while the group is full. Blocked callers get slots in the order in
    /// which they began to wait, which may be after a brief spin.
    ///
    /// The task runs even after another has failed. Use [`go_checked`](Self::go_checked) to stop
    /// spawning then.
    ///
    /// # Panics
    ///
    /// If the pool has no thread and the OS refuses one, or if every slot is held by a task that is
    /// blocked in this call: use [`go_queued`](Self::go_queued) for recursive work. The task is not run.
    ///
    /// # Examples
    ///
    /// ```
    /// let group = errgroup::Group::new();
    /// for text in ["1", "2", "x"] {
    ///     group.go(move || text.parse::<u8>().map(drop));
    /// }
    /// assert!(group.wait().is_err());
    /// ```
    #[track_caller]
    pub fn go<F>(&self, task: F)
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        self.shared.go_blocking(Origin::here(None), None, task::body(task));
    }

    /// Starts `task` without ever blocking. If the group is full, the task waits in its queue.
    ///
    /// Prefer it to `go` for recursive work under a limit. Queued tasks and blocked spawners get
    /// slots in the order in which they came, and the wait covers the queued tasks. They always run,
    /// also after a failure, a cancel, a drop or a [`detach`](Self::detach), so no work is skipped
    /// in silence. Start each with `ctx.check()?` to make the queue drain quickly after a failure.
    ///
    /// Nothing bounds the queue. Use [`go`](Self::go) where a producer should be held back.
    ///
    /// # Panics
    ///
    /// If the limit is 0, or if there is no thread for the task and the OS refuses one. The task is
    /// not run. If that happens when a queued task gets its slot, it counts as that task's panic.
    ///
    /// # Examples
    ///
    /// ```
    /// let group = errgroup::Group::new();
    /// group.set_limit(1);
    /// let (sender, receiver) = std::sync::mpsc::channel();
    /// group.go_queued(move || receiver.recv());
    /// group.go_queued(|| Ok(())); // `go` would block here for ever.
    /// sender.send(()).unwrap();
    /// assert_eq!(group.wait(), Ok(()));
    /// ```
    #[track_caller]
    pub fn go_queued<F>(&self, task: F)
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        let started = self.shared.go(Admission::Queue, Origin::here(None), task);
        started.expect("only a call that consumes the group closes it");
    }

    /// Starts `task` if a slot is free and nobody is waiting for one. Never blocks.
    ///
    /// Prefer it to `go` when the caller has something better to do than wait for a slot.
    ///
    /// # Panics
    ///
    /// If the pool has no thread and the OS refuses one. The task is not run.
    ///
    /// # Examples
    ///
    /// ```
    /// let (group, ctx) = errgroup::Group::with_context(&errgroup::Context::background());
    /// group.set_limit(1);
    /// assert!(group.try_go(move || Err(ctx.wait())).is_ok());
    /// assert!(group.try_go(|| Ok(())).is_err());
    /// ```
    #[track_caller]
    pub fn try_go<F>(&self, task: F) -> Result<(), Refused<F>>
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        self.shared.go(Admission::Try, Origin::here(None), task)
    }

    /// As [`go`](Self::go), but refuses the task once `ctx` is done, even if a slot is free.
    ///
    /// Prefer it to `go_checked` only when the caller will run or keep a refused task.
    ///
    /// A refused task is handed back, and is **no error of the group**: the caller must run it or
    /// report it. A loop that should stop and fail wants [`go_checked`](Self::go_checked) instead.
    ///
    /// If tasks that hold every slot call this on their own group, they wait until `ctx` is done.
    ///
    /// # Panics
    ///
    /// If the pool has no thread and the OS refuses one. The task is not run.
    ///
    /// # Examples
    ///
    /// ```
    /// let group = errgroup::Group::<&str>::new();
    /// group.set_limit(0);
    /// let briefly = errgroup::Context::background().with_timeout(std::time::Duration::from_millis(1));
    ///
    /// // If no slot comes free in time, run the task here.
    /// let here = group.go_until(&briefly, || Err("ran")).or_else(|late| late.into_task()());
    /// assert_eq!(group.wait().and(here), Err("ran"));
    /// ```
    #[track_caller]
    pub fn go_until<F>(&self, ctx: &Context, task: F) -> Result<(), Refused<F>>
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        self.shared.go(Admission::Until(ctx), Origin::here(None), task)
    }

    /// A handle that starts tasks in this group, and can be moved into them.
    ///
    /// ```
    /// let group = errgroup::Group::new();
    /// let spawner = group.spawner();
    /// std::thread::spawn(move || spawner.go(|| Err("boom")).unwrap()).join().unwrap();
    /// assert_eq!(group.wait(), Err("boom"));
    /// ```
    #[must_use]
    pub fn spawner(&self) -> Spawner<E> {
        Spawner { shared: self.shared.clone(), name: None }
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
    /// let group = errgroup::Group::<String>::new();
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
    /// assert!(errgroup::Group::<String>::new().try_set_limit(8).is_ok());
    /// ```
    pub fn try_set_limit(&self, limit: impl Into<Option<usize>>) -> Result<(), TasksActive> {
        self.shared.semaphore().set_limit(limit.into()).map_err(TasksActive)
    }

    /// How many tasks have been admitted and have not ended.
    ///
    /// ```
    /// let (group, ctx) = errgroup::Group::with_context(&errgroup::Context::background());
    /// group.go(move || Err(ctx.wait()));
    /// assert_eq!(group.active(), 1);
    /// ```
    #[must_use]
    pub fn active(&self) -> usize {
        self.shared.semaphore().active()
    }

    /// Cancels the group's context, if it has one. That is no error in itself.
    ///
    /// ```
    /// let (group, ctx) = errgroup::Group::<String>::with_context(&errgroup::Context::background());
    /// group.cancel();
    /// assert!(ctx.is_done());
    /// assert_eq!(group.wait(), Ok(()));
    /// ```
    pub fn cancel(&self) {
        self.shared.outcome.cancel();
    }

    /// Waits until no task is active, closes the group, cancels its context, and returns the first
    /// error.
    ///
    /// If tasks are joined by channels, a closed channel can hide the task that really failed: see
    /// the [recipe](crate::recipes#the-root-error-of-a-pipeline).
    ///
    /// # Panics
    ///
    /// Resumes the first panic of a task, even if another task returned an error. Also panics where it would wait
    /// for itself: in one of the group's tasks, or inside [`Cause::inspect`](crate::Cause::inspect)
    /// of its error.
    ///
    /// # Examples
    ///
    /// ```
    /// let group = errgroup::Group::new();
    /// group.go(|| Ok(()));
    /// group.go(|| Err("boom"));
    /// assert_eq!(group.wait(), Err("boom"));
    /// ```
    #[track_caller]
    pub fn wait(mut self) -> Result<(), E> {
        self.join();
        self.shared.outcome.take()
    }

    /// As [`wait`](Self::wait), but it can be repeated: the group stays open, and each call returns a
    /// clone of the first error. It cancels the group's context as `wait` does, so to wait between
    /// rounds of tasks that use that context, call [`wait_timeout`](Self::wait_timeout).
    ///
    /// Prefer it to `wait` when several threads need the result.
    ///
    /// # Panics
    ///
    /// Resumes the first panic of a task; each later wait panics with a description of it. Also
    /// panics in one of the group's own tasks.
    ///
    /// # Examples
    ///
    /// ```
    /// let group = errgroup::Group::new();
    /// group.go(|| Err("first"));
    /// assert_eq!(group.wait_cloned(), Err("first"));
    /// group.go(|| Err("second"));
    /// assert_eq!(group.wait_cloned(), Err("first"));
    /// ```
    #[track_caller]
    pub fn wait_cloned(&self) -> Result<(), E>
    where
        E: Clone,
    {
        loop {
            self.shared.join(false);
            if let Some(result) = self.shared.outcome.cloned() {
                return result;
            }
        }
    }

    /// Waits up to `timeout` for no task to be active, and says whether none is. Changes nothing.
    ///
    /// Prefer it to `wait` when the caller has other work to do meanwhile, such as showing
    /// progress.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let (group, ctx) = errgroup::Group::with_context(&errgroup::Context::background());
    /// group.go(move || Err(ctx.wait()));
    /// assert!(!group.wait_timeout(Duration::from_millis(1)));
    /// group.cancel();
    /// assert!(group.wait_timeout(Duration::MAX));
    /// ```
    #[must_use]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        let (end, mut idle) =
            (sync::now().checked_add(timeout), self.shared.semaphore().idle(false));
        self.shared.waiting(|| block::until(end, |cx| Pin::new(&mut idle).poll(cx))).is_some()
    }

    /// Closes the group and cancels its context, without joining. Its tasks run on, and what they
    /// return is dropped.
    ///
    /// Prefer it to a drop only when the tasks may outlive their owner.
    ///
    /// ```
    /// let (group, ctx) = errgroup::Group::<String>::with_context(&errgroup::Context::background());
    /// group.go(|| Ok(std::thread::sleep(std::time::Duration::from_secs(3600))));
    /// group.detach();
    /// assert!(ctx.is_done());
    /// ```
    pub fn detach(mut self) {
        self.abandon();
    }
}

impl<E> Group<E> {
    /// Joins and closes. The caller goes on to take the outcome.
    #[track_caller]
    pub(crate) fn join(&mut self) {
        self.shared.join(true);
        self.closed = true;
    }

    fn abandon(&mut self) {
        self.closed = true;
        self.shared.detach();
        self.shared.outcome.cancel();
    }
}

impl<E> Drop for Group<E> {
    fn drop(&mut self) {
        if self.closed {
            return;
        }
        if self.shared.cannot_join() {
            return self.abandon();
        }
        self.shared.outcome.cancel();
        self.shared.join(true);
        self.shared.outcome.discard();
    }
}

impl<E: Send + 'static> Default for Group<E> {
    fn default() -> Self {
        Self::new()
    }
}

impl<E> fmt::Debug for Group<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.semaphore().describe("Group", f)
    }
}
