//! A task's way from its admission to its end, and all that an executor can do with it.
//!
//! A spawner has the [`TaskSet`]. An executor gets [`Task`]s, and the [`Handle`] of their backlog.
//! It can run a task, leave it in the backlog, take one from there, or drop it. It cannot reach the
//! counts or the outcome, so it can delay a task and break nothing else:
//!
//! 1. Each admitted job has one permit. It is in the backlog or in a `Task`, or on its way there.
//! 2. A `Task` runs its job at most once, and reports a failure before it returns.
//! 3. A `Task` gives up its slot only after its job is gone. If the job never ran, the task has
//!    failed, unless its own spawner took it back.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};
use std::{io, mem};

use super::semaphore::{Semaphore, Start};
use super::task::{Inherit, Job, Report, Running};
use super::unwind::{self, ignore_panic};
use super::{Admit, Deque, Gated, Slot, TaskId};
use crate::sync::Hint;

const NO_THREAD: &str = "errgroup: cannot start a thread to run the task";
const DROPPED: &str = "errgroup: the executor dropped the task without running it";

/// What an executor keeps for one group.
pub(crate) trait Execute: Send + Sync + Sized + 'static {
    type Inherited: Inherit;

    /// Takes a task that was admitted while the backlog was not attended. If there is no thread for
    /// it, hands that very task back.
    fn start(task: Task<Self>) -> Result<(), Unstarted<Self>>;
}

/// A task that was not started, and the error with which the OS refused it a thread.
pub(crate) type Unstarted<X> = Box<(Task<X>, io::Error)>;

/// A job that has come back to its spawner. If that is for want of a thread, the emptied task comes
/// with it, and holds the slot until it is dropped.
type NotLaunched<X> = (Job<<X as Execute>::Inherited>, Option<Unstarted<X>>);

/// A group's tasks, as its spawners see them.
pub(crate) struct TaskSet<X: Execute>(Arc<Handle<X>>);

/// A group's backlog, as its executor sees it.
#[repr(C)] // The lock shares a cache line with the reference count.
pub(crate) struct Handle<X: Execute> {
    semaphore: Semaphore<Job<X::Inherited>>,
    /// It is weak, so that an executor never holds the last reference to an error of the user's.
    group: Option<AssertUnwindSafe<Weak<dyn Report>>>,
    pub(crate) executor: X,
}

/// An admitted job with its slot. Dropping it ends the task.
pub(crate) struct Task<X: Execute> {
    job: Option<Job<X::Inherited>>,
    slot: Slot<TaskSet<X>>,
    /// Taken from the job when that is used up, so as to be dropped after the slot.
    running: Option<Running>,
}

impl<X: Execute> TaskSet<X> {
    /// Failures are reported to `group` for as long as that exists.
    pub(crate) fn new(limit: Option<usize>, group: Option<Weak<dyn Report>>, executor: X) -> Self {
        Self(Arc::new_cyclic(|own: &Weak<Handle<X>>| Handle {
            semaphore: Semaphore::with_starter(limit, Some(own.clone())),
            group: group.map(AssertUnwindSafe),
            executor,
        }))
    }

    #[inline]
    pub(crate) fn handle(&self) -> &Arc<Handle<X>> {
        &self.0
    }

    /// The group that failures are reported to, if it still exists.
    pub(crate) fn group(&self) -> Option<Arc<dyn Report>> {
        self.0.group.as_ref()?.upgrade()
    }

    /// Admits `job` and sees that it runs. This is `Slot::try_new` and `launch` in one critical
    /// section. Hands the job back if it would have to wait, or with the error if it gets no thread.
    #[inline]
    pub(crate) fn try_launch(&self, job: Job<X::Inherited>) -> Result<(), NotLaunched<X>> {
        let unattended = self.semaphore().change(|state| match state.gate.try_admit(1) {
            Ok(()) => Ok(state.backlog.offer(job)),
            Err(_) => Err((job, None)),
        })?;
        let started = unattended.map_or(Ok(()), |job| self.0.task(job).start_or_undo());
        started.map_err(|(job, unstarted)| (job, Some(unstarted)))
    }

