//! Spawning so that a task which a context kept from starting is an error of the group.

use super::shared::Admission;
use super::{Group, Reason, Refused, Spawner};
use crate::context::{Context, ContextError};
use crate::group::outcome::Outcome;
use crate::protocol::task::Origin;

impl<E: From<ContextError> + Send + 'static> Group<E> {
    /// Starts `task` unless `ctx` is done first, and says whether it did. It blocks while the group
    /// is full.
    ///
    /// Prefer it to `go` in a loop that should stop spawning after a failure.
    ///
    /// A task that is not started is dropped. The context's error then becomes the group's error,
    /// unless the group has one already, and the group's context is cancelled. So a loop may simply
    /// stop on `false`: the wait will not return `Ok`. A `Builder`'s filter cannot drop that error.
    ///
    /// This returns no `Result`, because a `?` here would drop the group and lose its first error.
    ///
    /// # Panics
    ///
    /// As [`go`](Self::go).
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, Group};
    /// use std::{io, time::Duration};
    ///
    /// let deadline = Context::background().with_timeout(Duration::from_millis(10));
    /// let (group, ctx) = Group::<io::Error>::with_context(&deadline);
    /// group.set_limit(4);
    /// while group.go_checked(&ctx, || Ok(())) {}
    /// assert_eq!(group.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
    /// ```
    #[track_caller]
    pub fn go_checked<F>(&self, ctx: &Context, task: F) -> bool
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        let started = self.shared.go(Admission::Checked(ctx), Origin::here(None), task);
        self.shared.outcome.check_started(started, ctx).is_ok()
    }
}

impl<E: From<ContextError> + Send + 'static> Spawner<E> {
    /// As [`Group::go_checked`], but returns the context's error, for `?` inside a task.
    ///
    /// Prefer it to `go` in a loop that should stop spawning after a failure.
    ///
    /// A closed group refuses the task with [`Canceled`](ContextError::Canceled). If the caller is
    /// not one of the group's tasks, the wait may have returned already, so check the result.
    ///
    /// # Panics
    ///
    /// As [`Group::go`]: if every slot would be held by a task that waits here. For recursion under a
    /// limit, use `ctx.check()?` and [`go_queued`](Self::go_queued).
    ///
    /// # Examples
    ///
    /// ```
    /// let (group, ctx) = errgroup::Group::with_context(&errgroup::Context::background());
    /// let spawner = group.spawner();
    /// group.go(move || {
    ///     spawner.go_checked(&ctx, || anyhow::bail!("from the inner task"))?;
    ///     anyhow::Ok(())
    /// });
    /// assert_eq!(group.wait().unwrap_err().to_string(), "from the inner task");
    /// ```
    #[track_caller]
    pub fn go_checked<F>(&self, ctx: &Context, task: F) -> Result<(), ContextError>
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        let started =
            self.shared.go(Admission::Checked(ctx), Origin::here(self.name.clone()), task);
        self.shared.outcome.check_started(started, ctx)
    }
}

impl<E: From<ContextError>> Outcome<E> {
    /// Takes the result of a `go_until` with `ctx`. If `ctx` refused the task, this records that, so
    /// that no wait can return `Ok`, and cancels the group's context with the cause of `ctx`. Only
    /// then is the task dropped. The caller need hold no slot.
    pub(crate) fn check_started<F>(
        &self,
        started: Result<(), Refused<F>>,
        ctx: &Context,
    ) -> Result<(), ContextError> {
        let Err(refused) = started else { return Ok(()) };
        let Reason::Done(error) = refused.reason() else { return Err(ContextError::Canceled) };
        let cancel = match self.policy() {
            Some(policy) => policy.on_refusal(error.into(), self),
            None => {
                self.record_if_first(error.into(), false);
                true
            }
        };
        if cancel {
            self.cancel_because(&ctx.cause().expect("the context that refused a task is done"));
        }
        Err(error)
    }
}
