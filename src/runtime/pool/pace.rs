//! How soon the pool adds a worker. This bears on speed alone: whatever it answers, the pool keeps
//! its invariants.
//!
//! Waking a thread costs far more than a short job, so a moving queue is left to the workers that
//! it has. Once jobs seem to block, workers are recruited in doubling rounds until one finishes.

#[cfg(all(test, not(loom)))]
mod tests;

/// Jobs that finish this many to a tick are so short that more workers would only fight for the lock.
const TINY: usize = 200;

#[derive(Default)]
pub(super) struct Pace {
    /// Jobs finished since the last tick.
    finished: usize,
    /// Jobs taken since one last finished.
    streak: usize,
    /// Jobs seem to block.
    eager: bool,
}

impl Pace {
    pub(super) fn job_taken(&mut self) {
        self.streak += 1;
    }

    pub(super) fn job_finished(&mut self) {
        *self = Self { finished: self.finished.saturating_add(1), streak: 0, eager: false };
    }

    /// A thread is about to sleep, perhaps for want of a job that no searcher will take.
    pub(super) fn hurry(&mut self, queued: usize, searching: usize) {
        self.eager |= queued > searching;
    }

    /// The pool cannot grow, so asking again for each job would only cost time.
    pub(super) fn relax(&mut self) {
        self.eager = false;
    }

    /// The monitor's tick. Says whether a job has finished since the last.
    pub(super) fn tick(&mut self, queued: usize, busy: usize, cores: usize) -> bool {
        let finished = std::mem::take(&mut self.finished);
        // Jobs this slow are blocked, or so long that another thread costs little beside them.
        let slow = finished < 2 * cores;
        self.eager |= queued > 0 && (slow || (busy < cores && finished < TINY));
        finished > 0
    }

    /// How many workers should be searching, if there are that many jobs. It is never 0.
    pub(super) fn searchers(&self) -> usize {
        if self.eager { self.streak.max(1) } else { 1 }
    }

    /// Whether to recruit now, rather than leave it to the monitor.
    pub(super) fn is_urgent(&self, busy: usize, cores: usize) -> bool {
        // One core is left to the spawner, which hurries the pool when it stops using it.
        self.eager || busy == 0 || busy + 1 < cores
    }
}

/// Whether a worker with nothing to do should spin. Not if it would keep others from a core.
pub(super) fn may_spin(searching: usize, busy: usize, cores: usize) -> bool {
    searching <= cores && busy <= 4 * cores
}
