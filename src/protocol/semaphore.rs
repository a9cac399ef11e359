//! The shell round the gate and the backlog: lock, make one transition, unlock, wake.
//!
//! It is a fair, weighted semaphore that can also be waited on until it is idle. Every change ends
//! in [`Semaphore::settle`], which admits the requests that now fit before it unlocks. So a newcomer
//! cannot take their permits, and the count never drops to zero between one task and the next.
//!
//! The one lock gives the happens-before edges from a task's end to the next admission and to the
//! return of a wait. Wakers and jobs are user code, so they are woken, started and dropped with the
//! lock released.

use std::collections::BTreeSet;
use std::fmt;
use std::mem::ManuallyDrop;
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{self, Poll, Waker};

use super::backlog::Backlog;
use super::blocked::Blocked;
use super::gate::{Due, Gate};
use super::waitlist::{Batch, Wakers};
use super::{Key, TaskId};
use crate::sync::{Guard, Hint, Mutex};

/// The hint's flag for "a request for one permit would not have to wait".
pub(crate) const ROOM: u8 = 1;
/// The hint's flag for "nothing is active".
pub(crate) const IDLE: u8 = 2;
/// The opposite of `IDLE`.
pub(crate) const ACTIVE: u8 = 4;

/// `J` is the type of a group's jobs. A semaphore that only counts has none.
#[repr(C)] // The hint is far from the lock, so that a spin does not take the lock's cache line.
pub(crate) struct Semaphore<J = ()> {
    pub(super) state: Mutex<State<J>>,
    /// Flags for a caller to spin on before it locks. The protocol never reads them.
    pub(crate) hint: Hint,
    /// The value that this semaphore is a part of, if it has jobs.
    starter: Option<AssertUnwindSafe<Weak<dyn Start<J>>>>,
}

/// Sees to a job that has been admitted while the backlog is not attended.
pub(super) trait Start<J>: Send + Sync {
    fn start(self: Arc<Self>, job: J);
}

#[repr(C)] // What each task touches shares a cache line with the lock.
pub(super) struct State<J> {
    pub(super) backlog: Backlog<J>,
    pub(super) gate: Gate<Waiter<J>, Waker>,
    pub(super) blocked: Blocked,
    /// The requests that a close has taken out of the line, until their owners have noticed.
    pub(super) turned_away: BTreeSet<Key>,
}

pub(super) struct Waiter<J> {
    pub(super) waker: Option<Waker>,
    /// The job that the permit is for, if its spawner has left it here.
    pub(super) job: Option<J>,
    /// The active task that asks, if one does. It counts as blocked meanwhile.
    pub(super) caller: Option<TaskId>,
}

impl<J> State<J> {
    #[inline]
    fn flags(&self) -> u8 {
        let room = self.gate.closed || self.gate.fits(1);
        u8::from(room) * ROOM + if self.gate.active == 0 { IDLE } else { ACTIVE }
    }
}

impl Semaphore {
    pub(crate) fn new(limit: Option<usize>) -> Self {
        Self::with_starter(limit, None)
    }

    /// Changes the limit whatever is active. This is for a throttle.
    pub(crate) fn resize(&self, limit: usize) {
        self.change(|state| state.gate.resize(limit));
    }
}

impl<J> Semaphore<J> {
    pub(super) fn with_starter(limit: Option<usize>, starter: Option<Weak<dyn Start<J>>>) -> Self {
        let (gate, backlog) = (Gate::new(limit.unwrap_or(usize::MAX)), Backlog::new());
        let state = State { backlog, gate, blocked: Blocked::default(), turned_away: [].into() };
        let hint = Hint::default();
        hint.set(state.flags());
        Self { state: Mutex::new(state), hint, starter: starter.map(AssertUnwindSafe) }
    }

    /// Makes one transition.
    #[inline]
    #[cfg_attr(loom, track_caller)]
    pub(super) fn change<T>(&self, transition: impl FnOnce(&mut State<J>) -> T) -> T {
        let mut state = self.state.lock();
        let output = transition(&mut state);
        self.settle(state, |_, _| ());
        output
    }

    /// Lets everybody go on who now can, calls `then`, unlocks, and wakes them. `then` may take
    /// admitted jobs, from the backlog or from those that would otherwise be started.
    #[inline]
    pub(super) fn settle<T>(
        &self,
        mut state: Guard<'_, State<J>>,
        then: impl FnOnce(&mut Backlog<J>, &mut Batch<J>) -> T,
    ) -> T {
        if let Some(due) = state.gate.next_due() {
            return self.settle_from(due, state, then);
        }
        self.hint.set(state.flags());
        then(&mut state.backlog, &mut Batch::default())
    }

