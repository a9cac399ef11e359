//! Taking a map's items and starting their tasks.

use std::fmt::Display;
use std::pin::Pin;
use std::task::{self, Poll, ready};

use futures_core::Stream;

use super::tasks::{Ended, Tasks};
use crate::context::{Budget, Context, Done};
use crate::layers::map::options::assert_room;
use crate::protocol::unwind;

/// An iterator as a stream that is always ready.
pub(super) struct Iter<I>(pub(super) I);

impl<I> Unpin for Iter<I> {}

impl<I: Iterator> Stream for Iter<I> {
    type Item = I::Item;

    fn poll_next(self: Pin<&mut Self>, _: &mut task::Context<'_>) -> Poll<Option<I::Item>> {
        Poll::Ready(self.get_mut().0.next())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

pub(super) struct Intake<S, F> {
    pub(super) input: S,
    f: F,
    limit: usize,
    window: usize,
    /// How many items have been taken. It wraps around, as an endless input can outlast a `usize`.
    pub(super) taken: usize,
    /// The input has ended or panicked, or the driver wants no more of it.
    pub(super) closed: bool,
    budget: Budget,
    /// Wakes the driver if the context ends while the input is idle.
    done: Option<Done>,
}

impl<S: Stream + Unpin, F> Intake<S, F> {
    /// A `limit` or a `window` of 0 is a panic as soon as there is known to be an item.
    #[track_caller]
    pub(super) fn new(input: S, f: F, limit: usize, window: usize) -> Self {
        if limit.min(window) == 0 && input.size_hint().0 > 0 {
            assert_room(limit, window);
        }
        Self {
            input,
            f,
            limit,
            window,
            taken: 0,
            closed: false,
            budget: Budget::default(),
            done: None,
        }
    }

    /// Returns the next result if there is one, and otherwise starts the items that fit in the
    /// window beside the `undelivered` ones.
    ///
    /// It gives `None` once no task is running and no item will start.
    pub(super) fn poll_next<Fut, T, E>(
        &mut self,
        tasks: &mut Tasks<T, E>,
        mut undelivered: usize,
        cx: &mut task::Context<'_>,
    ) -> Poll<Option<(usize, Ended<T, E>)>>
    where
        F: FnMut(Context, S::Item) -> Fut,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: Display + Send + Sync + 'static,
    {
        // This leaves the waker for the tasks that start below, too.
        if let Poll::Ready(result) = tasks.poll_next(cx) {
            return Poll::Ready(Some(result));
        }
        while !self.closed && !tasks.ctx.is_done() {
            if undelivered >= self.window.max(1) || tasks.running >= self.limit.max(1) {
                return Poll::Pending;
            }
            ready!(self.budget.poll_spend(cx));
            match unwind::catch(|| Pin::new(&mut self.input).poll_next(cx)) {
                Ok(Poll::Ready(Some(item))) => {
                    assert_room(self.limit, self.window);
                    tasks.start(self.taken, |ctx| (self.f)(ctx, item));
                    (self.taken, undelivered) = (self.taken.wrapping_add(1), undelivered + 1);
                }
                Ok(Poll::Ready(None)) => self.closed = true,
                Ok(Poll::Pending) => {
                    ready!(Pin::new(self.done.get_or_insert_with(|| tasks.ctx.done())).poll(cx));
                }
                Err(payload) => {
                    self.closed = true;
                    tasks.fail_input(self.taken, payload);
                }
            }
        }
        if tasks.running == 0 { Poll::Ready(None) } else { Poll::Pending }
    }
}
