//! Spawning into a group from elsewhere.

use std::fmt;
use std::sync::Arc;

use super::Refused;
use super::shared::{Admission, Shared};
use crate::context::Context;
use crate::protocol::task::Origin;

/// Starts tasks in a [`Group`](crate::Group) from its own tasks or from other threads.
///
/// Prefer it to sharing the group when tasks start tasks, since the group's wait needs to own it.
///
/// It does not keep the group open. A task is either joined by the group's wait, or refused as
/// [closed](crate::Reason::Closed) and handed back. While any task is active, the wait goes on and
/// spawning works, unless the group has been [detached](crate::Group::detach).
///
/// ```
/// let group = errgroup::Group::new();
/// let spawner = group.spawner();
/// group.go(move || {
///     spawner.go(|| Err("from the inner task")).expect("this task keeps the group open");
///     Ok(())
/// });
/// assert_eq!(group.wait(), Err("from the inner task"));
/// ```
pub struct Spawner<E> {
    pub(super) shared: Arc<Shared<E>>,
    pub(super) name: Option<Arc<str>>,
}

impl<E: Send + 'static> Spawner<E> {
    /// As [`Group::go`](crate::Group::go), but refuses the task if the group closes first.
    ///
    /// # Panics
    ///
    /// As [`Group::go`](crate::Group::go).
    ///
    /// # Examples
    ///
    /// ```
    /// let group = errgroup::Group::<String>::new();
    /// let spawner = group.spawner();
    /// assert!(spawner.go(|| Ok(())).is_ok());
    /// group.wait().unwrap();
    /// assert!(spawner.go(|| Ok(())).is_err());
    /// ```
    #[track_caller]
    pub fn go<F>(&self, task: F) -> Result<(), Refused<F>>
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        self.shared.go(Admission::Block, Origin::here(self.name.clone()), task)
    }

    /// As [`Group::go_queued`](crate::Group::go_queued), but refuses the task if the group is closed.
    ///
    /// Prefer it to `go` in a task that starts tasks in its own group under a limit.
    ///
    /// # Panics
    ///
    /// As [`Group::go_queued`](crate::Group::go_queued).
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Group, Spawner};
    ///
    /// fn visit(spawner: Spawner<String>, depth: u32) -> Result<(), String> {
    ///     for _ in 0..depth {
    ///         let inner = spawner.clone();
    ///         spawner.go_queued(move || visit(inner, depth - 1)).map_err(|e| e.to_string())?;
    ///     }
    ///     Ok(())
    /// }
    ///
    /// let group = Group::new();
    /// group.set_limit(2);
    /// let spawner = group.spawner();
    /// group.go(|| visit(spawner, 4));
    /// assert_eq!(group.wait(), Ok(()));
    /// ```
    #[track_caller]
    pub fn go_queued<F>(&self, task: F) -> Result<(), Refused<F>>
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        self.shared.go(Admission::Queue, Origin::here(self.name.clone()), task)
    }

    /// As [`Group::try_go`](crate::Group::try_go), but refuses the task if the group is closed.
    ///
    /// Prefer it to `go` when the caller has something better to do than wait for a slot.
    ///
    /// ```
    /// let group = errgroup::Group::<String>::new();
    /// group.set_limit(0);
    /// assert!(group.spawner().try_go(|| Ok(())).is_err());
    /// ```
    ///
    /// # Panics
    ///
    /// As [`Group::try_go`](crate::Group::try_go).
    #[track_caller]
    pub fn try_go<F>(&self, task: F) -> Result<(), Refused<F>>
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        self.shared.go(Admission::Try, Origin::here(self.name.clone()), task)
    }

    /// As [`Group::go_until`](crate::Group::go_until), but refuses the task if the group closes first.
    ///
    /// Prefer it to `go_checked` only when the caller will run or keep a refused task.
    ///
    /// # Panics
    ///
    /// As [`Group::go_until`](crate::Group::go_until).
    ///
    /// # Examples
    ///
    /// ```
    /// let (group, ctx) = errgroup::Group::<String>::with_context(&errgroup::Context::background());
    /// group.cancel();
    /// assert!(group.spawner().go_until(&ctx, || Ok(())).is_err());
    /// ```
    #[track_caller]
    pub fn go_until<F>(&self, ctx: &Context, task: F) -> Result<(), Refused<F>>
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        self.shared.go(Admission::Until(ctx), Origin::here(self.name.clone()), task)
    }

    /// As [`Group::cancel`](crate::Group::cancel). It does nothing once the group has been waited for.
    ///
    /// ```
    /// let (group, ctx) = errgroup::Group::<String>::with_context(&errgroup::Context::background());
    /// group.spawner().cancel();
    /// assert!(ctx.is_done());
    /// ```
    pub fn cancel(&self) {
        self.shared.outcome.cancel();
    }

    /// A spawner whose tasks go by `name` in reports of panics and leaks.
    ///
    /// ```
    /// let group = errgroup::Group::<String>::new();
    /// group.spawner().named("compactor").go(|| Ok(())).unwrap();
    /// group.wait().unwrap();
    /// ```
    #[must_use]
    pub fn named(&self, name: impl Into<Arc<str>>) -> Self {
        Self { shared: self.shared.clone(), name: Some(name.into()) }
    }
}

impl<E> Clone for Spawner<E> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone(), name: self.name.clone() }
    }
}

impl<E> fmt::Debug for Spawner<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Spawner").field("name", &self.name).finish_non_exhaustive()
    }
}
