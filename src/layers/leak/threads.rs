//! Tells the library's threads from the other threads of a Linux process, for the leak check.
//!
//! `/proc` lists every thread of the process. Each thread that the library starts registers its id
//! as its first step, and a listing leaves the registered ids out. A thread appears in `/proc`
//! before it can register, so a listing first waits until no thread is starting. A thread also
//! stays in `/proc` for a moment after its last step, so its id is kept until it has gone.
//!
//! Invariant, under the lock: while `starting` is 0, each of the library's threads that `/proc`
//! lists is in `running` or in `exiting`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::{fs, io};

use crate::sync::{Global, Monitor};

static THREADS: Global<Monitor<Threads>> = Global::new(Monitor::default);

#[derive(Default)]
struct Threads {
    /// Threads that have been asked for, and have not yet given their ids.
    starting: usize,
    running: BTreeSet<u32>,
    exiting: Vec<u32>,
}

impl Threads {
    fn forget_exited(&mut self) {
        self.exiting.retain(|id| Path::new(&format!("/proc/self/task/{id}")).exists());
    }
}

/// Counts in `starting` until it is dropped, as it also is if the OS refuses the thread.
struct Starting;

impl Drop for Starting {
    fn drop(&mut self) {
        THREADS.get().lock().starting -= 1;
        THREADS.get().notify();
    }
}

/// Wraps the body of a thread that the library is about to start.
pub(crate) fn counted(main: impl FnOnce() + Send) -> impl FnOnce() + Send {
    THREADS.get().lock().starting += 1;
    let starting = Starting;
    move || {
        let id = fs::read_link("/proc/thread-self").ok().and_then(|path| id_of(&path));
        THREADS.get().lock().running.extend(id);
        drop(starting);
        main();
        if let Some(id) = id {
            let mut threads = THREADS.get().lock();
            threads.forget_exited();
            threads.running.remove(&id);
            threads.exiting.push(id);
        }
    }
}

/// The ids and names of the threads that the library did not start.
pub(crate) fn other_threads() -> io::Result<BTreeMap<u32, Vec<u8>>> {
    let monitor = THREADS.get();
    let mut threads = monitor.lock();
    while threads.starting > 0 {
        threads = monitor.wait(threads, None);
    }
    monitor.notify(); // A notification wakes one waiter, so pass it on to the next.
    threads.forget_exited();
    let mut others = BTreeMap::new();
    // Twice, as a listing can skip a thread while another exits.
    for entry in fs::read_dir("/proc/self/task")?.chain(fs::read_dir("/proc/self/task")?) {
        let path = entry?.path();
        let is_other = |id: &u32| !threads.running.contains(id) && !threads.exiting.contains(id);
        let Some(id) = id_of(&path).filter(is_other) else { continue };
        // A thread whose name cannot be read has exited since.
        if let Ok(mut name) = fs::read(path.join("comm")) {
            name.pop(); // The newline.
            others.insert(id, name);
        }
    }
    Ok(others)
}

fn id_of(path: &Path) -> Option<u32> {
    path.file_name()?.to_str()?.parse().ok()
}
