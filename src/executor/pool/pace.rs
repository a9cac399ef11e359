//! How many workers should run.
//!
//! The pool aims at one running worker for each core. It cannot see a task block in a system
//! call, so it goes by time: a worker counts as running for one tick after its turn began, and each
//! tick asks the workers to begin new turns. One that does not is taken to be blocked.
//!
//! Liveness does not depend on `capacity`: whatever it says, the pool lets one more worker run once
//! none has come for a job for `STALL`.

use std::time::{Duration, Instant};

use crate::protocol::waitlist::{Key, WaitList};
use crate::sync;

/// How often the monitor looks at a pool that has work and no worker searching for it.
pub(super) const TICK: Duration = Duration::from_millis(1);
/// A pool has stalled if each worker waits for other tasks or has been in one turn for this long.
pub(super) const STALL: Duration = Duration::from_millis(50);
/// A worker whose last turn had tasks shorter than this on average is taken to be computing.
const SHORT: Duration = Duration::from_micros(250);
/// If a computing worker misses a tick while others do not, it has probably only lost its core. It counts
/// as running for this long, and spare ones go idle. For `bystander`.
const PREEMPTED: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Pace {
    /// The turns of the workers that do not wait for other tasks, the oldest first. Those of workers
    /// that are computing are in the second list.
    turns: [WaitList<Entry>; 2],
    /// Workers that have been woken from such a wait, and have not yet begun a new turn.
    pub(super) resuming: usize,
    /// Turns ended since the last tick.
    ended: usize,
    /// No turn ended between the last two ticks.
    stood_still: bool,
    /// How many workers blocked lately. As many more may run, so that their number doubles with
    /// each tick while tasks keep blocking. For `cold1000`.
    blocked: usize,
    /// A thread has gone to sleep with tasks queued, and no turn has ended since. Those tasks get
    /// workers at once, without waiting for a tick. For `request`.
    eager: bool,
}

/// How many workers the pool aims at.
#[derive(Clone, Copy)]
pub(super) enum Room {
    Cores,
    /// One less, as the spawner needs a core. For `limit1` and `fanout4`.
    BesideSpawner,
    /// More, as nested work leaves a core idle during each of its many wake-ups. For `tree`.
    Nested,
}

/// A turn that has begun.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    list: usize,
    key: Key,
}

struct Entry {
    began: Instant,
    /// The task has slept in this crate, so the worker does not count as running.
    slept: bool,
}

impl Pace {
    pub(super) fn begin_turn(&mut self, now: Instant, computing: bool) -> Turn {
        let list = usize::from(computing);
        Turn { list, key: self.turns[list].push(Entry { began: now, slept: false }) }
    }

    /// The worker has finished its tasks, or begun to wait for others. Gives the turn's start.
    pub(super) fn end_turn(&mut self, turn: Option<Turn>) -> Option<Instant> {
        (self.ended, self.eager) = (self.ended.saturating_add(1), false);
        turn.and_then(|turn| self.turns[turn.list].remove(turn.key)).map(|entry| entry.began)
    }

    /// A thread is about to sleep, and the pool does not know for what.
    pub(super) fn sleep(&mut self, turn: Option<Turn>, jobs_are_queued: bool) {
        if let Some(entry) = turn.and_then(|turn| self.turns[turn.list].get_mut(turn.key)) {
            entry.slept = true;
        }
        self.eager |= jobs_are_queued;
    }

    pub(super) fn tick(&mut self, now: Instant) {
        let ended = std::mem::take(&mut self.ended);
        self.stood_still = ended == 0;
        let late = self.since(0, now, STALL).filter(|entry| now - entry.began >= TICK).count();
        // If every core has answered the last tick, a few late workers are only waiting for a core.
        self.blocked = if ended >= sync::cores() && late < 4 * sync::cores() { 0 } else { late };
    }

    fn since(&self, list: usize, now: Instant, age: Duration) -> impl Iterator<Item = &Entry> {
        self.turns[list].iter().rev().take_while(move |entry| now - entry.began < age)
    }

    fn computing(&self, now: Instant) -> impl Iterator<Item = &Entry> {
        let age = if self.stood_still { TICK } else { PREEMPTED };
        self.since(1, now, age).filter(|entry| !entry.slept)
    }

    /// How many more workers could run now.
    pub(super) fn capacity(&self, now: Instant, room: Room) -> usize {
        if self.eager {
            return usize::MAX;
        }
        let cores = sync::cores();
        let room = self.blocked
            + match room {
                Room::BesideSpawner => (cores - 1).max(1),
                Room::Cores => cores,
                Room::Nested => 3 * cores,
            };
        let others = self.since(0, now, TICK).filter(|entry| !entry.slept);
        room.saturating_sub(others.chain(self.computing(now)).take(room).count() + self.resuming)
    }

    /// Whether a worker whose turn of `tasks` tasks took this long is computing.
    pub(super) fn is_computing(took: Duration, tasks: usize) -> bool {
        tasks > 1 && took < SHORT * tasks as u32
    }

    /// Whether every core has a worker that is computing.
    pub(super) fn is_saturated(&self, now: Instant) -> bool {
        !self.eager && self.computing(now).nth(sync::cores() - 1).is_some()
    }

    pub(super) fn has_stalled(&self, now: Instant) -> bool {
        self.resuming == 0 && (0..2).all(|list| self.since(list, now, STALL).next().is_none())
    }
}
