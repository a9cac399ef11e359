//! What an async group shares with its tasks, and the waits for a slot and for the last task.
//!
//! Admission, completion and the outcome are the core's. This adds the signal that aborts tasks,
//! and which task is which, as one thread polls many.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::{future, ptr};

use crate::seam::{
    Canceller, Context, Origin, Outcome, Reason, Semaphore,
    sync::{self, Mutex},
};

/// The payload of the panic that a task counts as if its runtime drops it.
const DROPPED: &str = "dropped by its runtime before it finished";

/// Tells a task from the others that are active.
pub(super) type TaskId = usize;

sync::local! {
    /// The task that this thread is polling, and the address of its group's tracker.
    static POLLING: Cell<Option<(TaskId, usize)>> = const { Cell::new(None) };
}

#[repr(C)] // The semaphore shares a cache line with the reference count.
pub(super) struct Tracker<E> {
    pub(super) semaphore: Semaphore,
    pub(super) outcome: Outcome<E>,
    /// Done once the group has been dropped. It is in no user's tree.
    pub(super) aborted: Context,
    abort: Canceller,
    /// The group's own tasks that are in line as holders.
    stalled: Mutex<BTreeSet<TaskId>>,
}

impl<E> Tracker<E> {
    pub(super) fn new(limit: Option<usize>, outcome: Outcome<E>) -> Self {
        let (aborted, abort) = Context::background().with_cancel();
        Self {
            semaphore: Semaphore::new(limit),
            outcome,
            aborted,
            abort,
            stalled: Mutex::default(),
        }
    }

    /// Runs `poll`, which must not panic, as the group's task `id`.
    #[inline]
    pub(super) fn as_task<T>(&self, id: TaskId, poll: impl FnOnce() -> T) -> T {
        let outer = POLLING.with(|polling| polling.replace(Some((id, ptr::from_ref(self).addr()))));
        let polled = poll();
        POLLING.with(|polling| polling.set(outer));
        polled
    }

    /// The caller, if it is one of this group's tasks.
    fn own_task(&self) -> Option<TaskId> {
        let (id, tracker) = POLLING.try_with(Cell::get).ok()??;
        (tracker == ptr::from_ref(self).addr()).then_some(id)
    }

    /// Takes a slot, which the caller must hand to a task before it next yields.
    pub(super) async fn admit(&self) -> Result<(), Reason> {
        // Where a slot is always free, only this lets the caller's thread run anything else.
        tokio::task::coop::consume_budget().await;
        if self.semaphore.try_acquire(1).is_ok() {
            return Ok(());
        }
        // A task may wait in several calls at once, but it holds one slot, so it counts once.
        let holder = self.own_task().filter(|&id| self.stalled.lock().insert(id));
        let holder = holder.map(|id| Stalled(&self.stalled, id));
        let entered = self.semaphore.acquire(1, holder.as_ref().map(|stalled| stalled.1)).await;
        drop(holder);
        assert!(
            entered != Err(Reason::Full),
            "errgroup: deadlock: every slot is held by a task that is waiting in `go` on its own \
             group; call `try_go` there, and await a refused task in place with `into_task`"
        );
        entered
    }

    /// As `admit`, but gives up once `ctx` is done.
    pub(super) async fn admit_until(&self, ctx: &Context) -> Result<(), Reason> {
        tokio::task::coop::consume_budget().await;
        ctx.check().map_err(Reason::Done)?;
        let semaphore = &self.semaphore;
        if semaphore.try_acquire(1).is_err() {
            ctx.run(semaphore.acquire(1, None)).await.map_err(Reason::Done)??;
        }
        // The slot may be that of a task which cancelled `ctx` by failing.
        ctx.check().map_err(Reason::Done).inspect_err(|_| semaphore.release(1))
    }

    /// Waits until no task is active and, if told to, closes in the same step.
    pub(super) async fn join(&self, close: bool) {
        assert!(
            self.own_task().is_none(),
            "errgroup: deadlock: a task cannot wait for its own group"
        );
        self.semaphore.idle(close).await;
    }

    /// Closes, cancels, and only then aborts, so that a task's `Drop` finds the context done.
    pub(super) fn abandon(&self) {
        self.semaphore.close();
        self.outcome.cancel();
        self.abort.cancel();
    }
}

impl<E: 'static> Tracker<E> {
    /// Takes note of a task that is gone without having finished.
    pub(super) fn report_dropped(&self, origin: &Origin) {
        if !self.aborted.is_done() {
            self.outcome.report(Err(Box::new(DROPPED)), origin);
        }
    }

    /// After the last task: calls `take`, once that need not block for a running `inspect`.
    pub(super) async fn finish<T>(&self, take: fn(&Outcome<E>) -> T) -> T {
        if let Some(cause) = self.outcome.lent().filter(|_| !self.outcome.panicked()) {
            future::poll_fn(|cx| cause.poll_recall(cx.waker())).await;
        }
        take(&self.outcome)
    }
}

/// A task's entry in `Tracker::stalled`.
struct Stalled<'a>(&'a Mutex<BTreeSet<TaskId>>, TaskId);

impl Drop for Stalled<'_> {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}
