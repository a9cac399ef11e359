//! `map`, `for_each` and `map_all`, which return when every item has been run.

use std::fmt::Display;
use std::marker::PhantomData;
use std::task::Poll;

use super::ending::{self, Ending, Listed};
use super::failure::{self, attempt};
use super::input::Input;
use super::options::assert_room;
use super::values::Values;
use super::workers::{self, Source, Workers};
use crate::context::{Context, ContextError};
use crate::group::outcome::Failure;
use crate::layers::policy::{Builder, rules};
use crate::layers::scope::Scope;
use crate::protocol::task::Origin;
use crate::protocol::unwind;

/// Applies `f` to each item, at most `limit` at once, and returns the values in the items' order.
///
/// For an input that can stay idle, such as stdin or a channel, wrap it in [`Context::iter_or_abandon`].
///
/// Items are taken from the iterator as workers come free, and a slow item holds up no other.
/// `None` is no limit. `f` may borrow, and gets a child of `parent` as its context. All the values
/// are held in memory; [`stream`](crate::stream()) hands them on as they come instead.
/// [`Builder::map`] takes options.
///
/// The first error cancels that child, stops the taking of items, and is returned once the running
/// items have ended. If `parent` is cancelled or its deadline passes, the map stops too, and returns
/// the [`ContextError`] if any item is left undone. After a cancellation, the map may take and drop
/// one more item to see whether any were left.
///
/// That error is why `E` must be `From<ContextError>`, as `io::Error`, `anyhow::Error`,
/// `Box<dyn Error + Send + Sync>` and `String` are. An enum of your own needs a variant for it.
///
/// The workers call the iterator, so it must be `Send`, while the items need not be. Collect an
/// iterator that is not `Send`, or loop over it in a [`scope`](crate::scope()).
///
/// # Panics
///
/// If `limit` is 0 and there is an item, or the pool has no thread and the OS refuses one. Resumes
/// the first panic of `f` or the iterator, which takes precedence over any error.
///
/// # Examples
///
/// ```
/// use errgroup::{Context, map};
/// use std::io;
///
/// let parse = |_: &Context, text: &str| text.parse::<u8>().map_err(io::Error::other);
/// assert_eq!(map(&Context::background(), 2, ["1", "2", "3"], parse)?, [1, 2, 3]);
/// assert!(map(&Context::background(), 2, ["1", "x", "3"], parse).is_err());
/// # Ok::<(), io::Error>(())
/// ```
#[track_caller]
pub fn map<I, T, E>(
    parent: &Context,
    limit: impl Into<Option<usize>>,
    items: I,
    f: impl Fn(&Context, I::Item) -> Result<T, E> + Sync,
) -> Result<Vec<T>, E>
where
    I: IntoIterator<IntoIter: Send>,
    T: Send,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    Builder::new().limit(limit).map(parent, items, f)
}

/// As [`map`], with no values to keep, so its memory does not grow with the number of items and
/// the iterator may be endless.
///
/// For an input that can stay idle, such as stdin or a channel, wrap it in [`Context::iter_or_abandon`].
///
/// # Panics
///
/// As [`map`].
///
/// # Examples
///
/// ```
/// use errgroup::{Context, for_each};
///
/// let result = for_each(&Context::background(), 4, 0_u64.., |_, n| match n {
///     1000 => Err(format!("stopped at {n}")),
///     _ => Ok(()),
/// });
/// assert_eq!(result, Err("stopped at 1000".into()));
/// ```
#[track_caller]
pub fn for_each<I, E>(
    parent: &Context,
    limit: impl Into<Option<usize>>,
    items: I,
    f: impl Fn(&Context, I::Item) -> Result<(), E> + Sync,
) -> Result<(), E>
where
    I: IntoIterator<IntoIter: Send>,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    Builder::new().limit(limit).for_each(parent, items, f)
}

