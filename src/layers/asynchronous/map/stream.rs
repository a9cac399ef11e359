//! The streaming map, as a `Stream`.
//!
//! Each poll first receives the results that have arrived and starts what the window allows, and then
//! yields the next value from the reorder buffer. In order, a failure is held in that buffer, and
//! reaches the group only when its turn comes. So it cancels nothing that is before it.

use std::fmt::Display;
use std::mem;
use std::pin::Pin;
use std::task::{self, Poll, ready};

use futures_core::Stream;

use super::intake::{Intake, Iter};
use super::tasks::{Ended, OnFailure, Tasks};
use crate::context::{Budget, Context, ContextError};
use crate::group::outcome::Failure;
use crate::layers::map::reorder::Reorder;
use crate::layers::map::{ending, failure};
use crate::layers::policy::{Builder, rules};
use crate::protocol::unwind;

/// Runs `f` on each item as a tokio task, at most `limit` at once, and yields the values in the items'
/// order: [`stream`](crate::stream()) for async code.
/// Needs the features `tokio` and `scope`.
///
/// Prefer it to [`map_async`](crate::map_async) when the input is large or endless.
///
/// Items are taken while the stream is polled, and at most a [window](Builder::window) ahead of the
/// consumer. So an endless input runs in flat memory. Tasks that have started run on between polls.
///
/// After a failure the stream yields every value before the failed item, drops the other running
/// futures, yields the error once they are gone, and ends. If `parent` ends before the stream has, the
/// last thing that it yields is an error too. To stop early, drop the stream, which aborts the tasks as
/// dropping an [`AsyncGroup`](crate::AsyncGroup) does.
///
/// # Panics
///
/// As [`map_async`](crate::map_async).
///
/// # Examples
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> std::io::Result<()> {
/// use errgroup::{Context, stream_async};
/// use futures_util::StreamExt;
///
/// let mut squares = stream_async(&Context::background(), 4, 1_u64.., async |_, n| std::io::Result::Ok(n * n));
/// assert_eq!(squares.next().await.transpose()?, Some(1));
/// assert_eq!(squares.next().await.transpose()?, Some(4));
/// # Ok(()) }
/// ```
#[track_caller]
pub fn stream_async<L, I, F, Fut, T, E>(
    parent: &Context,
    limit: L,
    items: I,
    f: F,
) -> impl Stream<Item = Result<T, E>> + Unpin + use<L, I, F, Fut, T, E>
where
    L: Into<Option<usize>>,
    I: IntoIterator,
    F: FnMut(Context, I::Item) -> Fut,
    Fut: Future<Output = Result<T, E>> + Send + 'static,
    T: Send + 'static,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    Builder::new().limit(limit).stream_async(parent, items, f)
}

impl<E: From<ContextError> + Display + Send + Sync + 'static> Builder<E> {
    /// As [`stream_async`], with these options, including [`window`](Self::window) and
    /// [`unordered`](Self::unordered). They treat each item as they do in [`stream`](Self::stream).
    ///
    /// # Panics
    ///
    /// As [`stream_async`], and if the window is 0 and there is an item.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{Builder, Context};
    /// use futures_util::StreamExt;
    /// use std::time::Duration;
    ///
    /// let nap = async |ctx: Context, s| ctx.sleep_async(Duration::from_secs(s)).await.map(|()| s);
    /// let mut naps = Builder::new().unordered().stream_async(&Context::background(), [3600, 0], nap);
    /// assert_eq!(naps.next().await, Some(Ok(0)));
    /// # }
    /// ```
    #[track_caller]
    pub fn stream_async<I, F, Fut, T>(
        self,
        parent: &Context,
        items: I,
        f: F,
    ) -> impl Stream<Item = Result<T, E>> + Unpin + use<I, F, Fut, T, E>
    where
        I: IntoIterator,
        F: FnMut(Context, I::Item) -> Fut,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
    {
        self.stream_from_async(parent, Iter(items.into_iter()), f)
    }

    /// As [`stream_async`](Self::stream_async), for an input that is itself a stream, such as a
    /// channel's receiver. Values are yielded, and the end of `parent` is seen, while the input is idle.
    ///
    /// Prefer it to [`stream_async`] when the items arrive over time.
    ///
    /// # Panics
    ///
    /// As [`stream_async`](Self::stream_async).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{Builder, Context};
    /// use futures_util::StreamExt;
    ///
    /// let (sender, receiver) = async_channel::unbounded();
    /// let double = async |_, n: u32| Ok::<_, String>(2 * n);
    /// let mut doubled = Builder::new().limit(4).stream_from_async(&Context::background(), receiver, double);
    /// sender.send(21).await.unwrap();
    /// assert_eq!(doubled.next().await, Some(Ok(42)));
    /// # }
    /// ```
    #[track_caller]
    pub fn stream_from_async<S, F, Fut, T>(
        mut self,
        parent: &Context,
        input: S,
        f: F,
    ) -> impl Stream<Item = Result<T, E>> + Unpin + use<S, F, Fut, T, E>
    where
        S: Stream,
        F: FnMut(Context, S::Item) -> Fut,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
    {
        let (window, ordered) = (self.map.window(self.options.limit), !self.map.unordered);
        let intake = Intake::new(Box::pin(input), f, self.take_item_limit(), window);
        let mut tasks = Tasks::new(self, parent, OnFailure::Report);
        if ordered && !rules::keeps_going(tasks.outcome()) {
            tasks.on_failure = OnFailure::FilterAndHold;
        }
        let buffer = Reorder::default();
        let running = Running { intake, tasks, buffer, ordered, stopped: false, skipped: false };
        let state = State::Running(Box::new(running));
        MapStream { state, parent: parent.clone(), budget: Budget::default() }
    }
}

