//! Threads and time: where tasks run, the timer, blocking, wait lists, and catching panics.
//!
//! The modules are listed from the bottom up. Each imports only from those before it.

mod thread;

mod stderr;

pub(crate) mod unwind;

pub(crate) mod waitlist;

mod park;

pub(crate) mod task;

mod backlog;

pub(crate) mod semaphore;

pub(crate) mod queue;

pub(crate) mod current;

mod config;

pub(crate) mod timer;

pub(crate) mod pool;

pub(crate) mod block;

pub(crate) mod scheduler;

pub use self::config::{Executor, PoolConfig, Stuck};
pub(crate) use self::scheduler::submit_callback;
pub(crate) use self::timer::set_alarm;
