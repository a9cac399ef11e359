//! The way of one task through a group.
//!
//! A spawn first gets a permit from the group's semaphore, in one of the ways of [`Admission`]. It
//! then boxes the task and gives it to the scheduler. The thread that runs the task reports its
//! result to the group's outcome, and only then releases the permit. A wait is a wait for the
//! semaphore to be idle, so it finds every result recorded.
//!
//! A task that has to wait for its permit can be left with the semaphore. Whoever releases a permit
//! then gets the task, and a worker goes straight on to it.
//!
//! Invariants:
//!
//! 1. Each permit is released exactly once, by `current::run`, or by whoever finds that the task
//!    cannot start.
//! 2. A `Shared` lasts as long as a task may yet start or fail, though tasks hold no reference to
//!    it. Whatever has made it either joins them or calls `detach`. A service does neither, but
//!    each of its tasks keeps it alive until the task's user code has ended.

use std::any::Any;
use std::future;
use std::sync::{Arc, Weak};
use std::task::{Poll, Wake, Waker};

use super::outcome::Outcome;

use super::{Reason, Refused};
use crate::context::Context;
use crate::runtime::scheduler::Scheduler;
use crate::runtime::semaphore::{AcquireError, Locked, Request, Semaphore};
use crate::runtime::task::{self, Body, Job, Origin, Owner, Refusal, Task, TaskId};
use crate::runtime::unwind::{Payload, ignore_panic};
use crate::runtime::{Executor, block};
use crate::seam::Inherited;

const DEADLOCK: &str = "errgroup: deadlock: every slot is held by a task that is blocked in `go` on \
    its own group; start tasks from tasks with `go_queued`, which never blocks; or call \
    `try_go` there, and run a refused task in place with `into_task`";
const NO_THREAD: &str = "errgroup: cannot start a thread to run the task";

/// What a group shares with its spawners, and with those of its tasks that fail.
pub(crate) struct Shared<E> {
    pub(crate) outcome: Outcome<E>,
    scheduler: Scheduler,
    scoped: bool,
}

/// How a group runs its tasks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Options {
    pub(crate) limit: Option<usize>,
    /// `None` is the process's default.
    pub(crate) executor: Option<Executor>,
    /// The code that makes the group joins it before it returns, as a scope does.
    pub(crate) scoped: bool,
    /// That code is a future, which can outlive the blocking task that first polls it.
    pub(crate) movable: bool,
}

