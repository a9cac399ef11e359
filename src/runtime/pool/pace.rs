//! How soon the pool adds a worker.
//!
//! The pool aims at one running worker for each core. It cannot see a task block in a system
//! call, so it goes by time: a worker counts as running for one tick after its turn began, and each
//! tick asks the workers to begin new turns. One that does not is taken to be blocked.
//!
//! Liveness needs one thing of this file: if no turn begins for a tick, `capacity` is above 0.
//! Everything else here bears on speed alone.

use std::time::{Duration, Instant};

use crate::runtime::waitlist::{Key, WaitList};
use crate::sync;

/// How often the monitor looks at a pool that has work and no worker searching for it.
pub(super) const TICK: Duration = Duration::from_millis(1);
/// A pool has stalled if each worker waits for other tasks, or has been in one task for this long.
const STALL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Pace {
    /// The turns of the workers that do not wait for other tasks, the oldest first.
    turns: WaitList<Turn>,
    /// Workers that have been woken from such a wait, and have not yet begun a new turn.
    pub(super) resuming: usize,
    /// Turns ended since the last tick.
    ended: usize,
    /// How many workers blocked lately. As many more may run, so that their number doubles with
    /// each tick while tasks keep blocking. For `cold1000`.
    blocked: usize,
    /// A thread has gone to sleep with tasks queued, and no turn has ended since. Those tasks get
    /// workers at once, without waiting for a tick. For `request` and `sleep1000`.
    eager: bool,
}

struct Turn {
    began: Instant,
    /// The task has slept in this crate, so the worker does not count as running.
    slept: bool,
}

impl Pace {
    pub(super) fn begin_turn(&mut self, now: Instant) -> Key {
        self.turns.push(Turn { began: now, slept: false })
    }

    /// The worker has finished a task, or begun to wait for other tasks.
    pub(super) fn end_turn(&mut self, turn: Option<Key>) {
        turn.and_then(|turn| self.turns.remove(turn));
        (self.ended, self.eager) = (self.ended.saturating_add(1), false);
    }

    /// A thread is about to sleep, and the pool does not know for what.
    pub(super) fn sleep(&mut self, turn: Option<Key>, jobs_are_queued: bool) {
        if let Some(turn) = turn.and_then(|turn| self.turns.get_mut(turn)) {
            turn.slept = true;
        }
        self.eager |= jobs_are_queued;
    }

    pub(super) fn tick(&mut self, now: Instant) {
        // If every core has answered the last tick, the other workers are only waiting for a core.
        let saturated = std::mem::take(&mut self.ended) >= sync::cores();
        self.blocked = if saturated { 0 } else { self.since(now, STALL).count() };
    }

    fn since(&self, now: Instant, age: Duration) -> impl Iterator<Item = &Turn> {
        self.turns.iter().rev().take_while(move |turn| now - turn.began < age)
    }

    /// How many more workers could run now.
    pub(super) fn capacity(&self, now: Instant) -> usize {
        if self.eager {
            return usize::MAX;
        }
        let room = sync::cores() + self.blocked;
        let running = self.since(now, TICK).filter(|turn| !turn.slept).take(room).count();
        room.saturating_sub(running + self.resuming)
    }

    /// Whether no worker counts as running.
    pub(super) fn is_idle(&self, now: Instant) -> bool {
        self.resuming == 0 && self.since(now, TICK).all(|turn| turn.slept)
    }

    pub(super) fn has_stalled(&self, now: Instant) -> bool {
        self.resuming == 0 && self.since(now, STALL).next().is_none()
    }
}
