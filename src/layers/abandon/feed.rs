//! A bounded queue from a thread that nobody joins to a reader that may leave at any time.
//!
//! Invariants, under the lock:
//!
//! 1. The writer makes an item only after it has seen room for it, so at most `AHEAD` are unread.
//! 2. Once `abandoned` is set, the queue is empty and stays so.
//! 3. Whoever adds an item or the end takes the reader's waker. Whoever empties the queue takes the
//!    writer's. So a full queue wakes its writer once for each `AHEAD` items.
//!
//! Both wakers unpark a thread, and so are not user code. Items are dropped with the lock released.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::{future, mem, panic};

use crate::executor::Executor;
use crate::executor::block;
use crate::group::Group;
use crate::group::outcome::Outcome;
use crate::group::shared::{Admission, Options};
use crate::protocol::task::Origin;
use crate::protocol::unwind::{self, Payload};
use crate::sync::Mutex;

/// How many items may be made before they are asked for. Waking a thread for each item would cost
/// more than most items do.
const AHEAD: usize = 64;

/// The reader's end. Dropping it abandons the writer.
pub(super) struct Feed<T>(Arc<Mutex<State<T>>>);

struct State<T> {
    items: VecDeque<T>,
    /// How the input ended, once it has ended and been dropped.
    end: Option<Result<(), Payload>>,
    abandoned: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

impl<T: Send + 'static> Feed<T> {
    /// Makes and runs an iterator on a new thread. Panics if the OS refuses one.
    #[track_caller]
    pub(super) fn start<I>(make: impl FnOnce() -> I + Send + 'static) -> Self
    where
        I: IntoIterator<Item = T>,
    {
        let state = State {
            items: VecDeque::new(),
            end: None,
            abandoned: false,
            reader: None,
            writer: None,
        };
        let state = Arc::new(Mutex::new(state));
        let writer = Writer(state.clone());
        // As a task it keeps its caller's span, and leak checks see it. It takes no thread of the pool.
        let options = Options { executor: Some(Executor::ThreadPerTask), ..Options::default() };
        let group = Group::<Infallible>::from_parts(options, Outcome::new(None));
        let origin = Origin::here(Some("abandonable".into()));
        let task = move || Ok(writer.end(unwind::catch(|| writer.write(make().into_iter()))));
        group.shared.go(Admission::Try, origin, task).expect("the group is open and has no limit");
        group.detach();
        Self(state)
    }
}

impl<T> Feed<T> {
    /// The next item, or `None` at the end. It resumes the input's panic in place of that `None`.
    /// If it is pending, `waker` is woken when it no longer is.
    pub(super) fn poll_next(&self, waker: &Waker) -> Poll<Option<T>> {
        let mut state = self.0.lock();
        if let Some(item) = state.items.pop_front() {
            let writer = if state.items.is_empty() { state.writer.take() } else { None };
            drop(state);
            writer.into_iter().for_each(Waker::wake);
            return Poll::Ready(Some(item));
        }
        let Some(end) = &mut state.end else {
            state.reader = Some(waker.clone());
            return Poll::Pending;
        };
        let end = mem::replace(end, Ok(()));
        drop(state);
        end.unwrap_or_else(|payload| panic::resume_unwind(payload));
        Poll::Ready(None)
    }
}

impl<T> Drop for Feed<T> {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.abandoned = true;
        let (_unread, writer) = (mem::take(&mut state.items), state.writer.take());
        drop(state);
        writer.into_iter().for_each(Waker::wake);
    }
}

struct Writer<T>(Arc<Mutex<State<T>>>);

impl<T> Writer<T> {
    fn write(&self, input: impl Iterator<Item = T>) {
        for item in input {
            if self.push(item).is_err() || !self.wait_for_room() {
                return;
            }
        }
    }

    /// Hands the item back if the reader has left.
    fn push(&self, item: T) -> Result<(), T> {
        let mut state = self.0.lock();
        if state.abandoned {
            return Err(item);
        }
        state.items.push_back(item);
        let reader = state.reader.take();
        drop(state);
        reader.into_iter().for_each(Waker::wake);
        Ok(())
    }

    /// Says whether the reader is still there.
    fn wait_for_room(&self) -> bool {
        block::on(future::poll_fn(|cx| {
            let mut state = self.0.lock();
            if state.items.len() < AHEAD {
                return Poll::Ready(!state.abandoned);
            }
            state.writer = Some(cx.waker().clone());
            Poll::Pending
        }))
    }

    fn end(&self, end: Result<(), Payload>) {
        let mut state = self.0.lock();
        state.end = Some(end);
        let reader = state.reader.take();
        drop(state);
        reader.into_iter().for_each(Waker::wake);
    }
}
