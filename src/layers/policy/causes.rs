//! Giving a deadline a cause, and returning a context's cause with `?`.

use std::time::{Duration, Instant};
use std::{fmt, io, panic};

use crate::context::{Cause, Context, ContextError};

impl Context {
    /// As [`with_timeout`](Self::with_timeout), with `cause` as the [`Cause`] if this timeout is
    /// what ends the context: Go's `WithTimeoutCause`. Needs the feature `policy`.
    ///
    /// Prefer it to `with_timeout` when a report should say which of several timeouts has passed.
    ///
    /// # Panics
    ///
    /// If the cause's `Display` panics. It is called here, once.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, ContextError};
    /// use std::time::Duration;
    ///
    /// let ctx = Context::background().with_timeout_cause(Duration::from_millis(1), "lookup timed out");
    /// assert_eq!(ctx.wait(), ContextError::DeadlineExceeded);
    /// assert_eq!(ctx.cause().unwrap().to_string(), "lookup timed out");
    /// ```
    #[must_use]
    pub fn with_timeout_cause<E>(&self, timeout: Duration, cause: E) -> Context
    where
        E: fmt::Display + Send + Sync + 'static,
    {
        let end = self.now().checked_add(timeout);
        end.map_or_else(|| self.clone(), |end| self.with_deadline_cause(end, cause))
    }

    /// As [`with_deadline`](Self::with_deadline), with `cause` as the [`Cause`] if this deadline is
    /// what ends the context: Go's `WithDeadlineCause`. Needs the feature `policy`.
    ///
    /// Prefer it to `with_deadline` when a report should say which of several deadlines has passed.
    ///
    /// # Panics
    ///
    /// If the cause's `Display` panics. It is called here, once.
    ///
    /// # Examples
    ///
    /// ```
    /// let ctx = errgroup::Context::background().with_deadline_cause(std::time::Instant::now(), 504);
    /// assert_eq!(ctx.cause().unwrap().inspect(|status: &i32| *status), Some(504));
    /// ```
    #[must_use]
    pub fn with_deadline_cause<E>(&self, deadline: Instant, cause: E) -> Context
    where
        E: fmt::Display + Send + Sync + 'static,
    {
        match Cause::given(ContextError::DeadlineExceeded, cause) {
            (cause, None) => self.expiring(deadline, Some(cause)),
            (_, Some(payload)) => panic::resume_unwind(payload),
        }
    }

    /// As [`check`](Self::check), but fails with the [`Cause`], so that `?` says why. Needs the
    /// feature `policy`.
    ///
    /// Prefer it to `check` where the error is shown to a person: `check` gives only "context
    /// canceled". See the [recipe](crate::recipes#a-filter-that-keeps-cancellations).
    ///
    /// ```
    /// fn step(ctx: &errgroup::Context) -> anyhow::Result<()> {
    ///     ctx.check_cause()?;
    ///     Ok(())
    /// }
    ///
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// canceller.cancel_with("interrupted by Ctrl-C");
    /// assert_eq!(step(&ctx).unwrap_err().to_string(), "interrupted by Ctrl-C");
    /// ```
    pub fn check_cause(&self) -> Result<(), Cause> {
        self.cause().map_or(Ok(()), Err)
    }

    /// The context's cause, for a call such as [`sleep`](Self::sleep) that has failed with `error`.
    /// If the context is live, or ended in the other way, the result is `error` itself as a cause.
    /// Needs the feature `policy`.
    ///
    /// Prefer it to passing such an error on when it is shown to a person.
    ///
    /// ```
    /// fn nap(ctx: &errgroup::Context) -> std::io::Result<()> {
    ///     ctx.sleep(std::time::Duration::from_secs(3600)).map_err(|error| ctx.cause_of(error))?;
    ///     Ok(())
    /// }
    ///
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// canceller.cancel_with("interrupted by Ctrl-C");
    /// assert_eq!(nap(&ctx).unwrap_err().to_string(), "interrupted by Ctrl-C");
    /// ```
    #[must_use]
    pub fn cause_of(&self, error: ContextError) -> Cause {
        self.cause().filter(|cause| cause.kind() == error).unwrap_or(Cause::plain(error))
    }
}

/// The result holds the cause, and has the kind that the [`ContextError`] would convert to.
impl From<Cause> for io::Error {
    fn from(cause: Cause) -> Self {
        Self::new(Self::from(cause.kind()).kind(), cause)
    }
}

/// The [`ContextError`]'s message, followed by the cause's if that says more.
impl From<Cause> for String {
    fn from(cause: Cause) -> Self {
        let (kind, message) = (cause.kind().message(), cause.message());
        if message == kind { kind.to_owned() } else { format!("{kind}: {message}") }
    }
}
