//! A group's first error and first panic, and the cancellation that follows them.
//!
//! A task that fails calls `report` before it releases its slot. The first error claims the place
//! `first` under the lock. With the lock released, it is then rendered into a [`Cause`], which
//! cancels the group's context. Later errors are counted and handed back to be dropped. A panic has
//! a place of its own and outranks any error. Once no task is active, a wait takes the result out.
//! A layer can put a [`Policy`] in front of all this, to convert, drop or collect failures.
//!
//! Invariants:
//!
//! 1. `first` is claimed once, under the lock, and the claim comes before the cancel that it
//!    causes. So a task that fails on seeing that cancel finds it taken.
//! 2. Only a caller that holds a slot leaves `first` as `Claimed`, and it fills the claim before it
//!    releases the slot. So a wait that has closed the group finds no open claim.
//!
//! Errors, payloads and the policy are user code: they are rendered, cloned, called and dropped
//! with the lock released.

#[cfg(loom)]
mod snapshot;

use std::any::Any;
use std::cell::Cell;
use std::sync::Arc;
use std::{fmt, mem, panic};

use crate::context::{Canceller, Cause, Context, ContextError};
use crate::runtime::task::Origin;
use crate::runtime::unwind::{self, Payload, ignore_panic};
use crate::sync::{self, Mutex, observed};

/// The panic message for an async task that its runtime dropped. It is not printed when it is
/// recorded, as the shutdown of a runtime is no fault.
pub(crate) const LOST: &str = "dropped by its runtime before it finished";

/// How a task failed.
pub(crate) enum Failure<E> {
    Error(E),
    Panic(Payload),
}

/// Decides what a failure does, in place of the default.
pub(crate) trait Policy<E>: Send + Sync {
    /// Passes on what counts to `record`, `record_if_first` or `record_panic`.
    fn on_failure(&self, failure: Failure<E>, origin: &Origin, outcome: &Outcome<E>);

    /// Records the error for a refused task, and says whether to cancel. The caller holds no slot.
    fn on_refusal(&self, error: E, outcome: &Outcome<E>) -> bool;

    fn as_any(&self) -> &dyn Any;
}

pub(crate) struct Outcome<E>(observed::Mutex<State<E>>);

/// `Cause::from_error`, kept as a pointer because only `with_context` knows that `E` has its bounds.
type IntoCause<E> = fn(E) -> (Cause, Option<Payload>);

struct State<E> {
    context: Option<(Canceller, IntoCause<E>)>,
    policy: Option<Arc<dyn Policy<E>>>,
    first: First<E>,
    /// How many errors came after the first.
    later: usize,
    /// The first panic: its description, and its payload until that is resumed.
    panic: Option<(Cause, Option<Payload>)>,
}

enum First<E> {
    None,
    /// Claimed by a task that is rendering its message.
    Claimed,
    /// Behind a lock of its own, because `E` need not be `Sync` and `Clone` is user code.
    Stored {
        error: Arc<Mutex<Option<E>>>,
        /// Whether the next error to be recorded takes its place.
        provisional: bool,
    },
    InCause(Cause),
}

impl<E> First<E> {
    fn stored(error: E, provisional: bool) -> Self {
        Self::Stored { error: Arc::new(Mutex::new(Some(error))), provisional }
    }
}

impl<E> Outcome<E> {
    pub(crate) fn new(policy: Option<Arc<dyn Policy<E>>>) -> Self {
        let state = State { context: None, policy, first: First::None, later: 0, panic: None };
        Self(observed::Mutex::new(state))
    }

    /// Derives the context that a failure cancels.
    pub(crate) fn derive_context(&mut self, parent: &Context) -> Context
    where
        E: fmt::Display + Send + Sync + 'static,
    {
        let (ctx, canceller) = parent.with_cancel();
        self.0.get_mut().context = Some((canceller, Cause::from_error));
        ctx
    }

    pub(crate) fn canceller(&self) -> Option<Canceller> {
        self.0.lock().context.as_ref().map(|(canceller, _)| canceller.clone())
    }

    pub(crate) fn cancel(&self) {
        self.cancel_because(&Cause::plain(ContextError::Canceled));
    }

    pub(super) fn cancel_because(&self, cause: &Cause) {
        if let Some(canceller) = self.canceller() {
            canceller.cancel_because(cause);
        }
    }

    /// Records how a task ended. It never panics.
    #[inline]
    pub(crate) fn report(&self, ended: Result<Result<(), E>, Payload>, origin: &Origin)
    where
        E: 'static,
    {
        let failure = match ended {
            Ok(Ok(())) => return,
            Ok(Err(error)) => Failure::Error(error),
            Err(payload) => Failure::Panic(payload),
        };
        let handled = unwind::catch(|| match (self.policy(), failure) {
            (Some(policy), failure) => policy.on_failure(failure, origin, self),
            (None, Failure::Error(error)) => drop(self.record(error, true, origin, ())),
            (None, Failure::Panic(payload)) => self.record_panic(payload, origin),
        });
        if let Err(payload) = handled {
            self.record_panic(payload, origin);
        }
    }

    pub(crate) fn policy(&self) -> Option<Arc<dyn Policy<E>>> {
        self.0.lock().policy.clone()
    }

    pub(crate) fn later_errors(&self) -> usize {
        self.0.lock().later
    }

    /// The cause that holds the first error.
    pub(crate) fn error_cause(&self) -> Option<Cause> {
        if let First::InCause(cause) = &self.0.lock().first { Some(cause.clone()) } else { None }
    }

    pub(crate) fn panicked(&self) -> bool {
        self.0.lock().panic.is_some()
    }

