//! What a service shares with its tasks: admission, failures, and the stages of a close.
//!
//! Every task is listed in the service's state from its admission until its end. A close cancels
//! the service's context and then goes through *stages*: first the tasks, and then one stage for
//! each clean-up. A stage is over when every listed entry has ended or has been *abandoned*.
//! Whoever brings that about starts the next clean-up, so a close makes progress even if its caller
//! has stopped waiting. `timeout.rs` abandons what overruns, and `close.rs` has the waits.
//!
//! Invariants, under the service's lock:
//!
//! 1. A task is listed from its admission until its `Membership` is dropped. By then its failure
//!    is recorded, and all the user code that it runs has run, down to the close of its span.
//! 2. Once `closing` is set, some entry is awaited or no clean-up is left. Each change that could
//!    break this ends in `advance`.
//! 3. A closed service accepts work only from a task that is still listed, or from its owner's
//!    drop. So a close that finds it closed and idle has nothing more to wait for.
//! 4. Each task holds a permit of the semaphore until the library is done with it, and the service
//!    holds one until it has closed. So an idle semaphore means a closed service.
//!
//! The semaphore's lock is taken under the service's, only to acquire, which wakes nobody.
//! Tasks, errors, wakers and timers are run, rendered and dropped with the lock released.

use std::convert::Infallible;
use std::fmt::Display;
use std::mem;
use std::sync::Arc;

use super::error::Fault;
use super::membership::Membership;
use super::runtime::{Mode, Runtime};
use super::state::{Id, Stage, State};
use super::timeout::waker_fn;
use crate::Executor;
use crate::executor::TaskSet;
use crate::layers::inherited::Snapshot;
use crate::layers::policy::{Panicked, cancellation::Classifier};
use crate::protocol::Slot;
use crate::seam::{
    Canceller, Cause, Context, ContextError, Inherited, Options, Origin, Outcome, Reason, Shared,
    Wakers,
    sync::{Guard, Mutex},
    task,
    unwind::{self, Payload},
};

/// The body of a blocking task or clean-up, which records its own error.
pub(super) type Work = Box<dyn FnOnce(&Arc<Inner>, &Origin) + Send>;

/// Hands a listed clean-up to a thread or a runtime. It panics if there is none to be had.
pub(super) type Launch = Box<dyn FnOnce(&Arc<Inner>, Admitted, Stage) + Send>;

/// A clean-up whose turn has not come.
pub(super) struct Cleanup {
    pub(super) origin: Origin,
    /// What it inherits from the code that registered it.
    pub(super) snapshot: Snapshot,
    /// `Some` if it is a future.
    pub(super) abort: Option<Canceller>,
    pub(super) launch: Launch,
}

impl Cleanup {
    pub(super) fn blocking(
        origin: Origin,
        work: impl FnOnce(&Arc<Inner>, &Origin, Stage) + Send + 'static,
    ) -> Self {
        let launch: Launch = Box::new(|service, admitted, stage| {
            let work: Work = Box::new(move |service, origin| work(service, origin, stage));
            if stage.off_pool {
                service.launch_off_pool(admitted, work);
            } else {
                service.launch(admitted, work);
            }
        });
        Self { origin, snapshot: Snapshot::take(), abort: None, launch }
    }
}

/// A task that is listed and holds a permit, but has not been launched yet.
pub(super) struct Admitted {
    pub(super) id: Id,
    pub(super) origin: Origin,
    pub(super) inherited: Inherited,
}

/// Until when a service accepts a task.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Until {
    Cancelled,
    Closed,
}

pub(super) struct Inner {
    pub(super) ctx: Context,
    pub(super) canceller: Canceller,
    /// Runs the blocking tasks, and has the semaphore of invariant 4.
    pub(super) shared: Arc<Shared<Infallible>>,
    /// Runs the clean-ups that must not wait for the pool, each on a new thread.
    pub(super) off_pool: Arc<Shared<Infallible>>,
    /// The async runtime that was current at the start.
    pub(super) runtime: Runtime,
    pub(super) state: Mutex<State>,
    /// The slots of the service itself, and of tasks that have none of their own yet.
    held: Mutex<Vec<Slot<TaskSet>>>,
}

