//! Admission: the one way to ask a semaphore for permits, and the value that holds them.

use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll, Waker, ready};

use super::gate::{InLine, Refusal};
use super::semaphore::{Semaphore, State, Waiter};
use super::{Key, TaskId};

/// A way to reach a semaphore, which a slot keeps.
pub(crate) trait Gated {
    type Job;

    fn semaphore(&self) -> &Semaphore<Self::Job>;
}

impl<J> Gated for Semaphore<J> {
    type Job = J;

    fn semaphore(&self) -> &Self {
        self
    }
}

impl<G: Gated> Gated for &G {
    type Job = G::Job;

    fn semaphore(&self) -> &Semaphore<G::Job> {
        G::semaphore(self)
    }
}

impl<G: Gated> Gated for Arc<G> {
    type Job = G::Job;

    fn semaphore(&self) -> &Semaphore<G::Job> {
        G::semaphore(self)
    }
}

/// The proof of an admission. Dropping it releases its permits.
pub(crate) struct Slot<G: Gated> {
    pub(super) owner: G,
    /// It is 0 before the admission, and once the permits have passed to a job.
    pub(super) permits: usize,
}

impl<G: Gated> Slot<G> {
    /// Admits at once, or refuses.
    #[inline]
    pub(crate) fn try_new(owner: G, permits: usize) -> Result<Self, Refusal> {
        owner.semaphore().change(|state| state.gate.try_admit(permits))?;
        Ok(Self { owner, permits })
    }

    pub(crate) fn permits(&self) -> usize {
        self.permits
    }

    /// Gives the permits back, in a critical section that the caller has begun.
    #[inline]
    pub(super) fn release(permits: &mut usize, state: &mut State<G::Job>) {
        state.gate.release(mem::take(permits));
    }
}

impl<G: Gated> Drop for Slot<G> {
    #[inline]
    fn drop(&mut self) {
        if self.permits > 0 {
            self.owner.semaphore().change(|state| Self::release(&mut self.permits, state));
        }
    }
}

/// What is asked of a semaphore, and how to wait for it.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    permits: usize,
    caller: Option<TaskId>,
    queued: bool,
}

impl Request {
    /// A request by the active task `caller` is refused as full if every active task would then be
    /// blocked.
    pub(crate) fn new(permits: usize, caller: Option<TaskId>) -> Self {
        Self { permits, caller, queued: false }
    }

    /// The request of a task that waits in its group's queue. A close does not refuse it, but a
    /// limit of 0 does, as full.
    pub(crate) fn queued() -> Self {
        Self { queued: true, ..Self::new(1, None) }
    }
}

/// A request that is admitted or has its place in the line, as a future of its slot. Dropping it
/// gives up whichever it has.
pub(crate) struct Admit<G: Gated> {
    /// It is `None` once the future has given it out.
    slot: Option<Slot<G>>,
    /// The place in the line, until a look finds that the request has left it.
    key: Option<Key>,
    /// The permits that are due to the slot when the request is granted. It is `None` if they are due
    /// to a job that was left in the line.
    due: Option<usize>,
}

impl<G: Gated> Admit<G> {
    #[inline]
    pub(crate) fn new(owner: G, request: Request) -> Result<Self, Refusal> {
        let Request { permits, caller, queued } = request;
        let key = owner.semaphore().change(|state| {
            match state.gate.try_admit(permits) {
                Err(Refusal::Full) => {}
                decided => return decided.map(|()| None),
            }
            if caller.is_some_and(|task| !state.blocked.add(task, state.gate.active)) {
                return Err(Refusal::Full);
            }
            let waiter = Waiter { waker: None, job: None, caller };
            let listed = state.gate.join_line(InLine { permits, queued, waiter });
            listed.map(Some).map_err(|_| Refusal::Full)
        })?;
        let slot = Slot { owner, permits: if key.is_none() { permits } else { 0 } };
        Ok(Self { slot: Some(slot), key, due: Some(permits) })
    }

    pub(crate) fn owner(&self) -> &G {
        &self.slot.as_ref().expect("the future has not finished").owner
    }

    /// Whether the request was in the line at the last look.
    pub(crate) fn is_waiting(&self) -> bool {
        self.key.is_some()
    }

    /// Is ready once the request has left the line. The slot stays inside `self`.
    #[inline]
    pub(crate) fn poll_admitted(&mut self, waker: &Waker) -> Poll<Result<(), Refusal>> {
        if self.key.is_none() {
            return Poll::Ready(Ok(()));
        }
        // Whichever waker ends up here is dropped with the lock released.
        let mut waker = Some(waker.clone());
        self.look(|state, key| {
            let request = state.gate.line.get_mut(key)?;
            Some(mem::swap(&mut request.waiter.waker, &mut waker))
        })
    }

    /// Leaves `job` in the line, for whoever grants the request to start. If it has been granted
    /// already, gives the job back with its slot.
    pub(super) fn hand_over(&mut self, job: G::Job) -> Option<(G::Job, &mut Slot<G>)> {
        let mut job = Some(job);
        let looked = self.look(|state, key| {
            let request = state.gate.line.get_mut(key)?;
            Some(mem::swap(&mut request.waiter.job, &mut job))
        });
        assert!(looked != Poll::Ready(Err(Refusal::Closed)), "the caller keeps the group open");
        if job.is_none() {
            self.due = None;
        }
        job.zip(self.slot.as_mut())
    }

    /// Calls `if_listed`, which gives `None` if the request has left the line. In that case, unless a
    /// close turned it away, it was granted, and the slot gets its permits.
    #[inline]
    fn look(
        &mut self,
        if_listed: impl FnOnce(&mut State<G::Job>, Key) -> Option<()>,
    ) -> Poll<Result<(), Refusal>> {
        let (Some(key), Some(slot)) = (self.key, &mut self.slot) else {
            return Poll::Ready(Ok(()));
        };
        slot.owner.semaphore().change(|state| {
            if if_listed(state, key).is_some() {
                return Poll::Pending;
            }
            self.key = None;
            if state.turned_away.remove(&key) {
                return Poll::Ready(Err(Refusal::Closed));
            }
            slot.permits = self.due.unwrap_or(0);
            Poll::Ready(Ok(()))
        })
    }
}

impl<G: Gated> From<Slot<G>> for Admit<G> {
    #[inline]
    fn from(slot: Slot<G>) -> Self {
        Self { due: Some(slot.permits), slot: Some(slot), key: None }
    }
}

impl<G: Gated + Unpin> Future for Admit<G> {
    type Output = Result<Slot<G>, Refusal>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        ready!(self.poll_admitted(cx.waker()))?;
        Poll::Ready(Ok(self.slot.take().expect("the future has not finished")))
    }
}

impl<G: Gated> Drop for Admit<G> {
    /// If the request has just been granted, the slot gets its permits, and is dropped next.
    #[inline]
    fn drop(&mut self) {
        if self.due.is_none() {
            return; // The place is the job's.
        }
        let mut _left = None;
        let _ = self.look(|state, key| {
            let request = _left.insert(state.gate.leave_line(key)?);
            request.waiter.caller.inspect(|&task| state.blocked.remove(task));
            Some(())
        });
    }
}
