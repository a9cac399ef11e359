//! A thread that wakes wakers at given times.
//!
//! The entries are kept in order of time. The thread starts with the first entry, sleeps until the
//! earliest one is due, and exits once it has had none for the idle time. Whoever adds an earlier
//! entry wakes it. A process has two timers: one for the deadlines of contexts, and one for the
//! pool's monitor, so that a waker which blocks cannot stop the pool from growing.
//!
//! Invariants, under the timer's lock:
//!
//! 1. While there is an entry, there is a thread.
//! 2. The thread looks at the entries again by `next_wake`, which is no later than the first entry.
//!
//! Wakers are woken and dropped with the lock released.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::park::Parker;
use super::{config, thread};
use crate::protocol::unwind::ignore_panic;
use crate::sync::{self, Mutex, PerProcess};

static TIMERS: PerProcess<Timers> = PerProcess::new(Timers::default);

#[derive(Default)]
struct Timers {
    deadlines: Arc<Timer>,
    monitor: Arc<Timer>,
}

/// Wakes `waker` at `time`, on the deadline timer or, if the OS refuses its thread, on the monitor's.
pub(crate) fn set_alarm(time: Instant, waker: &Waker) -> io::Result<Alarm> {
    let alarm = TIMERS.get().deadlines.set(time, waker.clone(), "errgroup-timer");
    alarm.or_else(|_| set_tick(time, waker.clone()))
}

/// Wakes `waker` at `time`, on the monitor's timer.
pub(super) fn set_tick(time: Instant, waker: Waker) -> io::Result<Alarm> {
    TIMERS.get().monitor.set(time, waker, "errgroup-watch")
}

/// Has the timers' threads look at the settings again.
pub(super) fn reconfigure() {
    let timers = &TIMERS.get();
    for timer in [&timers.monitor, &timers.deadlines] {
        let mut state = timer.state.lock();
        state.idle_timeout = config::threads().idle_timeout;
        timer.wake_by(state, sync::now());
    }
}

#[derive(Default)]
struct Timer {
    state: Mutex<State>,
    parker: Parker,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<(Instant, u64), Waker>,
    serial: u64,
    has_thread: bool,
    /// `None` is never.
    next_wake: Option<Instant>,
    idle_timeout: Duration,
}

/// An entry of a timer.
pub(crate) struct Alarm(Arc<Timer>, (Instant, u64));

impl Timer {
    /// Wakes `waker` at `time`. Fails, having changed nothing, if the OS refuses the thread.
    fn set(self: &Arc<Self>, time: Instant, waker: Waker, thread_name: &str) -> io::Result<Alarm> {
        let mut state = self.state.lock();
        if !state.has_thread {
            let timer = self.clone();
            thread::spawn_timer(thread_name, move || timer.run())?; // Invariant 1.
            (state.has_thread, state.next_wake) = (true, Some(time));
            state.idle_timeout = config::threads().idle_timeout;
        }
        state.serial += 1;
        let key = (time, state.serial);
        state.entries.insert(key, waker);
        self.wake_by(state, time); // Invariant 2.
        Ok(Alarm(self.clone(), key))
    }

    fn wake_by(&self, mut state: sync::Guard<'_, State>, time: Instant) {
        if state.next_wake.is_none_or(|planned| time < planned) {
            state.next_wake = Some(time);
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
                state.next_wake = Some(time);
            } else {
                state.next_wake = idle_since.get_or_insert(now).checked_add(state.idle_timeout);
                if state.next_wake.is_some_and(|end| end <= now) {
                    state.has_thread = false; // Invariant 1: there is no entry.
                    return;
                }
            }
            let next_wake = state.next_wake;
            drop(state);
            self.parker.park(next_wake);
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
            Some(retirement) if state.entries.is_empty() => self.0.wake_by(state, retirement),
            _ => drop(state),
        }
    }
}