    /// Keeps `error` if it is the first, and then cancels if told to. Otherwise hands it back.
    ///
    /// `guard` is dropped once the error has its place, before any user code runs.
    pub(crate) fn record(
        &self,
        error: E,
        cancel: bool,
        origin: &Origin,
        guard: impl Sized,
    ) -> Option<E> {
        let mut state = self.0.lock();
        if !matches!(state.first, First::None | First::Stored { provisional: true, .. }) {
            state.later += 1;
            return Some(error);
        }
        let Some((canceller, into_cause)) = state.context.clone().filter(|_| cancel) else {
            let _provisional = mem::replace(&mut state.first, First::stored(error, false));
            drop((state, guard));
            return None;
        };
        let _provisional = mem::replace(&mut state.first, First::Claimed); // Invariant 1.
        drop((state, guard));
        let (cause, payload) = into_cause(error);
        self.0.lock().first = First::InCause(cause.clone());
        canceller.cancel_because(&cause);
        if let Some(payload) = payload {
            self.record_panic(payload, origin);
        }
        None
    }

    /// Keeps `error` if there is none yet, and otherwise drops it uncounted. It cancels nothing.
    pub(crate) fn record_if_first(&self, error: E, provisional: bool) {
        let mut state = self.0.lock();
        if let First::None = state.first {
            state.first = First::stored(error, provisional);
        }
    }

    /// Keeps `payload` if it is the first, and cancels. It never panics.
    pub(crate) fn record_panic(&self, payload: Payload, origin: &Origin) {
        let message = format!("{origin} panicked: {}", unwind::message(&payload));
        let announce = origin.name.is_some() && unwind::message(&payload) != LOST;
        let mut payload = Some(payload);
        let mut state = self.0.lock();
        let first = || (Cause::new(message.clone(), ContextError::Canceled), payload.take());
        let cause = state.panic.get_or_insert_with(first).0.clone();
        let context = state.context.clone();
        drop(state);
        if let Some((canceller, _)) = context {
            canceller.cancel_because(&cause);
        }
        if announce {
            unwind::report(&message); // The panic hook knows only the thread's name.
        }
        ignore_panic(|| drop(payload));
    }

    /// After the last task: cancels, and empties the state, so that nothing of the user's is left
    /// for a worker or a spawner to drop later.
    fn finish(&self) -> State<E> {
        let empty =
            State { context: None, policy: None, first: First::None, later: 0, panic: None };
        let state = mem::replace(&mut *self.0.lock(), empty);
        if let Some((canceller, _)) = &state.context {
            canceller.cancel_because(&Cause::AFTER_WAIT);
        }
        state
    }

    /// After the last task: cancels, then resumes the first panic or moves the first error out.
    #[track_caller]
    pub(crate) fn take(&self) -> Result<(), E>
    where
        E: 'static,
    {
        let mut state = self.finish();
        if let Some(panic) = state.panic.take() {
            ignore_panic(|| drop(state));
            resume(panic);
        }
        match state.first {
            First::None => Ok(()),
            First::Claimed => unreachable!("invariant 2"),
            First::Stored { error, .. } => Err(error.lock().take().expect("taken once")),
            First::InCause(cause) => Err(cause.take_error()),
        }
    }

    /// As `take`, but leaves the error in place. The group is still open, so a new task may have
    /// claimed `first`, in place of a provisional error. Then it gives `None`: wait for that task.
    #[track_caller]
    pub(crate) fn cloned(&self) -> Option<Result<(), E>>
    where
        E: Clone + 'static,
    {
        self.cancel_because(&Cause::AFTER_WAIT);
        let mut state = self.0.lock();
        if let Some((cause, payload)) = &mut state.panic {
            let panic = (cause.clone(), payload.take());
            drop(state);
            resume(panic);
        }
        let error = match &state.first {
            First::None => None,
            First::Claimed => return None,
            First::Stored { error, .. } => {
                let error = error.clone();
                drop(state);
                clone_stored(&error)
            }
            First::InCause(cause) => {
                let cause = cause.clone();
                drop(state);
                cause.inspect(E::clone)
            }
        };
        Some(error.map_or(Ok(()), Err))
    }

    /// After the last task of a group that nobody waited for: resumes a panic that is still unseen.
    pub(crate) fn discard(&self) {
        let mut state = self.finish();
        let unseen = state.panic.take().filter(|(_, payload)| payload.is_some());
        ignore_panic(|| drop(state));
        match unseen {
            Some(panic) if !std::thread::panicking() => resume(panic),
            unseen => ignore_panic(|| drop(unseen)),
        }
    }
}

sync::local! {
    /// The address of the stored error that this thread is cloning, or 0.
    static CLONING: Cell<usize> = const { Cell::new(0) };
}

/// Clones under the error's own lock, which a `Clone` that calls back would wait for in vain.
#[track_caller]
fn clone_stored<E: Clone>(error: &Mutex<Option<E>>) -> Option<E> {
    let address = std::ptr::from_ref(error).addr();
    let outer = CLONING.with(|cloning| cloning.replace(address));
    assert!(outer != address, "errgroup: deadlock: the error's `Clone` calls `wait_cloned`");
    // The guard stays outside the catch, as a panic through it would poison loom's mutex.
    let error = error.lock();
    let cloned = unwind::catch(|| error.clone());
    drop(error);
    CLONING.with(|cloning| cloning.set(outer));
    cloned.unwrap_or_else(|payload| panic::resume_unwind(payload))
}

/// A payload can be resumed only once. Later waits must not report success all the same.
#[track_caller]
fn resume((description, payload): (Cause, Option<Payload>)) -> ! {
    let Some(payload) = payload else { panic!("errgroup: {description}") };
    // Resuming runs no hook, and under `cargo test` the worker's output may go to another test.
    unwind::report(format_args!("resuming here: {description}"));
    panic::resume_unwind(payload)
}