impl<E: From<ContextError> + Display + Send + Sync + 'static> Builder<E> {
    /// As [`map`], with these options. The [limit](Self::limit) counts items.
    ///
    /// The error policies treat each item as a task. An item whose error the [filter](Self::filter)
    /// drops is left out of the values. Under [`keep_going`](Self::keep_going) every item is run,
    /// but if one fails, only the first error is returned, and the values and other errors are
    /// dropped. Use [`map_all`](Self::map_all) to get them all.
    ///
    /// # Panics
    ///
    /// As [`map`], except under [`catch_panics`](Self::catch_panics).
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Builder, Context};
    /// use std::io::{Error, ErrorKind};
    ///
    /// let texts = Builder::new()
    ///     .limit(8)
    ///     .filter(|error: Error| (error.kind() != ErrorKind::NotFound).then_some(error))
    ///     .map(&Context::background(), ["no such file", "Cargo.toml"], |_, path| std::fs::read(path))?;
    /// assert_eq!(texts.len(), 1);
    /// # Ok::<(), Error>(())
    /// ```
    #[track_caller]
    pub fn map<I, T>(
        self,
        parent: &Context,
        items: I,
        f: impl Fn(&Context, I::Item) -> Result<T, E> + Sync,
    ) -> Result<Vec<T>, E>
    where
        I: IntoIterator<IntoIter: Send>,
        T: Send,
    {
        let mut values = Values::default();
        let keep = |index, value| values.insert(index, value);
        self.run_items(parent, items.into_iter(), f, report, keep)
            .map_err(|(_, stop)| stop.error)?;
        Ok(values.into_vec())
    }

    /// As [`for_each`], with these options, which apply as they do to [`map`](Self::map).
    ///
    /// # Panics
    ///
    /// As [`map`](Self::map).
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Builder, Context, Executor};
    ///
    /// let mut numbers = [1, 2, 3];
    /// let builder = Builder::<String>::new().limit(2).executor(Executor::Helping);
    /// builder.for_each(&Context::background(), &mut numbers, |_, n| Ok(*n *= 2))?;
    /// assert_eq!(numbers, [2, 4, 6]);
    /// # Ok::<(), String>(())
    /// ```
    #[track_caller]
    pub fn for_each<I>(
        self,
        parent: &Context,
        items: I,
        f: impl Fn(&Context, I::Item) -> Result<(), E> + Sync,
    ) -> Result<(), E>
    where
        I: IntoIterator<IntoIter: Send>,
    {
        self.run_items(parent, items.into_iter(), f, report, |_, _| {})
            .map_err(|(_, stop)| stop.error)
    }

    /// As [`map`](Self::map), but goes on after errors. Returns all the values and all the errors,
    /// each with the index of its item, and in that order.
    ///
    /// Prefer it to [`map`] when one item's error should not cost the other items' values.
    ///
    /// If `parent` stops the map early, the values so far are still returned. The last error is
    /// then the [`ContextError`], with the index of the first item that was not started. So if
    /// there is no error, every item was run.
    ///
    /// An item whose error the [filter](Self::filter) drops is in neither list. The cap of
    /// [`keep_going`](Self::keep_going) does not apply. Under
    /// [`prefer_failures`](Self::prefer_failures), no cancellation is listed beside a real error.
    ///
    /// # Panics
    ///
    /// As [`map`](Self::map). Under [`catch_panics`](Self::catch_panics), an item's panic is that
    /// item's error.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Builder, Context};
    ///
    /// let parse = |_: &Context, text: &str| anyhow::Ok(text.parse::<u8>()?);
    /// let (values, errors) = Builder::new().limit(2).map_all(&Context::background(), ["1", "x", "3"], parse);
    /// assert_eq!(values, [(0, 1), (2, 3)]);
    /// let report: Vec<_> = errors.iter().map(|(index, error)| format!("item {index}: {error}")).collect();
    /// assert_eq!(report, ["item 1: invalid digit found in string"]);
    /// ```
    #[must_use = "the errors are in the second list"]
    #[track_caller]
    #[allow(clippy::type_complexity, reason = "two plain lists are clearer than a new name")]
    pub fn map_all<I, T>(
        self,
        parent: &Context,
        items: I,
        f: impl Fn(&Context, I::Item) -> Result<T, E> + Sync,
    ) -> (Vec<(usize, T)>, Vec<(usize, E)>)
    where
        I: IntoIterator<IntoIter: Send>,
        T: Send,
    {
        let (mut values, mut errors) = (Vec::new(), Vec::new());
        let f = |ctx: &Context, item| f(ctx, item).map(Ok);
        let keep = |index, result| match result {
            Some(Ok(value)) => values.push((index, value)),
            Some(Err(error)) => errors.push((index, error)),
            None => {}
        };
        let stopped = self.run_items(parent, items.into_iter(), f, hold_error, keep);
        errors.extend(stopped.err());
        values.sort_by_key(|(index, _)| *index);
        (values, ending::list(errors))
    }

    /// Runs `f` on each item, and passes its value, if it has one, to `keep`. `on_failure` deals
    /// with a failure, and may supply a value in its place. An error comes with the number of items
    /// taken.
    #[track_caller]
    fn run_items<I: Iterator + Send, T>(
        mut self,
        parent: &Context,
        items: I,
        f: impl Fn(&Context, I::Item) -> Result<T, E> + Sync,
        on_failure: fn(Failure<E>, bool, &Ending<E>) -> Option<T>,
        keep: impl FnMut(usize, Option<T>) + Send,
    ) -> Result<(), (usize, Listed<E>)> {
        let (limit, origin) = (self.take_item_limit(), &Origin::here(None));
        let source = Items { input: Input::new(items), keep, taken: 0, value: PhantomData };
        let workers = Workers::new(source, limit, origin.clone(), |s: &Scope<E>, _, item| {
            let ending = Ending { ctx: s.context(), origin, outcome: &s.shared.outcome };
            match item {
                Ok(item) => attempt(|| f(s.context(), item))
                    .map_or_else(|failure| on_failure(failure, true, &ending), Some),
                // The filter must not drop this, or the rest of the input would be lost in silence.
                Err(payload) => on_failure(Failure::Panic(payload), false, &ending),
            }
        });
        let joined = self.scope(parent, |s| {
            let policy = s.shared.outcome.policy();
            if limit > 0 {
                workers.spawn(s);
                workers::join(s, parent);
            }
            Ok((s.context().clone(), policy))
        });
        let Items { mut input, taken, .. } = workers.into_source();
        let (ctx, policy) = joined.map_err(|error| (taken, Listed::failure(error)))?;
        // Under a limit of 0 nothing has stopped the input, which the scope's end must not do now.
        let left = input.has_more(if limit > 0 { &ctx } else { parent });
        if let Ok(true) = left {
            assert_room(limit, usize::MAX);
        }
        ending::after_map(left, &ctx, origin, policy).map_or(Ok(()), |error| Err((taken, error)))
    }
}

