//! Where tasks run: the pool, a thread for each, or the thread that waits. Also the timer.
//!
//! This tier makes a group's `TaskSet` and hands it over. From then on it has only the handle, which
//! does not reach the counts or the outcome. A fault here may delay a task, and can break nothing else.
//!
//! The modules are listed from the bottom up. Each imports only from those before it.

mod hooks;

mod thread;

mod park;

mod queue;

pub(crate) mod current;

#[cfg(loom)]
mod plug;

#[cfg(all(loom, not(errgroup_shuttle)))]
pub(crate) mod adversary;

mod config;

pub(crate) mod timer;

mod pool;

pub(crate) mod block;

mod scheduler;

pub use self::config::{Executor, PoolConfig, Stuck};
pub(crate) use self::hooks::{Callback, Hooks, Inherited, Job};
pub(crate) use self::queue::{Queue, TaskSet};
pub(crate) use self::scheduler::{submit_callback, task_set};
pub(crate) use self::thread::report;
pub(crate) use self::timer::set_alarm;
