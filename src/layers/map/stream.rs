//! `stream`: a map that hands each value to a sink.
//!
//! Workers take items from the input and put an entry for each into the window. The calling thread
//! does nothing but pass entries from the window to the sink, so an idle input never delays one.
//!
//! Two contexts stop a stream. The *intake* context is the input's, and a failure cancels it at
//! once, so that no more items are taken. The scope's context is the items'. In an ordered stream a
//! failure travels through the window like a value, and is recorded only when its turn comes. That
//! cancels the scope's context, by which time every earlier item has been delivered.

use std::fmt::Display;
use std::marker::PhantomData;
use std::ops::ControlFlow;
use std::task::Poll;

use super::failure::{self, attempt};
use super::options::assert_room;
use super::pacing::Pacing;
use super::window::{Receiver, Window};
use super::workers::{Source, Workers};
use crate::Executor;
use crate::context::{Canceller, Context, ContextError};
use crate::executor::current::serving;
use crate::group::outcome::{Failure, Outcome};
use crate::layers::intake::Intake;
use crate::layers::policy::{Builder, rules};
use crate::layers::scope::Scope;
use crate::protocol::task::Origin;
use crate::sync::{self, Mutex};

/// Applies `f` to each item, at most `limit` at once, and hands each value to `sink` in the items'
/// order, as soon as it and all before it are finished.
///
/// For an input that can stay idle, such as stdin or a channel, wrap it in [`Context::iter_or_abandon`].
///
/// Only a [window](Builder::window) of items is held at a time, so an endless input runs in
/// constant memory, and a slow sink or one slow item holds the input back. [`Builder::stream`] takes
/// options, such as [`unordered`](Builder::unordered).
///
/// The sink runs on the calling thread and need not be `Send`. It returns `Continue` for the next
/// value, or `Break` to stop early, in which case the running items are cancelled and joined and
/// the stream returns `Ok`. The sink's error stops the stream in the same way, and is returned.
///
/// If an item fails, no more items are taken. Every value before it is still delivered and none
/// after it, and then its error is returned, just as a loop would do. If `parent` is cancelled or its
/// deadline passes before the stream has ended, the delivery stops, and the stream returns an
/// item's error if there is one, or else the [`ContextError`].
///
/// The workers call the iterator, so it must be `Send`, and the stream cannot return while a call
/// is blocked.
///
/// # Panics
///
/// If `limit` is 0 and there is an item, or the pool has no thread and the OS refuses one. Resumes
/// the first panic of `f`, the iterator or the sink, which takes precedence over any error.
///
/// # Examples
///
/// ```
/// use errgroup::{Context, stream};
/// use std::io::{self, Write};
/// use std::ops::ControlFlow;
///
/// let mut out = io::stdout().lock();
/// stream(&Context::background(), 4, 1_u64.., |_, n| io::Result::Ok(n * n), |square| {
///     writeln!(out, "{square}")?;
///     Ok(if square < 100 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
/// })?;
/// # Ok::<(), io::Error>(())
/// ```
///
/// Each item costs two locks. If `f` takes less than about a microsecond, make each item a batch,
/// and make the window smaller to match:
///
/// ```
/// use errgroup::{Builder, Context};
/// use std::{iter, ops::ControlFlow};
///
/// let mut lines = (0..10_000).map(|n| n.to_string());
/// let batches = iter::from_fn(|| {
///     let batch: Vec<String> = lines.by_ref().take(1000).collect();
///     (!batch.is_empty()).then_some(batch)
/// });
/// let parse = |_: &Context, batch: Vec<String>| -> anyhow::Result<Vec<u64>> {
///     batch.iter().map(|line| Ok(line.parse()?)).collect()
/// };
/// let mut sum = 0;
/// Builder::new().limit(4).window(16).stream(&Context::background(), batches, parse, |numbers| {
///     sum += numbers.iter().sum::<u64>();
///     Ok(ControlFlow::Continue(()))
/// })?;
/// assert_eq!(sum, 49_995_000);
/// # anyhow::Ok(())
/// ```
#[track_caller]
pub fn stream<I, T, E>(
    parent: &Context,
    limit: impl Into<Option<usize>>,
    items: I,
    f: impl Fn(&Context, I::Item) -> Result<T, E> + Sync,
    sink: impl FnMut(T) -> Result<ControlFlow<()>, E>,
) -> Result<(), E>
where
    I: IntoIterator<IntoIter: Send>,
    T: Send,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    Builder::new().limit(limit).stream(parent, items, f, sink)
}