struct MapStream<S, F, T, E> {
    state: State<S, F, T, E>,
    parent: Context,
    budget: Budget,
}

enum State<S, F, T, E> {
    Running(Box<Running<S, F, T, E>>),
    /// The group's wait, and the error to end with if that returns none.
    Waiting(Pin<Box<dyn Future<Output = Result<(), E>> + Send>>, Result<(), ContextError>),
    Ended,
}

struct Running<S, F, T, E> {
    intake: Intake<S, F>,
    tasks: Tasks<T, E>,
    buffer: Reorder<Ended<T, E>>,
    ordered: bool,
    /// No more values are yielded.
    stopped: bool,
    /// An item was dropped unfinished.
    skipped: bool,
}

impl<S, F, Fut, T, E> Running<S, F, T, E>
where
    S: Stream + Unpin,
    F: FnMut(Context, S::Item) -> Fut,
    Fut: Future<Output = Result<T, E>> + Send + 'static,
    T: Send + 'static,
    E: Display + Send + Sync + 'static,
{
    /// The next value, or `None` once there will be no more and every task has sent its result.
    fn poll_value(&mut self, parent: &Context, cx: &mut task::Context<'_>) -> Poll<Option<T>> {
        loop {
            let finished = self.receive(cx).is_ready();
            self.stopped |= parent.is_done();
            self.intake.closed |= self.stopped;
            match self.buffer.pop() {
                Some(Ended::Value(value)) if !self.stopped => return Poll::Ready(Some(value)),
                Some(Ended::Value(value)) => unwind::ignore_panic(|| drop(value)),
                // The group keeps the first error, which is the earliest item's, and any panic.
                Some(Ended::Held(failure)) => self.stop(failure),
                Some(Ended::Skipped) => {
                    self.skipped = true;
                    self.stopped |= self.ordered;
                }
                Some(Ended::Reported) => {}
                None if finished => return Poll::Ready(None),
                None => return Poll::Pending,
            }
        }
    }

    /// Buffers the results that have arrived, and starts items. Ready once no more will arrive.
    fn receive(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        loop {
            let undelivered = self.intake.taken.wrapping_sub(self.buffer.next_index());
            let Some((index, ended)) =
                ready!(self.intake.poll_next(&mut self.tasks, undelivered, cx))
            else {
                return Poll::Ready(());
            };
            self.intake.closed |= matches!(ended, Ended::Held(_));
            if self.ordered { self.buffer.insert(index, ended) } else { self.buffer.push(ended) }
        }
    }

    /// Once `poll_value` has given `None`: fails unless the whole input has been run and yielded.
    fn completeness(&self) -> Result<(), ContextError> {
        let complete = self.intake.closed && !self.stopped && !self.skipped;
        if complete { Ok(()) } else { Err(ending::reason(&self.tasks.ctx)) }
    }

    fn stop(&mut self, failure: Failure<E>) {
        self.stopped = true;
        failure::record(failure, &self.tasks.origin, self.tasks.outcome());
    }
}

impl<S, F, Fut, T, E> Stream for MapStream<S, F, T, E>
where
    S: Stream + Unpin,
    F: FnMut(Context, S::Item) -> Fut,
    Fut: Future<Output = Result<T, E>> + Send + 'static,
    T: Send + 'static,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    type Item = Result<T, E>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { state, parent, budget } = self.get_mut();
        ready!(budget.poll_spend(cx));
        loop {
            match state {
                State::Running(running) => {
                    if let Some(value) = ready!(running.poll_value(parent, cx)) {
                        return Poll::Ready(Some(Ok(value)));
                    }
                    if let State::Running(running) = mem::replace(state, State::Ended) {
                        let cut_short = running.completeness();
                        *state = State::Waiting(Box::pin(running.tasks.wait()), cut_short);
                    }
                }
                State::Waiting(wait, cut_short) => {
                    let result = ready!(wait.as_mut().poll(cx)).and(cut_short.map_err(E::from));
                    *state = State::Ended;
                    return Poll::Ready(result.err().map(Err));
                }
                State::Ended => return Poll::Ready(None),
            }
        }
    }
}
