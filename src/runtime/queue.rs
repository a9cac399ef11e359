//! A group's queue of admitted tasks that have not started.
//!
//! Each group has its own queue, so that spawning and starting a task take no process-wide lock.
//! The pool lists the queues that have work, and `pool/ready.rs` keeps that list and the fields here
//! that describe it. The queue is also the group's identity for the rest of the runtime.

use std::collections::VecDeque;
use std::sync::Weak;

use super::task::{Job, TaskId};
use super::waitlist::Key;
use crate::sync::observed::Mutex;
use crate::sync::{Hint, Process};

/// A queue that has grown past this many jobs gives its memory back when it empties.
const KEPT_CAPACITY: usize = 1024;

/// A queue that has had this many turns is taken to be fed one task at a time. For `limit1`.
const FED_AFTER: usize = 5;
/// The flag of a queue's hint for `expects_a_job`.
pub(super) const EXPECTING: u8 = 1;

#[derive(Default)]
pub(crate) struct Queue {
    pub(super) hint: Hint,
    pub(super) state: Mutex<State>,
    /// The task that made this group and joins it before it ends, if there is one.
    pub(super) parent: Option<(Weak<Queue>, TaskId)>,
    /// The process that has started the group's tasks.
    pub(super) process: Process,
}

/// Why a group that has started a task cannot be used in a child made by `fork`.
pub(super) const FORKED: &str =
    "the group's threads were left behind by `fork`; make a new group in the child process";

impl Queue {
    /// Panics where a wait for this group's tasks would never end.
    pub(super) fn assert_same_process(&self) {
        assert!(!self.process.is_other(), "errgroup: cannot wait: {FORKED}");
    }
}

#[derive(Default)]
pub(super) struct State {
    pub(super) jobs: VecDeque<Job>,
    /// Which of the pool's lists has this queue, and under which key.
    pub(super) listed: Option<(usize, Key)>,
    pub(super) turns: usize,
    /// One of the group's tasks has begun to wait for other tasks since one last ended.
    pub(super) to_defer: bool,
}

impl State {
    /// Whether the queue is empty but stays listed, as its next job is expected at once.
    pub(super) fn expects_a_job(&self) -> bool {
        self.jobs.is_empty() && self.listed.is_some() && self.turns >= FED_AFTER
    }

    pub(super) fn flags(&self) -> u8 {
        u8::from(self.expects_a_job()) * EXPECTING
    }

    /// Takes the job of the given task, or else the oldest one.
    #[inline]
    pub(super) fn pop(&mut self, task: Option<TaskId>) -> Option<Job> {
        let job = match task {
            None => self.jobs.pop_front(),
            Some(_) => self.position(task).and_then(|index| self.jobs.remove(index)),
        };
        if self.jobs.is_empty() {
            self.jobs.shrink_to(KEPT_CAPACITY);
        }
        job
    }

    /// Where `pop` would find its job. Handles are mostly joined oldest first or newest first.
    pub(super) fn position(&self, task: Option<TaskId>) -> Option<usize> {
        let from_both_ends = (0..self.jobs.len()).flat_map(|n| [n, self.jobs.len() - 1 - n]);
        from_both_ends.take(self.jobs.len()).find(|&n| task.is_none() || self.jobs[n].id() == task)
    }
}