impl Inner {
    pub(super) fn new(parent: &Context) -> Arc<Self> {
        let (ctx, canceller) = parent.with_cancel();
        let shared = Shared::new(Options::default(), Outcome::new(None));
        let held = Mutex::new(vec![Slot::try_new(shared.tasks.clone(), 1).expect("no limit")]);
        let options = Options { executor: Some(Executor::ThreadPerTask), ..Options::default() };
        let (off_pool, runtime) = (Shared::new(options, Outcome::new(None)), Runtime::current());
        Arc::new(Self { ctx, canceller, shared, off_pool, runtime, held, state: Mutex::default() })
    }

    /// Lists a task, which the caller must launch. `abort` is `Some` if the task is a future.
    pub(super) fn admit(
        self: &Arc<Self>,
        origin: Origin,
        abort: Option<Canceller>,
        until: Until,
    ) -> Result<Admitted, Reason> {
        if until == Until::Cancelled {
            self.ctx.check().map_err(Reason::Done)?;
        }
        let caller = self.caller();
        let mut state = self.state.lock();
        if until == Until::Cancelled && state.closing {
            return Err(Reason::Done(ContextError::Canceled));
        }
        if state.is_closed() && caller.is_none() {
            return Err(Reason::Closed); // Invariant 3.
        }
        let is_future = abort.is_some();
        state.uses_async |= is_future;
        let id = state.insert(&origin, abort, caller);
        self.acquire();
        if is_future && state.is_due_for_abort() {
            self.abort_futures(state);
        } else if is_future && state.holds_runtime {
            self.advance(state);
        } else {
            drop(state);
        }
        Ok(self.admitted(id, origin, Snapshot::take()))
    }

    fn acquire(&self) {
        let slot = Slot::try_new(self.shared.tasks.clone(), 1).expect("it is never closed");
        self.held.lock().push(slot);
    }

    pub(super) fn take_slot(&self) -> Option<Slot<TaskSet>> {
        self.held.lock().pop()
    }

    fn admitted(self: &Arc<Self>, id: Id, origin: Origin, snapshot: Snapshot) -> Admitted {
        let inherited = snapshot.into_inherited(&origin, Membership::new(self, id));
        Admitted { id, origin, inherited }
    }

    /// Hands a blocking task to a thread. If there is none to be had, ends the task and panics.
    pub(super) fn launch(self: &Arc<Self>, admitted: Admitted, work: Work) {
        let _slot = self.take_slot();
        self.launch_on(&self.shared, admitted, work);
    }

    /// As `launch`, on a new thread, since abandoned work may hold every thread of the pool.
    fn launch_off_pool(self: &Arc<Self>, admitted: Admitted, work: Work) {
        let _starting = Slot::try_new(self.off_pool.semaphore(), 1)
            .expect("it has no limit, and is never closed");
        // The task gives back a permit of `off_pool`. Its permit of the service follows when that
        // semaphore is idle (invariant 4).
        let slot = self.take_slot();
        let release = waker_fn(move || _ = &slot);
        let _pending = self.off_pool.semaphore().wake_when_idle(&release);
        self.launch_on(&self.off_pool, admitted, work);
    }

    fn launch_on(
        self: &Arc<Self>,
        group: &Arc<Shared<Infallible>>,
        admitted: Admitted,
        work: Work,
    ) {
        let (service, origin) = (self.clone(), admitted.origin.clone());
        let body = task::body(move || {
            if let Err(payload) = unwind::catch(|| work(&service, &origin)) {
                service.record_panic(payload, &origin);
            }
            Ok::<_, Infallible>(())
        });
        if let Err((inherited, body, error)) =
            group.launch(admitted.origin, admitted.inherited, body)
        {
            unwind::ignore_panic(|| drop((body, inherited)));
            panic!("errgroup: cannot start a thread to run the task: {error}");
        }
    }

    /// Keeps `cleanup` for the close, or hands it back if the service has closed.
    pub(super) fn push_cleanup(self: &Arc<Self>, cleanup: Cleanup) -> Option<Cleanup> {
        let caller = self.caller();
        let mut state = self.state.lock();
        if state.is_closed() && caller.is_none() {
            return Some(cleanup); // Invariant 3.
        }
        state.uses_async |= cleanup.abort.is_some();
        state.cleanups.push(cleanup);
        self.advance(state);
        None
    }

    /// Has `cleanup` run after all the others. Only the owner calls this, as it lets go.
    pub(super) fn push_last_cleanup(self: &Arc<Self>, cleanup: Cleanup) {
        let mut state = self.state.lock();
        state.cleanups.insert(0, cleanup);
        self.advance(state);
    }

