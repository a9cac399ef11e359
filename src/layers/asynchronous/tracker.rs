//! The state that an async group shares with its tasks, spawners and handles.
//!
//! Admission, completion and the first error are the core's `Semaphore` and `Outcome`, which this
//! file waits on with futures instead of blocking. It adds the signal that aborts the tasks, a
//! thread-local that says which task is running (one thread polls many), and a few [`Notes`] on how
//! the tasks ended.

use std::cell::Cell;
use std::{future, ptr};

use super::context::race;
use super::{nested, runtime};
use crate::layers::policy::cancellation::Classifier;
use crate::layers::policy::rules;
use crate::seam::{
    Budget, Canceller, Context, Failure, LOST, Options, Origin, Outcome, Reason, Semaphore, TaskId,
    sync::{self, Mutex},
    unwind,
};

sync::local! {
    /// The task that this thread is polling or dropping, and the address of its group's semaphore.
    static RUNNING: Cell<Option<(TaskId, usize)>> = const { Cell::new(None) };
}

/// The caller, if it is a task of the group that `semaphore` belongs to.
pub(super) fn own_task(semaphore: &Semaphore) -> Option<TaskId> {
    let (id, group) = RUNNING.try_with(Cell::get).ok()??;
    (group == ptr::from_ref(semaphore).addr()).then_some(id)
}

#[repr(C)] // The semaphore shares a cache line with the reference count.
pub(super) struct Tracker<E> {
    pub(super) semaphore: Semaphore,
    pub(super) outcome: Outcome<E>,
    /// Done once the tasks are to be aborted. It is in no user's tree.
    pub(super) aborted: Context,
    abort: Canceller,
    /// The group's context without its values, and the test for an error that only reports its end.
    context: Option<(Context, Classifier<E>)>,
    pub(super) has_filter: bool,
    /// Has one permit, which a failing task holds while it is in the filter.
    pub(super) filter_turn: Semaphore,
    /// The code that made the group joins it before it returns.
    pub(super) scoped: bool,
    pub(super) notes: Mutex<Notes>,
}

// The user's predicate is only ever called inside a `catch`, and a panic leaves nothing half-changed.
impl<E> std::panic::RefUnwindSafe for Tracker<E> {}

/// What the waits need to know beside the outcome. No user code runs under its lock.
#[derive(Default)]
pub(super) struct Notes {
    /// A runtime has dropped a task.
    lost: bool,
    /// In a group with a context: a task has failed, and not merely with a cancellation.
    pub(super) failed: bool,
    /// `Some` once `shutdown` has been called: the tasks that have ended since the abort.
    pub(super) overran: Option<Vec<Origin>>,
}

impl<E> Tracker<E> {
    pub(super) fn context(&self) -> Option<&Context> {
        self.context.as_ref().map(|(ctx, _)| ctx)
    }

    /// Runs `f`, which must not panic, as the group's task `id`.
    #[inline]
    pub(super) fn as_task<T>(&self, id: TaskId, f: impl FnOnce() -> T) -> T {
        let own = Some((id, ptr::from_ref(&self.semaphore).addr()));
        let outer = RUNNING.with(|running| running.replace(own));
        let output = f();
        RUNNING.with(|running| running.set(outer));
        output
    }

    /// Takes a slot, which the caller must hand to a task before it next yields.
    pub(super) async fn admit(&self) -> Result<(), Reason> {
        Budget::spend().await;
        if self.semaphore.try_acquire(1).is_ok() {
            return Ok(());
        }
        let admitted = self.semaphore.acquire(1, own_task(&self.semaphore)).await;
        assert!(
            admitted != Err(Reason::Full),
            "errgroup: deadlock: every slot is held by a task that is waiting on its own group; \
             call `go_queued` there, or call `try_go` and await a refused task in place"
        );
        admitted
    }

