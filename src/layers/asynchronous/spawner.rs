//! [`AsyncSpawner`], which the group's own spawns go through too.
//!
//! No spawn is an `async fn`. `#[track_caller]` would then miss the place of the call, and the task's
//! future could not be [staged](super::staged) before the first poll.

use std::fmt;
use std::sync::Arc;

use super::sink::{Discard, Sink};
use super::staged::{Refusable, Staged};
use super::task::{Header, Mode};
use super::tracker::{Admission, Tracker};
use crate::context::{Context, ContextError};
use crate::group::{Reason, Refused, shared};
use crate::protocol::Slot;
use crate::protocol::task::Origin;

/// Starts tasks in an [`AsyncGroup`](crate::AsyncGroup) from its own tasks or from others.
///
/// Prefer it to sharing the group when tasks start tasks.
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
    /// In one of the group's own tasks, prefer [`go_queued`](Self::go_queued), or bound the wait with
    /// [`go_until`](Self::go_until). The deadlock check cannot see a timeout or a `select!` around
    /// this call, so it counts the calling task as blocked until the new one is admitted.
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
        Refusable {
            spawn: self.submit(Admission::Wait, Mode::Plain, Discard::NEW, Staged::new(task)),
        }
    }

    /// As [`AsyncGroup::go_cancellable`](crate::AsyncGroup::go_cancellable), but refuses the task if
    /// the group closes first.
    ///
    /// Prefer it to `go` unless the task must clean up after a failure.
    ///
    /// # Panics
    ///
    /// As [`AsyncGroup::go`](crate::AsyncGroup::go).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{AsyncGroup, Context, ContextError};
    ///
    /// let (group, _ctx) = AsyncGroup::with_context(&Context::background());
    /// group.spawner().go_cancellable(std::future::pending()).await.unwrap();
    /// group.cancel();
    /// assert_eq!(group.wait().await, Err(ContextError::Canceled));
    /// # }
    /// ```
    #[track_caller]
    pub fn go_cancellable<F>(&self, task: F) -> impl Future<Output = Result<(), Refused<F>>>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: From<ContextError>,
    {
        Refusable {
            spawn: self.submit(
                Admission::Wait,
                Mode::cancellable(),
                Discard::NEW,
                Staged::new(task),
            ),
        }
    }

    /// As [`AsyncGroup::go_queued`](crate::AsyncGroup::go_queued), but refuses the task if the group
    /// is closed. This is the spawn for recursive work under a limit, as it cannot deadlock.
    ///
    /// Prefer it to `go` in a task that starts tasks in its own group under a limit.
    ///
    /// # Panics
    ///
    /// As [`AsyncGroup::go_queued`](crate::AsyncGroup::go_queued).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{AsyncSpawner, Builder};
    ///
    /// fn visit(spawner: AsyncSpawner<String>, depth: u32) -> impl Future<Output = Result<(), String>> + Send {
    ///     async move {
    ///         for _ in 0..depth {
    ///             let child = Box::pin(visit(spawner.clone(), depth - 1));
    ///             spawner.go_queued(child).map_err(|refused| refused.to_string())?;
    ///         }
    ///         Ok(())
    ///     }
    /// }
    ///
    /// let group = Builder::new().limit(2).async_group();
    /// group.go_queued(visit(group.spawner(), 4));
    /// assert_eq!(group.wait().await, Ok(()));
    /// # }
    /// ```
    #[track_caller]
    pub fn go_queued<F>(&self, task: F) -> Result<(), Refused<F>>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        spawn_or_refuse(self.enqueue(), task)
    }

    /// As [`AsyncGroup::try_go`](crate::AsyncGroup::try_go), but refuses the task if the group is
    /// closed.
    ///
    /// Prefer it to `go` when the caller has something better to do than wait for a slot.
    ///
    /// # Panics
    ///
    /// As [`AsyncGroup::try_go`](crate::AsyncGroup::try_go).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::Builder::new().limit(0).async_group();
    /// let refused = group.spawner().try_go(async { Err("ran in place") }).unwrap_err();
    /// assert_eq!(refused.into_task().await, Err("ran in place"));
    /// # }
    /// ```
    #[track_caller]
    pub fn try_go<F>(&self, task: F) -> Result<(), Refused<F>>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        spawn_or_refuse(self.try_admit(Origin::here(self.name.clone())), task)
    }

    /// As [`AsyncGroup::go_until`](crate::AsyncGroup::go_until), but refuses the task if the group
    /// closes first.
    ///
    /// Prefer it to `go_checked` only when the caller will run or keep a refused task.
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
        Refusable {
            spawn: self.submit(Admission::Until(ctx), Mode::Plain, Discard::NEW, Staged::new(task)),
        }
    }

    /// Cancels the group's context, if it has one, as [`AsyncGroup::cancel`](crate::AsyncGroup::cancel)
    /// does. A task can use it to stop its siblings without failing.
    ///
    /// ```
    /// use errgroup::{AsyncGroup, Context};
    ///
    /// let (group, ctx) = AsyncGroup::<String>::with_context(&Context::background());
    /// group.spawner().cancel();
    /// assert!(ctx.is_done());
    /// ```
    pub fn cancel(&self) {
        self.tracker.outcome.cancel();
    }

    /// A spawner that gives its tasks `name`, which appears in reports of panics, leaks and shutdowns.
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

