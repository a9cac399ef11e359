//! Printing a line to stderr without depending on it.
//!
//! Any thread may hold stderr's lock while it waits for a task, and stderr may be a full pipe. So
//! a short-lived thread does the printing, and the caller waits for it for a bounded time. The
//! first attempt uses `eprint!`, which a test harness can capture. If the lock is not to be had, the
//! second writes to the file directly. Whichever attempt gets that far first takes the line.
//!
//! An attempt that blocks keeps its thread. So only a few first attempts run at a time, and the
//! second ones share one thread.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use super::native::{JoinHandle, Monitor, Mutex, PerProcess, now};

/// How long the caller waits for each of the two attempts.
const TIMEOUT: Duration = Duration::from_millis(100);
const MOST_FIRST_ATTEMPTS: usize = 4;
/// Further lines are dropped.
const MOST_WAITING_LINES: usize = 1024;

static ATTEMPTS: PerProcess<Mutex<Attempts>> = PerProcess::new(Mutex::default);

type Spawn = fn(Box<dyn FnOnce() + Send>) -> io::Result<JoinHandle>;

#[derive(Default)]
struct Attempts {
    first: usize,
    /// The lines that wait for the second attempt. It is `Some` while a thread serves them.
    second: Option<VecDeque<Arc<Line>>>,
}

/// The text, until an attempt takes it, and whether that attempt has finished.
#[derive(Default)]
struct Line(Monitor<(Option<String>, bool)>);

impl Line {
    fn print_with(&self, write: impl FnOnce(String)) {
        let Some(text) = self.0.lock().0.take() else { return };
        drop(catch_unwind(AssertUnwindSafe(|| write(text)))); // `eprint!` panics if stderr is broken.
        self.0.lock().1 = true;
        self.0.notify();
    }

    fn is_printed_in_time(&self) -> bool {
        let (deadline, mut state) = (now() + TIMEOUT, self.0.lock());
        while !state.1 && now() < deadline {
            state = self.0.wait(state, Some(deadline));
        }
        state.1
    }
}

/// Prints a line in one write, so that another thread's panic cannot split it.
pub(crate) fn print(text: String, spawn: Spawn) {
    let line = Arc::new(Line::default());
    line.0.lock().0 = Some(text + "\n");
    if let Some(printer) = first_attempt(line.clone(), spawn) {
        if line.is_printed_in_time() {
            return printer.join();
        }
    }
    match second_attempt(line.clone(), spawn) {
        Ok(()) => _ = line.is_printed_in_time(),
        Err(_) => line.print_with(write_directly), // The OS refuses a thread.
    }
}

fn first_attempt(line: Arc<Line>, spawn: Spawn) -> Option<JoinHandle> {
    let mut attempts = ATTEMPTS.get().lock();
    if attempts.first == MOST_FIRST_ATTEMPTS {
        return None;
    }
    let printer = spawn(Box::new(move || {
        let stderr = io::stderr().lock();
        line.print_with(|text| eprint!("{text}"));
        drop(stderr);
        ATTEMPTS.get().lock().first -= 1;
    }));
    attempts.first += usize::from(printer.is_ok());
    printer.ok()
}

fn second_attempt(line: Arc<Line>, spawn: Spawn) -> io::Result<()> {
    let mut attempts = ATTEMPTS.get().lock();
    if attempts.second.is_none() {
        spawn(Box::new(|| {
            while let Some(line) = next_line() {
                line.print_with(write_directly);
            }
        }))?;
    }
    let waiting = attempts.second.get_or_insert_default();
    if waiting.len() < MOST_WAITING_LINES {
        waiting.push_back(line);
    }
    Ok(())
}

fn next_line() -> Option<Arc<Line>> {
    let waiting = &mut ATTEMPTS.get().lock().second;
    waiting.take_if(|lines| lines.is_empty());
    waiting.as_mut()?.pop_front()
}

fn write_directly(text: String) {
    // There is nowhere to report a failure to.
    let _ = duplicate().and_then(|mut file| file.write_all(text.as_bytes()));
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
