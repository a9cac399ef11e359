//! The tasks' own account of what they did, which the oracle holds against what a call returned.

use std::any::Any;
use std::sync::{Arc, Mutex, MutexGuard};
use std::{fmt, panic};

use errgroup::service::CloseError;
use errgroup::{Context, ContextError};

use crate::program::{End, Step};
use crate::steps::{self, Env};

/// What a task returns. A failure is its task's alone, so the oracle can tell whose it was given.
#[derive(Debug, PartialEq)]
pub enum Error {
    Failure(usize),
    Cancellation(ContextError),
    /// The text of an error or a panic of the crate's.
    Other(String),
}

impl From<CloseError> for Error {
    fn from(error: CloseError) -> Self {
        Self::Other(error.to_string())
    }
}

impl From<ContextError> for Error {
    fn from(error: ContextError) -> Self {
        Self::Cancellation(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failure(task) => write!(f, "#{task}#"),
            Self::Cancellation(error) => error.fmt(f),
            Self::Other(text) => text.fmt(f),
        }
    }
}

/// The task whose failure or panic this text tells of.
pub fn culprit(text: &str) -> Option<usize> {
    text.split('#').nth(1)?.parse().ok()
}

/// The text of a panic.
pub fn text(payload: &(dyn Any + Send)) -> &str {
    let literal = || payload.downcast_ref::<&str>().copied();
    payload.downcast_ref::<String>().map(String::as_str).or_else(literal).unwrap_or("?")
}

/// Ends task number `task` in the way given. Its value is its number.
pub fn act(task: usize, end: End, ctx: &Context) -> Result<usize, Error> {
    match end {
        End::Succeeded => Ok(task),
        End::Failed => Err(Error::Failure(task)),
        End::Cancelled => Err(ctx.check().expect_err("cancelled under a live context").into()),
        // This skips the panic hook, which takes any panic that it sees for a fault.
        End::Panicked => panic::resume_unwind(Box::new(Error::Failure(task).to_string())),
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Record {
    /// Its closure or future exists, or that of a task that it owns, at any depth.
    pub alive: bool,
    pub runs: usize,
    /// How its last run ended, unless that was dropped.
    pub end: Option<End>,
    /// Its context was done before it returned.
    pub late: bool,
    /// A clean-up that had to wait for it did not.
    pub overtaken: bool,
}

/// The records of the tasks of one call.
#[derive(Clone)]
pub struct Ledger(Arc<Mutex<Vec<Record>>>);

impl Ledger {
    pub fn new(tasks: usize) -> Self {
        Self(Arc::new(Mutex::new(vec![Record::default(); tasks])))
    }

    pub fn records(&self) -> MutexGuard<'_, Vec<Record>> {
        self.0.lock().unwrap()
    }

    fn update(&self, index: usize, change: impl FnOnce(&mut Record)) {
        change(&mut self.records()[index]);
    }

    /// Makes task number `index`, which is alive from now until it is dropped.
    pub fn task(&self, index: usize, step: &'static Step, env: &Env) -> Task {
        let was_alive = std::mem::replace(&mut self.records()[index].alive, true);
        assert!(!was_alive, "MAP-1, SUP-1: two runs of a task overlap");
        let life = Life { ledger: self.clone(), index, _owner: env.owner.clone() };
        Task { step, env: Env { owner: Some(Arc::new(life)), ..env.clone() } }
    }
}

/// A task holds its own life, and each life holds that of its owner.
pub struct Life {
    ledger: Ledger,
    index: usize,
    _owner: Option<Arc<Life>>,
}

impl Drop for Life {
    fn drop(&mut self) {
        self.ledger.records()[self.index].alive = false;
    }
}

pub struct Task {
    step: &'static Step,
    env: Env,
}

impl Task {
    /// Runs the task's step. It calls `first` once it counts as started, and `last` before it returns.
    pub async fn run(
        self,
        ctx: Context,
        first: impl FnOnce(&mut [Record]),
        last: impl FnOnce(),
    ) -> Result<usize, Error> {
        let Life { ledger, index, .. } = &**self.env.owner.as_ref().unwrap();
        ledger.update(*index, |record| (record.runs, record.end) = (record.runs + 1, None));
        first(&mut ledger.records());
        let end = steps::run(self.step, Env { ctx: ctx.clone(), ..self.env.clone() }).await;
        last();
        let late = ctx.is_done();
        ledger.update(*index, |record| (record.end, record.late) = (Some(end), late));
        act(*index, end, &ctx)
    }
}
