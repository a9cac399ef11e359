//! The data under a service's lock: what is running, what has failed, and what is left to clean up.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::error::Fault;
use super::inner::Cleanup;
use super::unfinished::{Status, Unfinished};
use crate::seam::{Canceller, Done, Origin, WaitList, chain::View};

/// Identifies a task of a service. A nested task sorts right after the task that it is nested in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Id {
    /// The serial number of the task or clean-up that the service itself started.
    root: u64,
    serial: u64,
}

/// A task, a clean-up, or a task of a scope or supervisor that is nested in either.
pub(super) struct Entry {
    origin: Origin,
    /// For a nested task, the origin of its root.
    inside: Option<Origin>,
    /// Aborts the future that this is, or is nested in. `None` for blocking work.
    abort: Option<Canceller>,
    /// The round in which it was aborted, or 0 if it was abandoned from the start.
    aborted: Option<u64>,
    /// It has overrun its time, and a close no longer waits for it.
    abandoned: bool,
}

impl Entry {
    fn describe(&self, status: Status) -> Unfinished {
        Unfinished::new(&self.origin, self.inside.as_ref(), status)
    }
}

/// What a clean-up needs to choose its thread and to set the time limit of its stage.
#[derive(Clone, Copy)]
pub(super) struct Stage {
    pub(super) number: u64,
    pub(super) off_pool: bool,
    pub(super) stop_timeout: Option<Duration>,
}

#[derive(Default)]
pub(super) struct State {
    running: BTreeMap<Id, Entry>,
    serial: u64,
    /// How many entries of `running` are not abandoned.
    pub(super) awaited: usize,
    /// How many of those have been aborted.
    pub(super) aborting: usize,
    /// Each call of `abort` is a round, and they count from 1.
    pub(super) rounds: u64,
    overruns: BTreeMap<Id, Unfinished>,
    pub(super) cleanups: Vec<Cleanup>,
    pub(super) failures: Vec<Fault>,
    /// How many of `failures` a close has reported.
    pub(super) reported: usize,
    pub(super) closing: bool,
    /// It has been closed at some time. An abandoned task may have registered a clean-up since.
    pub(super) has_closed: bool,
    /// How many stages of the close are over. Stage 0 is the tasks, and each clean-up is one more.
    pub(super) stage: u64,
    /// The clean-up of the current stage, until it ends.
    pub(super) cleanup: Option<Id>,
    /// The current stage has run out of time, so what starts now is abandoned at once.
    expired: bool,
    /// The timers of the current stage.
    pub(super) timers: Vec<Done>,
    /// The callers that wait for one of the conditions of `may_satisfy_a_waiter`.
    pub(super) waiters: WaitList<Waker>,
    /// A caller has blocked a thread that async work would need, until `is_async_or_closed`.
    pub(super) holds_runtime: bool,
    /// A `close_until` has run out of time.
    pub(super) given_up: bool,
    /// The owner has let go, which aborts the async tasks.
    pub(super) dropped: bool,
    /// The service may need an async runtime to close, so it must not block that runtime's threads.
    pub(super) uses_async: bool,
    pub(super) stop_timeout: Option<Duration>,
    /// A service above this one in its stack has a stop timeout, and so may abandon work.
    pub(super) below_stop_timeout: bool,
    /// How a report reaches the sources of an error, if its type is one of the user's own.
    pub(super) view: Option<View>,
    /// The `Classifier<E>` that holds the user's test for cancellation.
    pub(super) classifier: Option<Arc<dyn Any + Send + Sync>>,
    /// Cancels the context of the service's stack.
    pub(super) stack: Option<Canceller>,
}

impl State {
    /// Whether the close has gone through all its stages.
    pub(super) fn is_closed(&self) -> bool {
        self.closing && self.awaited == 0
    }

    /// Whether the service has closed while abandoned work is still running.
    pub(super) fn is_closed_early(&self) -> bool {
        self.is_closed() && !self.is_idle()
    }

    pub(super) fn is_async_or_closed(&self) -> bool {
        self.uses_async || self.is_closed()
    }

    pub(super) fn may_satisfy_a_waiter(&self) -> bool {
        self.is_closed_early()
            || (self.given_up && self.aborting == 0)
            || (self.holds_runtime && self.is_async_or_closed())
    }

    /// Whether the owner's drop calls for an abort now. It lets a clean-up finish, which has a
    /// timeout of its own and may need the futures that it has started.
    pub(super) fn is_due_for_abort(&self) -> bool {
        self.dropped && self.uses_async && self.cleanup.is_none()
    }

    pub(super) fn stage(&self) -> Stage {
        let off_pool = self.stop_timeout.is_some() || self.below_stop_timeout;
        Stage { number: self.stage, off_pool, stop_timeout: self.stop_timeout }
    }

    /// Whether nothing is running, not even what has been abandoned.
    pub(super) fn is_idle(&self) -> bool {
        self.running.is_empty()
    }

