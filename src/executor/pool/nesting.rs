//! Finishing nested work when the pool is at its ceiling.
//!
//! A task that waits for other tasks keeps its thread. If such tasks fill the pool, what they wait
//! for can never start. The pool then starts an *extra* task past its ceiling: one that a sleeping
//! worker waits for. The next extra task is one that the latest waits for, directly or through other
//! sleeping tasks. The extra tasks so form a chain of waits, and nested work finishes depth first.
//!
//! The latest extra task may instead block on something that the pool cannot follow, such as a permit
//! that a queued sibling holds. The pool then skips it and starts a new chain, but it has at most
//! `MAX_CHAINS` at a time, so that the ceiling still means something.
//!
//! Invariant, under the pool's lock: each extra task was awaited when it started. Either the one
//! before it waited for it, or the pool had stalled and it began a chain.

use std::collections::{BTreeMap, BTreeSet};
use std::ptr;
use std::sync::Arc;
use std::time::Instant;

use super::ThreadKey;
use super::pace::STALL;
use crate::executor::current::{Frame, Tasks};

const MAX_CHAINS: usize = 5;

#[derive(Default)]
pub(super) struct Nesting {
    /// The threads that sleep inside a task, and may be waiting for other tasks.
    pub(super) waiting: BTreeMap<ThreadKey, Waiter>,
    /// The extra tasks that are running, the latest last.
    pub(super) extra: Vec<Extra>,
}

pub(super) struct Waiter {
    /// Tells a worker's sleep from an outer one on the same thread. It is `None` for a thread that
    /// is no worker and serves none, and so holds up no part of the pool.
    pub(super) sleep: Option<usize>,
    /// The tasks on the thread's stack. There are several if it has helped a group.
    pub(super) stack: Vec<Frame>,
}

pub(super) struct Extra {
    pub(super) worker: ThreadKey,
    pub(super) began: Instant,
    pub(super) begins_chain: bool,
}

impl Nesting {
    /// The queued tasks of which one may start past the ceiling, and whether that begins a chain.
    pub(super) fn next(&self, stalled: bool, now: Instant) -> Option<(Tasks, bool)> {
        let latest = self.extra.last();
        let waiter = |extra: &Extra| self.waiting.get(&extra.worker);
        if let Some(tasks) = self.follow(latest.and_then(waiter).into_iter()) {
            return Some((tasks, false));
        }
        if !stalled
            || latest.is_some_and(|latest| now - latest.began < STALL)
            || self.extra.iter().filter(|extra| extra.begins_chain).count() >= MAX_CHAINS
        {
            return None;
        }
        // The most deeply nested come first.
        let workers = self.waiting.values().rev().filter(|waiter| waiter.sleep.is_some());
        self.follow(self.extra.iter().rev().filter_map(waiter).chain(workers)).zip(Some(true))
    }

    /// Queued tasks that one of `roots` waits for, directly or else through other sleeping tasks.
    fn follow<'a>(&'a self, roots: impl Iterator<Item = &'a Waiter>) -> Option<Tasks> {
        let mut reached = Vec::new();
        for root in roots {
            if let Some(tasks) = root.queued() {
                return Some(tasks);
            }
            reached.push(root);
        }
        reached.first()?;
        let is_root = BTreeSet::from_iter(reached.iter().map(|root| ptr::from_ref(*root)));
        let mut others =
            Vec::from_iter(self.waiting.values().filter(|w| !is_root.contains(&ptr::from_ref(*w))));
        while let Some(waiter) = reached.pop() {
            let awaited: Vec<_>;
            (awaited, others) = others.into_iter().partition(|other| waiter.waits_for(other));
            if let Some(tasks) = awaited.iter().find_map(|other| other.queued()) {
                return Some(tasks);
            }
            reached.extend(awaited);
        }
        None
    }
}

impl Waiter {
    fn awaited(&self) -> impl Iterator<Item = Tasks> {
        self.stack.iter().rev().flat_map(|frame| frame.awaited.iter())
    }

    fn queued(&self) -> Option<Tasks> {
        self.awaited().find(|tasks| tasks.queue.has(tasks.id))
    }

    fn waits_for(&self, other: &Self) -> bool {
        let includes = |tasks: &Tasks, task: &Tasks| {
            Arc::ptr_eq(&tasks.queue, &task.queue) && (tasks.id.is_none() || tasks.id == task.id)
        };
        self.awaited().any(|tasks| other.stack.iter().any(|frame| includes(&tasks, &frame.task)))
    }
}
