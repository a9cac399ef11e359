//! The queues that have work, and whose turn it is.
//!
//! Queues take turns in round-robin order. That alone would run nested work breadth first, and
//! every parent that waits for its children holds a thread. So a queue is *deferred* when one of
//! its tasks waits for other tasks: those run first, and the worker that ends the waiting task goes
//! on with its siblings. A deferred queue gets a turn when a core would otherwise be idle, the
//! oldest first as in work stealing, and in any case after every `DEFERRED_EVERY` tasks.
//!
//! Invariants, under the pool's lock and the queue's:
//!
//! 1. A queue that has a job is listed. One that has none may stay listed until it is looked at.
//! 2. A queue's `listed` names the list and the key under which it is listed, if it is.

use std::sync::Arc;

use crate::runtime::backlog::Backlog;
use crate::runtime::current::Tasks;
use crate::runtime::queue::Queue;
use crate::runtime::task::Job;
use crate::runtime::waitlist::WaitList;

const READY: usize = 0;
const DEFERRED: usize = 1;

/// Each such turn can start a new chain of waiting parents, so a lower figure costs threads.
const DEFERRED_EVERY: usize = 1024;

#[derive(Default)]
pub(super) struct Ready {
    lists: [WaitList<Arc<Queue>>; 2],
    /// Tasks started since a deferred queue last had a turn.
    since_deferred: usize,
}

impl Ready {
    pub(super) fn len(&self) -> usize {
        self.lists[READY].len() + self.lists[DEFERRED].len()
    }

    pub(super) fn has_deferred(&self) -> bool {
        !self.lists[DEFERRED].is_empty()
    }

    /// Moves a queue to the end of `list`, or takes it off the lists if it has no job.
    fn relist(&mut self, queue: &Arc<Queue>, state: &mut Backlog, list: usize) {
        if state.jobs.is_empty() {
            self.unlist(state);
        } else {
            self.move_to_back(queue, state, list);
        }
    }

    fn move_to_back(&mut self, queue: &Arc<Queue>, state: &mut Backlog, list: usize) {
        let listed = self.unlist(state).unwrap_or_else(|| queue.clone());
        state.listed = Some((list, self.lists[list].push(listed)));
    }

    fn unlist(&mut self, state: &mut Backlog) -> Option<Arc<Queue>> {
        state.listed.take().and_then(|(list, key)| self.lists[list].remove(key))
    }

    /// After a job of `queue` has been added or has ended: restores invariant 1, and ends a
    /// deferral. A queue that is waiting for its turn keeps its place.
    pub(super) fn update(&mut self, queue: &Arc<Queue>, state: &mut Backlog) {
        state.to_defer = false;
        if state.jobs.is_empty() || state.listed.is_none_or(|(list, _)| list == DEFERRED) {
            self.relist(queue, state, READY);
        }
    }

    /// The first queue of `list` that belongs there and has a job, and how many jobs it has.
    fn first(&mut self, list: usize) -> Option<(Arc<Queue>, usize)> {
        loop {
            let queue = self.lists[list].first()?.1.clone();
            let mut state = queue.lock();
            let jobs = state.jobs.len();
            if jobs > 0 && (list == DEFERRED || !state.to_defer) {
                drop(state);
                return Some((queue, jobs));
            }
            self.relist(&queue, &mut state, DEFERRED);
        }
    }

    /// About how many jobs are queued. It is 0 only if no queue is listed any more.
    pub(super) fn jobs(&mut self) -> usize {
        let first = self.first(READY).or_else(|| self.first(DEFERRED));
        first.map_or(0, |(_, jobs)| jobs + self.len() - 1)
    }

    /// Takes the first job of the queue whose turn it is, and sends that queue to the back.
    pub(super) fn next(&mut self, core_is_free: bool) -> Option<(Arc<Queue>, Job)> {
        loop {
            let ready = self.first(READY);
            let deferred_turn =
                (ready.is_none() && core_is_free) || self.since_deferred >= DEFERRED_EVERY;
            let deferred = deferred_turn.then(|| self.first(DEFERRED)).flatten();
            self.since_deferred = if deferred_turn { 0 } else { self.since_deferred };
            let (queue, _) = deferred.or(ready)?;
            // A worker that is in its turn, or a waiter that helps, may have emptied it since.
            if let Some(job) = self.take(&Tasks { queue: queue.clone(), id: None }) {
                return Some((queue, job));
            }
        }
    }

    /// Takes the job of one of `tasks`, and sends its queue to the back.
    pub(super) fn take(&mut self, tasks: &Tasks) -> Option<Job> {
        let mut state = tasks.queue.lock();
        let job = state.pop(tasks.id)?;
        state.turns = state.turns.saturating_add(1);

        if state.expects_a_job() {
            self.move_to_back(&tasks.queue, &mut state, READY);
        } else {
            self.relist(&tasks.queue, &mut state, READY);
        }
        self.since_deferred += 1;
        Some(job)
    }

    /// Counts the jobs that a worker ran in its turn after the first.
    pub(super) fn count(&mut self, jobs: usize) {
        self.since_deferred += jobs;
    }
}
