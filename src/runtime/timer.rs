//! A thread that wakes wakers at given times. It starts on demand and retires when idle.
//!
//! Invariants, under the timer's lock:
//!
//! 1. While there is an entry, there is a thread.
//! 2. The thread looks at the entries again by `looks_at`, which is no later than the first entry.
//!
//! Wakers are woken and dropped with the lock released.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use crate::runtime::park::Parker;
use crate::runtime::unwind::ignore_panic;
use crate::sync::{self, Mutex};

#[derive(Default)]
pub(crate) struct Timer {
    state: Mutex<State>,
    parker: Parker,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<(Instant, u64), Waker>,
    serial: u64,
    has_thread: bool,
    /// `None` is never.
    looks_at: Option<Instant>,
    idle_timeout: Duration,
}

/// An entry of a timer.
pub(crate) struct Alarm(Arc<Timer>, (Instant, u64));

impl Timer {
    /// Wakes `waker` at `time`. Fails, having changed nothing, if the OS refuses the thread.
    pub(crate) fn set(
        self: &Arc<Self>,
        time: Instant,
        waker: Waker,
        thread_name: &str,
        idle_timeout: Duration,
    ) -> io::Result<Alarm> {
        let mut state = self.state.lock();
        if !state.has_thread {
            let timer = self.clone();
            crate::runtime::spawn_thread(thread_name, None, move || timer.run())?; // Invariant 1.
            (state.has_thread, state.looks_at) = (true, Some(time));
        }
        state.serial += 1;
        state.idle_timeout = idle_timeout;
        let key = (time, state.serial);
        state.entries.insert(key, waker);
        self.look_by(state, time); // Invariant 2.
        Ok(Alarm(self.clone(), key))
    }

    pub(crate) fn set_idle_timeout(&self, timeout: Duration) {
        let mut state = self.state.lock();
        state.idle_timeout = timeout;
        self.look_by(state, sync::now());
    }

    fn look_by(&self, mut state: sync::Guard<'_, State>, time: Instant) {
        if state.looks_at.is_none_or(|planned| time < planned) {
            state.looks_at = Some(time);
            drop(state);
            self.parker.unpark();
        }
    }

    fn run(&self) {
        let mut idle_since = None;
        loop {
            let mut state = self.state.lock();
            let now = sync::now();
            if let Some(first) = state.entries.first_entry() {
                idle_since = None;
                let time = first.key().0;
                if time <= now {
                    let waker = first.remove();
                    drop(state);
                    ignore_panic(|| waker.wake());
                    continue;
                }
                state.looks_at = Some(time);
            } else {
                state.looks_at = idle_since.get_or_insert(now).checked_add(state.idle_timeout);
                if state.looks_at.is_some_and(|end| end <= now) {
                    state.has_thread = false; // Invariant 1: there is no entry.
                    return;
                }
            }
            let looks_at = state.looks_at;
            drop(state);
            self.parker.park(looks_at);
        }
    }
}

impl Alarm {
    /// Removes the entry, unless it has gone off.
    pub(crate) fn clear(self) {
        let mut state = self.0.state.lock();
        let _waker = state.entries.remove(&self.1);
        match sync::now().checked_add(state.idle_timeout) {
            // The thread must not sleep on until a far deadline that is gone.
            Some(retirement) if state.entries.is_empty() => self.0.look_by(state, retirement),
            _ => drop(state),
        }
    }
}
