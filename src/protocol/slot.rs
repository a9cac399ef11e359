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

    /// Gives `None` if the request is granted at once, and otherwise its key in the line.
    #[inline]
    fn ask<J>(self, state: &mut State<J>) -> Result<Option<Key>, Refusal> {
        let Self { permits, caller, queued } = self;
        match state.gate.try_admit(permits) {
            Err(Refusal::Full) => {}
            decided => return decided.map(|()| None),
        }
        if caller.is_some_and(|task| !state.blocked.add(task, state.gate.active)) {
            return Err(Refusal::Full);
        }
        let waiter = Waiter { waker: None, job: None, caller };
        state
            .gate
            .join_line(InLine { permits, queued, waiter })
            .map(Some)
            .map_err(|_| Refusal::Full)
    }
}

/// A request, as a future of its slot. Its first poll admits it, refuses it or puts it in the line.
/// Dropping it gives up its place or its slot.
pub(crate) struct Admit<G: Gated> {
    /// It is `None` once the future has given it out.
    pub(super) slot: Option<Slot<G>>,
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    New(Request),
    /// When it is granted, these permits are due to the slot.
    InLine(Key, usize),
    /// The place in the line, and the permit that it leads to, belong to the job that was left there.
    JobInLine(Key),
    Granted,
}

impl<G: Gated> Admit<G> {
    #[inline]
    pub(crate) fn new(owner: G, request: Request) -> Self {
        Self { slot: Some(Slot { owner, permits: 0 }), stage: Stage::New(request) }
    }

    pub(crate) fn owner(&self) -> &G {
        &self.slot.as_ref().expect("the future has not finished").owner
    }

    /// Is ready once the request is admitted or refused. The slot stays inside `self`.
    #[inline]
    pub(crate) fn poll_admitted(&mut self, waker: &Waker) -> Poll<Result<(), Refusal>> {
        self.poll_leaving(waker, &mut None)
    }

    /// As `poll_admitted`. If it is pending, it leaves `job` in the line, for whoever grants the
    /// request to start. The caller must keep a close from turning such a request away.
    #[inline]
    pub(crate) fn poll_leaving(
        &mut self,
        waker: &Waker,
        job: &mut Option<G::Job>,
    ) -> Poll<Result<(), Refusal>> {
        let Self { slot: Some(slot), stage } = self else { panic!("the future has finished") };
        if let Stage::Granted = stage {
            return Poll::Ready(Ok(()));
        }
        // Whichever waker ends up here is dropped with the lock released.
        let mut waker = Some(waker.clone());
        slot.owner.semaphore().change(|state| {
            let Some(key) = stage.advance(&mut slot.permits, state)? else {
                return Poll::Ready(Ok(()));
            };
            let waiter = &mut state.gate.line.get_mut(key).expect("just seen").waiter;
            mem::swap(&mut waiter.waker, &mut waker);
            if job.is_some() {
                (waiter.job, *stage) = (job.take(), Stage::JobInLine(key));
            }
            Poll::Pending
        })
    }
}

impl Stage {
    /// Asks, or else looks whether the request has been answered. Gives its key while it is in the
    /// line. Once it has been granted, puts what is due in `held`.
    #[inline]
    fn advance<J>(
        &mut self,
        held: &mut usize,
        state: &mut State<J>,
    ) -> Result<Option<Key>, Refusal> {
        let (key, due) = match *self {
            Self::New(request) => (request.ask(state)?, request.permits),
            Self::InLine(key, permits) => (Some(key), permits),
            Self::JobInLine(key) => (Some(key), 0),
            Self::Granted => return Ok(None),
        };
        if let Some(key) = key.filter(|&key| state.gate.line.get_mut(key).is_some()) {
            if let Self::New(_) = self {
                *self = Self::InLine(key, due);
            }
            return Ok(Some(key));
        }
        // A request that has left the line was granted, unless a close turned it away.
        if key.is_some_and(|key| state.turned_away.remove(&key)) {
            *self = Self::New(Request::new(due, None)); // Another poll is refused again.
            return Err(Refusal::Closed);
        }
        (*self, *held) = (Self::Granted, due);
        Ok(None)
    }
}

impl<G: Gated> From<Slot<G>> for Admit<G> {
    #[inline]
    fn from(slot: Slot<G>) -> Self {
        Self { slot: Some(slot), stage: Stage::Granted }
    }
}

impl<G: Gated + Unpin> Future for Admit<G> {
    type Output = Result<Slot<G>, Refusal>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        ready!(self.poll_admitted(cx.waker()))?;
        Poll::Ready(Ok(self.slot.take().expect("the poll has looked")))
    }
}

impl<G: Gated> Drop for Admit<G> {
    /// If the request has just been granted, the slot gets its permits, and is dropped next.
    #[inline]
    fn drop(&mut self) {
        if let Self { slot: Some(slot), stage: stage @ Stage::InLine(..) } = self {
            let _left = slot.owner.semaphore().change(|state| {
                let key = stage.advance(&mut slot.permits, state).ok()??;
                let left = state.gate.leave_line(key)?;
                left.waiter.caller.inspect(|&task| state.blocked.remove(task));
                Some(left)
            });
        }
    }
}