    /// Takes back the jobs of the backlog, and drops them. That is no failure.
    pub(crate) fn withdraw(&self) {
        while let Some(mut task) = self.0.take(None) {
            task.consume(|_, job| drop(job));
        }
    }
}

impl<X: Execute> Clone for TaskSet<X> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<X: Execute> Gated for TaskSet<X> {
    type Job = Job<X::Inherited>;

    #[inline]
    fn semaphore(&self) -> &Semaphore<Self::Job> {
        &self.0.semaphore
    }
}

impl<X: Execute> Admit<&TaskSet<X>> {
    /// Sees that `job` runs, under the permit of a request that has been admitted or queued.
    ///
    /// If there is no thread for it and it is `passed_on`, the task fails. Otherwise this undoes the
    /// admission and panics.
    #[inline]
    #[track_caller]
    pub(crate) fn launch(mut self, job: Job<X::Inherited>, passed_on: bool) {
        let mut job = Some(job);
        let admitted = self.poll_leaving(Waker::noop(), &mut job);
        assert!(!matches!(admitted, Poll::Ready(Err(_))), "it was admitted or queued");
        let (Some(job), Some(slot)) = (job, &mut self.slot) else { return };
        assert_eq!(mem::take(&mut slot.permits), 1, "the permit passes to the job");
        let handle = &slot.owner.0;
        let unattended = handle.semaphore.state.lock().backlog.offer(job);
        match unattended.map(|job| handle.task(job)) {
            Some(task) if passed_on => task.start_or_fail(),
            Some(task) => {
                if let Err((job, unstarted)) = task.start_or_undo() {
                    no_thread(job, unstarted);
                }
            }
            None => {}
        }
    }
}

impl<X: Execute> Start<Job<X::Inherited>> for Handle<X> {
    fn start(self: Arc<Self>, job: Job<X::Inherited>) {
        self.task(job).start_or_fail();
    }
}

impl<X: Execute> Handle<X> {
    /// Gives a slot to an admitted job that has left the backlog, or has never been in it.
    fn task(self: &Arc<Self>, job: Job<X::Inherited>) -> Task<X> {
        let slot = Slot { owner: TaskSet(self.clone()), permits: 1 };
        Task { job: Some(job), slot, running: None }
    }

    /// How many jobs the backlog holds.
    pub(crate) fn len(&self) -> usize {
        self.semaphore.state.lock().backlog.jobs.len()
    }

    /// Whether `take` would find a job.
    pub(crate) fn has(&self, task: Option<TaskId>) -> bool {
        position(&self.semaphore.state.lock().backlog.jobs, task).is_some()
    }

    /// Takes the job of the given task, or else the oldest one.
    pub(crate) fn take(self: &Arc<Self>, task: Option<TaskId>) -> Option<Task<X>> {
        let backlog = &mut self.semaphore.state.lock().backlog;
        let job = backlog.take(position(&backlog.jobs, task)?)?;
        Some(self.task(job))
    }

    /// Stops attending the backlog if it is empty, and says whether it was.
    pub(crate) fn rest(&self) -> bool {
        self.semaphore.state.lock().backlog.rest()
    }

    pub(crate) fn hint(&self) -> &Hint {
        &self.semaphore.hint
    }
}

/// Ends a spawn whose job has come back for want of a thread.
#[track_caller]
pub(crate) fn no_thread<X: Execute>(job: Job<X::Inherited>, unstarted: Unstarted<X>) -> ! {
    let message = format!("{NO_THREAD}: {}", unstarted.1);
    ignore_panic(|| drop(job));
    drop(unstarted);
    panic!("{message}")
}

