//! The state that an async group shares with its tasks, spawners and handles.
//!
//! Admission, completion and the first error are the core's `Semaphore` and `Outcome`, which this
//! file waits on with futures instead of blocking. It adds the signal that aborts the tasks, a
//! thread-local that says which task is running (one thread polls many), and a few [`Notes`] on how
//! the tasks ended.

use std::cell::Cell;
use std::sync::Arc;
use std::{future, ptr};

use super::context::race;
use super::failures::{Cancellation, Failures};
use super::nested::{self, Adopted, Adoptee};
use super::runtime;
use crate::context::{Budget, Canceller, Context};
use crate::group::Reason;
use crate::group::outcome::{Failure, LOST, Outcome};
use crate::group::shared::Options;
use crate::layers::policy::rules;
use crate::protocol::task::Origin;
use crate::protocol::{Admit, Gated, Refusal, Request, Semaphore, Slot, TaskId};
use crate::sync::{self, Mutex};

const DEADLOCK: &str = "errgroup: deadlock: every slot is held by a task that is waiting on its own \
    group; start tasks from tasks with `go_queued`, which never waits; or call `try_go`, and await \
    a refused task in place";

/// How a spawn waits for its slot.
#[derive(Clone, Copy)]
pub(super) enum Admission<'a> {
    /// Until one is free. It panics if none ever can be.
    Wait,
    /// Until one is free or the context is done.
    Until(&'a Context),
    /// As `Until`, but it panics as `Wait` does if only the context's end could end the wait.
    Checked(&'a Context),
}

sync::local! {
    /// The task that this thread is polling or dropping, and the address of its group's semaphore.
    static RUNNING: Cell<Option<(TaskId, usize)>> = const { Cell::new(None) };
}

sync::local! {
    /// While this thread drops a future that a shutdown has aborted: that shutdown's list.
    static STRAGGLERS: Cell<Option<Stragglers>> = const { Cell::new(None) };
}

/// The tasks that a shutdown has aborted.
type Stragglers = Arc<Mutex<Vec<Origin>>>;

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
    /// Set if the group has a context.
    pub(super) cancellation: Option<Cancellation<E>>,
    pub(super) has_filter: bool,
    /// Has one permit, which a failing task holds while it is in the filter.
    pub(super) filter_turn: Semaphore,
    /// The code that made the group joins it before it returns.
    pub(super) scoped: bool,
    pub(super) notes: Mutex<Notes<E>>,
}

// The user's predicate is only ever called inside a `catch`, and a panic leaves nothing half-changed.
impl<E> std::panic::RefUnwindSafe for Tracker<E> {}

/// What the waits need to know beside the outcome. No user code runs under its lock.
pub(super) struct Notes<E> {
    /// A runtime has dropped a task.
    lost: bool,
    pub(super) failures: Failures<E>,
    pub(super) shutting_down: bool,
    /// The list of the shutdown that has aborted the tasks, and whether it is this group's own. If it
    /// is that of a group above, it wants only the tasks that have a name.
    stragglers: Option<(Stragglers, bool)>,
    /// The task that dropped this group, and so waits for it.
    adopter: Option<Arc<Adopted>>,
}

impl<E> Gated for Tracker<E> {
    type Job = ();

    fn semaphore(&self) -> &Semaphore {
        &self.semaphore
    }
}

/// A way to a tracker's `filter_turn`.
pub(super) struct FilterTurn<E>(pub(super) Arc<Tracker<E>>);

impl<E> Gated for FilterTurn<E> {
    type Job = ();

    #[expect(clippy::misnamed_getters, reason = "the tracker has two")]
    fn semaphore(&self) -> &Semaphore {
        &self.0.filter_turn
    }
}

impl<E: Send> Adoptee for Tracker<E> {
    fn adopter(&self) -> Option<Arc<Adopted>> {
        self.notes.lock().adopter.clone()
    }
}

