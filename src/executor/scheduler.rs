//! Getting a group's admitted tasks onto threads, under each [`Executor`].
//!
//! Under `ThreadPerTask` the spawner starts a thread and keeps its handle for the wait to join. It
//! does both under one lock, so a wait that has seen the task end also finds the handle. Under the
//! other two, the task goes into the group's backlog, where the pool's workers find it. Under
//! `Helping`, a thread that waits for the group takes tasks from there too.

use std::sync::{Arc, Weak};
use std::{io, mem};

use super::config::{self, Executor};
use super::current::{self, Tasks};
use super::hooks::{Callback, Hooks, Inherited, Job};
use super::queue::{FORKED, Queue, Runner, Scheduler, Task, TaskSet, Unstarted};
use super::{pool, thread};
use crate::Layers;
use crate::protocol::task::{Origin, Report};
use crate::protocol::{Execute, TaskId};
use crate::sync::{self, JoinHandle, Mutex};

/// A thread that is inside this many tasks helps no further. Each takes a part of its stack, and tasks
/// that join each other in a chain would otherwise overflow it.
const DEEPEST_HELP: usize = 64;

impl Runner {
    /// This is the one place in which a model differs from a user's program.
    fn choose(executor: Option<Executor>) -> Self {
        #[cfg(loom)]
        if let Some(start) = super::plug::plugged_in() {
            return Self::Model(start);
        }
        match Executor::or_installed(executor) {
            Executor::Pool => Self::Pool,
            Executor::Helping => Self::Helping,
            Executor::ThreadPerTask => Self::Threads(Mutex::default()),
        }
    }
}

/// The tasks of a new group. `scoped` says that the calling task, if there is one, joins the group
/// before it ends.
pub(crate) fn task_set(
    limit: Option<usize>,
    executor: Option<Executor>,
    scoped: bool,
    group: Weak<dyn Report>,
) -> TaskSet {
    let own = current::task().filter(|_| scoped);
    let parent = own.and_then(|own| Some((Arc::downgrade(&own.queue), own.id?)));
    let scheduler = Scheduler { parent, ..Scheduler::new(Runner::choose(executor)) };
    let tasks = TaskSet::new(limit, Some(group), scheduler);
    current::note_created(tasks.handle());
    tasks
}

/// Runs a context's callback on another thread, if one is to be had.
pub(crate) fn submit_callback(callback: Callback) {
    let body = Layers::fall_due(callback);
    let job = Job { body, origin: Origin::here(None), inherited: None, running: None };
    let launched = match Runner::choose(None) {
        Runner::Pool | Runner::Helping => pool::with_callbacks(|tasks| tasks.try_launch(job)),
        runner => Scheduler::callbacks(runner).try_launch(job),
    };
    assert!(launched.is_ok(), "callbacks have no limit, and are never closed");
}

impl Execute for Scheduler {
    type Inherited = Inherited;

    fn start(task: Task) -> Result<(), Unstarted> {
        let queue = task.handle().clone();
        let started = match &queue.executor.runner {
            _ if !queue.executor.process.claim(sync::process_id()) => {
                Err(Box::new((task, io::Error::other(FORKED))))
            }
            Runner::Pool => pool::submit(&queue, task, false),
            Runner::Helping => pool::submit(&queue, task, true),
            Runner::Threads(threads) => start_thread(&mut threads.lock(), task),
            #[cfg(loom)]
            Runner::Model(start) => start(task),
        };
        match started {
            // Running it here beats losing it.
            Err(unstarted) if queue.executor.callbacks => Ok(current::run_alone(unstarted.0)),
            started => started,
        }
    }
}

impl Queue {
    /// Whether a spawner that has to wait may leave its task, for whoever frees a slot to start.
    #[inline]
    pub(crate) fn takes_left_tasks(&self) -> bool {
        !matches!(self.executor.runner, Runner::Threads(_))
    }

    /// Whether the group's tasks were started by the parent of this process, before a `fork`.
    pub(crate) fn is_left_behind(&self) -> bool {
        self.executor.process.is_other()
    }

    /// The id of the group's task that this thread is running, or is inside a scope of.
    pub(crate) fn own_task(self: &Arc<Self>) -> Option<TaskId> {
        current::task()?.with_ancestors().find(|task| Arc::ptr_eq(&task.queue, self))?.id
    }

    /// Under `Helping`, runs the given task if it is still queued, or else all the queued tasks.
    pub(crate) fn help(self: &Arc<Self>, only: Option<TaskId>) {
        let Runner::Helping = self.executor.runner else { return };
        if current::depth() >= DEEPEST_HELP {
            return;
        }
        let Some(mut task) = self.take(only) else { return };
        match only {
            Some(_) => current::run_alone(task),
            None => current::enter(self, || {
                current::run(&mut task);
                while task.next(|| true) {
                    current::run(&mut task);
                }
            }),
        }
        pool::finish_helping(self);
    }

    /// Calls `wait`, which blocks until the given task, or else some of the group's, have ended.
    pub(crate) fn waiting<T>(self: &Arc<Self>, id: Option<TaskId>, wait: impl FnOnce() -> T) -> T {
        current::awaiting(Tasks { queue: self.clone(), id }, wait)
    }

    /// Joins the threads of the tasks that had their own. The caller has seen no task active.
    pub(crate) fn join_threads(&self) {
        if let Runner::Threads(threads) = &self.executor.runner {
            self.executor.assert_same_process();
            let threads = mem::take(&mut *threads.lock());
            threads.into_iter().for_each(JoinHandle::join);
        }
    }
}

/// Starts a thread for `task`, and adds it to `threads`.
///
/// Now and then the new thread takes the finished ones off the list, and joins them after its task.
/// The caller must not, as their thread-local destructors may still be running.
fn start_thread(threads: &mut Vec<JoinHandle>, task: Task) -> Result<(), Unstarted> {
    let mut finished = Vec::new();
    if threads.len() == threads.capacity().max(16) {
        // The list follows the active tasks, and each pass pays for as many spawns.
        (finished, *threads) = threads.drain(..).partition(JoinHandle::is_finished);
        threads.reserve(threads.len());
    }
    // A thread that is refused drops its closure, so these wait outside it.
    let outside = Arc::new(Mutex::new(Some((task, finished))));
    let (settings, own) = (config::threads(), outside.clone());
    let main = move || {
        let (task, finished) = own.lock().take().expect("taken once");
        current::run_alone(task);
        finished.into_iter().for_each(JoinHandle::join);
    };
    match thread::spawn(&settings.name, settings.stack_size, main) {
        Ok(thread) => Ok(threads.push(thread)),
        Err(error) => {
            let (task, finished) = outside.lock().take().expect("taken once");
            threads.extend(finished);
            Err(Box::new((task, error)))
        }
    }
}
