//! The wrapper that takes a future through the runtime as a task of a group.
//!
//! A task goes through these steps, of which most tasks need only 2 and 5:
//!
//! 1. A queued task waits for its slot.
//! 2. Its future is polled until it finishes or the task is stopped, and is then dropped. The result
//!    goes to the task's [`Sink`].
//! 3. If that result is a failure and another task is in the group's filter, it first waits its turn.
//! 4. It waits for the tasks of any group that it has dropped (see [`nested`](super::nested)).
//! 5. It releases its slot.
//!
//! If the runtime drops the task instead, `Drop` takes the remaining steps without waiting. So every
//! path reports once and releases once.
//!
//! The group keeps no list of its tasks. A task that is pending registers with the context that would
//! stop it, and one that finishes in its first poll registers nowhere.

use std::pin::Pin;
use std::ptr;
use std::sync::Arc;
use std::task::{self, Poll, ready};

use pin_project_lite::pin_project;

use super::nested::Nested;
use super::runtime;
use super::sink::{self, Sink};
use super::staged::{Staged, is_large};
use super::tracker::{FilterTurn, Tracker};
use crate::context::{ContextError, Done};
use crate::group::outcome::Failure;
use crate::layers::inherited::Inherited;
use crate::protocol::task::Origin;
use crate::protocol::unwind::{self, Payload};
use crate::protocol::{Admit, Request, TaskId};

/// When a task's future is polled.
pub(super) enum Mode<E> {
    /// Until it finishes.
    Plain,
    /// Until the group's context is done. The function makes the error that the task then fails with.
    /// Without one, the task is skipped.
    Cancellable(Option<fn(ContextError) -> E>),
}

impl<E: From<ContextError>> Mode<E> {
    pub(super) fn cancellable() -> Self {
        Self::Cancellable(Some(E::from))
    }
}

/// How a task's future ended.
enum End<T, E> {
    Finished(Result<T, Failure<E>>),
    /// The group stopped it.
    Stopped,
    /// Its runtime dropped it.
    Lost,
}

/// A task without its future.
pub(super) struct Header<S: Sink> {
    /// The task's slot, or its place in the queue. It leads to the group.
    admit: Admit<Arc<Tracker<S::Error>>>,
    origin: Origin,
    inherited: Inherited,
    mode: Mode<S::Error>,
    sink: Option<S>,
    /// Polled once, as any waker of a task wakes it for as long as it lives.
    stop: Option<Done>,
    waiting_for_filter: Option<Box<Unfiltered<S::Error>>>,
    nested: Nested,
    /// Keeps the result from the sink's reader during step 4.
    held_back: Option<Box<dyn Send>>,
}

/// A task's failure, and the panic of its future's `Drop` if that came on top.
type Failures<E> = (Failure<E>, Option<Payload>);

/// Failures that wait for their turn at the filter.
type Unfiltered<E> = (Admit<FilterTurn<E>>, Failures<E>);

impl<S: Sink> Header<S> {
    #[inline]
    pub(super) fn new(
        admit: Admit<Arc<Tracker<S::Error>>>,
        origin: Origin,
        mode: Mode<S::Error>,
        sink: S,
    ) -> Self {
        let inherited = Inherited::capture(&origin, admit.owner().scoped);
        let (sink, nested) = (Some(sink), Nested::default());
        Self {
            admit,
            origin,
            inherited,
            mode,
            sink,
            stop: None,
            waiting_for_filter: None,
            nested,
            held_back: None,
        }
    }

    /// Hands the task to the current runtime. Without one, the task is lost and this panics.
    #[inline]
    #[track_caller]
    pub(super) fn spawn<F>(self, future: F)
    where
        F: Future<Output = Result<S::Value, S::Error>> + Send + 'static,
    {
        if const { is_large::<F>() } {
            self.spawn_in_place(Box::pin(future));
        } else {
            self.spawn_in_place(future);
        }
    }

