//! The runtime that polls tasks: tokio normally, and a thread for each task under loom.
//!
//! Either one polls a task until it is ready or else drops it, and any of a task's wakers wakes it.

use tokio::runtime::Handle;

#[cfg(all(loom, feature = "service"))]
pub(crate) use self::model::Runtime;
#[cfg(loom)]
pub use self::model::host_next_task;
#[cfg(loom)]
pub(crate) use self::model::{spawn, yield_to_shutdown};
#[cfg(all(not(loom), feature = "service"))]
pub(crate) use self::native::Runtime;
#[cfg(not(loom))]
pub(crate) use self::native::{spawn, yield_to_shutdown};

/// A runtime that is shutting down ends a new task within the spawn.
pub(crate) fn is_shutting_down(runtime: &Handle) -> bool {
    let probe = runtime.spawn(std::future::pending::<()>());
    let refused = probe.is_finished();
    probe.abort();
    refused
}

/// Calls `f` with `runtime` as the current one, or hands it back where `Handle::enter` would panic.
///
/// That is while the thread exits, and while `tokio::spawn` drops a task that the current runtime has
/// refused, since tokio has then borrowed the thread's handle.
pub(crate) fn within<T, F: FnOnce() -> T>(runtime: &Handle, f: F) -> Result<T, F> {
    match Handle::try_current() {
        Ok(current) if current.id() == runtime.id() => Ok(f()),
        Ok(current) if tokio::task::try_id().is_some() && is_shutting_down(&current) => Err(f),
        Err(error) if error.is_thread_local_destroyed() => Err(f),
        _ => {
            let _entered = runtime.enter();
            Ok(f())
        }
    }
}

/// If the runtime's clock is paused, keeps it from jumping ahead until the result is dropped. Tokio
/// does that while a call of `spawn_blocking` runs.
///
/// The blocking work that this is for may be stuck, or waiting for that clock, so there is a limit.
#[cfg(any(feature = "scope", feature = "service"))]
pub(crate) fn hold_paused_clock(runtime: &Handle) -> Option<crate::context::CancelGuard> {
    use tokio::runtime::RuntimeFlavor;
    use tokio::time::{Duration, Instant};

    const LIMIT: Duration = Duration::from_secs(5);

    // A coarse clock may look paused too, and holding that changes nothing.
    let stands_still = || within(runtime, || Instant::now() == Instant::now()).unwrap_or(false);
    if runtime.runtime_flavor() == RuntimeFlavor::MultiThread || !stands_still() {
        return None;
    }
    let (held, release) = crate::context::Context::background().with_cancel();
    // It panics if the OS refuses a thread.
    crate::protocol::unwind::catch(|| runtime.spawn_blocking(move || held.sleep(LIMIT))).ok()?;
    Some(release.on_drop())
}

#[cfg(not(loom))]
mod native {
    use std::time::Duration;

    use tokio::runtime::Handle;

    use super::is_shutting_down;
    use crate::context::Context;

    /// Panics outside a runtime. Then, and on a runtime that has shut down, it drops the task.
    #[inline]
    #[track_caller]
    pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
        // Dropping the handle at once is one atomic step, and lets tokio free the task as it ends.
        drop(tokio::spawn(task));
    }

    /// Lets a runtime that is shutting down drop the calling task. Call it before telling the caller
    /// that a task was lost, so that a caller which is about to be dropped too does not panic first.
    ///
    /// Yielding is not enough, as a worker may poll its own queue many more times before it sees the
    /// shutdown. A wake-up from another thread goes to the shared queue, which is closed by now. So
    /// this waits for the crate's timer. An async task is never polled for that wake-up, and a
    /// `spawn_blocking` task, which the shutdown does not drop, goes on after the delay.
    pub(crate) async fn yield_to_shutdown() {
        const DELAY: Duration = Duration::from_millis(100);

        if tokio::task::try_id().is_some()
            && Handle::try_current().is_ok_and(|current| is_shutting_down(&current))
        {
            Context::background().with_timeout(DELAY).done().await;
        }
    }

    /// A runtime that async work is sent to from anywhere.
    #[cfg(feature = "service")]
    #[derive(Clone)]
    pub(crate) struct Runtime(Handle);

    #[cfg(feature = "service")]
    impl Runtime {
        pub(crate) fn current() -> Option<Self> {
            Handle::try_current().ok().map(Self)
        }

        /// On a runtime that has shut down, this drops the task. It never panics.
        pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
            drop(self.0.spawn(task));
        }

        pub(crate) fn handle(&self) -> Option<&Handle> {
            Some(&self.0)
        }
    }
}

#[cfg(loom)]
mod model {
    use std::cell::Cell;

    use crate::context::Context;
    use crate::sync;

    sync::local! {
        static RUNTIME: Cell<Option<Context>> = const { Cell::new(None) };
    }

    pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
        let runtime = RUNTIME.with(Cell::take).unwrap_or_else(Context::background);
        let task = Box::pin(task); // A loom thread has a small stack.
        let run = move || _ = runtime.block_on(task);
        sync::spawn("task", None, run).expect("the model allows a thread for each async task");
    }

    /// A model always has a runtime, which is none of tokio's.
    #[cfg(feature = "service")]
    #[derive(Clone)]
    pub(crate) struct Runtime;

    #[cfg(feature = "service")]
    impl Runtime {
        pub(crate) fn current() -> Option<Self> {
            Some(Self)
        }

        pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
            spawn(task);
        }

        pub(crate) fn handle(&self) -> Option<&tokio::runtime::Handle> {
            None
        }
    }

    /// A model's tasks share no runtime, so the loss of one says nothing about the caller.
    pub(crate) async fn yield_to_shutdown() {}

    /// Has this thread's next async task dropped once `runtime` is done, as by a runtime that
    /// shuts down. Needs the feature `tokio`.
    pub fn host_next_task(runtime: &Context) {
        RUNTIME.with(|next| next.set(Some(runtime.clone())));
    }
}