/// What a spawn does if the group is full.
#[derive(Clone, Copy)]
pub(crate) enum Admission<'a> {
    /// It refuses the task.
    Try,
    /// It blocks until a slot is free or the context is done.
    Until(&'a Context),
    /// As `Until`, but it panics as `Block` does if only the context's end could unblock it.
    Checked(&'a Context),
    /// It blocks until a slot is free.
    Block,
    /// It leaves the task to wait for a slot.
    Queue,
}

impl<E> Shared<E> {
    pub(crate) fn new(
        Options { limit, executor, scoped, movable }: Options,
        outcome: Outcome<E>,
    ) -> Arc<Self>
    where
        E: Send + 'static,
    {
        Arc::new_cyclic(|owner: &Weak<Self>| {
            let semaphore = Semaphore::for_group(limit, owner.clone());
            let scheduler = Scheduler::new(executor, semaphore, scoped && !movable);
            Self { outcome, scheduler, scoped }
        })
    }

    #[inline]
    pub(crate) fn semaphore(&self) -> &Semaphore {
        self.scheduler.semaphore()
    }

    /// Closes the group, and keeps it alive until its tasks have ended (invariant 2).
    pub(crate) fn detach(&self) {
        struct Keep(#[expect(dead_code, reason = "it is only dropped")] Arc<dyn Owner>);
        impl Wake for Keep {
            fn wake(self: Arc<Self>) {}
        }
        let semaphore = self.semaphore();
        semaphore.close();
        let _ = semaphore.wake_when_idle(&Arc::new(Keep(semaphore.owner())).into());
    }

    /// Runs `wait`, which blocks until tasks of this group have ended, and tells the pool so.
    pub(crate) fn waiting<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.scheduler.waiting(None, wait)
    }

    /// Joins the threads of tasks that had one of their own. Call it once no task is active.
    pub(crate) fn join_threads(&self) {
        self.scheduler.join_threads();
    }

    /// Whether the caller is one of this group's tasks, or is inside a scope of one.
    pub(crate) fn is_own_task(&self) -> bool {
        self.scheduler.own_task().is_some()
    }

    /// Whether a wait could never end: the caller is one of the tasks, or a `fork` has lost them.
    pub(crate) fn cannot_join(&self) -> bool {
        self.is_own_task() || self.scheduler.is_left_behind()
    }

    /// Takes a permit, or for a queued task a place among the waiters.
    #[inline]
    #[track_caller]
    fn admit(&self, admission: Admission<'_>) -> Result<Option<Request>, Reason> {
        match admission {
            Admission::Try => self.semaphore().try_acquire(1).map_err(Reason::of)?,
            Admission::Until(ctx) => self.admit_until(ctx, None)?,
            Admission::Checked(ctx) => self
                .admit_until(ctx, self.scheduler.own_task())
                .map_err(|reason| reason.or_closed(self.semaphore()))?,
            Admission::Block if self.admit_soon().is_some() => {}
            Admission::Block => {
                let acquire = self.semaphore().acquire(1, self.scheduler.own_task());
                unless_deadlocked(self.waiting(|| block::on(acquire)))?;
            }
            Admission::Queue => {
                let mut request = Request::queued();
                let Poll::Ready(acquired) =
                    self.semaphore().poll_acquire(&mut request, Waker::noop())
                else {
                    return Ok(Some(request));
                };
                assert!(
                    acquired != Err(AcquireError::Full),
                    "errgroup: a limit of 0 would never start a queued task"
                );
                acquired.map_err(Reason::of)?;
            }
        }
        Ok(None)
    }

    /// Takes a permit without joining the waiters, if one is free now or within a spin.
    #[inline]
    fn admit_soon(&self) -> Option<Locked<'_>> {
        let semaphore = self.semaphore();
        let attempt = || semaphore.try_acquire_locked(1).ok();
        attempt().or_else(|| semaphore.spin_for_room().then(attempt)?)
    }

    #[track_caller]
    fn admit_until(&self, ctx: &Context, caller: Option<TaskId>) -> Result<(), Reason> {
        ctx.check().map_err(Reason::Done)?;
        if self.admit_soon().is_none() {
            let acquire = self.semaphore().acquire(1, caller);
            unless_deadlocked(self.waiting(|| ctx.block_on(acquire)).map_err(Reason::Done)?)?;
        }
        // The slot may be that of a task which cancelled `ctx` by failing.
        ctx.check().map_err(Reason::Done).inspect_err(|_| self.semaphore().release(1))
    }

    /// Blocks until no task is active and, if told to, closes in the same step.
    #[track_caller]
    pub(crate) fn join(&self, close: bool) {
        assert!(
            self.scoped || !self.is_own_task(),
            "errgroup: deadlock: a task cannot wait for its own group"
        );
        self.scheduler.help(None);
        self.semaphore().spin_for_idle();
        self.waiting(|| block::on(self.semaphore().idle(close)));
        self.join_threads();
    }
}

/// A request that may wait is refused as full only if it would wait for ever.
#[track_caller]
fn unless_deadlocked(acquired: Result<(), AcquireError>) -> Result<(), Reason> {
    assert!(acquired != Err(AcquireError::Full), "{DEADLOCK}");
    acquired.map_err(Reason::of)
}