impl<E: From<ContextError> + Display + Send + Sync + 'static> Builder<E> {
    /// As [`stream`], with these options. The [limit](Self::limit) counts items.
    ///
    /// The error policies treat each item as a task, and the sink as a scope's body. An item whose
    /// error the [filter](Self::filter) drops is left out. Under [`keep_going`](Self::keep_going),
    /// so is any item that fails, and the first error is returned at the end.
    ///
    /// # Panics
    ///
    /// As [`stream`], except under [`catch_panics`](Self::catch_panics). Also if the window is 0
    /// and there is an item.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Builder, Context};
    /// use std::ops::ControlFlow;
    ///
    /// let parse = |_: &Context, text: &str| anyhow::Ok(text.parse::<u8>()?);
    /// let mut numbers = Vec::new();
    /// let result = Builder::new().keep_going(1).stream(&Context::background(), ["1", "x", "3"], parse, |n| {
    ///     numbers.push(n);
    ///     Ok(ControlFlow::Continue(()))
    /// });
    /// assert_eq!((numbers, result.is_err()), (vec![1, 3], true));
    /// ```
    #[track_caller]
    pub fn stream<I, T>(
        self,
        parent: &Context,
        items: I,
        f: impl Fn(&Context, I::Item) -> Result<T, E> + Sync,
        sink: impl FnMut(T) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E>
    where
        I: IntoIterator<IntoIter: Send>,
        T: Send,
    {
        let mut items = items.into_iter();
        self.stream_from(parent, move |_| Ok(items.next()), f, sink)
    }

    /// As [`stream`](Self::stream), for an input that can block or fail.
    ///
    /// Prefer it to [`stream`] when the input can fail, or can wait through a context, as an async
    /// channel can.
    ///
    /// `source` returns the next item, or `None` at the end of the input. Its context is cancelled
    /// as soon as the stream wants no more items: when an item fails, the sink stops, or `parent`
    /// is done. So a source that waits through that context never delays the return.
    ///
    /// The source's error ends the input, and counts as the failure of the item that would have come
    /// next. The filter does not see it.
    ///
    /// # Panics
    ///
    /// As [`stream`](Self::stream).
    ///
    /// # Examples
    ///
    /// A channel's receiver as the source. Any channel will do whose `recv` is a future that needs
    /// no runtime, such as those of `async-channel`, `flume` and tokio.
    ///
    /// ```
    /// use errgroup::{Builder, Context};
    /// use std::ops::ControlFlow;
    ///
    /// let (sender, receiver) = async_channel::unbounded();
    /// sender.send_blocking("1")?;
    /// sender.send_blocking("x")?;
    ///
    /// let mut sum = 0;
    /// let result = Builder::new().limit(4).stream_from(
    ///     &Context::background(),
    ///     |ctx| Ok(ctx.block_on(receiver.recv())?.ok()),
    ///     |_, text| anyhow::Ok(text.parse::<u8>()?),
    ///     |number| {
    ///         sum += number;
    ///         Ok(ControlFlow::Continue(()))
    ///     },
    /// );
    /// // The bad item has ended the stream, although the channel is still open.
    /// assert_eq!((sum, result.is_err(), sender.is_closed()), (1, true, false));
    /// # anyhow::Ok(())
    /// ```
    #[track_caller]
    pub fn stream_from<I, T: Send>(
        mut self,
        parent: &Context,
        mut source: impl FnMut(&Context) -> Result<Option<I>, E> + Send,
        f: impl Fn(&Context, I) -> Result<T, E> + Sync,
        sink: impl FnMut(T) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E> {
        let size = self.map.window(self.options.limit);
        let window = Window::new(size, self.map.unordered);
        let pacing = Pacing::new(size, self.map.window.is_none(), sync::now());
        let (limit, origin) = (self.take_item_limit(), Origin::here(None));
        let mut told = Intake::default();
        let mut source = move |ctx: &Context| told.enter(ctx, || source(ctx)).unwrap_or(Ok(None));
        if limit == 0 || size == 0 {
            if self.scope(parent, |s| Ok(source(s.context())?.is_some()))? {
                assert_room(limit, size);
            }
            return Ok(parent.check()?);
        }
        let (intake, stop_intake) = parent.with_cancel();
        let (unordered, sink_stopped) = (self.map.unordered, Mutex::new(false));
        let stream = Stream { window, stop_intake, unordered, sink_stopped, origin };

        let window = &stream.window;
        let waits = Executor::or_installed(self.options.executor) == Executor::ThreadPerTask;
        let input =
            Input { source, intake, window, waits, slots: 0, ended: false, item: PhantomData };
        let workers =
            Workers::new(input, limit, stream.origin.clone(), |s: &Scope<E>, index, item| {
                let entry = match item {
                    Ok(item) => attempt(|| f(s.context(), item))
                        .map_or_else(|failure| stream.on_failure(s, failure, true), Entry::Value),
                    Err(failure) => stream.on_failure(s, failure, false),
                };
                window.insert(index, entry);
            });
        let interrupted = self.scope(parent, |s| {
            let mut receiver = window.receiver(pacing);
            let spawn = || workers.spawn(s);
            let outcome = &s.shared.outcome;
            let deliver = || stream.deliver(parent, outcome, &mut receiver, spawn, sink);
            // Workers that are blocked on an idle input may fill the pool until the sink stops them.
            let delivered = serving(|| attempt(deliver));
            Ok(stream.finish(s, delivered, receiver))
        })?;
        interrupted.map_or(Ok(()), |error| Err(error.into()))
    }
}

/// What became of an item.
enum Entry<T, E> {
    Value(T),
    /// It failed, and the failure has been dropped or recorded already.
    Skipped,
    /// It failed, and the failure is to be recorded in its turn. The box keeps entries small.
    Failed(Box<Failure<E>>),
}

/// Why the delivery ended, if it was not the sink's failure.
enum Ending {
    /// The input ended, or a failure was recorded.
    Finished,
    SinkStopped,
    Interrupted(ContextError),
}

/// What the workers and the calling thread share.
struct Stream<T, E> {
    window: Window<Entry<T, E>>,
    stop_intake: Canceller,
    unordered: bool,
    /// The sink has returned `Break`, so errors no longer count. It is set before the cancel, so an
    /// item that fails because of the cancel finds it set.
    sink_stopped: Mutex<bool>,
    origin: Origin,
}

impl<T, E: Send + 'static> Stream<T, E> {
    /// On a worker: deals with the failure of an item or, if `filtered` is false, of the source.
    #[cold]
    fn on_failure(&self, s: &Scope<E>, failure: Failure<E>, filtered: bool) -> Entry<T, E> {
        let (origin, outcome) = (&self.origin, &s.shared.outcome);
        if *self.sink_stopped.lock() {
            return Entry::Failed(Box::new(rules::convert(failure, origin, outcome)));
        }
        if self.unordered {
            match filtered {
                true => failure::report(failure, origin, outcome),
                false => rules::report_unfiltered(failure, origin, outcome),
            }
            if s.context().is_done() {
                self.stop_intake.cancel();
            }
            return Entry::Skipped;
        }
        let failure = match filtered {
            true => failure::screen(failure, origin, outcome),
            false => Some(rules::convert(failure, origin, outcome)),
        };
        let Some(failure) = failure else { return Entry::Skipped };
        if is_fatal(&failure, outcome) {
            self.stop_intake.cancel();
        }
        Entry::Failed(Box::new(failure))
    }

    /// On the calling thread: starts the first worker, and passes entries to the sink.
    fn deliver(
        &self,
        parent: &Context,
        outcome: &Outcome<E>,
        receiver: &mut Receiver<Entry<T, E>>,
        spawn_worker: impl Fn(),
        mut sink: impl FnMut(T) -> Result<ControlFlow<()>, E>,
    ) -> Result<Ending, E> {
        spawn_worker();
        loop {
            if let Err(error) = parent.check() {
                return Ok(Ending::Interrupted(error));
            }
            match receiver.pop() {
                Some(Entry::Value(value)) => {
                    if sink(value)?.is_break() {
                        return Ok(Ending::SinkStopped);
                    }
                }
                Some(Entry::Skipped) => {}
                Some(Entry::Failed(failure)) => {
                    let fatal = is_fatal(&failure, outcome);
                    failure::record(*failure, &self.origin, outcome);
                    if fatal {
                        return Ok(Ending::Finished);
                    }
                }
                None => {
                    (0..receiver.release()).for_each(|_| spawn_worker());
                    // If the parent is done, that may be why the input ended.
                    if receiver.receive(parent) == Ok(false) && !parent.is_done() {
                        return Ok(Ending::Finished);
                    }
                }
            }
        }
    }

    /// On the calling thread: cancels and joins the workers, and records the failures that were
    /// still in the window. Returns the parent's error if that is what ended the delivery.
    fn finish(
        &self,
        s: &Scope<E>,
        delivered: Result<Ending, Failure<E>>,
        receiver: Receiver<Entry<T, E>>,
    ) -> Option<ContextError> {
        let (origin, outcome) = (&self.origin, &s.shared.outcome);
        let ending = delivered.unwrap_or_else(|failure| {
            rules::report_unfiltered(failure, origin, outcome);
            Ending::Finished
        });
        let sink_stopped = matches!(ending, Ending::SinkStopped);
        if sink_stopped {
            *self.sink_stopped.lock() = true;
        }
        // If the parent is done, its cause must come first.
        [&self.stop_intake.context(), s.context()].into_iter().for_each(Context::catch_up);
        self.stop_intake.cancel();
        s.cancel();
        s.shared.withdraw(); // A busy pool may never start them, and they would take no item.
        s.shared.join(false);
        for entry in receiver.into_undelivered() {
            match entry {
                Entry::Failed(failure)
                    if !sink_stopped || matches!(*failure, Failure::Panic(_)) =>
                {
                    failure::record(*failure, origin, outcome);
                }
                _ => {}
            }
        }
        if let Ending::Interrupted(error) = ending { Some(error) } else { None }
    }
}

