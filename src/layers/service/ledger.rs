//! A service's records, beside the core's gate: what runs, what failed, and what is left to clean up.
//!
//! Invariants, under the ledger's lock:
//!
//! 1. A task is listed in `running` in the step in which the gate admits it, and until its own code
//!    has run and its failure is recorded.
//! 2. Once `closing` is set, something is listed or the gate is closed. Whoever would leave the list
//!    empty lists the next clean-up, or else closes the gate.
//! 3. The service holds a weight of its own until it closes the gate. So an idle gate is a closed one.
//!
//! The gate's lock is taken under the ledger's. The gate has no limit, so nobody waits in its line
//! and no waker runs there. Tasks and errors are run, rendered and dropped with no lock held.

use std::convert::Infallible;
use std::fmt::Display;
use std::sync::Arc;
use std::{mem, panic};

use super::Unfinished;
use super::echo::is_echo;
use super::error::Fault;
use crate::layers::policy::Panicked;
use crate::seam::{
    Canceller, Cause, Context, ContextError, Key, Options, Origin, Outcome, Reason, Shared,
    WaitList, block,
    sync::{Guard, Mutex},
    task,
    unwind::{self, Payload},
};

/// A task or a clean-up, which records its own error.
pub(super) type Work = Box<dyn FnOnce(&Ledger, &Origin) + Send>;

pub(super) struct Ledger {
    pub(super) ctx: Context,
    canceller: Canceller,
    shared: Arc<Shared<Infallible>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    running: WaitList<Origin>,
    cleanups: Vec<(Origin, Work)>,
    failures: Vec<Fault>,
    /// How many of `failures` a close has reported.
    reported: usize,
    /// The context of the service's stack.
    stack: Option<Canceller>,
    closing: bool,
    /// A close has run out of time.
    given_up: bool,
}

impl Ledger {
    pub(super) fn new(parent: &Context) -> Arc<Self> {
        let (ctx, canceller) = parent.with_cancel();
        let shared = Shared::new(Options::default(), Outcome::new(None));
        shared.semaphore.try_acquire(1).expect("a new semaphore has room"); // Invariant 3.
        Arc::new(Self { ctx, canceller, shared, state: Mutex::default() })
    }

    pub(super) fn running(&self) -> usize {
        self.state.lock().running.len()
    }

    /// Invariant 1. The caller hands the key to `launch`.
    fn list(&self, state: &mut State, origin: &Origin) -> Result<Key, Reason> {
        self.shared.semaphore.try_acquire(1)?;
        Ok(state.running.push(origin.clone()))
    }

    /// Admits a task, unless the service has closed.
    pub(super) fn admit(&self, origin: &Origin) -> Result<Key, Reason> {
        self.list(&mut self.state.lock(), origin)
    }

    /// Admits a task, unless the service has been told to stop.
    pub(super) fn admit_while_live(&self, origin: &Origin) -> Result<Key, Reason> {
        self.ctx.check().map_err(Reason::Done)?;
        let mut state = self.state.lock();
        if state.closing {
            return Err(Reason::Done(ContextError::Canceled));
        }
        self.list(&mut state, origin)
    }

    /// Hands an admitted task to the pool. With no thread to run it, strikes it off and panics.
    pub(super) fn launch(self: &Arc<Self>, key: Key, origin: Origin, work: Work) {
        if let Err(payload) = self.try_launch(key, origin, work) {
            self.end(key);
            panic::resume_unwind(payload);
        }
    }

    fn try_launch(self: &Arc<Self>, key: Key, origin: Origin, work: Work) -> Result<(), Payload> {
        let (ledger, own) = (self.clone(), origin.clone());
        let body = task::body(move || {
            if let Err(payload) = unwind::catch(|| work(&ledger, &own)) {
                ledger.record_panic(payload, &own);
            }
            ledger.end(key);
            Ok::<_, Infallible>(())
        });
        unwind::catch(|| self.shared.launch(origin, body))
    }

    /// Keeps `cleanup` for later, unless the service has closed.
    pub(super) fn defer(&self, origin: Origin, cleanup: Work) -> Result<(), Work> {
        let mut state = self.state.lock();
        if state.closing && state.running.is_empty() {
            return Err(cleanup); // Invariant 2.
        }
        state.cleanups.push((origin, cleanup));
        Ok(())
    }