impl<E> Tracker<E> {
    pub(super) fn context(&self) -> Option<&Context> {
        self.cancellation.as_ref().map(|cancellation| &cancellation.ctx)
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

    /// Waits for a slot.
    pub(super) async fn admit(
        self: &Arc<Self>,
        admission: Admission<'_>,
    ) -> Result<Slot<Arc<Self>>, Reason> {
        Budget::spend().await;
        match admission {
            Admission::Wait => match Slot::try_new(self.clone(), 1) {
                Ok(slot) => Ok(slot),
                Err(_) => self.ask(true).await,
            },
            Admission::Until(ctx) => self.admit_until(ctx, false).await,
            Admission::Checked(ctx) => {
                let admitted = self.admit_until(ctx, true).await;
                admitted.map_err(|reason| reason.or_closed(&self.semaphore))
            }
        }
    }

    async fn admit_until(
        self: &Arc<Self>,
        ctx: &Context,
        counts_as_blocked: bool,
    ) -> Result<Slot<Arc<Self>>, Reason> {
        ctx.check().map_err(Reason::Done)?;
        let slot = match Slot::try_new(self.clone(), 1) {
            Ok(slot) => slot,
            Err(_) => race(ctx, self.ask(counts_as_blocked)).await.map_err(Reason::Done)??,
        };
        // The slot may be that of a task which cancelled `ctx` by failing.
        ctx.check().map_err(Reason::Done)?;
        Ok(slot)
    }

    /// A request that may wait is refused as full only if it would wait for ever.
    async fn ask(self: &Arc<Self>, counts_as_blocked: bool) -> Result<Slot<Arc<Self>>, Reason> {
        let caller = own_task(&self.semaphore).filter(|_| counts_as_blocked);
        let answer = Admit::new(self.clone(), Request::new(1, caller)).await;
        assert!(!matches!(answer, Err(Refusal::Full)), "{DEADLOCK}");
        Ok(answer?)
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

    /// Aborts for a shutdown. The tasks that end from now on add themselves to the result.
    pub(super) fn abort_stragglers(&self) -> Stragglers {
        let stragglers = Arc::new(Mutex::new(Vec::new()));
        self.notes.lock().stragglers = Some((stragglers.clone(), true));
        self.abort();
        stragglers
    }

    /// Runs `f`, which drops a task's future and must not panic. If a shutdown has aborted the task,
    /// that shutdown also hears of the tasks of the groups that `f` drops.
    #[inline]
    pub(super) fn dropping<T>(&self, f: impl FnOnce() -> T) -> T {
        if !self.aborted.is_done() {
            return f();
        }
        let own = self.notes.lock().stragglers.clone().map(|(list, _)| list);
        // This fails only while the thread exits.
        let outer = STRAGGLERS.try_with(|current| current.replace(own));
        let output = f();
        let _ = outer.map(|outer| STRAGGLERS.with(|current| current.set(outer)));
        output
    }

    /// Aborts, and leaves the waiting to the task that the caller is part of, if there is one.
    pub(super) fn abandon(&self) {
        if let Ok(Some(above)) = STRAGGLERS.try_with(Cell::take) {
            STRAGGLERS.with(|current| current.set(Some(above.clone())));
            self.notes.lock().stragglers = Some((above, false));
        }
        self.abort();
        if own_task(&self.semaphore).is_none() {
            let adopter = nested::adopt(&self.semaphore);
            self.notes.lock().adopter = adopter;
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

    #[inline]
    pub(super) fn note_if_aborted(&self, origin: Origin) {
        if self.aborted.is_done() {
            let stragglers = self.notes.lock().stragglers.clone();
            if let Some((list, _)) = stragglers.filter(|(_, own)| *own || origin.name.is_some()) {
                list.lock().push(origin);
            }
        }
    }
}

impl<E: Send + 'static> Tracker<E> {
    pub(super) fn new(
        options: Options,
        outcome: Outcome<E>,
        cancellation: Option<Cancellation<E>>,
    ) -> Self {
        let (aborted, abort) = Context::background().with_cancel();
        let notes = Notes {
            lost: false,
            failures: Failures::default(),
            shutting_down: false,
            stragglers: None,
            adopter: None,
        };
        Self {
            semaphore: Semaphore::new(options.limit),
            has_filter: rules::has_filter(&outcome),
            outcome,
            aborted,
            abort,
            cancellation,
            filter_turn: Semaphore::new(Some(1)),
            scoped: options.scoped,
            notes: Mutex::new(notes),
        }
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