    /// How many tasks and clean-ups are running, without the tasks nested in them.
    pub(super) fn roots(&self) -> usize {
        self.running.keys().filter(|id| id.root == id.serial).count()
    }

    /// Lists a task or a clean-up. If it comes too late, because the stage has expired or its
    /// `spawner` is abandoned, it is abandoned too, and aborted if it is a future. A future whose
    /// spawner is aborted joins it in that round, so that respawning gains no time.
    pub(super) fn insert(
        &mut self,
        origin: &Origin,
        abort: Option<Canceller>,
        spawner: Option<Id>,
    ) -> Id {
        let spawner = spawner.map(|id| &self.running[&id]);
        let abandoned = self.expired || spawner.is_some_and(|spawner| spawner.abandoned);
        let round = spawner.and_then(|spawner| spawner.aborted).or(abandoned.then_some(0));
        // Nothing watches it yet, so this wakes nothing.
        let aborted = round.and(abort.as_ref()).map(Canceller::cancel).and(round);
        let origin = origin.clone();
        self.add(None, Entry { origin, inside: None, abort, aborted, abandoned })
    }

    /// Lists a task that `parent` joins. It shares its parent's fate in a close.
    pub(super) fn insert_nested(&mut self, origin: &Origin, parent: Id) -> Id {
        let above = &self.running[&parent];
        let inside = Some(above.inside.as_ref().unwrap_or(&above.origin).clone());
        let (origin, abort) = (origin.clone(), above.abort.clone());
        self.add(Some(parent.root), Entry { origin, inside, abort, ..*above })
    }

    fn add(&mut self, root: Option<u64>, entry: Entry) -> Id {
        self.serial += 1;
        let id = Id { root: root.unwrap_or(self.serial), serial: self.serial };
        self.awaited += usize::from(!entry.abandoned);
        self.aborting += usize::from(!entry.abandoned && entry.aborted.is_some());
        self.running.insert(id, entry);
        id
    }

    pub(super) fn remove(&mut self, id: Id) {
        let entry = self.running.remove(&id).expect("a task ends once");
        self.cleanup.take_if(|cleanup| *cleanup == id);
        self.awaited -= usize::from(!entry.abandoned);
        self.aborting -= usize::from(!entry.abandoned && entry.aborted.is_some());
    }

    /// Marks the futures as aborted. The caller unlocks, and then cancels what this returns.
    pub(super) fn abort(&mut self) -> Vec<Canceller> {
        let mut aborts = Vec::new();
        self.rounds += 1;
        for entry in self.running.values_mut().filter(|entry| entry.aborted.is_none()) {
            aborts.extend(entry.abort.clone());
            entry.aborted = entry.abort.is_some().then_some(self.rounds);
            self.aborting += usize::from(!entry.abandoned && entry.aborted.is_some());
        }
        aborts
    }

    /// Ends the current stage. The caller unlocks, and then drops the timers that this returns.
    pub(super) fn next_stage(&mut self) -> Vec<Done> {
        (self.stage, self.expired) = (self.stage + 1, false);
        self.cleanup = None; // It may have been abandoned.
        std::mem::take(&mut self.timers)
    }

    /// Marks the stage as out of time, and abandons its blocking work.
    pub(super) fn expire(&mut self) {
        self.expired = true;
        self.abandon(|entry| entry.abort.is_none());
    }

    pub(super) fn abandon_aborted(&mut self, round: u64) {
        self.abandon(|entry| entry.aborted == Some(round));
    }

    /// Stops waiting for the entries that `pick` accepts, and records that they overran.
    fn abandon(&mut self, pick: impl Fn(&Entry) -> bool) {
        for (id, entry) in &mut self.running {
            if !entry.abandoned && pick(entry) {
                entry.abandoned = true;
                self.awaited -= 1;
                self.aborting -= usize::from(entry.aborted.is_some());
                self.overruns.insert(*id, entry.describe(Status::Overran));
            }
        }
    }

    /// Records that the future `root`, and each task still nested in it, is being cut off.
    pub(super) fn record_abort(&mut self, root: Id) {
        for (id, entry) in self.running.range(root..).take_while(|(id, _)| id.root == root.root) {
            let status = if *id == root { Status::Aborted } else { Status::Overran };
            self.overruns.insert(*id, entry.describe(status));
        }
    }

    /// The failures, then what overran and has ended since, what is running, and what has not started.
    pub(super) fn report(&mut self) -> Vec<Fault> {
        self.reported = self.failures.len();
        let ended = self.overruns.iter().filter(|(id, _)| !self.running.contains_key(id));
        let running = self.running.values().map(|entry| entry.describe(Status::Running));
        let pending = self.cleanups.iter().rev();
        let pending = pending.map(|next| Unfinished::new(&next.origin, None, Status::Pending));
        let unfinished = ended.map(|(_, task)| task.clone()).chain(running).chain(pending);
        self.failures.iter().cloned().chain(unfinished.map(Fault::Unfinished)).collect()
    }
}
