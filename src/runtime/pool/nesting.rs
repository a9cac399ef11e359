//! Finishing nested work when the pool is at its ceiling.
//!
//! A task that waits for other tasks keeps its thread. If such tasks fill the pool, what they wait
//! for can never start. The pool then starts an *extra* task past its ceiling: one that a sleeping
//! worker waits for. While that runs, the only further extra task is one that *it* waits for,
//! directly or through other sleeping tasks. The extra tasks so form one chain of waits, which is
//! no longer than the nesting is deep, and the work finishes depth first.
//!
//! Invariant, under the pool's lock: each of `extra` was awaited by the one before it when it
//! started, and the first by a worker of a stalled pool.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::ThreadKey;
use crate::runtime::current::Tasks;

#[derive(Default)]
pub(super) struct Nesting {
    /// The threads that sleep inside a task, and may be waiting for other tasks.
    pub(super) waiting: BTreeMap<ThreadKey, Waiter>,
    /// The workers that run an extra task, the latest last.
    pub(super) extra: Vec<ThreadKey>,
}

pub(super) struct Waiter {
    /// False for a task that has a thread of its own, or runs on a waiter that is no worker.
    pub(super) is_worker: bool,
    pub(super) task: Tasks,
    pub(super) awaited: Vec<Tasks>,
}

impl Nesting {
    /// The queued tasks of which one may start past the ceiling.
    pub(super) fn next(&self, stalled: bool) -> Option<&Tasks> {
        let is_queued = |tasks: &&Tasks| tasks.queue.state.lock().position(tasks.id).is_some();
        let mut chain: Vec<&Waiter> = match self.extra.last() {
            Some(latest) => vec![self.waiting.get(latest)?],
            None if stalled => {
                let workers = || self.waiting.values().filter(|waiter| waiter.is_worker);
                if let Some(tasks) = workers().rev().flat_map(|w| &w.awaited).find(is_queued) {
                    return Some(tasks);
                }
                workers().collect()
            }
            None => return None,
        };
        // Follows the waits, visiting each waiter once.
        let mut others: Option<Vec<&Waiter>> = None;
        while let Some(waiter) = chain.pop() {
            if let Some(tasks) = waiter.awaited.iter().find(is_queued) {
                return Some(tasks);
            }
            let unvisited = |other: &&Waiter| !other.is_worker || !self.extra.is_empty();
            others.get_or_insert_with(|| self.waiting.values().filter(unvisited).collect()).retain(
                |other| {
                    let is_awaited = waiter.waits_for(other);
                    chain.extend(is_awaited.then_some(*other));
                    !is_awaited
                },
            );
        }
        None
    }
}

impl Waiter {
    fn waits_for(&self, other: &Self) -> bool {
        other.task.clone().with_ancestors().any(|task| {
            let includes = |tasks: &Tasks| {
                Arc::ptr_eq(&tasks.queue, &task.queue)
                    && (tasks.id.is_none() || tasks.id == task.id)
            };
            self.awaited.iter().any(includes)
        })
    }
}
