//! Admission and completion: the one state machine behind groups, scopes and throttles.
//!
//! A task holds a weight (1 in a group) from its admission to its end. Invariants, under the lock:
//!
//! 1. `active` is the sum of the weights admitted and not yet released.
//! 2. Admission never takes `active` past `limit`, and never overtakes the line.
//! 3. Unless the gate is closed, the first in line does not fit. Whoever makes room admits it on
//!    the spot, so a ticket that has left the line holds its weight.
//! 4. A closed gate admits nothing, and stays closed.
//! 5. While `active` is 0, no joiner is listed.
//!
//! Each change that could break 3 or 5 ends in `settle`. The lock also gives the happens-before
//! edges from a task's end to the next admission and to the return of a wait. Wakers are user
//! code, so they are cloned, woken and dropped with the lock released.

#[cfg(all(test, not(loom)))]
mod tests;

use std::fmt;
use std::pin::Pin;
use std::task::{self, Poll, Waker};
use std::time::Duration;

use super::Reason;
use crate::pool;
use crate::sync::{Guard, Hint, Mutex};
use crate::waitlist::{Key, WaitList, Wakers};

/// How long a spawner or a waiter spins before it has the pool hurry, and how long after.
const SPINS: [Duration; 2] = [Duration::from_micros(20), Duration::from_micros(100)];

/// The hint's flag for "`try_enter` would not say full".
pub(crate) const ROOM: u8 = 1;
/// The hint's flag for "nothing is active".
pub(crate) const IDLE: u8 = 2;

#[repr(C)]
pub(crate) struct Gate {
    hint: Hint,
    state: Mutex<State>,
}

#[repr(C)] // What each task touches shares a cache line with the lock.
struct State {
    active: usize,
    limit: usize,
    closed: bool,
    line: WaitList<Place>,
    joiners: WaitList<Waker>,
    /// How many in line are holders.
    stalled: usize,
}

struct Place {
    weight: usize,
    holder: bool,
    waker: Option<Waker>,
}

impl State {
    fn fits(&self, weight: usize) -> bool {
        weight <= self.limit.saturating_sub(self.active)
    }

    #[inline]
    fn try_enter(&mut self, weight: usize) -> Result<(), Reason> {
        if self.closed {
            return Err(Reason::Closed); // Invariant 4.
        }
        if !self.line.is_empty() || !self.fits(weight) {
            return Err(Reason::Full); // Invariant 2.
        }
        self.active += weight;
        Ok(())
    }

    fn flags(&self) -> u8 {
        let (room, idle) = (self.closed || self.fits(1), self.active == 0);
        u8::from(room) * ROOM + u8::from(idle) * IDLE + Hint::crowded(self.active)
    }

    fn leave_line(&mut self, key: Key) -> Option<Place> {
        let place = self.line.remove(key)?;
        self.stalled -= usize::from(place.holder);
        Some(place)
    }
}

impl Gate {
    pub(crate) fn new(limit: Option<usize>) -> Self {
        let (line, joiners, hint): (_, _, Hint) = Default::default();
        let limit = limit.unwrap_or(usize::MAX);
        let state = State { active: 0, limit, closed: false, line, joiners, stalled: 0 };
        hint.set(state.flags());
        Self { hint, state: Mutex::new(state) }
    }

    /// Restores invariants 3 and 5, unlocks, and wakes those concerned.
    #[inline]
    fn settle(&self, mut state: Guard<'_, State>, mut wakers: Wakers) {
        while let Some((key, first)) = state.line.first()
            && !state.closed
            && state.fits(first.weight)
        {
            state.active += first.weight;
            wakers.extend(state.leave_line(key).and_then(|place| place.waker));
        }
        while state.active == 0
            && let Some(joiner) = state.joiners.pop_first()
        {
            wakers.extend([joiner]);
        }
        self.hint.set(state.flags());
        drop(state);
        wakers.wake();
    }

    /// As `settle`, after a change that everyone in line must hear of.
    fn settle_and_tell(&self, mut state: Guard<'_, State>) {
        let mut wakers = Wakers::default();
        wakers.extend(state.line.iter_mut().filter_map(|place| place.waker.take()));
        self.settle(state, wakers);
    }

    /// Spins for `ROOM` or `IDLE`, and says whether it seems to have come. This is only a delay.
    pub(crate) fn spin(&self, flag: u8) -> bool {
        self.hint.spin(flag, SPINS[0]) || {
            pool::hurry();
            self.hint.spin(flag, SPINS[1])
        }
    }

