//! A gated task, which is both a closure's body and a future.

use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex};
use std::task::{Context, Poll, Waker};
use std::{error, fmt, panic};

use errgroup::ContextError;

use super::Ending;
use super::model::{Error, Id};

/// A task that ends when the driver says so. Call [`run`](Self::run), or await it.
pub struct Task(Arc<Wire>);

/// The driver's end of a task. Dropping it lets the task end, so a failed run does not hang.
pub(super) struct Remote(Arc<Wire>);

struct Wire {
    id: Id,
    state: Mutex<State>,
    told: Condvar,
    /// Has one more clone for each error that exists.
    errors: Arc<()>,
}

#[derive(Default)]
struct State {
    started: bool,
    ending: Option<Ending>,
    waker: Option<Waker>,
}

/// The error type of the groups under test.
#[derive(Clone, Debug)]
pub struct Failed {
    pub(super) error: Error,
    _counted: Arc<()>,
}

pub(super) fn gated(id: Id) -> (Task, Remote) {
    let (state, told, errors) = Default::default();
    let wire = Arc::new(Wire { id, state, told, errors });
    (Task(wire.clone()), Remote(wire))
}

/// The text of a task's panic.
pub(super) fn boom(id: Id) -> String {
    format!("boom {id}")
}

impl Task {
    /// Blocks until told how to end.
    pub fn run(self) -> Result<(), Failed> {
        let mut state = self.0.state.lock().unwrap();
        state.started = true;
        let ending = self.0.told.wait_while(state, |state| state.ending.is_none()).unwrap().ending;
        self.end(ending.unwrap())
    }

    fn end(&self, ending: Ending) -> Result<(), Failed> {
        match ending {
            Ending::Succeed => Ok(()),
            Ending::Fail => {
                Err(Failed { error: Error::Task(self.0.id), _counted: self.0.errors.clone() })
            }
            // This passes the hook by, so no panic on a pool thread need be excused.
            Ending::Panic => panic::resume_unwind(Box::new(boom(self.0.id))),
        }
    }
}

impl Future for Task {
    type Output = Result<(), Failed>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut state = self.0.state.lock().unwrap();
        state.started = true;
        let Some(ending) = state.ending else {
            state.waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        drop(state);
        Poll::Ready(self.end(ending))
    }
}

impl Remote {
    pub(super) fn end(&self, ending: Ending) {
        let mut state = self.0.state.lock().unwrap();
        state.ending.get_or_insert(ending);
        let waker = state.waker.take();
        drop(state);
        self.0.told.notify_one();
        waker.into_iter().for_each(Waker::wake);
    }

    pub(super) fn started(&self) -> bool {
        self.0.state.lock().unwrap().started
    }

    pub(super) fn task_exists(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    pub(super) fn error_exists(&self) -> bool {
        Arc::strong_count(&self.0.errors) > 1
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.end(Ending::Succeed);
    }
}

impl From<ContextError> for Failed {
    fn from(error: ContextError) -> Self {
        Self { error: Error::Refusal(error), _counted: Arc::default() }
    }
}

impl fmt::Display for Failed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.error {
            Error::Task(id) => write!(f, "error {id}"),
            Error::Refusal(error) => write!(f, "refused: {error}"),
        }
    }
}

impl error::Error for Failed {}
