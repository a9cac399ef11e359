//! The real pool and its timers.
//!
//! Time stands still unless a model moves it, so no timeout can make up for a lost wake-up. A
//! model that waits on a latch does not tell the pool, as a wait in the library would. Each model
//! ends by letting time run out and joining every thread, so one that fails to retire fails it.

#![allow(clippy::unit_arg, reason = "`Ok(step())` keeps a task on one line")]

mod chains;
mod executors;
mod fork;
mod growth;
mod idle;
mod nesting;
mod pacing;
mod refusal;
mod script;
mod slots;
mod spins;
mod start;
mod stuck;
mod timer;
mod together;
mod turns;
mod workers;

use errgroup::{Context, Group, PoolConfig, model};
use loom::sync::mpsc;
use loom::thread::{self, ThreadId};

use crate::support::aids::{Tally, latch};

const NO_THREAD: &str = "errgroup: cannot start a thread to run the task: the model refuses";

/// Queues `job` with no group around it. The call that this returns blocks until the job has run,
/// and gives its thread.
fn submit(job: impl FnOnce() + Send + 'static) -> impl FnOnce() -> ThreadId + Send + 'static {
    let (ctx, canceller) = Context::background().with_cancel();
    canceller.cancel();
    let (sender, receiver) = mpsc::channel();
    ctx.after(move || {
        job();
        sender.send(thread::current().id()).unwrap();
    });
    move || receiver.recv().unwrap()
}

/// The default settings, but silent when stuck.
fn quiet() -> PoolConfig {
    PoolConfig::new().on_stuck(|_| {})
}

/// Lets one timed wait after another run out, until `event` has been counted.
fn pass_time_until(event: &Tally) {
    while event.get() == 0 {
        model::time_out();
    }
}

/// Blocks a worker in a task, without the pool knowing. The call that this returns frees it.
fn occupy_a_worker() -> impl Fn() {
    let (group, (release, hold), (started, await_start)) = (Group::<u8>::new(), latch(), latch());
    group.go(move || Ok((started(), hold()).1));
    await_start();
    group.detach();
    release
}