    /// As `admit`, but gives up once `ctx` is done.
    pub(super) async fn admit_until(&self, ctx: &Context) -> Result<(), Reason> {
        Budget::spend().await;
        ctx.check().map_err(Reason::Done)?;
        let semaphore = &self.semaphore;
        if semaphore.try_acquire(1).is_err() {
            race(ctx, semaphore.acquire(1, None)).await.map_err(Reason::Done)??;
        }
        // The slot may be that of a task which cancelled `ctx` by failing.
        ctx.check().map_err(Reason::Done).inspect_err(|_| semaphore.release(1))
    }

    /// Waits until no task is active and, if told to, closes in the same step.
    pub(super) async fn join(&self, close: bool) {
        self.assert_not_own_task();
        Budget::spend().await;
        self.semaphore.idle(close).await;
    }

    pub(super) fn assert_not_own_task(&self) {
        assert!(
            own_task(&self.semaphore).is_none(),
            "errgroup: deadlock: a task cannot wait for its own group"
        );
    }

    /// Closes, cancels, and only then aborts, so that a task's `Drop` finds the context done.
    pub(super) fn abort(&self) {
        self.semaphore.close();
        self.outcome.cancel();
        self.abort.cancel();
    }

    /// Aborts, and leaves the waiting to the task that the caller is part of, if there is one.
    pub(super) fn abandon(&self) {
        self.abort();
        if own_task(&self.semaphore).is_none() {
            nested::adopt(&self.semaphore);
        }
    }

    /// The failure of a task that its runtime has dropped.
    pub(super) fn note_loss(&self) -> Failure<E> {
        self.notes.lock().lost = true;
        Failure::Panic(Box::new(LOST))
    }

    pub(super) fn has_lost_a_task(&self) -> bool {
        self.notes.lock().lost
    }

    pub(super) fn note_failure(&self) {
        self.notes.lock().failed = true;
    }

    #[inline]
    pub(super) fn note_if_aborted(&self, origin: Origin) {
        if self.aborted.is_done() {
            self.notes.lock().overran.iter_mut().for_each(|overran| overran.push(origin.clone()));
        }
    }
}

impl<E: Send + 'static> Tracker<E> {
    pub(super) fn new(
        options: Options,
        outcome: Outcome<E>,
        context: Option<(Context, Classifier<E>)>,
    ) -> Self {
        let (aborted, abort) = Context::background().with_cancel();
        Self {
            semaphore: Semaphore::new(options.limit),
            has_filter: rules::has_filter(&outcome),
            outcome,
            aborted,
            abort,
            context,
            filter_turn: Semaphore::new(Some(1)),
            scoped: options.scoped,
            notes: Mutex::default(),
        }
    }

    /// Records a task's failure. A shutdown leaves out the cancellations that it has asked for.
    pub(super) fn report(&self, failure: Failure<E>, origin: &Origin) {
        if self.context.is_some() {
            let notes = self.notes.lock();
            let (failed, shutting_down) = (notes.failed, notes.overran.is_some());
            drop(notes);
            // After a real failure the answer matters only to a shutdown.
            let is_cancellation = (shutting_down || !failed) && self.is_cancellation(&failure);
            if is_cancellation && shutting_down {
                return unwind::ignore_panic(|| drop(failure));
            }
            if !is_cancellation && !failed {
                self.note_failure();
            }
        }
        let ended = match failure {
            Failure::Error(error) => Ok(Err(error)),
            Failure::Panic(payload) => Err(payload),
        };
        self.outcome.report(ended, origin);
    }

    pub(super) fn is_cancellation(&self, failure: &Failure<E>) -> bool {
        let mut answer = false;
        if let (Failure::Error(error), Some((ctx, classifier))) = (failure, &self.context) {
            unwind::ignore_panic(|| answer = classifier.is_cancellation(error, ctx));
        }
        answer
    }

    /// After the last task: calls `take`, once that need not block for a running `inspect`.
    pub(super) async fn finish<T>(&self, take: fn(&Outcome<E>) -> T) -> T {
        if self.has_lost_a_task() {
            runtime::yield_to_shutdown().await;
        }
        if let Some(cause) = self.outcome.error_cause().filter(|_| !self.outcome.panicked()) {
            future::poll_fn(|cx| cause.poll_close(cx.waker())).await;
        }
        take(&self.outcome)
    }
}
