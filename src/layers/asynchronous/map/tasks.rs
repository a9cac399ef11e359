//! The tasks of one map, and the channel that brings their results to its driver.
//!
//! Each task sends exactly one result, after its future has been dropped, and after the tasks of any
//! group that it has dropped have ended. So no item overlaps the one whose place it takes. The driver takes all that
//! have arrived in one step, and leaves its waker if there are none. Invariant, under the channel's
//! lock: while it holds a waker it holds no result. So no wake-up is lost. Wakers are cloned, woken
//! and dropped with the lock released.

use std::collections::VecDeque;
use std::fmt::Display;
use std::mem;
use std::sync::Arc;
use std::task::{self, Poll, Waker};

use crate::context::Context;
use crate::group::outcome::{Failure, Outcome};
use crate::layers::asynchronous::AsyncGroup;
use crate::layers::asynchronous::sink::Sink;
use crate::layers::asynchronous::staged::Staged;
use crate::layers::asynchronous::task::{Header, Mode};
use crate::layers::asynchronous::tracker::Tracker;
use crate::layers::map::ending::Ending;
use crate::layers::map::failure;
use crate::layers::policy::{Builder, rules};
use crate::protocol::Slot;
use crate::protocol::task::Origin;
use crate::protocol::unwind::{self, Payload};
use crate::sync::Mutex;

/// How an item's task ended.
pub(super) enum Ended<T, E> {
    Value(T),
    /// A failure that the group has not recorded.
    Held(Failure<E>),
    /// It failed, and the group has recorded the failure or the filter has dropped it.
    Reported,
    /// The context was done before it finished.
    Skipped,
}

/// What a task does with its failure.
#[derive(Clone, Copy)]
pub(super) enum OnFailure {
    /// Reports it to the group, like any task.
    Report,
    /// Applies `catch_panics` and the filter, and sends what is left to the driver.
    FilterAndHold,
    /// Applies `catch_panics`, and sends it to the driver.
    Hold,
}

struct Channel<T, E> {
    results: VecDeque<(usize, Ended<T, E>)>,
    driver: Option<Waker>,
}

impl<T, E> Channel<T, E> {
    fn new() -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self { results: VecDeque::new(), driver: None }))
    }
}

pub(super) struct Tasks<T, E> {
    group: AsyncGroup<E>,
    pub(super) ctx: Context,
    /// The place of the call, which reports give for every task.
    pub(super) origin: Origin,
    pub(super) on_failure: OnFailure,
    channel: Arc<Mutex<Channel<T, E>>>,
    /// Results that have left the channel, and have not been returned yet.
    received: VecDeque<(usize, Ended<T, E>)>,
    /// How many tasks have been started, less the results that have been returned.
    pub(super) running: usize,
}

impl<T: Send + 'static, E: Display + Send + Sync + 'static> Tasks<T, E> {
    /// The caller has taken the limit out of `builder`.
    #[track_caller]
    pub(super) fn new(mut builder: Builder<E>, parent: &Context, on_failure: OnFailure) -> Self {
        builder.options.scoped = true;
        let (group, ctx) = builder.async_group_with_context(parent);
        let channel = Channel::new();
        let (origin, received) = (Origin::here(None), VecDeque::new());
        Self { group, ctx, origin, on_failure, channel, received, running: 0 }
    }

    pub(super) fn outcome(&self) -> &Outcome<E> {
        &self.group.tracker().outcome
    }

