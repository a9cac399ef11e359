//! The pool, on real threads. Most of these tests need a process of their own.

mod ceiling;
mod config;
mod executors;
mod fairness;
#[cfg(target_os = "linux")]
mod fork;
#[cfg(target_os = "linux")]
mod idle;
mod nesting;
mod progress;
#[cfg(target_os = "linux")]
mod refusal;
mod stderr;
#[cfg(target_os = "linux")]
mod threads;

use std::cell::Cell;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use errgroup::{Group, PoolConfig};

use crate::group::fixtures::Text;

/// How long a pool must stand still to count as stuck.
const HALF_A_SECOND: Duration = Duration::from_millis(500);

/// What `f` gives when it runs as a task.
fn on_the_pool<T: Send + 'static>(f: impl FnOnce() -> T + Send + 'static) -> T {
    let group = Group::new();
    group.go(|| Err(f()));
    group.wait().unwrap_err()
}

/// Runs a task, and returns once the thread that ran it has retired.
fn outlive_a_worker() {
    thread_local!(static ALIVE: Cell<Option<Sender<()>>> = const { Cell::new(None) });
    let (alive, retired) = mpsc::channel();
    on_the_pool(|| ALIVE.set(Some(alive)));
    retired.recv().unwrap_err();
}

/// Starts `count` tasks that end only once they all run at the same time.
fn rendezvous(count: usize) -> Group<Text> {
    let (group, together) = (Group::new(), Arc::new(Barrier::new(count)));
    for _ in 0..count {
        let together = together.clone();
        group.go(move || {
            together.wait();
            Ok(())
        });
    }
    group
}

/// Gives `config` a handler that reports when it was called, and the `Debug` form of the cause.
fn reporting(config: PoolConfig) -> (PoolConfig, Receiver<(Instant, String)>) {
    let (sender, reports) = mpsc::channel();
    (
        config.on_stuck(move |stuck| drop(sender.send((Instant::now(), format!("{stuck:?}"))))),
        reports,
    )
}
