//! Spawning a task that has a value, and the handle that receives it.
//!
//! The task and its handle share one [`State`] behind a lock. The task stores its result there and
//! wakes the joiner. A joiner that is a task of the same group counts as blocked in the group's
//! semaphore, so that a certain deadlock is found. Invariant, under the lock: `blocked` is set only
//! while there is no result. So the task unblocks its joiner before it releases its own slot.
//!
//! The semaphore's lock is taken under this one. Wakers and values are dropped with neither held.

use std::sync::Arc;
use std::task::{self, Poll, Waker};
use std::{fmt, future, mem};

use super::group::OPEN;
use super::sink::Sink;
use super::staged::{Refusable, Staged};
use super::task::Mode;
use super::tracker::{Admission, Tracker, own_task};
use super::{AsyncGroup, AsyncSpawner, runtime};
use crate::context::{Budget, Cause, ContextError};
use crate::group::outcome::Failure;
use crate::group::{Reason, Refused};
use crate::layers::policy::why::Why;
use crate::layers::scope::TaskFailed;
use crate::protocol::task::Origin;
use crate::protocol::{Semaphore, TaskId, unwind};
use crate::sync::Mutex;

/// The value of a task started by [`AsyncGroup::spawn`]: [`TaskHandle`](crate::TaskHandle) for
/// async code. Needs the features `tokio` and `scope`.
///
/// It can be joined before or after the group's wait. Dropping it discards the value. The task runs
/// on, and the group waits for it all the same.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let group = errgroup::AsyncGroup::<String>::new();
/// let handle: errgroup::AsyncTaskHandle<u8> = group.spawn(async { Ok(7) }).await;
/// group.wait().await.unwrap();
/// assert_eq!(handle.join().await.unwrap(), 7);
/// # }
/// ```
#[must_use = "use `go` for a task whose value is not wanted"]
pub struct AsyncTaskHandle<T> {
    state: Arc<Mutex<State<T>>>,
    group: Arc<dyn AnyGroup>,
    origin: Origin,
}

struct State<T> {
    result: Option<Result<T, Why>>,
    joiner: Option<Waker>,
    /// The joiner, while the group counts it as blocked.
    blocked: Option<TaskId>,
}

impl<T> State<T> {
    fn unblock(&mut self, group: &dyn AnyGroup) {
        self.blocked.take().inspect(|joiner| group.semaphore().unblock(*joiner));
    }
}

/// A [`Tracker`] without its error type.
trait AnyGroup: Send + Sync {
    fn semaphore(&self) -> &Semaphore;
    fn has_lost_a_task(&self) -> bool;
}

impl<E: Send> AnyGroup for Tracker<E> {
    fn semaphore(&self) -> &Semaphore {
        &self.semaphore
    }

    fn has_lost_a_task(&self) -> bool {
        Tracker::has_lost_a_task(self)
    }
}

impl<T> AsyncTaskHandle<T> {
    /// Waits for the task, and returns its value.
    ///
    /// Prefer [`scope_async`](crate::scope_async), where a `?` on a join still gives the task's own error.
    ///
    /// It fails if the task failed or was aborted. The task's error or panic has gone to the group by
    /// then, so get it from the group's wait. [`TaskFailed`] has only its text and a copy of its sources.
    /// Dropping the returned future discards the value.
    ///
    /// # Panics
    ///
    /// In one of the group's own tasks, if every slot would then be held by a task that is waiting
    /// on this group.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::new();
    /// let handle = group.spawn(async { "x".parse::<u8>() }).await;
    /// assert!(handle.join().await.is_err());
    /// assert_eq!(group.wait().await.unwrap_err().to_string(), "invalid digit found in string");
    /// # }
    /// ```
    pub async fn join(self) -> Result<T, TaskFailed> {
        Budget::spend().await;
        let why = match future::poll_fn(|cx| self.poll_result(cx)).await {
            Ok(value) => return Ok(value),
            Err(why) => why,
        };
        if self.group.has_lost_a_task() {
            runtime::yield_to_shutdown().await;
        }
        Err(TaskFailed::new(self.origin.clone(), why))
    }

