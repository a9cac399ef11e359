//! The runtime that polls tasks: tokio normally, and a thread for each task under loom.
//!
//! Either one polls a task until it is ready or else drops it, and any of a task's wakers wakes it.

#[cfg(loom)]
pub use self::model::host_next_task;
#[cfg(loom)]
pub(crate) use self::model::{spawn, yield_to_shutdown};
#[cfg(not(loom))]
pub(crate) use self::native::{spawn, yield_to_shutdown};

#[cfg(not(loom))]
mod native {
    use std::time::Duration;

    use tokio::runtime::Handle;

    use crate::seam::Context;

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

        if tokio::task::try_id().is_some() && Handle::try_current().is_ok_and(is_shutting_down) {
            Context::background().with_timeout(DELAY).done().await;
        }
    }

    /// A runtime that is shutting down ends a new task within the spawn.
    fn is_shutting_down(runtime: Handle) -> bool {
        let probe = runtime.spawn(std::future::pending::<()>());
        let refused = probe.is_finished();
        probe.abort();
        refused
    }
}

#[cfg(loom)]
mod model {
    use std::cell::Cell;

    use crate::seam::Context;
    use crate::seam::sync;

    sync::local! {
        static RUNTIME: Cell<Option<Context>> = const { Cell::new(None) };
    }

    pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
        let runtime = RUNTIME.with(Cell::take).unwrap_or_else(Context::background);
        let run = move || _ = runtime.block_on(task);
        sync::spawn("task", None, run).expect("the model allows a thread for each async task");
    }

    /// A model's tasks share no runtime, so the loss of one says nothing about the caller.
    pub(crate) async fn yield_to_shutdown() {}

    /// Has this thread's next async task dropped once `runtime` is done, as by a runtime that
    /// shuts down. Needs the feature `tokio`.
    pub fn host_next_task(runtime: &Context) {
        RUNTIME.with(|next| next.set(Some(runtime.clone())));
    }
}