    pub(crate) fn active(&self) -> usize {
        self.state.lock().active
    }

    /// The `Debug` form of whatever is built on this gate.
    pub(crate) fn describe(&self, name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.state.lock();
        let (active, waiting) = (state.active, state.line.len());
        drop(state);
        f.debug_struct(name)
            .field("active", &active)
            .field("waiting", &waiting)
            .finish_non_exhaustive()
    }

    /// Changes the limit if nothing is active, and otherwise says how much is.
    pub(crate) fn set_limit(&self, limit: Option<usize>) -> Result<(), usize> {
        let mut state = self.state.lock();
        if state.active > 0 {
            return Err(state.active);
        }
        state.limit = limit.unwrap_or(usize::MAX);
        self.settle_and_tell(state);
        Ok(())
    }

    #[cfg(feature = "throttle")]
    pub(crate) fn limit(&self) -> usize {
        self.state.lock().limit
    }

    /// Changes the limit whatever is active, and wakes everyone in line to look at it.
    #[cfg(feature = "throttle")]
    pub(crate) fn resize(&self, limit: usize) {
        let mut state = self.state.lock();
        state.limit = limit;
        self.settle_and_tell(state);
    }

    #[inline]
    pub(crate) fn try_enter(&self, weight: usize) -> Result<(), Reason> {
        let mut state = self.state.lock();
        state.try_enter(weight)?;
        self.hint.set(state.flags());
        Ok(())
    }

    /// Waits in line, from the first poll. A `holder` has a weight of 1 here already, which it
    /// keeps until admitted; it is refused as full if nobody else could ever make room.
    pub(crate) fn enter(&self, weight: usize, holder: bool) -> Ticket<'_> {
        Ticket { gate: self, weight, holder, key: None }
    }

    pub(crate) fn leave(&self, weight: usize) {
        let mut state = self.state.lock();
        state.active -= weight;
        self.settle(state, Wakers::default());
    }

    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        self.settle_and_tell(state);
    }

    /// Waits until nothing is active and, if told to, closes in the same step.
    pub(crate) fn idle(&self, close: bool) -> Idle<'_> {
        Idle { gate: self, close, key: None }
    }
}

/// A place in line. Dropping it before it is ready gives up the place, or the weight just granted.
pub(crate) struct Ticket<'a> {
    gate: &'a Gate,
    weight: usize,
    holder: bool,
    key: Option<Key>,
}

impl Future for Ticket<'_> {
    type Output = Result<(), Reason>;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        let Ticket { gate, weight, holder, ref mut key } = *self.get_mut();
        // Declared before the guard, so that whichever waker ends up here is dropped after it.
        let mut waker = Some(cx.waker().clone());
        let state = &mut *gate.state.lock();
        let Some(queued) = *key else {
            let entered = state.try_enter(weight);
            if entered != Err(Reason::Full) || (holder && state.stalled + 1 == state.active) {
                gate.hint.set(state.flags());
                return Poll::Ready(entered);
            }
            state.stalled += usize::from(holder);
            *key = Some(state.line.push(Place { weight, holder, waker: waker.take() }));
            return Poll::Pending;
        };
        match state.line.get_mut(queued) {
            None => {
                *key = None;
                Poll::Ready(Ok(())) // Invariant 3.
            }
            Some(_) if state.closed => Poll::Ready(Err(Reason::Closed)),
            Some(place) => {
                std::mem::swap(&mut place.waker, &mut waker);
                Poll::Pending
            }
        }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            let mut state = self.gate.state.lock();
            let place = state.leave_line(key);
            if place.is_none() {
                state.active -= self.weight; // Invariant 3.
            }
            self.gate.settle(state, Wakers::default());
        }
    }
}

/// A wait for the gate to have nothing active.
pub(crate) struct Idle<'a> {
    gate: &'a Gate,
    close: bool,
    key: Option<Key>,
}

impl Future for Idle<'_> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<()> {
        let Idle { gate, close, ref mut key } = *self.get_mut();
        let waker = cx.waker().clone();
        let mut state = gate.state.lock();
        if state.active > 0 {
            let _replaced = state.joiners.put(key, waker);
            drop(state);
            return Poll::Pending;
        }
        *key = None; // Invariant 5.
        if close {
            state.closed = true;
            gate.settle_and_tell(state);
        }
        Poll::Ready(())
    }
}

impl Drop for Idle<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            let _waker = self.gate.state.lock().joiners.remove(key);
        }
    }
}
