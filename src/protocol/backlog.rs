//! The jobs that are admitted and that no thread has taken, as plain data.
//!
//! The backlog is *attended* while the executor has promised to come back to it. A job is kept here
//! only then. Otherwise it is handed back, for the caller to take it to the executor.
//!
//! Invariant: a backlog that holds a job is attended.

use super::{Count, Deque};

/// A backlog that has grown past this many jobs gives its memory back when it empties.
const KEPT_CAPACITY: usize = 1024;

pub(crate) struct Backlog<J> {
    pub(super) attended: bool,
    pub(super) jobs: Deque<J>,
}

impl<J> Backlog<J> {
    pub(super) fn new() -> Self {
        Self { jobs: Deque::default(), attended: false }
    }

    /// Keeps `job` if the backlog is attended, and otherwise hands it back.
    #[inline]
    #[must_use]
    pub(super) fn offer(&mut self, job: J) -> Option<J> {
        if !self.attended {
            return Some(job);
        }
        self.jobs.push_back(job);
        None
    }

    /// The executor leaves a job here, and promises to come back.
    pub(super) fn attend(&mut self, job: J) {
        self.attended = true;
        self.jobs.push_back(job);
    }

    /// The executor ends its promise, which it may do only if no job is left. Says whether it has.
    pub(super) fn rest(&mut self) -> bool {
        self.attended = !self.jobs.is_empty();
        !self.attended
    }

    /// Takes the job that has `index` older ones before it.
    #[inline]
    pub(super) fn take(&mut self, index: Count) -> Option<J> {
        let job = if index == 0 { self.jobs.pop_front() } else { self.jobs.remove(index) };
        if self.jobs.is_empty() && self.jobs.capacity() > KEPT_CAPACITY {
            self.jobs = Deque::default();
        }
        job
    }
}
