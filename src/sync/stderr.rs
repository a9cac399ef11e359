//! Printing a line to stderr without depending on it.
//!
//! Any thread may hold stderr's lock while it waits for a task, and stderr may be a full pipe. So
//! a short-lived thread does the printing, and the caller waits for it for a bounded time. The
//! first attempt uses `eprint!`, which a test harness can capture. If the lock is not to be had, the
//! second writes to the file directly. Whichever attempt gets that far first takes the line.
//!
//! An attempt that is overdue keeps its thread. So each kind is given up while a few of it are.

use std::fs::File;
use std::io::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use super::native::{Global, JoinHandle, Monitor, Mutex, now};

/// How long the caller waits for each of the two attempts.
const TIMEOUT: Duration = Duration::from_millis(100);
const MOST_OVERDUE: usize = 4;

/// Each attempt that is overdue holds a reference to the entry of its kind.
static OVERDUE: Global<[Arc<()>; 2]> = Global::new(Default::default);

/// The line, until an attempt takes it.
type Line = Arc<Mutex<Option<String>>>;
type Spawn = fn(Box<dyn FnOnce() + Send>) -> io::Result<JoinHandle>;

#[derive(Default)]
struct Attempt {
    finished: bool,
    overdue: Option<Arc<()>>,
}

/// Prints a line in one write, so that another thread's panic cannot split it.
pub(crate) fn print(line: String, spawn: Spawn) {
    let (line, [locked, direct]) = (Arc::new(Mutex::new(Some(line + "\n"))), &**OVERDUE.get());
    let printed = attempt(&line, print_locked, locked, spawn).unwrap_or(false);
    if !printed && attempt(&line, print_directly, direct, spawn).is_err() {
        print_directly(&line); // The OS refuses a thread.
    }
}

/// Runs `print` on a new thread, and says whether it finished in time.
fn attempt(line: &Line, print: fn(&Line), kind: &Arc<()>, spawn: Spawn) -> io::Result<bool> {
    if Arc::strong_count(kind) > MOST_OVERDUE {
        return Ok(false);
    }
    let attempt = Arc::new(Monitor::<Attempt>::default());
    let (line, own) = (line.clone(), attempt.clone());
    let printer = spawn(Box::new(move || {
        drop(catch_unwind(AssertUnwindSafe(|| print(&line)))); // `eprint!` panics if stderr is broken.
        own.lock().finished = true;
        own.notify();
    }))?;
    let (deadline, mut state) = (now() + TIMEOUT, attempt.lock());
    while !state.finished && now() < deadline {
        state = attempt.wait(state, Some(deadline));
    }
    if state.finished {
        printer.join();
    } else {
        state.overdue = Some(kind.clone());
    }
    Ok(state.finished)
}

fn print_locked(line: &Line) {
    let _stderr = io::stderr().lock();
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