/// Reports a failure to the scope, as a task's would be. The filter sees it only if `filtered`.
fn report<T, E: Send + 'static>(failure: Failure<E>, filtered: bool, to: &Ending<E>) -> Option<T> {
    match filtered {
        true => failure::report(failure, to.origin, to.outcome),
        false => rules::report_unfiltered(failure, to.origin, to.outcome),
    }
    None
}

/// Makes an item's error its result. Only a panic that is not caught goes to the scope.
fn hold_error<T, E: From<ContextError> + Send + 'static>(
    failure: Failure<E>,
    filtered: bool,
    ending: &Ending<E>,
) -> Option<Result<T, Listed<E>>> {
    let failure = match filtered {
        true => failure::screen(failure, ending.origin, ending.outcome)?,
        false => rules::convert(failure, ending.origin, ending.outcome),
    };
    ending.item_failed(failure).map(Err)
}

/// The user's iterator as a source. Its panic is passed on as a last item, so that the worker can
/// report it outside the lock.
struct Items<I, K, T> {
    input: Input<I>,
    /// Takes an item's index and its value, if it has one.
    keep: K,
    taken: usize,
    value: PhantomData<fn(T)>,
}

impl<I: Iterator + Send, K: FnMut(usize, Option<T>) + Send, T> Source for Items<I, K, T> {
    type Item = Result<I::Item, unwind::Payload>;
    type Output = Option<T>;

    #[inline]
    fn next(&mut self, ctx: &Context, index: usize) -> Poll<Option<Self::Item>> {
        if self.input.has_ended() || ctx.is_done() {
            return Poll::Ready(None);
        }
        let item = self.input.next(ctx).transpose();
        if let Some(Ok(_)) = item {
            self.taken = index.wrapping_add(1);
        }
        Poll::Ready(item)
    }

    #[inline]
    fn keep(&mut self, index: usize, value: Option<T>) {
        (self.keep)(index, value);
    }
}