    /// As [`join`](Self::join), but `?` on it needs only `From<ContextError>`.
    ///
    /// Prefer it to `join` if your error type is an enum that has no variant for [`TaskFailed`].
    ///
    /// The error is `Canceled`, unless the task only reported that its deadline had passed. The
    /// task's own error is the group's, so call this after the group's wait, or in one of its tasks.
    ///
    /// # Panics
    ///
    /// As [`join`](Self::join).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> std::io::Result<()> {
    /// let group = errgroup::AsyncGroup::<std::io::Error>::new();
    /// let (name, age) = (group.spawn(async { Ok("Ada") }).await, group.spawn(async { Ok(36) }).await);
    /// group.wait().await?;
    /// assert_eq!((name.join_checked().await?, age.join_checked().await?), ("Ada", 36));
    /// # Ok(()) }
    /// ```
    pub async fn join_checked(self) -> Result<T, ContextError> {
        self.join().await.map_err(TaskFailed::checked)
    }

    fn poll_result(&self, cx: &mut task::Context<'_>) -> Poll<Result<T, Why>> {
        // Declared before the guard, so that whichever waker ends up here is dropped after it.
        let mut waker = Some(cx.waker().clone());
        let mut state = self.state.lock();
        if let Some(result) = state.result.take() {
            return Poll::Ready(result);
        }
        mem::swap(&mut state.joiner, &mut waker);
        let semaphore = self.group.semaphore();
        let joiner = own_task(semaphore);
        if joiner != state.blocked {
            state.unblock(&*self.group);
            state.blocked = joiner.filter(|joiner| semaphore.block(*joiner));
        }
        let deadlock = joiner != state.blocked;
        drop(state);
        assert!(
            !deadlock,
            "errgroup: deadlock: every slot is held by a task that is waiting on its own group; \
             raise the limit, or await the work in place instead of joining a handle"
        );
        Poll::Pending
    }
}

impl<T> Drop for AsyncTaskHandle<T> {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        state.unblock(&*self.group);
        let _joiner = state.joiner.take();
        drop(state);
    }
}

impl<T> fmt::Debug for AsyncTaskHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AsyncTaskHandle").field(&self.origin.to_string()).finish()
    }
}

/// The task's side of a handle.
struct Sender<T, E> {
    state: Arc<Mutex<State<T>>>,
    tracker: Arc<Tracker<E>>,
}

impl<T, E: Send + 'static> Sender<T, E> {
    fn send(self, result: Result<T, Why>) {
        let mut state = self.state.lock();
        state.result = Some(result);
        state.unblock(&*self.tracker);
        let joiner = state.joiner.take();
        drop(state);
        unwind::ignore_panic(|| joiner.into_iter().for_each(Waker::wake));
    }
}

impl<T: Send + 'static, E: Send + 'static> Sink for Sender<T, E> {
    type Value = T;
    type Error = E;

    fn succeed(self, value: T) {
        self.send(Ok(value));
    }

    fn skip(self) {
        self.send(Err(Why::Unknown));
    }

    fn fail(self, failure: Failure<E>, origin: &Origin, tracker: &Tracker<E>) {
        let why = match &failure {
            Failure::Error(error) if tracker.is_cancellation(error) => {
                let end = tracker.context().and_then(|ctx| ctx.check().err());
                end.map_or(Why::Unknown, Why::Stopped)
            }
            Failure::Error(error) => tracker.describe(error).map_or(Why::Unknown, Why::Failed),
            Failure::Panic(payload) => Why::Failed(Cause::describing(
                &(),
                format!("panicked: {}", unwind::message(payload)),
            )),
        };
        tracker.report(failure, origin);
        self.send(Err(why));
    }
}

