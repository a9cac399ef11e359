//! An admitted future's way through the runtime: polled, dropped, reported, released.
//!
//! A task holds its slot from `launch` until `end`, which runs once: when the future finishes, when
//! the group is found aborted, or else when the runtime drops the task. So no path loses a slot.
//!
//! The group keeps no list of tasks. One that has to wait watches `Tracker::aborted`, like any
//! other context, and one that finishes in its first poll registers nowhere.

use std::pin::Pin;
use std::ptr;
use std::sync::Arc;
use std::task::{self, Poll};

use pin_project_lite::pin_project;

use super::runtime;
use super::tracker::Tracker;
use crate::seam::{
    Done, Inherited, Origin, Reason, Refused,
    unwind::{self, Payload},
};

/// Spawns `future` if it has been admitted, and otherwise hands it back.
#[inline]
#[track_caller]
pub(super) fn launch<F, E>(
    tracker: &Arc<Tracker<E>>,
    admission: Result<(), Reason>,
    origin: Origin,
    future: F,
) -> Result<(), Refused<F>>
where
    F: Future<Output = Result<(), E>> + Send + 'static,
    E: Send + 'static,
{
    if let Err(reason) = admission {
        return Err(Refused::new(reason, future));
    }
    let inherited = Inherited::capture(&origin, false);
    let slot = Slot { tracker: tracker.clone(), origin, inherited, abort: None };
    runtime::spawn(Task { future: Some(future), slot: Some(slot) });
    Ok(())
}

pin_project! {
    // Not an `async` block, which would hold room for the future twice.
    struct Task<F, E: 'static> {
        #[pin]
        future: Option<F>,
        slot: Option<Slot<E>>,
    }

    impl<F, E: 'static> PinnedDrop for Task<F, E> {
        fn drop(this: Pin<&mut Self>) {
            this.end(None);
        }
    }
}

/// What a task has while it is active.
struct Slot<E> {
    tracker: Arc<Tracker<E>>,
    origin: Origin,
    inherited: Inherited,
    /// Polled once, as any waker of a task wakes it for as long as it lives.
    abort: Option<Done>,
}

impl<F, E: 'static> Task<F, E> {
    /// Drops the future, reports how it ended (`None` if it did not), and releases the slot.
    #[inline]
    fn end(self: Pin<&mut Self>, ended: Option<Result<Result<(), E>, Payload>>) {
        let mut this = self.project();
        let Some(Slot { tracker, origin, inherited, abort }) = this.slot.take() else {
            return;
        };
        drop(abort);
        inherited.enter(|| {
            let dropped = unwind::catch(|| this.future.set(None));
            match ended {
                Some(ended) => tracker.outcome.report(ended, &origin),
                None if dropped.is_ok() => tracker.report_dropped(&origin),
                None => {}
            }
            tracker.outcome.report(dropped.map(Ok), &origin);
        });
        #[allow(clippy::drop_non_drop, reason = "it is empty without `leak` and `tracing`")]
        drop(inherited);
        tracker.semaphore.release(1);
    }
}

impl<F: Future<Output = Result<(), E>>, E: 'static> Future for Task<F, E> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<()> {
        let id = ptr::from_ref(&*self).addr();
        let this = self.as_mut().project();
        let (Some(future), Some(slot)) = (this.future.as_pin_mut(), this.slot) else {
            unreachable!("the runtime does not poll a task that is ready");
        };
        let Slot { tracker, inherited, abort, .. } = slot;
        let mut ended = None;
        if !tracker.aborted.is_done() {
            match tracker.as_task(id, || unwind::catch(|| inherited.enter(|| future.poll(cx)))) {
                Ok(Poll::Ready(result)) => ended = Some(Ok(result)),
                Err(payload) => ended = Some(Err(payload)),
                // An abort since the check above has woken the task.
                Ok(Poll::Pending) if abort.is_some() => return Poll::Pending,
                Ok(Poll::Pending) => {
                    if Pin::new(abort.insert(tracker.aborted.done())).poll(cx).is_pending() {
                        return Poll::Pending;
                    }
                }
            }
        }
        self.end(ended);
        Poll::Ready(())
    }
}
