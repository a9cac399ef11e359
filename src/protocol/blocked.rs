//! Finding that a group's tasks all wait for each other. This decides only whether a call panics.

use std::collections::BTreeMap;

use super::TaskId;

/// The active tasks that cannot end before another task of their group is admitted or ends, each
/// with the number of waits that it is in.
#[derive(Default)]
pub(super) struct Blocked(BTreeMap<TaskId, usize>);

impl Blocked {
    /// Counts `task` as blocked. Says false instead if none of the `active` tasks would be left to
    /// unblock it.
    pub(super) fn add(&mut self, task: TaskId, active: usize) -> bool {
        let deadlock = self.0.len() + 1 == active && !self.0.contains_key(&task);
        if !deadlock {
            *self.0.entry(task).or_default() += 1;
        }
        !deadlock
    }

    pub(super) fn remove(&mut self, task: TaskId) {
        if let Some(waits) = self.0.remove(&task).filter(|waits| *waits > 1) {
            self.0.insert(task, waits - 1);
        }
    }
}
