//! Getting a group's admitted tasks onto threads, under each [`Executor`].
//!
//! Under `ThreadPerTask` the spawner starts a thread and keeps its handle for the wait to join. It
//! does both under one lock, so a wait that has seen the task end also finds the handle. Under the
//! other two, the task goes into the group's queue, where the pool's workers find it. Under
//! `Helping`, a thread that waits for the group takes tasks from that queue too.

use std::sync::Arc;
use std::{io, mem};

use super::backlog::Backlog;
use super::config::{self, Executor};
use super::current::{self, Tasks};
use super::queue::{FORKED, Queue};
use super::semaphore::{Locked, Semaphore};
use super::task::{Job, Refusal, TaskId};
use super::{pool, thread};
use crate::sync::{self, JoinHandle, Mutex};

pub(crate) struct Scheduler {
    executor: Executor,
    queue: Arc<Queue>,
    /// The threads that have not been joined, under `ThreadPerTask`.
    threads: Mutex<Vec<JoinHandle>>,
}

impl Scheduler {
    /// `scoped` says that the calling task, if there is one, joins the group before it ends.
    pub(crate) fn new(executor: Option<Executor>, semaphore: Semaphore, scoped: bool) -> Self {
        let (executor, queue) =
            (Executor::resolve(executor), current::new_queue(semaphore, scoped));
        Self { executor, queue, threads: Mutex::default() }
    }

    #[inline]
    pub(crate) fn semaphore(&self) -> &Semaphore {
        &self.queue.semaphore
    }

    #[inline]
    pub(crate) fn is_pooled(&self) -> bool {
        self.executor != Executor::ThreadPerTask
    }

    /// As `submit`, for a pooled group whose semaphore the caller has locked.
    #[inline]
    pub(crate) fn submit_locked(&self, queued: Locked<'_>, job: Job) -> Result<(), Refusal> {
        pool::submit(&self.queue, queued, job, self.executor == Executor::Helping)
    }

    /// Sees that `job` runs, or hands it back if there is no thread for it.
    pub(crate) fn submit(&self, job: Job) -> Result<(), Refusal> {
        if self.is_pooled() {
            return self.submit_locked(self.queue.lock(), job);
        }
        if !self.queue.process.claim(sync::process_id()) {
            return Err(Box::new((job, io::Error::other(FORKED))));
        }
        if !sync::pooled() {
            // Such a model joins no thread (see `JoinHandle`), and the list would triple its work.
            return spawn(self.queue.clone(), job, &mut Vec::new()).map(drop);
        }
        let mut threads = self.threads.lock();
        let mut finished = Vec::new();
        if threads.len() == threads.capacity().max(16) {
            // The list follows the active tasks, and each pass pays for as many spawns.
            (finished, *threads) = threads.drain(..).partition(JoinHandle::is_finished);
            let running = threads.len();
            threads.reserve(running);
        }
        let started = spawn(self.queue.clone(), job, &mut finished);
        threads.append(&mut finished);
        started.map(|thread| threads.push(thread))
    }

    /// Whether the group's tasks were started by the parent of this process, before a `fork`.
    pub(crate) fn is_left_behind(&self) -> bool {
        self.queue.process.is_other()
    }

    /// The id of the group's task that this thread is running, or is inside a scope of.
    pub(crate) fn own_task(&self) -> Option<TaskId> {
        current::task()?.with_ancestors().find(|task| Arc::ptr_eq(&task.queue, &self.queue))?.id
    }

    /// Under `Helping`, runs the given task if it is still queued, or else all the queued tasks.
    pub(crate) fn help(&self, task: Option<TaskId>) {
        if self.executor != Executor::Helping {
            return;
        }
        let Some(first) = self.queue.lock().pop(task) else { return };
        match task {
            Some(_) => run_alone(&self.queue, first),
            None => current::enter(&self.queue, || {
                let mut next = Some(first);
                while let Some(job) = next {
                    next = current::run(&self.queue, job, Backlog::next);
                }
            }),
        }
        pool::finish_helping(&self.queue);
    }

    /// Calls `wait`, which blocks until the given task, or else some of the group's, have ended.
    pub(crate) fn waiting<T>(&self, task: Option<TaskId>, wait: impl FnOnce() -> T) -> T {
        current::awaiting(Tasks { queue: self.queue.clone(), id: task }, wait)
    }

    /// Joins the threads of the tasks that had their own. The caller has seen no task active.
    pub(crate) fn join_threads(&self) {
        if !self.is_pooled() && sync::pooled() {
            self.queue.assert_same_process();
            let threads = mem::take(&mut *self.threads.lock());
            threads.into_iter().for_each(JoinHandle::join);
        }
    }
}

/// Runs a context's callback on another thread. With none to be had, running it here beats losing it.
pub(crate) fn submit_callback(callback: Box<dyn FnOnce() + Send>) {
    let job = Job::Callback(callback);
    let started = match Executor::resolve(None) {
        Executor::ThreadPerTask => spawn(Arc::default(), job, &mut Vec::new()).map(drop),
        Executor::Pool | Executor::Helping => pool::submit_callback(job),
    };
    if let Err(refusal) = started {
        run_alone(&Arc::default(), refusal.0);
    }
}

/// Runs one job on this thread, and passes on the job that its end admits.
fn run_alone(queue: &Arc<Queue>, job: Job) {
    let admitted = current::enter(queue, || current::run(queue, job, |_, admitted| admitted));
    queue.semaphore.start(admitted);
}

/// Starts a thread for one job. If that works, the thread takes the `finished` ones and joins them
/// after its job. The caller must not, as their thread-local destructors may still be running.
fn spawn(
    queue: Arc<Queue>,
    job: Job,
    finished: &mut Vec<JoinHandle>,
) -> Result<JoinHandle, Refusal> {
    // A thread that is refused drops its closure, so these wait outside it.
    let slot = Arc::new(Mutex::new(Some((job, mem::take(finished)))));
    let (settings, own) = (config::threads(), slot.clone());
    let main = move || {
        let (job, finished) = own.lock().take().expect("taken once");
        run_alone(&queue, job);
        finished.into_iter().for_each(JoinHandle::join);
    };
    thread::spawn(&settings.name, settings.stack_size, main).map_err(|error| {
        let job;
        (job, *finished) = slot.lock().take().expect("taken once");
        Box::new((job, error))
    })
}
