//! Which task this thread is running, and which tasks it may be waiting for.
//!
//! Groups use the first to detect deadlocks. The pool uses the second to finish nested work at its
//! ceiling. A thread that sleeps may be waiting for the group whose wait it is in, and for any group
//! that its task has made, since a task can also wait for its children through a channel.

use std::cell::RefCell;
use std::sync::{Arc, Weak};
use std::{iter, mem, ptr};

use super::queue::Queue;
use super::task::{Job, TaskId};
use super::unwind::ignore_panic;
use crate::sync;

sync::local! {
    static CURRENT: RefCell<Current> = const { RefCell::new(Current::NONE) };
}

struct Current {
    /// The queue whose jobs this thread is running.
    queue: Option<Arc<Queue>>,
    /// Set only while user code of one of those jobs runs.
    task: Option<TaskId>,
    /// The tasks that this thread was inside when it began to help with this queue.
    outer: Vec<Tasks>,
    awaited: Awaited,
}

impl Current {
    const NONE: Self = Self {
        queue: None,
        task: None,
        outer: Vec::new(),
        awaited: Awaited { in_wait: None, created: None },
    };

    fn task(&self) -> Option<Tasks> {
        Some(Tasks { id: Some(self.task?), queue: self.queue.clone()? })
    }
}

/// The tasks that a thread may be waiting for. It is cheap to clone.
#[derive(Clone)]
pub(super) struct Awaited {
    in_wait: Option<Tasks>,
    /// The queues of the groups that the thread's task has made.
    created: Option<Arc<Vec<Weak<Queue>>>>,
}

impl Awaited {
    /// The likeliest come first.
    pub(super) fn iter(&self) -> impl Iterator<Item = Tasks> {
        let created =
            self.created.iter().flat_map(|all| all.iter().rev()).filter_map(Weak::upgrade);
        self.in_wait.clone().into_iter().chain(created.map(|queue| Tasks { queue, id: None }))
    }
}

/// One task of a group, or all of them.
#[derive(Clone)]
pub(super) struct Tasks {
    pub(super) queue: Arc<Queue>,
    pub(super) id: Option<TaskId>,
}

impl Tasks {
    /// This task, and then each task that cannot end before it does, as it is inside their scopes.
    pub(super) fn with_ancestors(self) -> impl Iterator<Item = Self> {
        iter::successors(Some(self), |task| {
            let (queue, id) = task.queue.parent.as_ref()?;
            Some(Self { queue: queue.upgrade()?, id: Some(*id) })
        })
    }
}

/// Gives `None` only while the thread exits.
#[inline]
fn with<T>(f: impl FnOnce(&mut Current) -> T) -> Option<T> {
    CURRENT.try_with(|current| f(&mut current.borrow_mut())).ok()
}

/// The queue for a new group. If it is `scoped`, the calling task joins it before it ends.
pub(super) fn new_queue(scoped: bool) -> Arc<Queue> {
    let in_task = with(|current| {
        let (own, id) = current.queue.as_ref().zip(current.task)?;
        let parent = scoped.then(|| (Arc::downgrade(own), id));
        let queue = Arc::new(Queue { parent, ..Queue::default() });
        let created = Arc::make_mut(current.awaited.created.get_or_insert_default());
        if created.len() == created.capacity() {
            created.retain(|queue| queue.strong_count() > 0);
            created.reserve(created.len());
        }
        created.push(Arc::downgrade(&queue));
        Some(queue)
    });
    in_task.flatten().unwrap_or_default()
}

/// Calls `run_jobs`, which passes jobs of `queue` to `run`. The thread may be inside another task.
pub(super) fn enter<T>(queue: &Arc<Queue>, run_jobs: impl FnOnce() -> T) -> T {
    let previous = with(|current| {
        let mut outer = mem::take(&mut current.outer);
        outer.extend(current.task());
        mem::replace(current, Current { queue: Some(queue.clone()), outer, ..Current::NONE })
    });
    let output = run_jobs();
    with(|current| {
        current.outer = mem::replace(current, previous.unwrap_or(Current::NONE)).outer;
        current.outer.truncate(current.outer.len() - usize::from(current.task.is_some()));
    });
    output
}

/// Runs a job. It never panics. The caller must see that the job which this returns runs too.
#[inline]
pub(super) fn run(job: Job) -> Option<Job> {
    let mut next = None;
    // Dropping a task's owner can drop the error of a detached group.
    ignore_panic(|| match job {
        Job::Task(owner, task) => next = owner.run(task),
        Job::Callback(callback) => as_task(None, callback),
    });
    next
}

/// Runs the user code of a job, under the given id or a fresh one. It never panics.
#[inline]
pub(crate) fn as_task(id: Option<TaskId>, user_code: impl FnOnce()) {
    with(|current| current.task = id.or(Some(ptr::from_ref(&id).addr())));
    ignore_panic(user_code);
    with(|current| {
        current.task = None;
        current.awaited.created = None;
    });
}

/// The task that this thread is running.
pub(super) fn task() -> Option<Tasks> {
    with(|current| current.task())?
}

/// Calls `wait`, which blocks until `tasks` have ended.
pub(super) fn awaiting<T>(tasks: Tasks, wait: impl FnOnce() -> T) -> T {
    struct Restore(Option<Tasks>);
    impl Drop for Restore {
        fn drop(&mut self) {
            with(|current| current.awaited.in_wait = self.0.take());
        }
    }
    let _restore = Restore(with(|current| current.awaited.in_wait.replace(tasks)).flatten());
    wait()
}

/// Panics if this thread is about to sleep for tasks that a `fork` has left behind.
pub(super) fn assert_can_end() {
    let awaited = with(|current| current.awaited.in_wait.clone()).flatten();
    awaited.inspect(|tasks| tasks.queue.assert_same_process());
}

/// If this thread is in a task that may be waiting for others: the tasks on its stack, the innermost
/// last, and those others.
pub(super) fn nested_wait() -> Option<(Vec<Tasks>, Awaited)> {
    with(|current| {
        let task = current.task().filter(|_| current.awaited.iter().next().is_some())?;
        Some((current.outer.iter().cloned().chain([task]).collect(), current.awaited.clone()))
    })?
}
