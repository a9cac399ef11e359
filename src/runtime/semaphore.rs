//! Admission and completion: the one state machine behind groups, scopes and throttles.
//!
//! This is a fair, weighted semaphore that can also be waited on until it is idle. A task acquires
//! one permit when it is admitted and releases it when it ends, so the permits in use are the
//! group's active tasks, and a group's wait is a wait for that count to reach zero.
//!
//! A request that does not fit joins a first-in, first-out list of waiters. Whoever releases
//! permits assigns them to the waiters at the front before it unlocks. So a newcomer cannot take
//! them first, and the count never drops to zero between one task and the next.
//!
//! The same lock guards a group's backlog of tasks that have not started. So `go` mostly admits
//! and queues its task in one critical section, and a worker ends a task and takes the next in one.
//!
//! Invariants, under the lock:
//!
//! 1. `active` is the number of permits acquired and not yet released.
//! 2. No acquisition takes `active` past `limit`, and none overtakes a waiter.
//! 3. The first waiter does not fit, leaving aside those that a close has refused. A request that
//!    is no longer listed holds its permits.
//! 4. A closed semaphore stays closed, and serves only the requests that it had accepted.
//! 5. While `active` is 0, nobody is listed as waiting for that.
//!
//! Each change that could break 3 or 5 ends in `assign_permits`. The lock also gives the
//! happens-before edges from a task's end to the next admission and to the return of a wait.
//! Wakers are user code, so they are cloned, woken and dropped with the lock released.

#[cfg(loom)]
mod snapshot;
#[cfg(all(test, not(loom)))]
mod tests;

use std::collections::BTreeMap;
use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{self, Poll, Waker};

use super::backlog::Backlog;
use super::task::{Job, Owner, TaskId};
use super::unwind::ignore_panic;
use super::waitlist::{Key, WaitList, Wakers};
use crate::sync::Hint;
use crate::sync::observed::{Guard, Mutex};

/// The hint's flag for "`try_acquire` would not say full".
const ROOM: u8 = 1;
/// The hint's flag for "nothing is active".
const IDLE: u8 = 2;
/// The opposite of `IDLE`.
const ACTIVE: u8 = 4;

/// Why permits were not acquired.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum AcquireError {
    Full,
    Closed,
}

#[repr(C)] // The hint is far from the lock, so that a spin does not take the lock's cache line.
pub(crate) struct Semaphore {
    state: Mutex<State>,
    hint: Hint,
    /// The group whose tasks this counts, if they are run by a scheduler.
    owner: Option<AssertUnwindSafe<Weak<dyn Owner>>>,
}

/// The backlog of a semaphore that is locked.
pub(crate) struct Locked<'a>(Guard<'a, State>);

#[repr(C)] // What each task touches shares a cache line with the lock.
struct State {
    active: usize,
    backlog: Backlog,
    limit: usize,
    closed: bool,
    waiters: WaitList<Waiter>,
    idle_waiters: WaitList<Waker>,
    /// The active tasks that cannot end before another task of this semaphore is admitted or ends,
    /// each with the number of waits that it is in.
    blocked: BTreeMap<TaskId, usize>,
}

/// A request for permits, from its first poll until it is granted or cancelled.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    permits: usize,
    /// The active task that asks, if one does. It keeps its own permit meanwhile.
    task: Option<TaskId>,
    /// Once it is listed, closing the semaphore does not refuse it.
    survives_close: bool,
    key: Option<Key>,
}

impl Request {
    /// A request by `task` is refused as full if every active task would then be blocked.
    pub(crate) fn new(permits: usize, task: Option<TaskId>) -> Self {
        Self { permits, task, survives_close: false, key: None }
    }

    /// The request of a task that waits in its group's queue. It is refused as full under a limit
    /// of 0, so while one is listed the semaphore is never idle.
    pub(crate) fn queued() -> Self {
        Self { survives_close: true, ..Self::new(1, None) }
    }
}

struct Waiter {
    request: Request,
    waker: Option<Waker>,
    /// The task that the permit is for, if its spawner has left it here.
    job: Option<Job>,
}

