//! How many restarts a supervisor may still grant.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

pub(super) struct Budget {
    left: usize,
    window: Duration,
    /// When each spent restart comes back, the earliest first.
    refunds: VecDeque<Instant>,
}

impl Budget {
    pub(super) fn new(restarts: usize, window: Duration) -> Self {
        Self { left: restarts, window, refunds: VecDeque::new() }
    }

    /// Takes one restart, if there is one. `now` never goes back.
    pub(super) fn spend(&mut self, now: Instant) -> bool {
        let due = self.refunds.partition_point(|&refund| refund <= now);
        self.left += self.refunds.drain(..due).len();
        let Some(left) = self.left.checked_sub(1) else {
            return false;
        };
        self.left = left;
        self.refunds.extend(now.checked_add(self.window));
        true
    }
}