impl<E: Send + 'static> AsyncGroup<E> {
    /// As [`go`](Self::go), for a task that has a value. Its error still goes to the group.
    ///
    /// Prefer [`scope_async`](crate::scope_async), where a `?` on a join still gives the task's own error.
    ///
    /// # Panics
    ///
    /// As [`go`](Self::go).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
    /// let group = errgroup::AsyncGroup::<anyhow::Error>::new();
    /// let port = group.spawn(async { Ok("8080".parse::<u16>()?) }).await;
    /// let host = group.spawn(async { Ok(String::from("localhost")) }).await;
    /// group.wait().await?;
    /// assert_eq!(format!("{}:{}", host.join().await?, port.join().await?), "localhost:8080");
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn spawn<T, F>(&self, task: F) -> impl Future<Output = AsyncTaskHandle<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        let spawn = self.spawner.submit_with_handle(Mode::Plain, Staged::new(task));
        async { spawn.await.ok().expect(OPEN) }
    }

    /// As [`go_cancellable`](Self::go_cancellable), for a task that has a value.
    ///
    /// Prefer it to [`spawn`](Self::spawn) for a future that does not watch the context, and may be
    /// dropped at any `.await`.
    ///
    /// # Panics
    ///
    /// As [`go`](Self::go).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{AsyncGroup, Context};
    ///
    /// let (group, _ctx) = AsyncGroup::<String>::with_context(&Context::background());
    /// let slow = group.spawn_cancellable(std::future::pending::<Result<u8, _>>()).await;
    /// group.go(async { Err("boom".to_owned()) }).await;
    /// assert!(slow.join().await.is_err());
    /// assert_eq!(group.wait().await.unwrap_err(), "boom");
    /// # }
    /// ```
    #[track_caller]
    pub fn spawn_cancellable<T, F>(&self, task: F) -> impl Future<Output = AsyncTaskHandle<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
        E: From<ContextError>,
    {
        let spawn = self.spawner.submit_with_handle(Mode::cancellable(), Staged::new(task));
        async { spawn.await.ok().expect(OPEN) }
    }
}

impl<E: Send + 'static> AsyncSpawner<E> {
    /// As [`AsyncGroup::spawn`], but refuses the task if the group closes first.
    ///
    /// # Panics
    ///
    /// As [`AsyncGroup::go`].
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let group = errgroup::AsyncGroup::<String>::new();
    /// let handle = group.spawner().named("answer").spawn(async { Ok(42) }).await.unwrap();
    /// assert_eq!(handle.join().await.unwrap(), 42);
    /// # }
    /// ```
    #[track_caller]
    pub fn spawn<T, F>(
        &self,
        task: F,
    ) -> impl Future<Output = Result<AsyncTaskHandle<T>, Refused<F>>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        Refusable { spawn: self.submit_with_handle(Mode::Plain, Staged::new(task)) }
    }

    /// As [`AsyncGroup::spawn_cancellable`], but refuses the task if the group closes first.
    ///
    /// # Panics
    ///
    /// As [`AsyncGroup::go`].
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{AsyncGroup, Context};
    ///
    /// let (group, _ctx) = AsyncGroup::<String>::with_context(&Context::background());
    /// group.cancel();
    /// let handle = group.spawner().spawn_cancellable(async { Ok(42) }).await.unwrap();
    /// assert!(handle.join().await.is_err());
    /// # }
    /// ```
    #[track_caller]
    pub fn spawn_cancellable<T, F>(
        &self,
        task: F,
    ) -> impl Future<Output = Result<AsyncTaskHandle<T>, Refused<F>>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
        E: From<ContextError>,
    {
        Refusable { spawn: self.submit_with_handle(Mode::cancellable(), Staged::new(task)) }
    }

    #[track_caller]
    fn submit_with_handle<T, F>(
        &self,
        mode: Mode<E>,
        task: Staged<F>,
    ) -> impl Future<Output = Result<AsyncTaskHandle<T>, (Reason, Staged<F>)>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        let state = Arc::new(Mutex::new(State { result: None, joiner: None, blocked: None }));
        let sender = Sender { state: state.clone(), tracker: self.tracker.clone() };
        let origin = Origin::here(self.name.clone());
        let handle = AsyncTaskHandle { state, group: self.tracker.clone(), origin };
        let spawn = self.submit(Admission::Wait, mode, sender, task);
        async { spawn.await.map(|()| handle) }
    }
}
