//! The queues that have work, and whose turn it is.
//!
//! Queues take turns in round-robin order. That alone would run nested work breadth first, and
//! every parent that waits for its children holds a thread. So a queue is *deferred* when one of
//! its tasks waits for other tasks: those run first, and the worker that ends the waiting task goes
//! on with its siblings. A deferred queue gets a turn when a core would otherwise be idle, the
//! oldest first as in work stealing, and in any case after every `DEFERRED_EVERY` tasks.
//!
//! Invariants, under the pool's lock:
//!
//! 1. A queue is listed if and only if its backlog is attended. So one that has a job is listed, and
//!    one that has none may stay listed until it is looked at.
//! 2. A queue's `listed` names the list and the key under which it is listed, if it is.

use std::sync::Arc;

use crate::executor::current::Tasks;
use crate::executor::queue::{Place, Queue, Task};
use crate::protocol::waitlist::WaitList;

const READY: usize = 0;
const DEFERRED: usize = 1;

/// Each such turn can start a new chain of waiting parents, so a lower figure costs threads.
const DEFERRED_EVERY: usize = 1024;

/// A queue that has had this many turns, with no pause of the pool between them, is taken to be fed
/// one task at a time. For `limit1`.
const FED_AFTER: usize = 5;

impl Place {
    /// Whether the queue stays listed when it is empty, as its next job is expected at once.
    pub(super) fn is_fed(&self) -> bool {
        self.turns >= FED_AFTER
    }
}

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
    fn relist(&mut self, queue: &Arc<Queue>, place: &mut Place, list: usize) {
        if queue.rest() {
            self.unlist(place);
        } else {
            self.move_to_back(queue, place, list);
        }
    }

    fn move_to_back(&mut self, queue: &Arc<Queue>, place: &mut Place, list: usize) {
        let listed = self.unlist(place).unwrap_or_else(|| queue.clone());
        place.listed = Some((list, self.lists[list].push(listed)));
    }

    fn unlist(&mut self, place: &mut Place) -> Option<Arc<Queue>> {
        place.listed.take().and_then(|(list, key)| self.lists[list].remove(key))
    }

    /// Lists a queue that has a job, and ends its deferral. One that is waiting for its turn keeps
    /// its place.
    pub(super) fn add(&mut self, queue: &Arc<Queue>, place: &mut Place) {
        place.to_defer = false;
        if place.listed.is_none_or(|(list, _)| list == DEFERRED) {
            self.move_to_back(queue, place, READY);
        }
    }

    /// After a task of `queue` has ended: as `add`, or forgets the queue if it has no job.
    pub(super) fn update(&mut self, queue: &Arc<Queue>) {
        let place = &mut queue.executor.place.lock();
        if place.listed.is_some() && !queue.rest() {
            return self.add(queue, place);
        }
        place.to_defer = false;
        self.unlist(place);
    }

    /// The first queue of `list` that belongs there and has a job, and how many jobs it has.
    fn first(&mut self, list: usize) -> Option<(Arc<Queue>, usize)> {
        loop {
            let queue = self.lists[list].first()?.clone();
            let (mut place, jobs) = (queue.executor.place.lock(), queue.len());
            if jobs > 0 && (list == DEFERRED || !place.to_defer) {
                drop(place);
                return Some((queue, jobs));
            }
            // A job may have come since, which is no reason to defer the queue.
            let list = if place.to_defer { DEFERRED } else { list };
            self.relist(&queue, &mut place, list);
        }
    }

    /// About how many jobs are queued. It is 0 only if no queue is listed any more.
    pub(super) fn jobs(&mut self) -> usize {
        let first = self.first(READY).or_else(|| self.first(DEFERRED));
        first.map_or(0, |(_, jobs)| jobs + self.len() - 1)
    }

    /// Takes the first job of the queue whose turn it is, and sends that queue to the back.
    pub(super) fn next(&mut self, core_is_free: bool) -> Option<Task> {
        loop {
            let ready = self.first(READY);
            let deferred_turn =
                (ready.is_none() && core_is_free) || self.since_deferred >= DEFERRED_EVERY;
            let deferred = deferred_turn.then(|| self.first(DEFERRED)).flatten();
            self.since_deferred = if deferred_turn { 0 } else { self.since_deferred };
            let (queue, _) = deferred.or(ready)?;
            // A worker that is in its turn, or a waiter that helps, may have emptied it since.
            if let Some(task) = self.take(&Tasks { queue, id: None }) {
                return Some(task);
            }
        }
    }

    /// Takes the job of one of `tasks`, and sends its queue to the back.
    pub(super) fn take(&mut self, Tasks { queue, id }: &Tasks) -> Option<Task> {
        let (task, place) = (queue.take(*id)?, &mut queue.executor.place.lock());
        place.turns = place.turns.saturating_add(1);
        if place.is_fed() {
            self.move_to_back(queue, place, READY);
        } else {
            self.relist(queue, place, READY);
        }
        self.since_deferred += 1;
        Some(task)
    }

    /// Counts the jobs that a worker ran in its turn after the first.
    pub(super) fn count(&mut self, jobs: usize) {
        self.since_deferred += jobs;
    }
}