impl State {
    #[inline]
    fn fits(&self, permits: usize) -> bool {
        permits <= self.limit.saturating_sub(self.active)
    }

    #[inline]
    fn try_acquire(&mut self, permits: usize) -> Result<(), AcquireError> {
        if self.closed {
            return Err(AcquireError::Closed); // Invariant 4.
        }
        if !self.waiters.is_empty() || !self.fits(permits) {
            return Err(AcquireError::Full); // Invariant 2.
        }
        self.active += permits;
        Ok(())
    }

    fn refuses(&self, request: &Request) -> bool {
        self.closed && !request.survives_close
    }

    /// Counts `task` as blocked. Says false instead if no active task would be left to unblock it.
    fn block(&mut self, task: TaskId) -> bool {
        let deadlock = self.blocked.len() + 1 == self.active && !self.blocked.contains_key(&task);
        if !deadlock {
            *self.blocked.entry(task).or_default() += 1;
        }
        !deadlock
    }

    fn unblock(&mut self, task: TaskId) {
        if let Some(waits) = self.blocked.remove(&task).filter(|waits| *waits > 1) {
            self.blocked.insert(task, waits - 1);
        }
    }

    fn remove_waiter(&mut self, key: Key) -> Option<Waiter> {
        let waiter = self.waiters.remove(key)?;
        waiter.request.task.inspect(|task| self.unblock(*task));
        Some(waiter)
    }

    #[inline]
    fn flags(&self) -> u8 {
        let (room, idle) = (self.closed || self.fits(1), self.active == 0);
        u8::from(room) * ROOM + if idle { IDLE } else { ACTIVE }
    }
}

impl Semaphore {
    pub(crate) fn new(limit: Option<usize>) -> Self {
        let (backlog, waiters, idle_waiters, blocked, hint): (_, _, _, _, Hint) =
            Default::default();
        let limit = limit.unwrap_or(usize::MAX);
        let state =
            State { active: 0, backlog, limit, closed: false, waiters, idle_waiters, blocked };
        hint.set(state.flags());
        Self { hint, state: Mutex::new(state), owner: None }
    }

    /// The semaphore of a group, which must stay alive while any of its tasks may start or fail.
    pub(crate) fn for_group(limit: Option<usize>, owner: Weak<dyn Owner>) -> Self {
        Self { owner: Some(AssertUnwindSafe(owner)), ..Self::new(limit) }
    }

    pub(crate) fn owner(&self) -> Arc<dyn Owner> {
        self.owner.as_ref().and_then(|owner| owner.upgrade()).expect("a group outlives its tasks")
    }

    /// Has the group's executor run a job that has been admitted.
    pub(crate) fn start(&self, admitted: Option<Job>) {
        if let Some(job) = admitted {
            let owner = self.owner();
            owner.start(job);
            ignore_panic(|| drop(owner)); // It may be the last, and hold a detached group's error.
        }
    }

