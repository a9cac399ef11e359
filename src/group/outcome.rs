//! The shell round a group's [`Record`] of failures, and the cancellation that follows them.
//!
//! A task that fails calls `report` before it gives up its slot. The first error claims its place
//! under the lock. With the lock released, it is rendered into a [`Cause`], which fills the place and
//! then cancels the group's context. So a task that fails on seeing that cancel finds the place
//! taken. Once no task is active, a wait takes the result out. A layer can put a [`Policy`] in front
//! of all this, to convert, drop or collect failures.
//!
//! Invariant: only a caller that the wait must outlast leaves a claim open, and it fills the claim
//! before it returns. So a wait that has closed the group finds no open claim.
//!
//! Errors, payloads and the policy are user code: they are rendered, cloned, called and dropped
//! with the lock released.

use std::any::Any;
use std::cell::Cell;
use std::sync::Arc;
use std::{fmt, mem, panic};

use crate::Layers;
use crate::context::{Canceller, Cause, Context, ContextError};
use crate::executor;
use crate::protocol::outcome::{MayCancel, Record, Verdict};
use crate::protocol::task::Origin;
use crate::protocol::unwind::{self, Payload, ignore_panic};
use crate::sync::{self, Mutex};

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

/// How the layers hear of a first error that no wait has returned, when it is dropped.
pub(crate) trait Hooks {
    /// Whether the functions below do anything.
    const WARNS: bool;

    /// For a group without a context.
    fn unseen<E: Send + 'static>(error: &E);

    fn unseen_in_context<E: fmt::Display + Send + 'static>(unseen: Unseen<'_, E>);
}

#[allow(dead_code, reason = "it serves a layer, whose feature may be off")]
pub(crate) struct Unseen<'a, E> {
    pub(crate) error: &'a E,
    pub(crate) ctx: &'a Context,
    pub(crate) policy: Option<&'a dyn Policy<E>>,
}

pub(crate) struct Outcome<E>(Mutex<State<E>>);

/// `Cause::from_error`, kept as a pointer because only `with_context` knows that `E` has its bounds.
type IntoCause<E> = fn(E) -> (Cause, Option<Payload>);

struct State<E> {
    context: Option<(Canceller, IntoCause<E>)>,
    policy: Option<Arc<dyn Policy<E>>>,
    record: Record<Held<E>, Panic>,
    /// Calls the hook, until a wait has seen the error. It is a pointer as a drop has no bounds on `E`.
    warn: Option<Warn<E>>,
}

impl<E> Drop for State<E> {
    fn drop(&mut self) {
        let Some(warn) = self.warn.filter(|_| Layers::WARNS) else { return };
        let Verdict::Error(held) = self.record.verdict() else { return };
        let held = held.share();
        ignore_panic(|| warn(self, held));
    }
}

type Warn<E> = fn(&State<E>, Held<E>);

/// A panic's description, and its payload until that is resumed.
type Panic = (Cause, Option<Payload>);

/// The first error, where it can be reached without the outcome's lock.
enum Held<E> {
    /// Behind a lock of its own, because `E` need not be `Sync` and `Clone` is user code.
    Stored(Arc<Mutex<Option<E>>>),
    InCause(Cause),
}

impl<E> Held<E> {
    fn stored(error: E) -> Self {
        Self::Stored(Arc::new(Mutex::new(Some(error))))
    }

    fn share(&self) -> Self {
        match self {
            Self::Stored(error) => Self::Stored(error.clone()),
            Self::InCause(cause) => Self::InCause(cause.clone()),
        }
    }

    /// Shows the error to `f`, for a caller that is about to drop it.
    fn show(self, f: impl FnOnce(&E))
    where
        E: 'static,
    {
        match self {
            Self::Stored(error) => {
                let error = error.lock().take();
                error.inspect(f);
            }
            Self::InCause(cause) => _ = cause.inspect(f),
        }
    }
}

impl<E> Outcome<E> {
    pub(crate) fn new(policy: Option<Arc<dyn Policy<E>>>) -> Self
    where
        E: Send + 'static,
    {
        let warn = |_: &State<E>, held: Held<E>| held.show(Layers::unseen);
        Self(Mutex::new(State { context: None, policy, record: Record::new(), warn: Some(warn) }))
    }

    /// Derives the context that a failure cancels.
    pub(crate) fn derive_context(&mut self, parent: &Context) -> Context
    where
        E: fmt::Display + Send + Sync + 'static,
    {
        let (ctx, canceller) = parent.with_cancel();
        self.0.get_mut().context = Some((canceller, Cause::from_error));
        self.0.get_mut().warn = Some(|state, held| {
            let Some((canceller, _)) = &state.context else { return };
            let (ctx, policy) = (&canceller.context(), state.policy.as_deref());
            held.show(|error| Layers::unseen_in_context(Unseen { error, ctx, policy }));
        });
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
        self.0.lock().record.later()
    }

