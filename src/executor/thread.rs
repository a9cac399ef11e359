//! Starting one of the library's threads.

use std::{fmt, io};

use super::hooks::Hooks;
use crate::Layers;
use crate::sync::{self, JoinHandle};

/// Every thread of the library starts here, so that a leak check can tell it from the user's.
pub(super) fn spawn(
    name: &str,
    stack_size: Option<usize>,
    main: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle> {
    sync::spawn(name, stack_size, Layers::thread_body(main))
}

/// As `spawn`, for a thread that acts only as time passes.
pub(super) fn spawn_timer(name: &str, main: impl FnOnce() + Send + 'static) -> io::Result<()> {
    sync::spawn_timer(name, Layers::thread_body(main))
}

/// Prints a line to stderr, from a thread that the caller waits for only briefly.
pub(super) fn print(line: String) {
    sync::print(line, |main| spawn("errgroup-print", None, main));
}

/// Adds a line to the report of a panic.
pub(crate) fn report(line: impl fmt::Display) {
    print(format!("errgroup: {line}"));
}