    /// As `spawn`.
    #[inline]
    #[track_caller]
    pub(super) fn spawn_staged<F>(self, future: Staged<F>)
    where
        F: Future<Output = Result<S::Value, S::Error>> + Send + 'static,
    {
        match future {
            Staged::Large(boxed) if const { is_large::<F>() } => {
                self.spawn_in_place(Box::into_pin(boxed));
            }
            Staged::Small(boxed) if const { !is_large::<F>() } => self.spawn_unboxed(boxed),
            _ => unreachable!("the future's size decides how it is staged"),
        }
    }

    #[inline]
    #[track_caller]
    fn spawn_unboxed<F>(self, boxed: Box<Option<F>>)
    where
        F: Future<Output = Result<S::Value, S::Error>> + Send + 'static,
    {
        self.spawn_in_place(Staged::unbox(boxed));
    }

    #[inline]
    #[track_caller]
    fn spawn_in_place<F>(self, future: F)
    where
        F: Future<Output = Result<S::Value, S::Error>> + Send + 'static,
    {
        runtime::spawn(Task { future: Some(future), header: Some(self) });
    }

    fn id(&self) -> TaskId {
        ptr::from_ref(self).addr()
    }

    /// Runs `f`, which calls the user's code, as a part of this task.
    #[inline]
    fn enter<T>(&mut self, f: impl FnOnce(&Origin, &Tracker<S::Error>) -> T) -> Result<T, Payload> {
        let (id, Self { admit, origin, inherited, nested, .. }) = (self.id(), self);
        let tracker = admit.owner();
        let f = || inherited.enter(|| f(origin, tracker));
        tracker.as_task(id, || nested.enter(|| unwind::catch(f)))
    }

    /// Steps 1 and 2, up to the drop of the future.
    #[inline]
    fn poll_future(
        &mut self,
        future: Pin<&mut impl Future<Output = Result<S::Value, S::Error>>>,
        cx: &mut task::Context<'_>,
    ) -> Poll<End<S::Value, S::Error>> {
        if let Some(end) = self.check_stop() {
            return Poll::Ready(end);
        }
        if let Poll::Ready(admitted) = self.admit.poll_admitted(cx.waker()) {
            admitted.expect("a queued request survives the close");
            match self.enter(|_, _| future.poll(cx)) {
                Ok(Poll::Pending) => {}
                Ok(Poll::Ready(result)) => {
                    return Poll::Ready(End::Finished(result.map_err(Failure::Error)));
                }
                Err(payload) => return Poll::Ready(End::Finished(Err(Failure::Panic(payload)))),
            }
        }
        if self.stop.is_some() {
            return Poll::Pending; // A stop since the check above has woken the task.
        }
        // An abort cancels the group's context first, so one registration is enough.
        let signal = match (&self.mode, self.admit.owner().context()) {
            (Mode::Cancellable(_), Some(ctx)) => ctx,
            _ => &self.admit.owner().aborted,
        };
        let stop = Pin::new(self.stop.insert(signal.done()));
        // It panics if the context has a deadline and the OS refuses the timer a thread.
        match unwind::catch(|| stop.poll(cx)) {
            Ok(stopped) => stopped.map(|_| self.check_stop().expect("the signal is done")),
            Err(payload) => Poll::Ready(End::Finished(Err(Failure::Panic(payload)))),
        }
    }

    /// How the task ends, if its future must not be polled again.
    #[inline]
    fn check_stop(&self) -> Option<End<S::Value, S::Error>> {
        if self.admit.owner().aborted.is_done() {
            return Some(End::Stopped);
        }
        let Mode::Cancellable(convert) = self.mode else { return None };
        let reason = self.admit.owner().context()?.check().err()?;
        Some(convert.map_or(End::Stopped, |convert| {
            let converted = unwind::catch(|| convert(reason));
            End::Finished(Err(converted.map_or_else(Failure::Panic, Failure::Error)))
        }))
    }