/// Whether `failure` ends the stream.
fn is_fatal<E: Send + 'static>(failure: &Failure<E>, outcome: &Outcome<E>) -> bool {
    matches!(failure, Failure::Panic(_)) || !rules::keeps_going(outcome)
}

/// The user's source, held back by the window. Its failure is passed on as a last item.
struct Input<'a, S, I, T, E> {
    source: S,
    intake: Context,
    window: &'a Window<Entry<T, E>>,
    /// Whether a worker waits for room in the window, instead of being suspended.
    waits: bool,
    /// Slots of the window that are reserved and have no item yet.
    slots: usize,
    ended: bool,
    item: PhantomData<fn() -> I>,
}

impl<S, I, T, E> Input<'_, S, I, T, E> {
    /// Ends the input at `index`, or after it if there is a `last` item to hand out.
    #[cold]
    fn end<L>(&mut self, index: usize, last: Option<L>) -> Poll<Option<L>> {
        self.ended = true;
        self.window.end(index.wrapping_add(usize::from(last.is_some())));
        Poll::Ready(last)
    }
}

impl<S, I, T: Send, E: Send> Source for Input<'_, S, I, T, E>
where
    S: FnMut(&Context) -> Result<Option<I>, E> + Send,
{
    type Item = Result<I, Failure<E>>;
    type Output = ();

    #[inline]
    fn next(&mut self, _: &Context, index: usize) -> Poll<Option<Self::Item>> {
        if self.ended {
            return Poll::Ready(None);
        }
        if self.slots == 0 {
            let reserved = match self.waits {
                true => self.window.reserve_blocking(&self.intake),
                false => Ok(self.window.reserve()),
            };
            match reserved {
                Ok(0) => return Poll::Pending,
                Ok(slots) => self.slots = slots,
                Err(_) => return self.end(index, None),
            }
        }
        self.slots -= 1;
        // Whatever has ended the intake decides the stream's result, so an error after that is dropped.
        let take = || match (self.source)(&self.intake) {
            Err(_) if self.intake.is_done() => Ok(None),
            taken => taken,
        };
        let item = if self.intake.is_done() { None } else { attempt(take).transpose() };
        match item {
            Some(Ok(_)) => Poll::Ready(item),
            last => self.end(index, last),
        }
    }

    /// The worker has put the item's entry in the window itself, without waiting for the source.
    fn keep(&mut self, _: usize, (): ()) {}
}
