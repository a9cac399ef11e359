//! Which task this thread is running, and which tasks it may be waiting for.
//!
//! Groups use the first to detect deadlocks. The pool uses the second to finish nested work at its
//! ceiling. A thread that sleeps may be waiting for the group whose wait it is in, and for any group
//! that its task has made, since a task can also wait for its children through a channel.

use std::cell::{Cell, RefCell};
use std::sync::{Arc, Weak};
use std::{iter, mem, ptr};

use super::queue::{Queue, Runner, Scheduler, Task};
use crate::protocol::TaskId;
use crate::sync;

sync::local! {
    static CURRENT: RefCell<Current> = const { RefCell::new(Current::NONE) };
}

sync::local! {
    /// This thread is inside [`serving`].
    static SERVES: Cell<bool> = const { Cell::new(false) };
}

struct Current {
    /// The queue whose jobs this thread is running.
    queue: Option<Arc<Queue>>,
    /// Set only while user code of one of those jobs runs.
    task: Option<TaskId>,
    /// The tasks that this thread was inside when it began to help with this queue.
    outer: Vec<Frame>,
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

    fn frame(&self) -> Option<Frame> {
        Some(Frame { task: self.task()?, awaited: self.awaited.clone() })
    }
}

/// A task on a thread's stack, and what it may be waiting for.
#[derive(Clone)]
pub(super) struct Frame {
    pub(super) task: Tasks,
    pub(super) awaited: Awaited,
}

impl Frame {
    pub(super) fn waits(&self) -> bool {
        self.awaited.iter().next().is_some()
    }
}

/// The tasks that a task may be waiting for. It is cheap to clone.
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
            let (queue, id) = task.queue.executor.parent.as_ref()?;
            Some(Self { queue: queue.upgrade()?, id: Some(*id) })
        })
    }
}

/// Gives `None` only while the thread exits.
#[inline]
fn with<T>(f: impl FnOnce(&mut Current) -> T) -> Option<T> {
    CURRENT.try_with(|current| f(&mut current.borrow_mut())).ok()
}

/// Notes a group that the calling task, if there is one, has made.
pub(super) fn note_created(queue: &Arc<Queue>) {
    with(|current| {
        if current.task.is_some() {
            let created = Arc::make_mut(current.awaited.created.get_or_insert_default());
            if created.len() == created.capacity() {
                created.retain(|queue| queue.strong_count() > 0);
                created.reserve(created.len());
            }
            created.push(Arc::downgrade(queue));
        }
    });
}

/// Calls `run_jobs`, which passes tasks of `queue` to `run`. The thread may be inside another task.
pub(super) fn enter<T>(queue: &Arc<Queue>, run_jobs: impl FnOnce() -> T) -> T {
    let previous = with(|current| {
        let mut outer = mem::take(&mut current.outer);
        outer.extend(current.frame());
        mem::replace(current, Current { queue: Some(queue.clone()), outer, ..Current::NONE })
    });
    let output = run_jobs();
    with(|current| {
        current.outer = mem::replace(current, previous.unwrap_or(Current::NONE)).outer;
        current.outer.truncate(current.outer.len() - usize::from(current.task.is_some()));
    });
    output
}

/// Runs a task of the queue that this thread has entered, under its own id or a fresh one.
#[inline]
pub(super) fn run(task: &mut Task) {
    let id = task.id().unwrap_or(ptr::from_ref(task).addr());
    with(|current| current.task = Some(id));
    task.run();
    with(|current| {
        current.task = None;
        current.awaited.created = None;
    });
}

/// Runs one task on this thread, and ends it.
pub(super) fn run_alone(mut task: Task) {
    enter(&task.handle().clone(), || run(&mut task));
}

/// The task that this thread is running.
pub(super) fn task() -> Option<Tasks> {
    with(|current| current.task())?
}

/// How many tasks this thread is inside, besides the one that it is running.
pub(super) fn depth() -> usize {
    with(|current| current.outer.len()).unwrap_or(0)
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

/// Calls `serve`, which workers may be waiting for and which must not panic. Whatever this thread
/// is, the pool then follows its waits as it does a worker's.
pub(crate) fn serving<T>(serve: impl FnOnce() -> T) -> T {
    let outer = SERVES.with(|serves| serves.replace(true));
    let output = match task() {
        Some(_) => serve(),
        // Only a task's waits are tracked, so this becomes the one task of a group of its own.
        None => enter(Scheduler::callbacks(Runner::Pool).handle(), || {
            with(|current| current.task = Some(0));
            serve()
        }),
    };
    SERVES.with(|serves| serves.set(outer));
    output
}

pub(super) fn is_serving() -> bool {
    SERVES.with(Cell::get)
}

/// Panics if this thread is about to sleep for tasks that a `fork` has left behind.
pub(super) fn assert_can_end() {
    let awaited = with(|current| current.awaited.in_wait.clone()).flatten();
    awaited.inspect(|tasks| tasks.queue.executor.assert_same_process());
}

/// If this thread is in a task that may be waiting for others: the tasks on its stack, the innermost
/// last.
pub(super) fn nested_wait() -> Option<Vec<Frame>> {
    let stack =
        with(|current| Some([&current.outer[..], &[current.frame()?]].concat())).flatten()?;
    stack.iter().any(Frame::waits).then_some(stack)
}
