//! Printing a line to stderr without depending on it.
//!
//! Any thread may hold stderr's lock while it waits for a task, and stderr may be a full pipe. So
//! a short-lived thread does the printing, and the caller waits for it for a bounded time. The
//! first attempt uses `eprint!`, which a test harness can capture. If the lock is not to be had, the
//! second writes to the file directly. Whichever attempt gets that far first takes the line.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use super::thread;
use crate::sync::{self, Global, Monitor, Mutex};

/// How long the caller waits for each of the two attempts.
const TIMEOUT: Duration = Duration::from_millis(100);

/// How many attempts wait for stderr's lock. Past a few, further lines skip the first attempt.
static LOCK_WAITERS: Global<Mutex<usize>> = Global::new(Mutex::default);

/// The line, until an attempt takes it.
type Line = Arc<Mutex<Option<String>>>;

/// Prints a line in one write, so that another thread's panic cannot split it.
pub(crate) fn print(line: String) {
    if cfg!(loom) {
        return; // A model would print it in every execution.
    }
    let line = Arc::new(Mutex::new(Some(line + "\n")));
    let printed = *LOCK_WAITERS.get().lock() < 4 && attempt(&line, print_locked).unwrap_or(false);
    if !printed && attempt(&line, print_directly).is_err() {
        print_directly(&line); // The OS refuses a thread.
    }
}

/// Runs `print` on a new thread, and says whether it finished in time.
fn attempt(line: &Line, print: fn(&Line)) -> io::Result<bool> {
    let finished = Arc::new(Monitor::<bool>::default());
    let (line, flag) = (line.clone(), finished.clone());
    let printer = thread::spawn("errgroup-print", None, move || {
        drop(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| print(&line)))); // `eprint!` panics if stderr is broken.
        *flag.lock() = true;
        flag.notify();
    })?;
    let (deadline, mut done) = (sync::now() + TIMEOUT, finished.lock());
    while !*done && sync::now() < deadline {
        done = finished.wait(done, Some(deadline));
    }
    if *done {
        printer.join();
    }
    Ok(*done)
}

fn print_locked(line: &Line) {
    *LOCK_WAITERS.get().lock() += 1;
    let _stderr = io::stderr().lock();
    *LOCK_WAITERS.get().lock() -= 1;
    let line = line.lock().take();
    eprint!("{}", line.unwrap_or_default());
}

fn print_directly(line: &Line) {
    let line = line.lock().take().unwrap_or_default();
    // There is nowhere to report a failure to.
    let _ = duplicate().and_then(|mut file| file.write_all(line.as_bytes()));
}

fn duplicate() -> io::Result<File> {
    #[cfg(unix)]
    return Ok(std::os::fd::AsFd::as_fd(&io::stderr()).try_clone_to_owned()?.into());
    #[cfg(windows)]
    return Ok(std::os::windows::io::AsHandle::as_handle(&io::stderr())
        .try_clone_to_owned()?
        .into());
    #[cfg(not(any(unix, windows)))]
    Err(io::ErrorKind::Unsupported.into())
}