    /// The cause that holds the first error.
    pub(crate) fn error_cause(&self) -> Option<Cause> {
        match self.0.lock().record.error() {
            Some(Held::InCause(cause)) => Some(cause.clone()),
            _ => None,
        }
    }

    pub(crate) fn panicked(&self) -> bool {
        matches!(self.0.lock().record.verdict(), Verdict::Panic(_))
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
        let Some((claim, _provisional)) = state.record.claim() else { return Some(error) };
        let Some((canceller, into_cause)) = state.context.clone().filter(|_| cancel) else {
            state.record.fill(claim, Held::stored(error));
            drop((state, guard));
            return None;
        };
        drop((state, guard));
        let (cause, payload) = into_cause(error);
        let may_cancel = self.0.lock().record.fill(claim, Held::InCause(cause.clone()));
        cancel_for_error(may_cancel, &canceller, &cause);
        if let Some(payload) = payload {
            self.record_panic(payload, origin);
        }
        None
    }

    /// Keeps `error` if there is none yet, and otherwise drops it uncounted. It cancels nothing.
    pub(crate) fn record_if_first(&self, error: E, provisional: bool) {
        let _not_first = self.0.lock().record.offer(Held::stored(error), provisional);
    }

    /// Keeps `payload` if it is the first, and cancels. It never panics.
    pub(crate) fn record_panic(&self, payload: Payload, origin: &Origin) {
        let message = format!("{origin} panicked: {}", unwind::message(&payload));
        let announce = origin.name.is_some() && unwind::message(&payload) != LOST;
        let panic = (Cause::new(message.clone(), ContextError::Canceled), Some(payload));
        let mut state = self.0.lock();
        let ((cause, _), not_first) = state.record.add_panic(panic);
        let cause = cause.clone();
        let context = state.context.clone();
        drop(state);
        if let Some((canceller, _)) = context {
            canceller.cancel_because(&cause);
        }
        if announce {
            executor::report(&message); // The panic hook knows only the thread's name.
        }
        ignore_panic(|| drop(not_first));
    }

    /// After the last task: cancels, and empties the state, so that nothing of the user's is left
    /// for a worker or a spawner to drop later.
    fn finish(&self) -> State<E> {
        let empty = State { context: None, policy: None, record: Record::new(), warn: None };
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
        state.warn = None;
        let panic = match state.record.verdict() {
            Verdict::Success => return Ok(()),
            Verdict::Pending => unreachable!("no claim is open"),
            Verdict::Error(Held::Stored(error)) => return Err(error.lock().take().expect("once")),
            Verdict::Error(Held::InCause(cause)) => return Err(cause.take_error()),
            Verdict::Panic((cause, payload)) => (cause.clone(), payload.take()),
        };
        ignore_panic(|| drop(state));
        resume(panic)
    }

    /// As `take`, but leaves the error in place. The group is still open, so a new task may have
    /// claimed the place, instead of a provisional error. Then it gives `None`: wait for that task.
    #[track_caller]
    pub(crate) fn cloned(&self) -> Option<Result<(), E>>
    where
        E: Clone + 'static,
    {
        self.cancel_because(&Cause::AFTER_WAIT);
        let mut state = self.0.lock();
        let failure = match state.record.verdict() {
            Verdict::Success => return Some(Ok(())),
            Verdict::Pending => return None,
            Verdict::Error(held) => Ok(held.share()),
            Verdict::Panic((cause, payload)) => Err((cause.clone(), payload.take())),
        };
        state.warn = None;
        drop(state);
        let error = match failure {
            Ok(Held::Stored(error)) => clone_stored(&error),
            Ok(Held::InCause(cause)) => cause.inspect(E::clone),
            Err(panic) => resume(panic),
        };
        Some(error.map_or(Ok(()), Err))
    }

    /// After the last task of a group that nobody waited for: resumes a panic that is still unseen.
    pub(crate) fn discard(&self) {
        let mut state = self.finish();
        let unseen = match state.record.verdict() {
            Verdict::Panic((cause, payload @ Some(_))) => Some((cause.clone(), payload.take())),
            _ => None,
        };
        ignore_panic(|| drop(state));
        match unseen {
            Some(panic) if !std::thread::panicking() => resume(panic),
            unseen => ignore_panic(|| drop(unseen)),
        }
    }
}

/// The first error cancels in no other way, and so never before it is recorded, and never twice.
fn cancel_for_error(_: MayCancel, canceller: &Canceller, cause: &Cause) {
    canceller.cancel_because(cause);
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
fn resume((description, payload): Panic) -> ! {
    let Some(payload) = payload else { panic!("errgroup: {description}") };
    // Resuming runs no hook, and under `cargo test` the worker's output may go to another test.
    executor::report(format_args!("resuming here: {description}"));
    panic::resume_unwind(payload)
}