    /// The rest of `settle`. Most changes let nobody go on, and so never come here.
    #[inline(never)]
    fn settle_from<T>(
        &self,
        first: Due<Waiter<J>, Waker>,
        mut state: Guard<'_, State<J>>,
        then: impl FnOnce(&mut Backlog<J>, &mut Batch<J>) -> T,
    ) -> T {
        let (mut wakers, mut to_start, mut first) =
            (Wakers::default(), Batch::default(), Some(first));
        while let Some(due) = first.take().or_else(|| state.gate.next_due()) {
            match due {
                Due::Idle(waker) => wakers.extend([waker]),
                Due::Admitted(Waiter { waker, job, caller }) => {
                    caller.inspect(|&task| state.blocked.remove(task));
                    wakers.extend(waker);
                    to_start.extend(job.and_then(|job| state.backlog.offer(job)));
                }
            }
        }
        let output = then(&mut state.backlog, &mut to_start);
        self.hint.set(state.flags());
        drop(state);
        wakers.wake();
        to_start.for_each(|job| {
            let starter = self.starter.as_ref().and_then(|starter| starter.upgrade());
            starter.expect("it holds this semaphore").start(job);
        });
        output
    }

    /// Changes the limit if nothing is active, and otherwise says how much is.
    pub(crate) fn set_limit(&self, limit: Option<usize>) -> Result<(), usize> {
        self.change(|state| state.gate.set_limit(limit.unwrap_or(usize::MAX)))
    }

    /// Admits nothing new from now on, and refuses those who wait, except for queued tasks.
    pub(crate) fn close(&self) {
        self.close_locked(self.state.lock());
    }

    fn close_locked(&self, mut state: Guard<'_, State<J>>) {
        let turned_away = Vec::from_iter(state.gate.close().into_entries());
        for (key, request) in &turned_away {
            request.waiter.caller.inspect(|&task| state.blocked.remove(task));
            state.turned_away.insert(*key);
        }
        self.settle(state, |_, _| ());
        let mut wakers = Wakers::default();
        wakers.extend(turned_away.into_iter().filter_map(|(_, request)| request.waiter.waker));
        wakers.wake();
    }

    /// Waits until nothing is active and, if told to, closes in the same step.
    pub(crate) fn idle(&self, close: bool) -> Idle<'_, J> {
        Idle { semaphore: self, close, key: None }
    }

    /// Unless nothing is active now, wakes `waker` once that is so.
    pub(crate) fn wake_when_idle(&self, waker: &Waker) -> Poll<()> {
        // Dropping the future would only unregister the waker.
        let mut idle = ManuallyDrop::new(self.idle(false));
        Pin::new(&mut *idle).poll(&mut task::Context::from_waker(waker))
    }

    /// Counts `task`, which is active, as blocked until another active task ends. Says false
    /// instead if every active task would then be blocked.
    pub(crate) fn block(&self, task: TaskId) -> bool {
        let state = &mut *self.state.lock();
        state.blocked.add(task, state.gate.active)
    }

    /// Undoes `block`. The task that was waited for calls this before it gives up its slot.
    pub(crate) fn unblock(&self, task: TaskId) {
        self.state.lock().blocked.remove(task);
    }

    pub(crate) fn active(&self) -> usize {
        self.state.lock().gate.active
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.state.lock().gate.closed
    }

    pub(crate) fn limit(&self) -> usize {
        self.state.lock().gate.limit
    }

    /// The `Debug` form of whatever is built on this semaphore.
    pub(crate) fn describe(&self, name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.state.lock();
        let (active, waiting) = (state.gate.active, state.gate.line.len());
        drop(state);
        f.debug_struct(name)
            .field("active", &active)
            .field("waiting", &waiting)
            .finish_non_exhaustive()
    }
}

/// A wait for the semaphore to have nothing active.
pub(crate) struct Idle<'a, J> {
    semaphore: &'a Semaphore<J>,
    close: bool,
    key: Option<Key>,
}

impl<J> Future for Idle<'_, J> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<()> {
        let Idle { semaphore, close, ref mut key } = *self.get_mut();
        let waker = cx.waker().clone();
        let mut state = semaphore.state.lock();
        let (is_idle, _spare_waker) = state.gate.wait(key, waker);
        if is_idle && close {
            semaphore.close_locked(state);
        } else {
            drop(state);
        }
        if is_idle { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl<J> Drop for Idle<'_, J> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            let _waker = self.semaphore.state.lock().gate.watchers.remove(key);
        }
    }
}