    #[inline]
    #[cfg_attr(loom, track_caller)]
    pub(super) fn lock(&self) -> Locked<'_> {
        Locked(self.state.lock())
    }

    /// Restores invariants 3 and 5, calls `then`, unlocks, and wakes those concerned. Of the jobs
    /// that it admits, `then` gets the first and must see to it. It starts the others.
    #[inline(never)]
    fn assign_permits<T>(
        &self,
        mut state: Guard<'_, State>,
        mut wakers: Wakers,
        then: impl FnOnce(&mut Backlog, Option<Job>) -> T,
    ) -> T {
        let (mut first, mut others) = (None, Vec::new());
        while let Some((key, &Waiter { request, .. })) =
            state.waiters.find(|waiter| !state.refuses(&waiter.request))
        {
            if !state.fits(request.permits) {
                break;
            }
            state.active += request.permits;
            let Waiter { waker, job, .. } = state.remove_waiter(key).expect("just seen");
            wakers.extend(waker);
            if first.is_none() { first = job } else { others.extend(job) }
        }
        while state.active == 0 && !state.idle_waiters.is_empty() {
            wakers.extend(state.idle_waiters.pop_first());
        }
        let output = then(&mut state.backlog, first);
        self.hint.set(state.flags());
        drop(state);
        wakers.wake();
        others.into_iter().for_each(|job| self.start(Some(job)));
        output
    }

    /// As `assign_permits`, after a change that every waiter must hear of.
    fn notify_waiters(&self, mut state: Guard<'_, State>) {
        let mut wakers = Wakers::default();
        wakers.extend(state.waiters.iter_mut().filter_map(|waiter| waiter.waker.take()));
        self.start(self.assign_permits(state, wakers, |_, admitted| admitted));
    }

    /// Spins until a permit seems to be free, and says whether one does. This decides nothing.
    pub(crate) fn spin_for_room(&self) -> bool {
        let room = self.hint.spin(ROOM);
        if room {
            self.hint.linger(ACTIVE); // More may follow at once.
        }
        room
    }

    /// Gives the spawner a moment to fill the group. This is only a delay.
    pub(super) fn linger(&self) {
        self.hint.linger(ROOM);
    }

    /// Spins until nothing seems to be active. This is only a delay.
    pub(crate) fn spin_for_idle(&self) {
        self.hint.delay(IDLE);
    }

    pub(crate) fn active(&self) -> usize {
        self.state.lock().active
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    pub(crate) fn limit(&self) -> usize {
        self.state.lock().limit
    }

    /// The `Debug` form of whatever is built on this semaphore.
    pub(crate) fn describe(&self, name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.state.lock();
        let (active, waiting) = (state.active, state.waiters.len());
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
        self.notify_waiters(state);
        Ok(())
    }

    /// Changes the limit whatever is active, and wakes every waiter to look at it.
    pub(crate) fn resize(&self, limit: usize) {
        let mut state = self.state.lock();
        state.limit = limit;
        self.notify_waiters(state);
    }

    #[inline]
    pub(crate) fn try_acquire(&self, permits: usize) -> Result<(), AcquireError> {
        self.try_acquire_locked(permits).map(drop)
    }

    /// As `try_acquire`, and keeps the lock so that the caller can queue its job.
    #[inline]
    pub(crate) fn try_acquire_locked(&self, permits: usize) -> Result<Locked<'_>, AcquireError> {
        let mut state = self.lock();
        state.0.try_acquire(permits)?;
        self.hint.set(state.0.flags());
        Ok(state)
    }

    /// A [`Request`] as a future, which joins the waiters on its first poll.
    pub(crate) fn acquire(&self, permits: usize, task: Option<TaskId>) -> Acquire<'_> {
        Acquire(self, Request::new(permits, task))
    }

    /// Acquires the permits, or else lists the request with `waker`. Whoever gives up on a request
    /// that has not returned `Ok` must `cancel` it.
    pub(crate) fn poll_acquire(
        &self,
        request: &mut Request,
        waker: &Waker,
    ) -> Poll<Result<(), AcquireError>> {
        // Declared before the guard, so that whichever waker ends up here is dropped after it.
        let mut waker = Some(waker.clone());
        let state = &mut *self.state.lock();
        let Some(key) = request.key else {
            let acquired = state.try_acquire(request.permits);
            if acquired != Err(AcquireError::Full)
                || (request.survives_close && state.limit == 0)
                || request.task.is_some_and(|task| !state.block(task))
            {
                self.hint.set(state.flags());
                return Poll::Ready(acquired);
            }
            request.key = Some(state.waiters.push(Waiter {
                request: *request,
                waker: waker.take(),
                job: None,
            }));
            return Poll::Pending;
        };
        let refused = state.refuses(request);
        match state.waiters.get_mut(key) {
            None => {
                request.key = None;
                Poll::Ready(Ok(())) // Invariant 3.
            }
            Some(_) if refused => Poll::Ready(Err(AcquireError::Closed)),
            Some(waiter) => {
                std::mem::swap(&mut waiter.waker, &mut waker);
                Poll::Pending
            }
        }
    }

    /// Leaves `job` with a listed request, for whoever grants it to start. The permit is then the
    /// job's, so the request must not be cancelled. Hands the job back if it has been granted.
    #[must_use]
    pub(crate) fn hand_over(&self, request: &Request, job: Job) -> Option<Job> {
        let Some(key) = request.key else { return Some(job) };
        let mut state = self.state.lock();
        let Some(waiter) = state.waiters.get_mut(key) else { return Some(job) };
        waiter.job.replace(job)
    }

    /// Gives up the request's place among the waiters, or the permits that it has just been granted.
    pub(crate) fn cancel(&self, request: &mut Request) {
        if let Some(key) = request.key.take() {
            let mut state = self.state.lock();
            let waiter = state.remove_waiter(key);
            if waiter.is_none() {
                state.active -= request.permits; // Invariant 3.
            }
            self.start(self.assign_permits(state, Wakers::default(), |_, admitted| admitted));
        }
    }

    /// Counts `task`, which is active, as blocked until another active task ends. Says false
    /// instead if every active task would then be blocked.
    pub(crate) fn block(&self, task: TaskId) -> bool {
        self.state.lock().block(task)
    }

    /// Undoes `block`. The task that was waited for calls this before it releases its permit.
    pub(crate) fn unblock(&self, task: TaskId) {
        self.state.lock().unblock(task);
    }

    pub(crate) fn release(&self, permits: usize) {
        self.start(self.release_and(permits, |_, admitted| admitted));
    }

    /// As `release`, and calls `then` before it unlocks. If the release admits a job, `then` gets it
    /// and must see that it runs.
    #[inline]
    pub(crate) fn release_and<T>(
        &self,
        permits: usize,
        then: impl FnOnce(&mut Backlog, Option<Job>) -> T,
    ) -> T {
        let mut state = self.state.lock();
        state.active -= permits;
        if state.waiters.is_empty() && (state.active > 0 || state.idle_waiters.is_empty()) {
            self.hint.set(state.flags());
            return then(&mut state.backlog, None);
        }
        self.assign_permits(state, Wakers::default(), then)
    }

    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        self.notify_waiters(state);
    }

    /// Waits until nothing is active and, if told to, closes in the same step.
    pub(crate) fn idle(&self, close: bool) -> Idle<'_> {
        Idle { semaphore: self, close, key: None }
    }

    /// Unless nothing is active now, wakes `waker` once that is so.
    pub(crate) fn wake_when_idle(&self, waker: &Waker) -> Poll<()> {
        // Dropping the future would only unregister the waker.
        let mut idle = ManuallyDrop::new(self.idle(false));
        Pin::new(&mut *idle).poll(&mut task::Context::from_waker(waker))
    }
}