impl<E: Send + 'static> AsyncSpawner<E> {
    /// Waits for a slot as `admission` says, and starts the task.
    #[inline]
    #[track_caller]
    pub(super) fn submit<F, S: Sink<Error = E>>(
        &self,
        admission: Admission<'_>,
        mode: Mode<E>,
        sink: S,
        task: Staged<F>,
    ) -> impl Future<Output = Result<(), (Reason, Staged<F>)>>
    where
        F: Future<Output = Result<S::Value, E>> + Send + 'static,
    {
        let (tracker, origin) = (&self.tracker, Origin::here(self.name.clone()));
        async move {
            match tracker.admit(admission).await {
                Ok(slot) => Ok(Header::new(slot.into(), origin, mode, sink).spawn_staged(task)),
                Err(reason) => Err((reason, task)),
            }
        }
    }

    /// Takes a slot, or else a place in the queue for one.
    #[track_caller]
    pub(super) fn enqueue(&self) -> Result<Header<Discard<E>>, Reason> {
        let (admit, _) = shared::queue(self.tracker.clone())?;
        Ok(Header::new(admit, Origin::here(self.name.clone()), Mode::Plain, Discard::NEW))
    }

    /// As `try_go`, for a task that was asked for at `origin`.
    #[inline]
    #[track_caller]
    pub(crate) fn start<F>(&self, origin: Origin, task: F) -> Result<(), Refused<F>>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        spawn_or_refuse(self.try_admit(origin), task)
    }

    /// Takes a slot if one is free.
    #[inline]
    pub(super) fn try_admit(&self, origin: Origin) -> Result<Header<Discard<E>>, Reason> {
        let slot = Slot::try_new(self.tracker.clone(), 1)?;
        Ok(Header::new(slot.into(), origin, Mode::Plain, Discard::NEW))
    }
}

/// Ends a spawn that does not wait.
///
/// Starts `task` if it was admitted, and otherwise hands it back.
#[inline]
#[track_caller]
pub(super) fn spawn_or_refuse<F, E: Send + 'static>(
    admitted: Result<Header<Discard<E>>, Reason>,
    task: F,
) -> Result<(), Refused<F>>
where
    F: Future<Output = Result<(), E>> + Send + 'static,
{
    match admitted {
        Ok(header) => header.spawn(task),
        Err(reason) => return refuse(reason, task),
    }
    Ok(())
}

// A function of its own, so that a debug build keeps no room for the refusal in its caller's frame.
fn refuse<F>(reason: Reason, task: F) -> Result<(), Refused<F>> {
    Err(Refused::new(reason, task))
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
