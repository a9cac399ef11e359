//! The way of one task through a group.
//!
//! A spawn asks the group's semaphore for a slot, and waits for it in one of the ways of
//! [`Admission`]. It then boxes the task and launches it. The task reports its result to the group's
//! outcome, and only then gives up its slot. A wait is a wait for the semaphore to be idle, so it
//! finds every result recorded.
//!
//! A task that has to wait for its slot can be left in the line. Whoever frees a slot then gets the
//! task, and a worker goes straight on to it.

use std::any::Any;
use std::sync::{Arc, Weak};
use std::task::{Poll, Wake, Waker};
use std::{future, io};

use super::outcome::Outcome;
use super::{Reason, Refused};
use crate::Layers;
use crate::context::Context;
use crate::executor::{self, Executor, Hooks, Inherited, Job, Queue, TaskSet, block};
use crate::protocol::task::{self, Body, Origin, Report, Running};
use crate::protocol::unwind::Payload;
use crate::protocol::{self, ACTIVE, Admit, Gated, IDLE, ROOM, Refusal, Request, Semaphore, Slot};

const DEADLOCK: &str = "errgroup: deadlock: every slot is held by a task that is blocked in `go` on \
    its own group; start tasks from tasks with `go_queued`, which never blocks; or call \
    `try_go` there, and run a refused task in place with `into_task`";

/// What a group shares with its spawners, and with those of its tasks that fail.
pub(crate) struct Shared<E> {
    pub(crate) outcome: Outcome<E>,
    pub(crate) tasks: TaskSet,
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
        Arc::new_cyclic(|own: &Weak<Self>| {
            let tasks = executor::task_set(limit, executor, scoped && !movable, own.clone());
            Self { outcome, tasks, scoped }
        })
    }

    #[inline]
    pub(crate) fn semaphore(&self) -> &Semaphore<Job> {
        self.tasks.semaphore()
    }

    #[inline]
    fn queue(&self) -> &Arc<Queue> {
        self.tasks.handle()
    }

    /// Closes the group, and keeps its outcome for its tasks to report to until they have ended.
    pub(crate) fn detach(&self) {
        struct Keep(#[expect(dead_code, reason = "it is only dropped")] Option<Arc<dyn Report>>);
        impl Wake for Keep {
            fn wake(self: Arc<Self>) {}
        }
        self.semaphore().close();
        let _ = self.semaphore().wake_when_idle(&Arc::new(Keep(self.tasks.group())).into());
    }

    /// Drops the admitted tasks that no thread has taken, without recording a failure. The caller
    /// must see to it that the work which they leave undone is reported.
    pub(crate) fn withdraw(&self) {
        self.tasks.withdraw();
    }

    /// Runs `wait`, which blocks until tasks of this group have ended, and tells the pool so.
    pub(crate) fn waiting<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.queue().waiting(None, wait)
    }

    /// Joins the threads of tasks that had one of their own. Call it once no task is active.
    pub(crate) fn join_threads(&self) {
        self.queue().join_threads();
    }

    /// Whether the caller is one of this group's tasks, or is inside a scope of one.
    pub(crate) fn is_own_task(&self) -> bool {
        self.queue().own_task().is_some()
    }

    /// Whether a wait could never end: the caller is one of the tasks, or a `fork` has lost them.
    pub(crate) fn cannot_join(&self) -> bool {
        self.is_own_task() || self.queue().is_left_behind()
    }

    /// Blocks until no task is active and, if told to, closes in the same step.
    #[track_caller]
    pub(crate) fn join(&self, close: bool) {
        assert!(
            self.scoped || !self.is_own_task(),
            "errgroup: deadlock: a task cannot wait for its own group"
        );
        self.queue().help(None);
        self.semaphore().hint.delay(IDLE);
        self.waiting(|| block::on(self.semaphore().idle(close)));
        self.join_threads();
    }

    /// Gets a slot, or for a queued task a place in the line. Also says whether the task is passed on,
    /// as a queued one is, and that of a `go` which had to wait.
    #[inline]
    #[track_caller]
    fn admit(&self, admission: Admission<'_>) -> Result<(Admit<&TaskSet>, bool), Reason> {
        let slot = match admission {
            Admission::Try => Slot::try_new(&self.tasks, 1)?,
            Admission::Until(ctx) => self.admit_until(ctx, false)?,
            Admission::Checked(ctx) => {
                self.admit_until(ctx, true).map_err(|reason| reason.or_closed(self.semaphore()))?
            }
            Admission::Block => match self.slot_soon() {
                Some(slot) => slot,
                None => {
                    let slot = unless_deadlocked(self.waiting(|| block::on(self.ask(true))))?;
                    return Ok((slot.into(), self.queue().takes_left_tasks()));
                }
            },
            Admission::Queue => return queue(&self.tasks),
        };
        Ok((slot.into(), false))
    }

    #[track_caller]
    fn admit_until(&self, ctx: &Context, is_blocked: bool) -> Result<Slot<&TaskSet>, Reason> {
        ctx.check().map_err(Reason::Done)?;
        let slot = match self.slot_soon() {
            Some(slot) => slot,
            None => {
                let answer = self.waiting(|| ctx.block_on(self.ask(is_blocked)));
                unless_deadlocked(answer.map_err(Reason::Done)?)?
            }
        };
        // The slot may be that of a task which cancelled `ctx` by failing.
        ctx.check().map_err(Reason::Done)?;
        Ok(slot)
    }

    /// Takes a slot without joining the line, if one is free now or within a spin.
    #[inline]
    fn slot_soon(&self) -> Option<Slot<&TaskSet>> {
        let attempt = || Slot::try_new(&self.tasks, 1).ok();
        attempt().or_else(|| self.spin_for_room().then(attempt)?)
    }

    /// Says whether a slot seems to have come free. This decides nothing.
    fn spin_for_room(&self) -> bool {
        let hint = &self.semaphore().hint;
        let room = hint.spin(ROOM);
        if room {
            hint.linger(ACTIVE); // More may follow at once.
        }
        room
    }

    /// A request for a slot. `is_blocked` says that a task which waits for it counts as blocked.
    fn ask(&self, is_blocked: bool) -> Admit<&TaskSet> {
        Admit::new(&self.tasks, Request::new(1, self.queue().own_task().filter(|_| is_blocked)))
    }
}