impl Default for Semaphore {
    fn default() -> Self {
        Self::new(None)
    }
}

impl Deref for Locked<'_> {
    type Target = Backlog;

    #[inline]
    fn deref(&self) -> &Backlog {
        &self.0.backlog
    }
}

impl DerefMut for Locked<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Backlog {
        &mut self.0.backlog
    }
}

/// A wait for permits. Dropping it cancels the request.
pub(crate) struct Acquire<'a>(&'a Semaphore, Request);

impl Future for Acquire<'_> {
    type Output = Result<(), AcquireError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        self.0.poll_acquire(&mut self.1, cx.waker())
    }
}

impl Drop for Acquire<'_> {
    fn drop(&mut self) {
        self.0.cancel(&mut self.1);
    }
}

/// A wait for the semaphore to have nothing active.
pub(crate) struct Idle<'a> {
    semaphore: &'a Semaphore,
    close: bool,
    key: Option<Key>,
}

impl Future for Idle<'_> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<()> {
        let Idle { semaphore, close, ref mut key } = *self.get_mut();
        let waker = cx.waker().clone();
        let mut state = semaphore.state.lock();
        if state.active > 0 {
            let _replaced = state.idle_waiters.put(key, waker);
            drop(state);
            return Poll::Pending;
        }
        *key = None; // Invariant 5.
        if close {
            state.closed = true;
            semaphore.notify_waiters(state);
        }
        Poll::Ready(())
    }
}

impl Drop for Idle<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            let _waker = self.semaphore.state.lock().idle_waiters.remove(key);
        }
    }
}
