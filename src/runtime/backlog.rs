//! A group's admitted tasks that have not started, and its place in the pool's lists.
//!
//! This is plain data, which the lock of the group's semaphore guards. `pool/ready.rs` keeps the
//! fields that describe the pool's lists.

use std::collections::VecDeque;
use std::mem;

use super::task::{Job, TaskId};
use super::waitlist::Key;

/// A backlog that has grown past this many jobs gives its memory back when it empties.
const KEPT_CAPACITY: usize = 1024;
/// A queue that has had this many turns, with no pause of the pool between them, is taken to be fed
/// one task at a time. For `limit1`.
const FED_AFTER: usize = 5;

#[derive(Default)]
#[repr(C)] // What each task touches comes first, next to the lock.
pub(crate) struct Backlog {
    pub(super) jobs: VecDeque<Job>,
    /// Which of the pool's lists has this queue, and under which key.
    pub(super) listed: Option<(usize, Key)>,
    pub(super) turns: usize,
    /// One of the group's tasks has begun to wait for other tasks since one last ended.
    pub(super) to_defer: bool,
}

impl Backlog {
    /// Whether the queue is empty but stays listed, as its next job is expected at once.
    #[inline]
    pub(super) fn expects_a_job(&self) -> bool {
        self.jobs.is_empty() && self.listed.is_some() && self.turns >= FED_AFTER
    }

    /// Takes the job of the given task, or else the oldest one.
    #[inline]
    pub(super) fn pop(&mut self, task: Option<TaskId>) -> Option<Job> {
        let index = if task.is_some() { self.position(task)? } else { 0 };
        if self.jobs.len() == 1 && self.jobs.capacity() > KEPT_CAPACITY {
            return mem::take(&mut self.jobs).pop_front();
        }
        if index == 0 { self.jobs.pop_front() } else { self.jobs.remove(index) }
    }

    /// Takes the oldest job, of those here and one that has just been admitted.
    #[inline]
    pub(super) fn next(&mut self, admitted: Option<Job>) -> Option<Job> {
        if let Some(job) = admitted {
            self.jobs.push_back(job);
        }
        self.pop(None)
    }

    /// Where `pop` would find its job. Handles are mostly joined oldest first or newest first.
    pub(super) fn position(&self, task: Option<TaskId>) -> Option<usize> {
        let from_both_ends = (0..self.jobs.len()).flat_map(|n| [n, self.jobs.len() - 1 - n]);
        from_both_ends.take(self.jobs.len()).find(|&n| task.is_none() || self.jobs[n].id() == task)
    }
}
