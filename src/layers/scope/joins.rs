//! Which tasks of a scope are joining which, to find a cycle.
//!
//! A task has one handle, and so at most one joiner. The joins therefore form chains, and a new join
//! closes a cycle if the chain of the joiner's joiners reaches the task that it joins.
//!
//! Invariant, under the lock: no chain has a cycle.

use std::collections::BTreeMap;
use std::iter;

use crate::protocol::TaskId;
use crate::sync::Mutex;

/// The joiner of each task that has one.
#[derive(Default)]
pub(super) struct Joins(Mutex<BTreeMap<TaskId, TaskId>>);

/// One join, which is listed until this is dropped.
pub(super) struct Join<'a>(&'a Joins, TaskId);

impl Joins {
    /// Lists a join of `task` by `joiner`, unless that would close a cycle.
    pub(super) fn begin(&self, task: TaskId, joiner: TaskId) -> Option<Join<'_>> {
        let mut joiners = self.0.lock();
        if iter::successors(Some(&joiner), |next| joiners.get(next)).any(|next| *next == task) {
            return None;
        }
        joiners.insert(task, joiner);
        Some(Join(self, task))
    }
}

impl Drop for Join<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}
