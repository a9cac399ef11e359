//! `map_async`, `for_each_async` and `map_all_async`, which are ready when every item has been run.

use std::fmt::Display;
use std::future;

use super::intake::{Intake, Iter};
use super::tasks::{Ended, OnFailure, Tasks};
use crate::context::{Context, ContextError};
use crate::layers::map::ending::{self, Listed};
use crate::layers::map::input::Input;
use crate::layers::map::values::Values;
use crate::layers::policy::Builder;

/// Runs `f` on each item as a tokio task, at most `limit` at once, and returns the values in the
/// items' order: [`map`](crate::map()) for async code.
/// Needs the features `tokio` and `scope`.
///
/// Prefer it to [`scope_async`](crate::scope_async) when every task does the same job for one item.
///
/// Items are taken as tasks end, so a slow item holds up no other. `None` is no limit. `f` gets a
/// child of `parent`. It is called by the returned future and may borrow, but its futures may not.
///
/// The first error cancels that child, which drops the running futures at their current `.await`,
/// whereas the blocking `map` lets running items finish. The error is returned once they are gone.
///
/// The end of `parent` does the same, and is an error if any item is left undone. Unless the iterator's
/// size hint settles that, one more item is taken to find out. That error says only "canceled" or
/// "deadline exceeded"; [`parent.cause()`](Context::cause) says why.
///
/// Dropping the returned future aborts the tasks, as dropping an [`AsyncGroup`](crate::AsyncGroup) does.
///
/// # Panics
///
/// If `limit` is 0 and there is an item, or when polled outside a tokio runtime. Resumes the first
/// panic of a task, `f` or the iterator, which outranks any error.
///
/// # Examples
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
/// use errgroup::{Context, map_async};
///
/// async fn length(page: &str) -> anyhow::Result<usize> {
///     Ok(page.len())
/// }
///
/// let lengths = map_async(&Context::background(), 2, ["a", "bb", "ccc"], |_, page| length(page)).await?;
/// assert_eq!(lengths, [1, 2, 3]);
/// # Ok(()) }
/// ```
#[track_caller]
pub fn map_async<L, I, F, Fut, T, E>(
    parent: &Context,
    limit: L,
    items: I,
    f: F,
) -> impl Future<Output = Result<Vec<T>, E>> + use<L, I, F, Fut, T, E>
where
    L: Into<Option<usize>>,
    I: IntoIterator,
    F: FnMut(Context, I::Item) -> Fut,
    Fut: Future<Output = Result<T, E>> + Send + 'static,
    T: Send + 'static,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    Builder::new().limit(limit).map_async(parent, items, f)
}

/// As [`map_async`], with no values to keep, so its memory does not grow with the number of items.
///
/// Prefer it to [`scope_async`](crate::scope_async) when every task does the same job for one item.
///
/// # Panics
///
/// As [`map_async`].
///
/// # Examples
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// use errgroup::{Context, for_each_async};
///
/// let check = async |_, n| if n == 1000 { Err(format!("stopped at {n}")) } else { Ok(()) };
/// let result = for_each_async(&Context::background(), 4, 0_u64.., check).await;
/// assert_eq!(result.unwrap_err(), "stopped at 1000");
/// # }
/// ```
#[track_caller]
pub fn for_each_async<L, I, F, Fut, E>(
    parent: &Context,
    limit: L,
    items: I,
    f: F,
) -> impl Future<Output = Result<(), E>> + use<L, I, F, Fut, E>
where
    L: Into<Option<usize>>,
    I: IntoIterator,
    F: FnMut(Context, I::Item) -> Fut,
    Fut: Future<Output = Result<(), E>> + Send + 'static,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    Builder::new().limit(limit).for_each_async(parent, items, f)
}

