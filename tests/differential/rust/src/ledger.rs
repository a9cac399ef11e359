//! What the driver's threads and tasks have been seen to do.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

#[derive(Clone, Default)]
pub struct Ledger(Arc<Mutex<Entries>>);

#[derive(Default)]
pub struct Entries {
    /// Those of the current step.
    pub events: Vec<String>,
    pub groups: HashMap<String, Counts>,
    /// Tasks that were told to end and have not.
    pub ending: HashSet<String>,
    /// Tasks whose `go` has not returned.
    pub spawning: HashSet<String>,
    /// The context of each callback that has neither run nor been stopped.
    pub callbacks: HashMap<String, String>,
}

/// A group's calls that have not returned, and its tasks that are in their bodies.
#[derive(Default)]
pub struct Counts {
    pub spawns: usize,
    pub waits: usize,
    /// Waits made by the group's own tasks, which must not stay blocked.
    pub own_waits: usize,
    pub running: usize,
    pub watchers: usize,
}

impl Ledger {
    pub fn lock(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds an event, and keeps the ledger locked for the changes that go with it.
    pub fn note(&self, event: impl Into<String>) -> MutexGuard<'_, Entries> {
        let mut entries = self.lock();
        entries.events.push(event.into());
        entries
    }
}

impl Entries {
    pub fn group(&mut self, name: &str) -> &mut Counts {
        self.groups.entry(name.into()).or_default()
    }
}
