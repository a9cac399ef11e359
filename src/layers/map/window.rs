//! The bounded buffer between a stream's workers and its sink.
//!
//! The window has a number of slots. A worker reserves a slot before it takes an item, and
//! inserts the item's entry when it has run. The receiver, which is the thread that runs the sink,
//! removes the entries that are next in order, a batch at a time, and releases their slots once it
//! has delivered them. A worker that finds no free slot is suspended, and `release` tells the
//! receiver how many suspended workers to start again. A worker that has a thread of its own waits
//! for a slot instead, because the OS might refuse it another thread.
//!
//! Invariants, under the lock:
//!
//! 1. A slot is free, or reserved for an item that has not been delivered. So the items taken and
//!    not delivered are at most the size of the window.
//! 2. While a worker is suspended, one has been started again for each slot that no item has.
//! 3. The receiver sleeps only while nothing is due. Whoever makes something due wakes it.
//! 4. A worker waits only while no slot is free. `release` wakes it.
//!
//! [`Pacing`] decides the size of a batch, and whether the receiver waits briefly for a whole one.
//! No user code runs under the lock. The lock order is the workers' lock, then this one.

use std::collections::VecDeque;
use std::task::{Poll, Waker};
use std::{future, mem};

use crossbeam_utils::CachePadded;

use super::pacing::{Lingered, Pacing};
use super::reorder::Reorder;
use crate::context::{Context, ContextError};
use crate::executor::block;
use crate::sync::{self, Guard, Mutex};

pub(super) struct Window<T> {
    state: CachePadded<Mutex<State<T>>>,
    unordered: bool,
}

struct State<T> {
    entries: Reorder<T>,
    free: usize,
    suspended: usize,
    /// The worker that waits for a slot. It holds the workers' lock, so there is at most one.
    waiting: Option<Waker>,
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
        let more_can_start = self.suspended == 0 && self.waiting.is_none() && self.total.is_none();
        self.entries.ready() >= if more_can_start { wanted } else { 1 } || self.is_finished()
    }
}

impl<T> Window<T> {
    pub(super) fn new(size: usize, unordered: bool) -> Self {
        let entries = Reorder::default();
        let state =
            State { entries, free: size, suspended: 0, waiting: None, total: None, receiver: None };
        Self { state: Mutex::new(state).into(), unordered }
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

    /// As `reserve`, but waits until a slot is free. Fails if `ctx` is done first.
    pub(super) fn reserve_blocking(&self, ctx: &Context) -> Result<usize, ContextError> {
        ctx.block_on(future::poll_fn(|cx| {
            let mut state = self.state.lock();
            let slots = mem::take(&mut state.free);
            state.waiting = (slots == 0).then(|| cx.waker().clone());
            Self::unlock_and_wake(state);
            if slots == 0 { Poll::Pending } else { Poll::Ready(slots) }
        }))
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

    pub(super) fn receiver(&self, pacing: Pacing) -> Receiver<'_, T> {
        Receiver { window: self, batch: VecDeque::new(), held: 0, pacing }
    }
}

/// The sink's end of a window.
pub(super) struct Receiver<'a, T> {
    window: &'a Window<T>,
    batch: VecDeque<T>,
    /// The slots that `release` frees next: those of the latest batch, and any new ones.
    held: usize,
    pacing: Pacing,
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
        if self.held == 0 {
            return 0;
        }
        let mut state = self.window.state.lock();
        let resumed = state.suspended.min(self.held);
        state.suspended -= resumed;
        state.free += mem::take(&mut self.held);
        let waiting = state.waiting.take();
        drop(state);
        waiting.into_iter().for_each(Waker::wake); // Invariant 4.
        resumed
    }

    /// Waits for the next batch. Returns false if every entry has been received.
    pub(super) fn receive(&mut self, ctx: &Context) -> Result<bool, ContextError> {
        let mut polls = 0;
        if let Some(end) = self.pacing.linger(sync::now()) {
            block::until(Some(end), |cx| {
                polls += 1;
                self.poll_batch(cx.waker(), self.pacing.batch_size())
            });
        }
        let lingered = match polls {
            0 => Lingered::No,
            2.. if self.batch.len() == self.pacing.batch_size() => Lingered::UntilFull,
            _ => Lingered::Otherwise,
        };
        if self.batch.is_empty() {
            ctx.block_on(future::poll_fn(|cx| self.poll_batch(cx.waker(), 1)))?;
        }
        self.held = self.batch.len() + self.pacing.update(self.batch.len(), lingered);
        Ok(!self.batch.is_empty())
    }

    fn poll_batch(&mut self, waker: &Waker, wanted: usize) -> Poll<()> {
        let mut state = self.window.state.lock();
        if !state.is_due(wanted) {
            state.receiver = Some((waker.clone(), wanted));
            return Poll::Pending;
        }
        state.receiver = None;
        self.batch.extend(state.entries.pop_many(self.pacing.batch_size()));
        Poll::Ready(())
    }

    /// The entries that were never delivered, in order. Call it after the workers have ended.
    pub(super) fn into_undelivered(self) -> impl Iterator<Item = T> {
        let rest = mem::take(&mut self.window.state.lock().entries);
        self.batch.into_iter().chain(rest)
    }
}
