//! The bounded buffer between a stream's workers and its sink.
//!
//! The window has a fixed number of slots. A worker reserves a slot before it takes an item, and
//! inserts the item's entry when it has run. The receiver, which is the thread that runs the sink,
//! removes the entries that are next in order, a batch at a time, and releases their slots once it
//! has delivered them. A worker that finds no free slot is suspended, and `release` tells the
//! receiver how many suspended workers to start again.
//!
//! Invariants, under the lock:
//!
//! 1. A slot is free, or reserved for an item that has not been delivered. So the items taken and
//!    not delivered are at most the size of the window.
//! 2. While a worker is suspended, one has been started again for each slot that no item has.
//! 3. The receiver sleeps only while nothing is due. Whoever makes something due wakes it.
//!
//! Waking the receiver costs as much as a short item. So while entries come quickly it *lingers*:
//! it sleeps until a whole batch is ready, but no longer than `LINGER`. That bears on speed alone.
//! No user code runs under the lock. The lock order is the workers' lock, then this one.

use std::collections::VecDeque;
use std::task::{Poll, Waker};
use std::time::Duration;
use std::{future, iter, mem};

use crossbeam_utils::CachePadded;

use super::reorder::Reorder;
use crate::seam::{
    Context, ContextError, block,
    sync::{self, Guard, Mutex},
};

/// The longest that a ready entry waits for others to join its batch.
const LINGER: Duration = Duration::from_micros(500);
/// Lingering has paid if it gathered this many entries.
const WORTHWHILE: usize = 8;
/// How many times the receiver waits without lingering, at the start and after it did not pay.
const RETRY_AFTER: u8 = 64;

pub(super) struct Window<T> {
    state: CachePadded<Mutex<State<T>>>,
    /// A quarter of the window, so that workers can fill the rest while the sink has a batch.
    batch_size: usize,
    unordered: bool,
}

struct State<T> {
    entries: Reorder<T>,
    free: usize,
    suspended: usize,
    /// How many items were taken in all, once no more will be.
    total: Option<usize>,
    /// The sleeping receiver, and how many entries it wants.
    receiver: Option<(Waker, usize)>,
}

impl<T> State<T> {
    fn is_finished(&self) -> bool {
        self.total == Some(self.entries.next_index())
    }

    /// Whether a receiver that wants this many entries should stop waiting.
    fn is_due(&self, wanted: usize) -> bool {
        let more_can_start = self.suspended == 0 && self.total.is_none();
        self.entries.ready() >= if more_can_start { wanted } else { 1 } || self.is_finished()
    }
}

impl<T> Window<T> {
    pub(super) fn new(size: usize, unordered: bool) -> Self {
        let entries = Reorder::default();
        let state = State { entries, free: size, suspended: 0, total: None, receiver: None };
        Self { state: Mutex::new(state).into(), batch_size: size.div_ceil(4), unordered }
    }

    /// Reserves all the free slots, and returns their number. If that is 0, the calling worker
    /// counts as suspended.
    pub(super) fn reserve(&self) -> usize {
        let mut state = self.state.lock();
        let slots = mem::take(&mut state.free);
        state.suspended += usize::from(slots == 0);
        Self::unlock_and_wake(state);
        slots
    }

    #[inline]
    pub(super) fn insert(&self, index: usize, entry: T) {
        let mut state = self.state.lock();
        if self.unordered {
            state.entries.push(entry);
        } else {
            state.entries.insert(index, entry);
        }
        Self::unlock_and_wake(state);
    }

    /// Says that `total` items have been taken, and no more will be.
    pub(super) fn end(&self, total: usize) {
        let mut state = self.state.lock();
        state.total = Some(total);
        Self::unlock_and_wake(state);
    }

    /// Restores invariant 3.
    #[inline]
    fn unlock_and_wake(mut state: Guard<'_, State<T>>) {
        if state.receiver.as_ref().is_some_and(|(_, wanted)| state.is_due(*wanted)) {
            let receiver = state.receiver.take();
            drop(state);
            receiver.into_iter().for_each(|(waker, _)| waker.wake());
        }
    }

    pub(super) fn receiver(&self) -> Receiver<'_, T> {
        Receiver { window: self, batch: VecDeque::new(), held: 0, until_linger: RETRY_AFTER }
    }
}

/// The sink's end of a window.
pub(super) struct Receiver<'a, T> {
    window: &'a Window<T>,
    batch: VecDeque<T>,
    /// How many slots the latest batch has.
    held: usize,
    until_linger: u8,
}

impl<T> Receiver<'_, T> {
    /// The next entry of the batch.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<T> {
        self.batch.pop_front()
    }

    /// Frees the slots of a batch that has been delivered. Returns the number of suspended workers
    /// that the caller must start again, for invariant 2.
    pub(super) fn release(&mut self) -> usize {
        let mut state = self.window.state.lock();
        let resumed = state.suspended.min(self.held);
        state.suspended -= resumed;
        state.free += mem::take(&mut self.held);
        resumed
    }

    /// Waits for the next batch. Returns false if every entry has been received.
    pub(super) fn receive(&mut self, ctx: &Context) -> Result<bool, ContextError> {
        if self.until_linger == 0 && sync::clock_runs() {
            let (deadline, wanted) = (sync::now() + LINGER, self.window.batch_size);
            block::until(Some(deadline), |cx| self.poll_batch(cx.waker(), wanted));
        }
        let lingered = self.until_linger == 0;
        if self.held == 0 {
            ctx.block_on(future::poll_fn(|cx| self.poll_batch(cx.waker(), 1)))?;
        }
        self.until_linger = match lingered {
            true if self.held < WORTHWHILE => RETRY_AFTER,
            _ => self.until_linger.saturating_sub(1),
        };
        Ok(self.held > 0)
    }

    fn poll_batch(&mut self, waker: &Waker, wanted: usize) -> Poll<()> {
        let mut state = self.window.state.lock();
        if !state.is_due(wanted) {
            state.receiver = Some((waker.clone(), wanted));
            return Poll::Pending;
        }
        state.receiver = None;
        self.batch.extend(iter::from_fn(|| state.entries.pop()).take(self.window.batch_size));
        self.held = self.batch.len();
        Poll::Ready(())
    }

    /// The entries that were never delivered, in order. Call it after the workers have ended.
    pub(super) fn into_undelivered(self) -> impl Iterator<Item = T> {
        let rest = mem::take(&mut self.window.state.lock().entries);
        self.batch.into_iter().chain(rest)
    }
}