    /// The rest of step 2: drops the future, and delivers the result or starts step 3.
    #[inline]
    fn finish<F>(&mut self, mut future: Pin<&mut Option<F>>, end: End<S::Value, S::Error>) {
        self.stop = None;
        let drop_panic =
            self.enter(|_, tracker| tracker.dropping(|| unwind::catch(|| future.set(None))));
        let drop_panic = drop_panic.and_then(|dropped| dropped).err();
        let lost = matches!(end, End::Lost) && !self.admit.owner().aborted.is_done();
        let failures = match (end, drop_panic) {
            (End::Finished(Err(failure)), drop_panic) => (failure, drop_panic),
            // A `Discard` runs none of the user's code, so most tasks need not be entered again.
            (End::Finished(Ok(_)), None) if S::DISCARDS => return,
            (End::Finished(Ok(value)), None) => {
                return self.deliver(|sink, _, _| sink.succeed(value));
            }
            (end, Some(payload)) => {
                unwind::ignore_panic(|| drop(end));
                (Failure::Panic(payload), None)
            }
            (_, None) if lost => (self.admit.owner().note_loss(), None),
            (_, None) => return self.deliver(|sink, _, _| sink.skip()),
        };
        if self.admit.owner().has_filter {
            let turn = Admit::new(FilterTurn(self.admit.owner().clone()), Request::new(1, None));
            self.waiting_for_filter = Some(Box::new((turn, failures)));
        } else {
            self.fail(failures);
        }
    }

    /// Step 3. The turn spares an executor thread from blocking on the filter's lock.
    #[inline]
    fn poll_filter(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        if let Some(waiting) = &mut self.waiting_for_filter {
            ready!(waiting.0.poll_admitted(cx.waker())).expect("it is never closed");
            self.flush_failures();
        }
        Poll::Ready(())
    }

    /// Delivers the failures that wait for the filter, with or without the turn.
    fn flush_failures(&mut self) {
        if let Some(waiting) = self.waiting_for_filter.take() {
            let (_turn, failures) = *waiting;
            self.fail(failures);
        }
    }

    #[cold]
    fn fail(&mut self, (failure, drop_panic): Failures<S::Error>) {
        self.deliver(|sink, origin, tracker| {
            sink::fail(sink, failure, drop_panic, origin, tracker)
        });
    }

    /// Calls the sink, which may drop a value or an error.
    #[inline]
    fn deliver(&mut self, call: impl FnOnce(S, &Origin, &Tracker<S::Error>)) {
        let mut sink = self.sink.take().expect("a task has one result");
        if self.nested.has_adopted() {
            self.held_back = sink.hold_back();
        }
        if let Err(payload) = self.enter(|origin, tracker| call(sink, origin, tracker)) {
            self.admit.owner().outcome.record_panic(payload, &self.origin);
        }
    }

    /// Step 5.
    #[inline]
    fn release(self) {
        let Self { admit, origin, inherited, held_back, .. } = self;
        drop(held_back);
        admit.owner().note_if_aborted(origin);
        #[allow(clippy::drop_non_drop, reason = "it is empty without the features that use it")]
        drop(inherited);
        drop(admit);
    }
}

pin_project! {
    // Not an `async` block, which would hold room for the future twice.
    struct Task<F, S: Sink> {
        #[pin]
        future: Option<F>,
        header: Option<Header<S>>,
    }

    impl<F, S: Sink> PinnedDrop for Task<F, S> {
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            let Some(header) = this.header else { return };
            if this.future.is_some() {
                header.finish(this.future, End::Lost);
            }
            header.flush_failures();
            this.header.take().expect("it was there above").release();
        }
    }
}

impl<F: Future<Output = Result<S::Value, S::Error>>, S: Sink> Future for Task<F, S> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<()> {
        let mut this = self.project();
        let header = this.header.as_mut().expect("the runtime does not poll a finished task");
        if let Some(future) = this.future.as_mut().as_pin_mut() {
            let end = ready!(header.poll_future(future, cx));
            header.finish(this.future, end);
        }
        ready!(header.poll_filter(cx));
        ready!(header.nested.poll_idle_in(header.admit.owner(), cx));
        this.header.take().expect("it was there above").release();
        Poll::Ready(())
    }
}
