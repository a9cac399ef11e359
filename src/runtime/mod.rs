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

fn spawn_thread(
    name: &str,
    stack_size: Option<usize>,
    main: impl FnOnce() + Send + 'static,
) -> std::io::Result<()> {
    crate::sync::spawn(name, stack_size, crate::seam::thread_body(main))
}
