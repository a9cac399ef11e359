//! The places from which a program may call the crate.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::sync::mpsc;
use std::thread;

use errgroup::Context;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::{self, LocalSet};

pub(super) type Row = Pin<Box<dyn Future<Output = ()> + Send>>;

#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(clippy::enum_variant_names, reason = "they are named after tokio's calls")]
pub(super) enum Place {
    Thread,
    CurrentThreadTask,
    MultiThreadTask,
    CurrentThreadBlockOn,
    MultiThreadBlockOn,
    SpawnBlocking,
    BlockInPlace,
    /// The future that a `LocalSet` runs until, on a multi-thread runtime.
    LocalSet,
    LocalTask,
    /// A thread-local's destructor, once tokio's own thread-locals have gone.
    Destructor,
}

use Place::*;

impl Place {
    pub(super) const ALL: [Self; 10] = [
        Thread,
        CurrentThreadTask,
        MultiThreadTask,
        CurrentThreadBlockOn,
        MultiThreadBlockOn,
        SpawnBlocking,
        BlockInPlace,
        Self::LocalSet,
        LocalTask,
        Destructor,
    ];

    /// Whether async work may need this thread.
    pub(super) fn is_async(self) -> bool {
        matches!(self, CurrentThreadTask | MultiThreadTask | CurrentThreadBlockOn | LocalTask)
    }

    pub(super) fn runtime(self) -> Runtime {
        let mut builder = match self {
            CurrentThreadTask | CurrentThreadBlockOn | SpawnBlocking => {
                Builder::new_current_thread()
            }
            _ => Builder::new_multi_thread(),
        };
        builder.worker_threads(1).enable_time().build().unwrap()
    }

    pub(super) fn run(self, runtime: &Runtime, row: Row) {
        let block = |row| Context::background().block_on(row).unwrap();
        match self {
            Thread => block(row),
            CurrentThreadTask | MultiThreadTask => runtime.block_on(runtime.spawn(row)).unwrap(),
            CurrentThreadBlockOn | MultiThreadBlockOn => runtime.block_on(row),
            SpawnBlocking => runtime.block_on(runtime.spawn_blocking(move || block(row))).unwrap(),
            BlockInPlace => {
                let task = async move { task::block_in_place(|| block(row)) };
                runtime.block_on(runtime.spawn(task)).unwrap();
            }
            Self::LocalSet => LocalSet::new().block_on(runtime, row),
            LocalTask => {
                let local = LocalSet::new();
                local.block_on(runtime, local.spawn_local(row)).unwrap();
            }
            Destructor => at_thread_exit(move || block(row)),
        }
    }
}

/// Runs `f` in a thread-local's destructor, after those of tokio and of this crate.
pub(in super::super) fn at_thread_exit(f: impl FnOnce() + Send + 'static) {
    struct OnDrop(Option<Box<dyn FnOnce()>>);
    impl Drop for OnDrop {
        fn drop(&mut self) {
            self.0.take().unwrap()();
        }
    }
    thread_local!(static LAST: Cell<Option<OnDrop>> = const { Cell::new(None) });

    let (sender, ended) = mpsc::channel();
    let thread = thread::spawn(move || {
        let last = move || sender.send(panic::catch_unwind(AssertUnwindSafe(f))).unwrap();
        LAST.set(Some(OnDrop(Some(Box::new(last)))));
        // On Linux and macOS, what a thread uses later is destroyed earlier.
        assert!(Handle::try_current().is_err());
        super::started(|s| s.go(|_| Ok(()))).close().unwrap();
    });
    thread.join().unwrap();
    ended.recv().unwrap().unwrap_or_else(|payload| panic::resume_unwind(payload));
}
