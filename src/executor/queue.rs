//! A group, as the executor sees it: the handle of its backlog, and the executor's own notes.
//!
//! Each group has its own backlog, so that spawning and starting a task take no process-wide lock.
//! The pool lists the queues that have work.

use std::sync::Weak;

use crate::protocol::waitlist::Key;
use crate::protocol::{self, TaskId};
use crate::sync::{JoinHandle, Mutex, Process};

pub(crate) type Queue = protocol::Handle<Scheduler>;
pub(crate) type Task = protocol::Task<Scheduler>;
pub(crate) type TaskSet = protocol::TaskSet<Scheduler>;
pub(super) type Unstarted = protocol::Unstarted<Scheduler>;

/// Why a group that has started a task cannot be used in a child made by `fork`.
pub(super) const FORKED: &str =
    "the group's threads were left behind by `fork`; make a new group in the child process";

pub(crate) struct Scheduler {
    pub(super) runner: Runner,
    /// The task that made this group and joins it before it ends, if there is one.
    pub(super) parent: Option<(Weak<Queue>, TaskId)>,
    /// The process that has started the group's tasks.
    pub(super) process: Process,
    /// The tasks are callbacks, which run on the thread that starts them if no other is to be had.
    pub(super) callbacks: bool,
    /// Locked only under the pool's lock.
    pub(super) place: Mutex<Place>,
}

/// What runs a group's tasks.
pub(super) enum Runner {
    Pool,
    /// The pool, and any thread that waits for the group.
    Helping,
    /// A thread for each. These are the threads that have not been joined.
    Threads(Mutex<Vec<JoinHandle>>),
    /// Whatever a model has plugged in.
    #[cfg(loom)]
    Model(fn(Task) -> Result<(), Unstarted>),
}

/// A queue's place in the pool's lists. `pool/ready.rs` keeps it.
#[derive(Default)]
pub(super) struct Place {
    /// Which list has this queue, and under which key.
    pub(super) listed: Option<(usize, Key)>,
    pub(super) turns: usize,
    /// One of the group's tasks has begun to wait for other tasks since a turn last ended.
    pub(super) to_defer: bool,
}

impl Scheduler {
    pub(super) fn new(runner: Runner) -> Self {
        let (process, place) = Default::default();
        Self { runner, parent: None, process, callbacks: false, place }
    }

    /// Tasks that belong to no group, and have no limit.
    pub(super) fn callbacks(runner: Runner) -> TaskSet {
        TaskSet::new(None, None, Self { callbacks: true, ..Self::new(runner) })
    }

    /// Panics where a wait for this group's tasks would never end.
    pub(super) fn assert_same_process(&self) {
        assert!(!self.process.is_other(), "errgroup: cannot wait: {FORKED}");
    }
}