    pub(super) fn ending(&self) -> Ending<'_, E> {
        Ending { ctx: &self.ctx, origin: &self.origin, outcome: self.outcome() }
    }

    /// Starts the future that `make` returns. A panic of `make` is the task's.
    #[inline]
    pub(super) fn start<F>(&mut self, index: usize, make: impl FnOnce(Context) -> F)
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        let (tracker, channel) = (self.group.tracker(), self.channel.clone());
        let sender = Sender { channel, index, on_failure: self.on_failure };
        self.running += 1;
        match unwind::catch(|| Staged::new(make(self.ctx.clone()))) {
            Ok(future) => {
                let slot = Slot::try_new(tracker.clone(), 1).expect("it is open and has no limit");
                let header =
                    Header::new(slot.into(), self.origin.clone(), Mode::Cancellable(None), sender);
                header.spawn_staged(future);
            }
            Err(payload) => sender.fail(Failure::Panic(payload), &self.origin, tracker),
        }
    }

    /// Takes a panic of the input as a failure of the item at `index`. The filter does not see it, as
    /// the rest of the input would then be lost in silence.
    pub(super) fn fail_input(&mut self, index: usize, payload: Payload) {
        let (tracker, failure) = (self.group.tracker(), Failure::Panic(payload));
        if let OnFailure::Report = self.on_failure {
            return rules::report_unfiltered(failure, &self.origin, &tracker.outcome);
        }
        self.running += 1;
        let sender = Sender { channel: self.channel.clone(), index, on_failure: OnFailure::Hold };
        sender.fail(failure, &self.origin, tracker);
    }

    /// The index and the result of the next task to end. It is pending while no task is running.
    #[inline]
    pub(super) fn poll_next(&mut self, cx: &mut task::Context<'_>) -> Poll<(usize, Ended<T, E>)> {
        if self.received.is_empty() {
            let mut waker = Some(cx.waker().clone());
            let mut channel = self.channel.lock();
            mem::swap(&mut channel.results, &mut self.received);
            if self.received.is_empty() {
                mem::swap(&mut channel.driver, &mut waker);
            }
            drop(channel);
        }
        let Some(result) = self.received.pop_front() else { return Poll::Pending };
        self.running -= 1;
        Poll::Ready(result)
    }

    /// Returns the group's error, once the tasks and those of any group that they dropped are gone.
    pub(super) fn wait(self) -> impl Future<Output = Result<(), E>> + Send + use<T, E> {
        self.group.wait()
    }
}

struct Sender<T, E> {
    channel: Arc<Mutex<Channel<T, E>>>,
    index: usize,
    on_failure: OnFailure,
}

impl<T, E> Sender<T, E> {
    #[inline]
    fn send(self, ended: Ended<T, E>) {
        let mut channel = self.channel.lock();
        channel.results.push_back((self.index, ended));
        let driver = channel.driver.take();
        drop(channel);
        unwind::ignore_panic(|| driver.into_iter().for_each(Waker::wake));
    }
}

/// Passes on, when it is dropped, the result that a task has sent to a channel of its own.
struct Relay<T, E> {
    from: Arc<Mutex<Channel<T, E>>>,
    to: Option<Sender<T, E>>,
}

impl<T, E> Drop for Relay<T, E> {
    fn drop(&mut self) {
        let result = self.from.lock().results.pop_front();
        if let (Some((_, ended)), Some(to)) = (result, self.to.take()) {
            unwind::ignore_panic(|| to.send(ended)); // If the driver is gone, this drops the value.
        }
    }
}

impl<T: Send + 'static, E: Send + 'static> Sink for Sender<T, E> {
    type Value = T;
    type Error = E;

    #[inline]
    fn succeed(self, value: T) {
        self.send(Ended::Value(value));
    }

    fn hold_back(&mut self) -> Option<Box<dyn Send>> {
        let from = Channel::new();
        let to = Sender { channel: mem::replace(&mut self.channel, from.clone()), ..*self };
        Some(Box::new(Relay { from, to: Some(to) }))
    }

    fn skip(self) {
        self.send(Ended::Skipped);
    }

    fn fail(self, failure: Failure<E>, origin: &Origin, tracker: &Tracker<E>) {
        let held = match self.on_failure {
            OnFailure::Report => {
                failure::report(failure, origin, &tracker.outcome);
                None
            }
            OnFailure::FilterAndHold => failure::screen(failure, origin, &tracker.outcome),
            OnFailure::Hold => Some(rules::convert(failure, origin, &tracker.outcome)),
        };
        self.send(held.map_or(Ended::Reported, Ended::Held));
    }

    /// An item has one result. As in a blocking closure, that is its first panic.
    fn fail_twice(self, first: Failure<E>, second: Payload, origin: &Origin, tracker: &Tracker<E>) {
        let (kept, other) = match first {
            Failure::Error(_) => (Failure::Panic(second), first),
            Failure::Panic(_) => (first, Failure::Panic(second)),
        };
        if let Err(payload) = unwind::catch(|| drop(other)) {
            tracker.outcome.record_panic(payload, origin);
        }
        self.fail(kept, origin, tracker);
    }
}