    pub(super) fn end(self: &Arc<Self>, id: Id) {
        let mut state = self.state.lock();
        let was_cleanup = state.cleanup == Some(id);
        state.remove(id);
        if was_cleanup && state.is_due_for_abort() {
            self.abort_futures(state);
        } else {
            self.advance(state);
        }
    }

    /// Cancels the tasks, and starts the first stage if this is the first close.
    pub(super) fn begin_close(self: &Arc<Self>, mode: Mode) {
        self.canceller.cancel();
        let mut state = self.state.lock();
        state.uses_async |= mode != Mode::Blocking;
        if !mem::replace(&mut state.closing, true) {
            let timeout = state.stop_timeout.filter(|_| state.awaited > 0);
            self.advance(state);
            if let Some(timeout) = timeout {
                self.limit_stage(0, timeout);
            }
        }
    }

    /// Restores invariant 2, unlocks, and wakes the waiters if one of them may be satisfied.
    pub(super) fn advance<'a>(self: &'a Arc<Self>, mut state: Guard<'a, State>) {
        loop {
            let timers = state.is_closed().then(|| state.next_stage());
            let next = timers.as_ref().and_then(|_| state.cleanups.pop()).map(|mut cleanup| {
                self.acquire();
                let id = state.insert(&cleanup.origin, cleanup.abort.take(), None);
                state.cleanup = Some(id);
                (id, state.stage(), cleanup)
            });
            let mut wakers = Wakers::default();
            if state.may_satisfy_a_waiter() {
                wakers.extend(std::iter::from_fn(|| state.waiters.pop_first()));
            }
            let just_closed = state.is_closed() && !mem::replace(&mut state.has_closed, true);
            drop((state, timers));
            wakers.wake();
            if just_closed {
                drop(self.take_slot()); // Invariant 4.
            }
            let Some((id, stage, Cleanup { origin, snapshot, launch, .. })) = next else { return };
            // A launch that fails must be recorded before the entry is removed (invariant 1).
            let ended = self.defer_end(id, || {
                let admitted = self.admitted(id, origin.clone(), snapshot);
                if let Err(payload) = unwind::catch(|| launch(self, admitted, stage)) {
                    self.record_panic(payload, &origin);
                }
            });
            if !ended {
                return;
            }
            state = self.state.lock();
            state.remove(id);
        }
    }

    /// Records a task's error, unless it only reports the end of the service's context.
    pub(super) fn record_unless_cancellation<E>(&self, error: E, origin: &Origin)
    where
        E: Display + Send + Sync + 'static,
    {
        let custom = self.state.lock().classifier.clone();
        let cancelled = match custom.as_deref().and_then(|any| any.downcast_ref()) {
            Some(classifier) => Classifier::is_cancellation(classifier, &error, &self.ctx),
            None => self.ctx.is_cancellation(&error),
        };
        if !cancelled {
            self.record_error(error, origin);
        }
    }

    pub(super) fn record_error<E: Display + Send + Sync + 'static>(
        &self,
        error: E,
        origin: &Origin,
    ) {
        let (cause, payload) = Cause::from_error(error);
        self.record(Fault::Error(origin.clone(), cause));
        if let Some(payload) = payload {
            self.record_panic(payload, origin);
        }
    }

    pub(super) fn record_panic(&self, payload: Payload, origin: &Origin) {
        let panicked = Panicked::new(payload, origin);
        let cause = Cause::new(panicked.to_string(), panicked);
        self.record(Fault::Panic(cause.clone()));
        if origin.name.is_some() {
            unwind::report(&cause); // The panic hook knows only the thread's name.
        }
    }

    pub(super) fn record(&self, failure: Fault) {
        let mut state = self.state.lock();
        state.failures.push(failure);
        self.cancel_if_failed(state);
    }

    /// Has the first failure, past or future, cancel `stack` too. Says whether the service has a
    /// stop timeout.
    pub(super) fn link(&self, stack: Canceller) -> bool {
        let mut state = self.state.lock();
        state.stack = Some(stack);
        let has_stop_timeout = state.stop_timeout.is_some();
        self.cancel_if_failed(state);
        has_stop_timeout
    }

    /// Unlocks and, if there is a failure, cancels with the first as the cause.
    fn cancel_if_failed(&self, state: Guard<'_, State>) {
        if let Some(cause) = state.failures.first().and_then(Fault::cause).cloned() {
            let stack = state.stack.clone();
            drop(state);
            self.canceller.cancel_because(&cause);
            stack.inspect(|stack| stack.cancel_because(&cause));
        }
    }
}
