//! The options of a group, a scope or an async group.

use std::sync::Arc;
use std::{error, fmt};

use super::cancellation::Classifier;
use super::rules::{self, Collector, Rules};
use super::{Errors, Panicked};
use crate::Executor;
use crate::context::Context;
use crate::group::Group;
use crate::group::outcome::Outcome;
use crate::group::shared::Options;
use crate::sync::Mutex;

/// The options of a group, a scope, a map, a stream or a race, blocking or async.
///
/// Prefer the plain calls until you need an option: an executor, an error policy, or a stream's window.
///
/// Each option says which calls obey it, and the others ignore it. They come in five kinds:
///
/// | Kind | Blocking | Async |
/// | --- | --- | --- |
/// | Groups | `group`, `group_with_context` | `async_group`, `async_group_with_context` |
/// | Scopes | `scope`, `scope_all` | `scope_async` |
/// | Maps | `map`, `for_each`, `map_all` | `map_async`, `for_each_async`, `map_all_async` |
/// | Streams | `stream`, `stream_from` | `stream_async`, `stream_from_async` |
/// | Races | `first_ok` | `first_ok_async` |
///
/// ```
/// use errgroup::Builder;
/// use std::io::{Error, ErrorKind};
///
/// let group = Builder::new()
///     .limit(8)
///     .filter(|error: Error| (error.kind() != ErrorKind::NotFound).then_some(error))
///     .group();
/// group.go(|| std::fs::read("no such file").map(drop));
/// assert!(group.wait().is_ok());
/// ```
#[must_use = "a builder does nothing until it makes a group or runs a scope"]
pub struct Builder<E> {
    pub(crate) options: Options,
    #[cfg(feature = "scope")]
    pub(crate) map: MapOptions,
    rules: Rules<E>,
    /// What replaces [`Context::is_cancellation`].
    classifier: Option<Classifier<E>>,
}

/// The options that only streams and races read.
#[cfg(feature = "scope")]
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MapOptions {
    pub(crate) window: Option<usize>,
    pub(crate) unordered: bool,
    pub(crate) stagger: std::time::Duration,
}