/// Handles are mostly joined oldest first or newest first, so this looks from both ends.
fn position<I>(jobs: &Deque<Job<I>>, task: Option<TaskId>) -> Option<usize> {
    let from_both_ends = (0..jobs.len()).flat_map(|n| [n, jobs.len() - 1 - n]);
    from_both_ends.take(jobs.len()).find(|&n| task.is_none() || jobs[n].id() == task)
}

impl<X: Execute> Task<X> {
    #[inline]
    pub(crate) fn handle(&self) -> &Arc<Handle<X>> {
        &self.slot.owner.0
    }

    /// The id of a task that has a handle and has not run.
    #[inline]
    pub(crate) fn id(&self) -> Option<TaskId> {
        self.job.as_ref()?.id()
    }

    /// Runs the job, unless it has run. It never panics.
    #[inline]
    pub(crate) fn run(&mut self) {
        // The call drops the captures, and `report` drops an error that is not the first.
        self.consume(|tasks, Job { body, origin, inherited, .. }| {
            let run = || {
                if let Some(failure) = unwind::catch(body).map(Result::err).transpose() {
                    tasks.group().inspect(|group| group.report(failure, &origin));
                }
            };
            match &inherited {
                Some(inherited) => inherited.enter(run),
                None => run(),
            }
        });
    }

    /// Ends this task and becomes the next in one critical section, which `goes_on` is called in. If
    /// that says no, this takes only a job that the end has admitted and the backlog does not keep.
    /// Says whether there was a next. If not, the task is left with no job and no permit.
    #[inline]
    pub(crate) fn next(&mut self, goes_on: impl FnOnce() -> bool) -> bool {
        self.fail(|| DROPPED.into());
        let semaphore = self.slot.owner.semaphore();
        let mut state = semaphore.state.lock();
        let goes_on = goes_on();
        Slot::<TaskSet<X>>::release(&mut self.slot.permits, &mut state);
        self.job = semaphore.settle(state, |backlog, to_start| {
            to_start.pop_only().or_else(|| goes_on.then(|| backlog.take(0))?)
        });
        self.slot.permits = usize::from(self.job.is_some());
        self.running = None;
        self.job.is_some()
    }

    /// Leaves the job in the backlog, which the executor attends from now until it rests.
    pub(crate) fn leave(mut self) {
        if let Some(job) = self.job.take() {
            self.slot.permits = 0; // The permit passes to the job.
            self.handle().semaphore.state.lock().backlog.attend(job);
        }
    }

    fn start_or_undo(self) -> Result<(), (Job<X::Inherited>, Unstarted<X>)> {
        X::start(self).map_err(|mut unstarted| {
            (unstarted.0.job.take().expect("a task that is handed back has not run"), unstarted)
        })
    }

    /// A loop, as each failure admits the next queued task, which may fail in the same way.
    fn start_or_fail(self) {
        let mut next = Some(self);
        while let Some(Err(unstarted)) = next.map(X::start) {
            let (mut task, error) = *unstarted;
            task.fail(|| format!("{NO_THREAD}: {error}"));
            next = task.next(|| false).then_some(task);
        }
    }

    /// Counts a job that has not run as one that panicked with `message`, and drops it.
    #[inline]
    fn fail(&mut self, message: impl FnOnce() -> String) {
        self.consume(|tasks, job| {
            tasks.group().inspect(|group| group.report(Err(Box::new(message())), &job.origin));
            drop(job);
        });
    }

    /// The one way in which a job is used up. The slot is still held when this returns.
    #[inline]
    fn consume(&mut self, using: impl FnOnce(&TaskSet<X>, Job<X::Inherited>)) {
        if let Some(mut job) = self.job.take() {
            self.running = job.running.take();
            ignore_panic(|| using(&self.slot.owner, job));
        }
    }
}

impl<X: Execute> Drop for Task<X> {
    #[inline]
    fn drop(&mut self) {
        self.fail(|| DROPPED.into());
    }
}
