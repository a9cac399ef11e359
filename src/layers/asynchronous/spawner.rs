//! Spawning into an async group from elsewhere.
//!
//! No spawn is an `async fn`, as `#[track_caller]` would then miss the place of the call.

use std::fmt;
use std::sync::Arc;

use super::task::launch;
use super::tracker::Tracker;
use crate::seam::{Context, Origin, Refused};

/// Starts tasks in an [`AsyncGroup`](crate::AsyncGroup) from its own tasks or from others.
///
/// It does not keep the group open. A task is either admitted before the group's wait or drop
/// closes it, or refused as [closed](crate::Reason::Closed) and handed back.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let group = errgroup::AsyncGroup::new();
/// let spawner = group.spawner();
/// let outer = async move {
///     spawner.go(async { Err("from the inner task") }).await.or(Err("the group was dropped"))
/// };
/// group.go(outer).await;
/// assert_eq!(group.wait().await, Err("from the inner task"));
/// # }
/// ```
pub struct AsyncSpawner<E> {
    pub(super) tracker: Arc<Tracker<E>>,
    pub(super) name: Option<Arc<str>>,
}

impl<E: Send + 'static> AsyncSpawner<E> {
    /// As [`AsyncGroup::go`](crate::AsyncGroup::go), but refuses the task if the group closes first.
    ///
    /// In one of the group's own tasks, bound the wait with [`go_until`](Self::go_until). This call
    /// cannot see a timeout or a `select!` around it, and takes the task to be stuck until admitted.
    ///
    /// # Panics
    ///
    /// As [`AsyncGroup::go`](crate::AsyncGroup::go).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::<String>::new();
    /// let spawner = group.spawner();
    /// assert!(spawner.go(async { Ok(()) }).await.is_ok());
    /// group.wait().await.unwrap();
    /// assert!(spawner.go(async { Ok(()) }).await.is_err());
    /// # }
    /// ```
    #[track_caller]
    pub fn go<F>(&self, task: F) -> impl Future<Output = Result<(), Refused<F>>>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        let origin = Origin::here(self.name.clone());
        async move {
            let admission = self.tracker.admit().await;
            launch(&self.tracker, admission, origin, task)
        }
    }

    /// As [`AsyncGroup::try_go`](crate::AsyncGroup::try_go), but refuses the task if the group is
    /// closed.
    ///
    /// Recursive work under a limit cannot deadlock if it awaits refused tasks in place:
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{AsyncGroup, AsyncSpawner};
    /// use std::pin::Pin;
    ///
    /// type Visit = Pin<Box<dyn Future<Output = Result<(), String>> + Send>>;
    ///
    /// fn visit(spawner: AsyncSpawner<String>, depth: u32) -> Visit {
    ///     Box::pin(async move {
    ///         for _ in 0..depth {
    ///             if let Err(refused) = spawner.try_go(visit(spawner.clone(), depth - 1)) {
    ///                 refused.into_task().await?;
    ///             }
    ///         }
    ///         Ok(())
    ///     })
    /// }
    ///
    /// let group = AsyncGroup::new();
    /// group.set_limit(2);
    /// group.go(visit(group.spawner(), 4)).await;
    /// group.wait().await.unwrap();
    /// # }
    /// ```
    ///
    /// # Panics
    ///
    /// As [`AsyncGroup::try_go`](crate::AsyncGroup::try_go).
    #[track_caller]
    pub fn try_go<F>(&self, task: F) -> Result<(), Refused<F>>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        let admission = self.tracker.semaphore.try_acquire(1);
        launch(&self.tracker, admission, Origin::here(self.name.clone()), task)
    }

    /// As [`AsyncGroup::go_until`](crate::AsyncGroup::go_until), but refuses the task if the group
    /// closes first.
    ///
    /// # Panics
    ///
    /// As [`AsyncGroup::go_until`](crate::AsyncGroup::go_until).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{AsyncGroup, Context};
    ///
    /// let (group, ctx) = AsyncGroup::<String>::with_context(&Context::background());
    /// group.cancel();
    /// assert!(group.spawner().go_until(&ctx, async { Ok(()) }).await.is_err());
    /// # }
    /// ```
    #[track_caller]
    pub fn go_until<F>(
        &self,
        ctx: &Context,
        task: F,
    ) -> impl Future<Output = Result<(), Refused<F>>>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        let origin = Origin::here(self.name.clone());
        async move {
            let admission = self.tracker.admit_until(ctx).await;
            launch(&self.tracker, admission, origin, task)
        }
    }

    /// A spawner whose tasks go by `name` in reports of panics and leaks.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::Builder::new().catch_panics(|panic| panic).async_group();
    /// group.spawner().named("parser").go(async { panic!() }).await.unwrap();
    /// assert_eq!(group.wait().await.unwrap_err().name(), Some("parser"));
    /// # }
    /// ```
    #[must_use]
    pub fn named(&self, name: impl Into<Arc<str>>) -> Self {
        Self { tracker: self.tracker.clone(), name: Some(name.into()) }
    }
}

impl<E> Clone for AsyncSpawner<E> {
    fn clone(&self) -> Self {
        Self { tracker: self.tracker.clone(), name: self.name.clone() }
    }
}

impl<E> fmt::Debug for AsyncSpawner<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncSpawner").field("name", &self.name).finish_non_exhaustive()
    }
}
