//! Tells the library's threads from the other threads of a Linux process, for the leak check.
//!
//! Invariant, under the lock: while `starting` is 0, each of the library's threads that `/proc`
//! lists is in `running` or in `exiting`.

#![allow(clippy::disallowed_types)]

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::{fs, io};

static THREADS: Mutex<Threads> =
    Mutex::new(Threads { starting: 0, running: BTreeSet::new(), exiting: Vec::new() });
static STARTED: Condvar = Condvar::new();

struct Threads {
    /// Threads that have been asked for, and have not yet given their ids.
    starting: usize,
    running: BTreeSet<u32>,
    exiting: Vec<u32>,
}

impl Threads {
    fn lock() -> MutexGuard<'static, Self> {
        THREADS.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn forget_exited(&mut self) {
        self.exiting.retain(|id| Path::new(&format!("/proc/self/task/{id}")).exists());
    }
}

/// Counts in `starting` until it is dropped, as it also is if the OS refuses the thread.
struct Starting;

impl Drop for Starting {
    fn drop(&mut self) {
        Threads::lock().starting -= 1;
        STARTED.notify_all();
    }
}

/// Wraps the body of a thread that the library is about to start.
pub(crate) fn counted(main: impl FnOnce() + Send) -> impl FnOnce() + Send {
    Threads::lock().starting += 1;
    let starting = Starting;
    move || {
        let id = fs::read_link("/proc/thread-self").ok().and_then(|path| id_of(&path));
        Threads::lock().running.extend(id);
        drop(starting);
        main();
        if let Some(id) = id {
            let mut threads = Threads::lock();
            threads.forget_exited();
            threads.running.remove(&id);
            threads.exiting.push(id);
        }
    }
}

/// The ids and names of the threads that the library did not start.
pub(crate) fn other_threads() -> io::Result<BTreeMap<u32, Vec<u8>>> {
    let settled = STARTED.wait_while(Threads::lock(), |threads| threads.starting > 0);
    let mut threads = settled.unwrap_or_else(PoisonError::into_inner);
    threads.forget_exited();
    let mut others = BTreeMap::new();
    // Twice, as a listing can skip a thread while another exits.
    for entry in fs::read_dir("/proc/self/task")?.chain(fs::read_dir("/proc/self/task")?) {
        let path = entry?.path();
        // A thread whose name cannot be read has exited since.
        if let Some(id) = id_of(&path)
            && !threads.running.contains(&id)
            && !threads.exiting.contains(&id)
            && let Ok(mut name) = fs::read(path.join("comm"))
        {
            name.pop(); // The newline.
            others.insert(id, name);
        }
    }
    Ok(others)
}

fn id_of(path: &Path) -> Option<u32> {
    path.file_name()?.to_str()?.parse().ok()
}
