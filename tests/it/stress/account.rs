//! The run's account of its tasks and events.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Tasks that have been made.
pub static OFFERED: AtomicU64 = AtomicU64::new(0);
/// Tasks that have started.
pub static RAN: AtomicU64 = AtomicU64::new(0);
/// Tasks that have started, been handed back, or been refused a thread.
pub static SETTLED: AtomicU64 = AtomicU64::new(0);
pub static CALLBACKS_DUE: AtomicU64 = AtomicU64::new(0);
pub static SEEN: Mutex<BTreeMap<&str, u64>> = Mutex::new(BTreeMap::new());

pub fn saw(event: &'static str) {
    *SEEN.lock().unwrap().entry(event).or_default() += 1;
}

/// The payload of a deliberate panic.
pub struct Planted(pub u64);

/// What each task captures. Starting the task uses it up, so no task can be counted twice.
pub struct Ticket(super::faults::Moment);

impl Ticket {
    pub fn new() -> Self {
        OFFERED.fetch_add(1, Relaxed);
        Self(super::faults::Moment::now())
    }

    pub fn start(self) {
        RAN.fetch_add(1, Relaxed);
        self.settle();
    }

    /// For a task that came back in a `Refused`.
    pub fn settle(self) {
        SETTLED.fetch_add(1, Relaxed);
        std::mem::forget(self);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        assert!(self.0.threads_refused_since(), "a task was dropped without running");
        saw("tasks refused a thread");
        SETTLED.fetch_add(1, Relaxed);
    }
}