/// A request that may wait is refused as full only if it would wait for ever.
#[track_caller]
fn unless_deadlocked<T>(answer: Result<T, Refusal>) -> Result<T, Reason> {
    assert!(!matches!(answer, Err(Refusal::Full)), "{DEADLOCK}");
    Ok(answer?)
}

/// Admits a task of either kind of group, or else queues it. Says whether it is queued.
#[track_caller]
pub(crate) fn queue<G: Gated>(group: G) -> Result<(Admit<G>, bool), Reason> {
    let mut admit = Admit::new(group, Request::queued());
    match admit.poll_admitted(Waker::noop()) {
        Poll::Ready(Err(Refusal::Full)) => {
            panic!("errgroup: a limit of 0 would never start a queued task")
        }
        Poll::Ready(Err(Refusal::Closed)) => Err(Reason::Closed),
        answer => Ok((admit, answer.is_pending())),
    }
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
        match self.admit(admission) {
            Ok((admit, passed_on)) => {
                Ok(admit.launch(self.job(origin, None, body(task)), passed_on))
            }
            Err(reason) => Err(Refused::new(reason, task)),
        }
    }

    /// As `start` with `Admission::Block`, for a caller that keeps the group open. As the task cannot
    /// come back, it is boxed first. It can then be admitted and launched in one critical section,
    /// or be left in the line.
    #[inline]
    #[track_caller]
    pub(crate) fn go_blocking(
        &self,
        origin: Origin,
        running: Option<Running>,
        body: Body<'static>,
    ) {
        if let Some(job) = self.try_launch(self.job(origin, running, body)) {
            self.go_in_turn(job);
        }
    }

    /// Hands the job back if the group is full.
    #[inline]
    #[track_caller]
    fn try_launch(&self, job: Job) -> Option<Job> {
        match self.tasks.try_launch(job).err()? {
            (job, None) => Some(job),
            (job, Some(unstarted)) => protocol::no_thread(job, unstarted),
        }
    }

    #[track_caller]
    fn go_in_turn(&self, mut job: Job) {
        if self.spin_for_room() {
            let Some(again) = self.try_launch(job) else { return };
            job = again;
        }
        let (mut admit, mut job) = (self.ask(true), Some(job));
        let left = if self.queue().takes_left_tasks() { &mut job } else { &mut None };
        let admitted = future::poll_fn(|cx| admit.poll_leaving(cx.waker(), left));
        let answer = self.waiting(|| block::on(admitted));
        unless_deadlocked(answer).expect("the caller keeps the group open");
        if let Some(job) = job {
            admit.launch(job, false);
        }
    }

    #[inline]
    fn job(&self, origin: Origin, running: Option<Running>, body: Body<'static>) -> Job {
        let inherited = Some(Layers::inherit(&origin, self.scoped));
        Job { body, origin, inherited, running }
    }

    /// Starts a task whose inherited state the caller has captured, in a group that is open and has
    /// no limit. Hands the task back if there is no thread for it.
    pub(crate) fn launch(
        &self,
        origin: Origin,
        inherited: Inherited,
        body: Body<'static>,
    ) -> Result<(), (Inherited, Body<'static>, io::Error)> {
        let job = Job { body, origin, inherited: Some(inherited), running: None };
        self.tasks.try_launch(job).map_err(|(job, unstarted)| {
            let (_, error) = *unstarted.expect("the group is open and has no limit");
            (job.inherited.expect("set above"), job.body, error)
        })
    }
}

impl<E: Send + 'static> Report for Shared<E> {
    fn report(&self, failure: Result<Box<dyn Any + Send>, Payload>, origin: &Origin) {
        let typed = |error: Box<dyn Any + Send>| Err(*error.downcast().expect("boxed as an `E`"));
        self.outcome.report(failure.map(typed), origin);
    }
}
