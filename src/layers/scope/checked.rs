//! The forms of spawning and joining whose `?` needs only `From<ContextError>`.

use std::error::Error;

use super::{Scope, TaskHandle};
use crate::context::{Context, ContextError};
use crate::group::shared::Admission;
use crate::protocol::task::Origin;

impl<'scope, E: From<ContextError> + Send + 'static> Scope<'scope, '_, E> {
    /// As [`Group::go_checked`](crate::Group::go_checked), but returns the context's error, for `?`.
    ///
    /// Prefer it to `go` in a loop that should stop spawning after a failure.
    ///
    /// The scope fails even if the caller ignores that error. If a task's error is what ended the
    /// context, the scope returns the task's error.
    ///
    /// # Panics
    ///
    /// As [`Group::go`](crate::Group::go): if every slot would be held by a task that waits here. For
    /// recursion under a limit, use `ctx.check()?` and [`go_queued`](Self::go_queued).
    ///
    /// # Examples
    ///
    /// ```
    /// let result: anyhow::Result<()> = errgroup::scope(&errgroup::Context::background(), |s| {
    ///     s.set_limit(4);
    ///     loop {
    ///         s.go_checked(s.context(), |_| anyhow::bail!("boom"))?;
    ///     }
    /// });
    /// assert_eq!(result.unwrap_err().to_string(), "boom");
    /// ```
    #[track_caller]
    pub fn go_checked<F>(&self, ctx: &Context, task: F) -> Result<(), ContextError>
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'scope,
    {
        let started = self.start(Admission::Checked(ctx), Origin::here(self.name.clone()), task);
        self.shared.outcome.check_started(started, ctx)
    }
}

impl<T> TaskHandle<T> {
    /// As [`join`](Self::join), but fails with a [`ContextError`], so that an error type of your own
    /// needs no variant for [`TaskFailed`](crate::TaskFailed).
    ///
    /// A task's failure cancels the scope before this returns, so the scope returns the task's error
    /// and not this one. The error is `Canceled`, unless the task reported a passed deadline. Under
    /// a [filter](crate::Builder::filter) or [`keep_going`](crate::Builder::keep_going), where a
    /// failure may cancel nothing, `join` says more.
    ///
    /// ```
    /// #[derive(Debug, thiserror::Error)]
    /// enum Error {
    ///     #[error("stopped: {0}")]
    ///     Stopped(#[from] errgroup::ContextError),
    ///     #[error("not a number")]
    ///     Parse(#[from] std::num::ParseIntError),
    /// }
    ///
    /// let sum: Result<u8, Error> = errgroup::scope(&errgroup::Context::background(), |s| {
    ///     let [a, b] = ["1", "x"].map(|text| s.spawn(move |_| Ok(text.parse::<u8>()?)));
    ///     Ok(a.join_checked()? + b.join_checked()?)
    /// });
    /// assert!(matches!(sum, Err(Error::Parse(_))));
    /// ```
    pub fn join_checked(self) -> Result<T, ContextError> {
        self.join().map_err(|failed| {
            let reported = failed.source().and_then(|source| source.downcast_ref());
            reported.copied().unwrap_or(ContextError::Canceled)
        })
    }
}