impl<E: From<ContextError> + Display + Send + Sync + 'static> Builder<E> {
    /// As [`map_async`], with these options, which treat each item as they do in [`map`](Self::map).
    ///
    /// # Panics
    ///
    /// As [`map_async`].
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let parse = async |_, text: &str| text.parse::<u8>().map_err(|error| error.to_string());
    /// let lenient = errgroup::Builder::new().filter(|_| None);
    /// let numbers = lenient.map_async(&errgroup::Context::background(), ["1", "x", "3"], parse).await;
    /// assert_eq!(numbers, Ok(vec![1, 3]));
    /// # }
    /// ```
    #[track_caller]
    pub fn map_async<I, F, Fut, T>(
        self,
        parent: &Context,
        items: I,
        f: F,
    ) -> impl Future<Output = Result<Vec<T>, E>> + use<I, F, Fut, T, E>
    where
        I: IntoIterator,
        F: FnMut(Context, I::Item) -> Fut,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
    {
        let driver = Driver::new(self, parent, items.into_iter(), f, OnFailure::Report);
        async {
            let mut values = Values::default();
            driver.run_or_fail(|index, value| values.insert(index, value)).await?;
            Ok(values.into_vec())
        }
    }

    /// As [`for_each_async`], with these options.
    ///
    /// # Panics
    ///
    /// As [`map_async`].
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let builder = errgroup::Builder::new().limit(2).catch_panics(|panic| panic.message().to_owned());
    /// let result = builder.for_each_async(&errgroup::Context::background(), 0..9, async |_, _| panic!("boom"));
    /// assert_eq!(result.await.unwrap_err(), "boom");
    /// # }
    /// ```
    #[track_caller]
    pub fn for_each_async<I, F, Fut>(
        self,
        parent: &Context,
        items: I,
        f: F,
    ) -> impl Future<Output = Result<(), E>> + use<I, F, Fut, E>
    where
        I: IntoIterator,
        F: FnMut(Context, I::Item) -> Fut,
        Fut: Future<Output = Result<(), E>> + Send + 'static,
    {
        Driver::new(self, parent, items.into_iter(), f, OnFailure::Report).run_or_fail(|_, _| {})
    }

    /// As [`map_async`](Self::map_async), but goes on after errors: [`map_all`](Self::map_all) for
    /// async code. It returns every value and every error, each with its item's index and in that order.
    ///
    /// Prefer it to [`map_async`] when one item's error should not cost the other items' values.
    ///
    /// If `parent` ends, each item that was running has the [`ContextError`] as its error, and so has
    /// the first item that was not started.
    ///
    /// # Panics
    ///
    /// As [`map_async`].
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{Builder, Context};
    ///
    /// let parse = async |_, text: &str| text.parse::<u8>().map_err(|_| format!("bad: {text}"));
    /// let (values, errors) = Builder::new().map_all_async(&Context::background(), ["1", "x", "3"], parse).await;
    /// assert_eq!((values, errors), (vec![(0, 1), (2, 3)], vec![(1, "bad: x".to_owned())]));
    /// # }
    /// ```
    #[track_caller]
    #[allow(clippy::type_complexity, reason = "two plain lists are clearer than a new name")]
    pub fn map_all_async<I, F, Fut, T>(
        self,
        parent: &Context,
        items: I,
        f: F,
    ) -> impl Future<Output = (Vec<(usize, T)>, Vec<(usize, E)>)> + use<I, F, Fut, T, E>
    where
        I: IntoIterator,
        F: FnMut(Context, I::Item) -> Fut,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
    {
        let driver = Driver::new(self, parent, items.into_iter(), f, OnFailure::FilterAndHold);
        async {
            let (mut values, mut errors) = (Vec::new(), Vec::new());
            let keep = |tasks: &Tasks<T, E>, index, ended| {
                let error = match ended {
                    Ended::Value(value) => return values.push((index, value)),
                    Ended::Held(failure) => tasks.ending().item_failed(failure),
                    Ended::Reported => None,
                    Ended::Skipped => tasks.ending().undone(),
                };
                errors.extend(error.map(|error| (index, error)));
            };
            let stopped = driver.run(keep).await;
            errors.extend(stopped.err());
            values.sort_by_key(|(index, _)| *index);
            (values, ending::list(errors))
        }
    }
}

struct Driver<I, F, T, E> {
    intake: Intake<Iter<I>, F>,
    tasks: Tasks<T, E>,
}

impl<I, F, Fut, T, E> Driver<I, F, T, E>
where
    I: Iterator,
    F: FnMut(Context, I::Item) -> Fut,
    Fut: Future<Output = Result<T, E>> + Send + 'static,
    T: Send + 'static,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    #[track_caller]
    fn new(
        mut builder: Builder<E>,
        parent: &Context,
        items: I,
        f: F,
        on_failure: OnFailure,
    ) -> Self {
        let intake = Intake::new(Iter(items), f, builder.take_item_limit(), usize::MAX);
        Self { intake, tasks: Tasks::new(builder, parent, on_failure) }
    }

    /// Passes each result to `keep`. Fails with the group's error, or because an item was not started.
    /// That error comes with the index of the first such item.
    async fn run(
        self,
        mut keep: impl FnMut(&Tasks<T, E>, usize, Ended<T, E>),
    ) -> Result<(), (usize, Listed<E>)> {
        let Self { mut intake, mut tasks } = self;
        while let Some((index, ended)) =
            future::poll_fn(|cx| intake.poll_next(&mut tasks, 0, cx)).await
        {
            keep(&tasks, index, ended);
        }
        let (ctx, origin, policy) =
            (tasks.ctx.clone(), tasks.origin.clone(), tasks.outcome().policy());
        tasks.wait().await.map_err(|error| (intake.taken, Listed::failure(error)))?;
        let left =
            if intake.closed { Ok(false) } else { Input::new(intake.input.0).has_more(&ctx) };
        ending::after_map(left, &ctx, &origin, policy)
            .map_or(Ok(()), |rest| Err((intake.taken, rest)))
    }

    /// Passes each item's value, if it has one, to `keep`. A skipped item is an error too.
    async fn run_or_fail(self, mut keep: impl FnMut(usize, Option<T>)) -> Result<(), E> {
        let mut skipped = None;
        let keep = |tasks: &Tasks<T, E>, index, ended| match ended {
            Ended::Value(value) => keep(index, Some(value)),
            Ended::Reported | Ended::Held(_) => keep(index, None),
            Ended::Skipped => skipped = Some(ending::reason(&tasks.ctx)),
        };
        self.run(keep).await.map_err(|(_, stop)| stop.error)?;
        skipped.map_or(Ok(()), |reason| Err(reason.into()))
    }
}
