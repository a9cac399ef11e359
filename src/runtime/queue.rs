//! A group, as the runtime sees it: its semaphore, and the backlog under the same lock.
//!
//! Each group has its own queue, so that spawning and starting a task take no process-wide lock.
//! The pool lists the queues that have work.

use std::sync::Weak;

use super::semaphore::{Locked, Semaphore};
use super::task::TaskId;
use crate::sync::Process;

#[derive(Default)]
pub(crate) struct Queue {
    pub(super) semaphore: Semaphore,
    /// The task that made this group and joins it before it ends, if there is one.
    pub(super) parent: Option<(Weak<Queue>, TaskId)>,
    /// The process that has started the group's tasks.
    pub(super) process: Process,
}

/// Why a group that has started a task cannot be used in a child made by `fork`.
pub(super) const FORKED: &str =
    "the group's threads were left behind by `fork`; make a new group in the child process";

impl Queue {
    #[inline]
    #[cfg_attr(loom, track_caller)]
    pub(super) fn lock(&self) -> Locked<'_> {
        self.semaphore.lock()
    }

    /// Panics where a wait for this group's tasks would never end.
    pub(super) fn assert_same_process(&self) {
        assert!(!self.process.is_other(), "errgroup: cannot wait: {FORKED}");
    }
}