impl<E: Send + 'static> Builder<E> {
    /// The defaults: there is no limit, the first error cancels the context, and the wait resumes a
    /// task's panic.
    ///
    /// ```
    /// assert_eq!(errgroup::Builder::<String>::new().group().wait(), Ok(()));
    /// ```
    pub fn new() -> Self {
        Self {
            options: Options::default(),
            #[cfg(feature = "scope")]
            map: Default::default(),
            rules: Rules::NONE,
            classifier: None,
        }
    }

    /// The limit to start with, as for [`Group::set_limit`].
    ///
    /// Every call obeys it. Maps and streams count items, and races count alternatives.
    ///
    /// ```
    /// let group = errgroup::Builder::<String>::new().limit(0).group();
    /// assert!(group.try_go(|| Ok(())).is_err());
    /// ```
    pub fn limit(mut self, limit: impl Into<Option<usize>>) -> Self {
        self.options.limit = limit.into();
        self
    }

    /// Where the tasks run. The default is that of [`PoolConfig`](crate::PoolConfig).
    ///
    /// Every blocking call obeys it. Async tasks run on tokio, so of the async calls only
    /// `scope_async` does, for its `spawn_blocking`.
    ///
    /// ```
    /// use errgroup::{Builder, Executor};
    ///
    /// let group = Builder::new().executor(Executor::ThreadPerTask).group();
    /// group.go(|| Err("from a new thread"));
    /// assert_eq!(group.wait(), Err("from a new thread"));
    /// ```
    pub fn executor(mut self, executor: Executor) -> Self {
        self.options.executor = Some(executor);
        self
    }

    /// Passes each task's error to `filter`, which keeps it, replaces it, or drops it with `None`.
    ///
    /// Every call obeys it. A race calls the filter only if no alternative succeeds.
    ///
    /// A filter that drops every error drops cancellations too, so work that was cut short looks like
    /// success: see the [recipe](crate::recipes#a-filter-that-keeps-cancellations).
    ///
    /// Calls come one at a time, before the task counts as ended. A dropped error cancels nothing.
    /// The error of a scope's body is not filtered, as dropping it would leave nothing to return.
    /// A panic in the filter is resumed by the wait. A second filter replaces the first.
    ///
    /// Other failing tasks keep their slots while they wait for the filter. A filter that starts a
    /// task should therefore use `try_go`, as `go` could wait for one of those slots for ever.
    ///
    /// ```
    /// let group = errgroup::Builder::new().filter(|code: u16| (code >= 500).then_some(500)).group();
    /// group.go(|| Err(404));
    /// group.go(|| Err(503));
    /// assert_eq!(group.wait(), Err(500));
    /// ```
    pub fn filter(mut self, filter: impl FnMut(E) -> Option<E> + Send + 'static) -> Self {
        self.rules.filter = Some(Mutex::new(Box::new(filter)));
        self
    }

    /// Turns the panic of a task, or of a scope's body, into an error like any other.
    ///
    /// Every call obeys it. After [`Panicked::install_hook`], the error says where the panic happened.
    ///
    /// The panic hook still runs. A panic while an error is being handled (in `convert`, the
    /// filter, or the error's `Display` or `Drop`) is not caught.
    ///
    /// ```
    /// let group = errgroup::Builder::new().catch_panics(|panic| panic.message().to_owned()).group();
    /// group.go(|| panic!("boom"));
    /// assert_eq!(group.wait(), Err("boom".to_owned()));
    /// ```
    pub fn catch_panics(mut self, convert: impl Fn(Panicked) -> E + Send + Sync + 'static) -> Self {
        self.rules.convert = Some(Box::new(convert));
        self
    }

    /// Lets errors cancel nothing, and keeps up to `cap` of them for [`Group::wait_all`], which
    /// counts the rest. The first is always kept. A panic still cancels, unless it is caught.
    ///
    /// Groups, scopes, maps and streams obey it, but only `wait_all` and `scope_all` return more than
    /// the first error. `map_all` and its twin keep every error anyway, as races do.
    ///
    /// An error from a scope's body cancels nothing either: call `cancel` on the scope if its tasks should then stop.
    ///
    /// ```
    /// let group = errgroup::Builder::new().keep_going(2).group();
    /// (0..5).for_each(|n| group.go(move || Err(n)));
    /// let errors = group.wait_all().unwrap_err();
    /// assert_eq!((errors.as_slice().len(), errors.omitted()), (2, 3));
    /// ```
    pub fn keep_going(mut self, cap: usize) -> Self {
        self.rules.collector = Some(Collector::new(cap, false));
        self
    }

    /// Lets the first error cancel the context, as it does by default, and still keeps up to `cap`
    /// errors for [`Group::wait_all`], which counts the rest.
    ///
    /// Groups and `scope_all` obey it. It also makes `map_all` and its twin stop at the first error.
    ///
    /// Use it where the first error may be only a symptom. A task's channel closes as the task
    /// returns, so the receiver's "channel closed" can be recorded before the sender's own error.
    /// Add [`prefer_failures`](Self::prefer_failures) to leave out the errors of tasks that were
    /// merely cancelled. This option and [`keep_going`](Self::keep_going) replace each other.
    /// See the [recipe](crate::recipes#the-root-error-of-a-pipeline).
    ///
    /// ```
    /// let builder = errgroup::Builder::new().collect_errors(10);
    /// let (group, ctx) = builder.group_with_context(&errgroup::Context::background());
    /// group.go(move || {
    ///     ctx.wait();
    ///     Err("flush failed")
    /// });
    /// group.go(|| Err("disk full"));
    /// assert_eq!(group.wait_all().unwrap_err().as_slice(), ["disk full", "flush failed"]);
    /// ```
    pub fn collect_errors(mut self, cap: usize) -> Self {
        self.rules.collector = Some(Collector::new(cap, true));
        self
    }

    /// Lets a real error win over one that only reports the end of the group's context.
    ///
    /// By default the first error wins, as in Go, so a task's "context canceled" hides a later
    /// "flush failed". With this option a [cancellation](Context::is_cancellation) is returned only
    /// if no task fails in another way, and is never listed or counted beside a real error. Pass the
    /// wait's error to [`Context::is_cancellation`] to tell a clean stop from a failure.
    ///
    /// Every call obeys it but `group` and `async_group`, which have no context. In `scope_async` it
    /// is always on.
    ///
    /// ```
    /// use errgroup::{Builder, Context};
    ///
    /// let (parent, canceller) = Context::background().with_cancel();
    /// canceller.cancel();
    /// let (group, ctx) = Builder::new().limit(1).prefer_failures().group_with_context(&parent);
    /// group.go(move || Ok(ctx.check()?));
    /// group.go(|| anyhow::bail!("flush failed"));
    /// let error = group.wait().unwrap_err();
    /// assert_eq!(error.to_string(), "flush failed");
    /// assert!(!parent.is_cancellation(&error));
    /// ```
    pub fn prefer_failures(mut self) -> Self
    where
        E: fmt::Display,
    {
        self.rules.classifier = Some(self.classifier());
        self
    }

    /// Replaces [`Context::is_cancellation`] with `predicate`, for an error type of your own.
    ///
    /// The predicate says whether an error only reports that the context is done. It is called only
    /// once the group's context is done.
    ///
    /// Every call that obeys [`prefer_failures`](Self::prefer_failures) asks it for that. So do a
    /// handle's `join`, an async group's `shutdown`, and `scope_async`.
    ///
    /// ```
    /// use errgroup::{Builder, Context};
    ///
    /// let builder = Builder::new().prefer_failures().cancellation_if(|code: &u16| *code == 499);
    /// let (group, _ctx) = builder.limit(1).group_with_context(&Context::background());
    /// group.cancel();
    /// group.go(|| Err(499));
    /// group.go(|| Err(500));
    /// assert_eq!(group.wait(), Err(500));
    /// ```
    pub fn cancellation_if(self, predicate: impl Fn(&E) -> bool + Send + Sync + 'static) -> Self {
        self.classify_with(Classifier::Predicate(Arc::new(predicate)))
    }

    /// Replaces [`Context::is_cancellation`] with [`Context::is_cancellation_by_source`], so that an
    /// error type of your own is judged by its `source` chain and not by what it prints.
    ///
    /// This option and [`cancellation_if`](Self::cancellation_if) replace each other, and the same
    /// calls obey them. See the [recipe](crate::recipes#an-error-enum-that-hides-its-source).
    ///
    /// ```
    /// use errgroup::{Builder, Context, ContextError};
    ///
    /// #[derive(Debug, PartialEq, thiserror::Error)]
    /// enum Error {
    ///     #[error("stopped")]
    ///     Stopped(#[from] ContextError),
    ///     #[error("flush failed")]
    ///     Flush,
    /// }
    ///
    /// let builder = Builder::new().prefer_failures().cancellation_by_source();
    /// let (group, ctx) = builder.limit(1).group_with_context(&Context::background());
    /// group.cancel();
    /// group.go(move || Ok(ctx.check()?));
    /// group.go(|| Err(Error::Flush));
    /// assert_eq!(group.wait(), Err(Error::Flush));
    /// ```
    pub fn cancellation_by_source(self) -> Self
    where
        E: error::Error,
    {
        self.classify_with(Classifier::by_source())
    }

    fn classify_with(mut self, classifier: Classifier<E>) -> Self {
        if let Some(preferring) = &mut self.rules.classifier {
            *preferring = classifier.clone();
        }
        self.classifier = Some(classifier);
        self
    }

    /// The test for a cancellation under these options.
    pub(crate) fn classifier(&self) -> Classifier<E>
    where
        E: fmt::Display,
    {
        self.classifier.clone().unwrap_or_else(|| Classifier::new(None))
    }

    /// As [`Group::new`], with these options.
    ///
    /// ```
    /// let group = errgroup::Builder::new().limit(2).group();
    /// group.go(|| Err("boom"));
    /// assert_eq!(group.wait(), Err("boom"));
    /// ```
    pub fn group(self) -> Group<E> {
        let (options, outcome) = self.into_parts();
        Group::from_parts(options, outcome)
    }

    /// As [`Group::with_context`], with these options.
    ///
    /// ```
    /// use errgroup::{Builder, Context};
    ///
    /// let (group, ctx) = Builder::new().limit(2).group_with_context(&Context::background());
    /// group.go(|| Err("boom"));
    /// ctx.wait();
    /// ```
    pub fn group_with_context(self, parent: &Context) -> (Group<E>, Context)
    where
        E: fmt::Display + Sync,
    {
        let (options, outcome, ctx) = self.into_parts_with_context(parent);
        (Group::from_parts(options, outcome), ctx)
    }

    pub(crate) fn into_parts_with_context(
        mut self,
        parent: &Context,
    ) -> (Options, Outcome<E>, Context)
    where
        E: fmt::Display + Sync,
    {
        // Under `prefer_failures` no cancellation is counted.
        if self.rules.classifier.is_none() {
            self.rules.only_cancellations = Some((self.classifier(), Mutex::new(true)));
        }
        let (options, mut outcome) = self.into_parts();
        let ctx = outcome.derive_context(parent);
        (options, outcome, ctx)
    }

    pub(crate) fn into_parts(self) -> (Options, Outcome<E>) {
        let policy = (!self.rules.is_none()).then(|| Arc::new(self.rules) as _);
        (self.options, Outcome::new(policy))
    }
}

impl<E: Send + 'static> Default for Builder<E> {
    fn default() -> Self {
        Self::new()
    }
}

impl<E> fmt::Debug for Builder<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("limit", &self.options.limit).finish_non_exhaustive()
    }
}

impl<E: Send + 'static> Group<E> {
    /// As [`wait`](Self::wait), but returns every error that was kept, and a count of the rest.
    ///
    /// Prefer it to `wait` when the errors after the first matter too.
    ///
    /// Only the first is kept, except under [`Builder::keep_going`] and
    /// [`Builder::collect_errors`]. Needs the feature `policy`.
    ///
    /// # Panics
    ///
    /// As [`wait`](Self::wait).
    ///
    /// # Examples
    ///
    /// ```
    /// let group = errgroup::Builder::new().limit(1).keep_going(100).group();
    /// group.go(|| Err("one"));
    /// group.go(|| Err("two"));
    /// assert_eq!(group.wait_all().unwrap_err().to_string(), "one\ntwo");
    /// ```
    #[track_caller]
    pub fn wait_all(mut self) -> Result<(), Errors<E>> {
        self.join();
        rules::take_all(&self.shared.outcome)
    }
}
