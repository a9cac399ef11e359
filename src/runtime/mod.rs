//! Threads and time: the pool, the timer, blocking, wait lists, and catching panics.

pub(crate) mod block;
mod executor;
mod park;
pub(crate) mod pool;
pub(crate) mod task;
pub(crate) mod timer;
pub(crate) mod unwind;
pub(crate) mod waitlist;

pub use self::executor::Executor;

pub(crate) use self::pool::set_alarm;

/// Runs a context's callback on another thread. With none to be had, running it here beats losing it.
pub(crate) fn submit_callback(callback: Box<dyn FnOnce() + Send>) {
    pool::submit(task::Job::Callback(callback)).unwrap_or_else(|(job, _)| job.run());
}

fn spawn_thread(
    name: &str,
    stack_size: Option<usize>,
    main: impl FnOnce() + Send + 'static,
) -> std::io::Result<()> {
    crate::sync::spawn(name, stack_size, crate::seam::thread_body(main))
}