impl<E: Send + 'static> Shared<E> {
    #[inline]
    #[track_caller]
    pub(crate) fn go<F>(
        &self,
        admission: Admission<'_>,
        origin: Origin,
        task: F,
    ) -> Result<(), Refused<F>>
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        self.start(admission, origin, task, task::body)
    }

    /// Admits `task`, boxes it with `body`, and sees that it runs.
    #[inline]
    #[track_caller]
    pub(crate) fn start<F>(
        &self,
        admission: Admission<'_>,
        origin: Origin,
        task: F,
        body: impl FnOnce(F) -> Body<'static>,
    ) -> Result<(), Refused<F>> {
        let request = match self.admit(admission) {
            Ok(request) => request,
            Err(reason) => return Err(Refused::new(reason, task)),
        };
        let job = self.job(origin, None, body(task));
        match request {
            Some(request) => self.semaphore().start(self.semaphore().hand_over(&request, job)),
            None => self.submit(job),
        }
        Ok(())
    }

    /// As `start` with `Admission::Block`, for a caller that keeps the group open.
    #[inline]
    #[track_caller]
    pub(crate) fn go_blocking(&self, origin: Origin, handle: Option<Waker>, body: Body<'static>) {
        if !self.scheduler.is_pooled() {
            self.admit(Admission::Block).expect("the caller keeps the group open");
            return self.submit(self.job(origin, handle, body));
        }
        let job = self.job(origin, handle, body);
        match self.admit_soon() {
            Some(queued) => self.undo_if_refused(self.scheduler.submit_locked(queued, job)),
            None => self.go_in_turn(job),
        }
    }

    /// Blocks until `job` is admitted. It waits with the semaphore, so that the worker which frees
    /// its slot runs it without sleeping first.
    #[track_caller]
    fn go_in_turn(&self, job: Job) {
        let mut request = Request::new(1, self.scheduler.own_task());
        if let Poll::Ready(acquired) = self.semaphore().poll_acquire(&mut request, Waker::noop()) {
            unless_deadlocked(acquired).expect("the caller keeps the group open");
        }
        if let Some(job) = self.semaphore().hand_over(&request, job) {
            return self.submit(job);
        }
        let admitted =
            future::poll_fn(|cx| self.semaphore().poll_acquire(&mut request, cx.waker()));
        self.waiting(|| block::on(admitted)).expect("the caller keeps the group open");
    }

    #[inline]
    fn job(&self, origin: Origin, handle: Option<Waker>, body: Body<'static>) -> Job {
        let inherited = Inherited::capture(&origin, self.scoped);
        Job::Task(Task { body, origin, inherited, handle })
    }

    /// Sees that a task runs, for a caller that has taken its permit and captured its state.
    #[track_caller]
    pub(crate) fn launch(&self, origin: Origin, inherited: Inherited, body: Body<'static>) {
        self.submit(Job::Task(Task { body, origin, inherited, handle: None }));
    }

    #[track_caller]
    fn submit(&self, job: Job) {
        self.undo_if_refused(self.scheduler.submit(job));
    }

    /// With no thread to run a job, undoes its admission and panics.
    #[inline]
    #[track_caller]
    fn undo_if_refused(&self, submitted: Result<(), Refusal>) {
        if let Err(refusal) = submitted {
            let (job, error) = *refusal;
            ignore_panic(|| drop(job));
            self.semaphore().release(1);
            panic!("{NO_THREAD}: {error}");
        }
    }
}

impl<E: Send + 'static> Owner for Shared<E> {
    fn report(&self, failure: Result<Box<dyn Any + Send>, Payload>, origin: &Origin) {
        let typed = |error: Box<dyn Any + Send>| Err(*error.downcast().expect("boxed as an `E`"));
        self.outcome.report(failure.map(typed), origin);
    }

    fn start(&self, job: Job) {
        let mut next = Some(job);
        // A loop, as each failure admits the next queued task, which may fail in the same way.
        while let Some(Err(refusal)) = next.map(|job| self.scheduler.submit(job)) {
            let (Job::Task(mut task), error) = *refusal else { unreachable!("it is the same job") };
            self.outcome.report(Err(Box::new(format!("{NO_THREAD}: {error}"))), &task.origin);
            let handle = task.handle.take();
            ignore_panic(|| drop(task));
            next = self.semaphore().release_and(1, |_, admitted| admitted);
            handle.into_iter().for_each(Waker::wake);
        }
    }
}

/// A group without its error type.
pub(crate) trait AnyGroup: Send + Sync {
    fn parts(&self) -> (&Semaphore, &Scheduler);
}

impl<E: Send> AnyGroup for Shared<E> {
    fn parts(&self) -> (&Semaphore, &Scheduler) {
        (self.semaphore(), &self.scheduler)
    }
}
