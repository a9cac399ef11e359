//! What the end of a part, or of the start, means for a program.

use std::fmt::Display;
use std::{io, mem};

use crate::context::{Canceller, Context};
use crate::layers::policy::Panicked;
use crate::layers::service::CloseError;
use crate::sync::Mutex;

/// The only error that a part gives to its service. Its own errors are kept here, by value.
pub(super) type Overran = &'static str;

pub(super) struct Ending<E> {
    /// It is done a moment before `stopping` is.
    parent: Context,
    /// The stack's context.
    stopping: Context,
    /// Cancels the stack's parent.
    stop: Canceller,
    work: Context,
    root: Mutex<Root<E>>,
    /// For each part, in the order of their start: whether it returned while the work was live.
    in_time: Mutex<Vec<bool>>,
}

/// The first error that was no cancellation.
enum Root<E> {
    None,
    Some(E),
    /// The program has returned. An abandoned part may still end.
    Taken,
}

impl<E: Display + 'static> Ending<E> {
    pub(super) fn new(parent: Context, stopping: Context, stop: Canceller, work: Context) -> Self {
        Self {
            parent,
            stopping,
            stop,
            work,
            root: Mutex::new(Root::None),
            in_time: Mutex::default(),
        }
    }

    /// Counts a new part, and gives its index.
    pub(super) fn add_part(&self) -> usize {
        let mut in_time = self.in_time.lock();
        in_time.push(false);
        in_time.len() - 1
    }

    /// For a part that has returned: whether it was its turn to stop when the grace period ended.
    /// The parts below that one were only waiting for theirs.
    fn overran(&self, index: usize) -> bool {
        let mut in_time = self.in_time.lock();
        in_time[index] = !self.work.is_done(); // It has no deadline, so this wakes nobody.
        !in_time[index] && in_time[index + 1..].iter().all(|above| *above)
    }

    /// Stops the program for a part that has returned `result` under the context `own`.
    pub(super) fn part_returned(
        &self,
        index: usize,
        name: &str,
        own: &Context,
        result: Result<(), E>,
    ) -> Result<(), Overran> {
        let overran = self.overran(index);
        match result {
            Err(error) if !own.is_cancellation(&error) => self.fail(error),
            _ => {}
        }
        self.stop.cancel_with(format!("'{name}' has returned"));
        if overran { Err("it was still running when the grace period ended") } else { Ok(()) }
    }

    /// Records `error` and then stops the program, unless the error only reports that stop.
    pub(super) fn fail(&self, error: E) {
        if [&self.parent, &self.stopping, &self.work].iter().any(|ctx| ctx.is_cancellation(&error))
        {
            return;
        }
        let message = error.to_string();
        let mut root = self.root.lock();
        if let Root::None = *root {
            *root = Root::Some(error);
        }
        drop(root);
        self.stop.cancel_with(message);
    }

    /// The program's result, given the report of its close. A panic outranks any error.
    pub(super) fn result(&self, closed: Result<(), CloseError>) -> Result<(), E>
    where
        E: From<CloseError>,
    {
        let root = mem::replace(&mut *self.root.lock(), Root::Taken);
        match (root, closed) {
            (_, Err(report)) if has_a_panic(&report) => Err(report.into()),
            (Root::Some(error), _) => Err(error),
            (_, closed) => Ok(closed?),
        }
    }
}

fn has_a_panic(report: &CloseError) -> bool {
    report.failures().any(|cause| cause.inspect(|_: &Panicked| ()).is_some())
}

/// The result is of kind `Other`, and holds the report.
impl From<CloseError> for io::Error {
    fn from(report: CloseError) -> Self {
        Self::other(report)
    }
}

impl From<CloseError> for String {
    fn from(report: CloseError) -> Self {
        report.to_string()
    }
}