    /// Keeps `cleanup` to run after all the others. The caller is a task, so the service is open.
    pub(super) fn defer_to_end(&self, origin: Origin, cleanup: Work) {
        self.state.lock().cleanups.insert(0, (origin, cleanup));
    }

    fn end(self: &Arc<Self>, key: Key) {
        let mut state = self.state.lock();
        state.running.remove(key);
        self.settle(state);
    }

    /// Restores invariant 2, and unlocks.
    fn settle<'a>(self: &'a Arc<Self>, mut state: Guard<'a, State>) {
        while state.closing && state.running.is_empty() {
            let Some((origin, cleanup)) = state.cleanups.pop() else {
                self.shared.semaphore.close();
                drop(state);
                return self.shared.semaphore.release(1); // Invariant 3.
            };
            let key = self.list(&mut state, &origin).expect("only this loop closes the semaphore");
            drop(state);
            let Err(payload) = self.try_launch(key, origin.clone(), cleanup) else { return };
            self.record_panic(payload, &origin);
            state = self.state.lock();
            state.running.remove(key);
        }
    }

    /// Records a task's error, unless it is plain cancellation.
    pub(super) fn record_unless_echo<E>(&self, error: E, origin: &Origin)
    where
        E: Display + Send + Sync + 'static,
    {
        if !is_echo(&error, &self.ctx) {
            self.record_error(error, origin);
        }
    }

    pub(super) fn record_error<E: Display + Send + Sync + 'static>(
        &self,
        error: E,
        origin: &Origin,
    ) {
        let (cause, payload) = Cause::lend(error);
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

    fn record(&self, failure: Fault) {
        let mut state = self.state.lock();
        state.failures.push(failure);
        self.spread_failure(state);
    }

    /// Has the first failure, past or future, cancel `stack` too.
    pub(super) fn link(&self, stack: Canceller) {
        let mut state = self.state.lock();
        state.stack = Some(stack);
        self.spread_failure(state);
    }

    /// Unlocks and, if there is a failure, cancels with the first as the cause.
    fn spread_failure(&self, state: Guard<'_, State>) {
        if let Some(cause) = state.failures.first().and_then(Fault::cause).cloned() {
            let stack = state.stack.clone();
            drop(state);
            self.canceller.cancel_because(&cause);
            stack.inspect(|stack| stack.cancel_because(&cause));
        }
    }

    /// Cancels, and lets the clean-ups follow the tasks. Says whether the caller may wait for them.
    fn begin_close(self: &Arc<Self>) -> bool {
        self.canceller.cancel();
        let mut state = self.state.lock();
        if !mem::replace(&mut state.closing, true) {
            self.settle(state);
        }
        !self.is_own_task()
    }

    pub(super) fn is_own_task(&self) -> bool {
        self.shared.is_own_task()
    }

    /// Closes, and lists the failures, then what is unfinished once `bound` is done.
    pub(super) fn close(self: &Arc<Self>, bound: &Context) -> Vec<Fault> {
        let timed_out =
            self.begin_close() && bound.block_on(self.shared.semaphore.idle(false)).is_err();
        let mut state = self.state.lock();
        state.given_up |= timed_out;
        state.reported = state.failures.len();
        let running = state.running.iter().map(|origin| Unfinished::new(origin, true));
        let pending = state.cleanups.iter().rev().map(|(origin, _)| Unfinished::new(origin, false));
        let unfinished = running.chain(pending).map(Fault::Unfinished);
        let faults = state.failures.iter().cloned().chain(unfinished).collect();
        let finished = state.running.is_empty();
        drop(state);
        if timed_out && finished {
            // Invariants 1 and 2: what is left to wait for is the library's own bookkeeping.
            block::on(self.shared.semaphore.idle(false));
        }
        faults
    }

    /// The owner's last call. Closes, and gives up the failures, and how many have been reported.
    pub(super) fn release(self: &Arc<Self>) -> (Vec<Fault>, usize) {
        if self.begin_close() && !self.state.lock().given_up {
            block::on(self.shared.semaphore.idle(false));
        }
        let mut state = self.state.lock();
        (mem::take(&mut state.failures), mem::take(&mut state.reported))
    }
}
