//! Handing a task to the runtime: tokio normally, and a thread for each task under loom.
//!
//! Either polls the task until it is ready, or drops it, and any of a task's wakers wakes it.

#[cfg(loom)]
pub use self::model::host_next_task;
#[cfg(loom)]
pub(super) use self::model::spawn;

/// Panics outside a runtime. Then, and on a runtime that has shut down, it drops the task.
#[cfg(not(loom))]
#[inline]
#[track_caller]
pub(super) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    // Dropping the handle at once is one atomic step, and lets tokio free the task as it ends.
    drop(tokio::spawn(task));
}

#[cfg(loom)]
mod model {
    use std::cell::Cell;

    use crate::seam::Context;
    use crate::seam::sync;

    sync::local! {
        static RUNTIME: Cell<Option<Context>> = const { Cell::new(None) };
    }

    pub(in super::super) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
        let runtime = RUNTIME.with(Cell::take).unwrap_or_else(Context::background);
        let run = move || _ = runtime.block_on(task);
        sync::spawn("task", None, run).expect("the model allows a thread for each async task");
    }

    /// Has this thread's next async task dropped once `runtime` is done, as by a runtime that
    /// shuts down. Needs the feature `tokio`.
    pub fn host_next_task(runtime: &Context) {
        RUNTIME.with(|next| next.set(Some(runtime.clone())));
    }
}
