//! How long a worker waits before each restart.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(super) struct Schedule {
    pub(super) first: Duration,
    pub(super) cap: Duration,
    pub(super) reset_after: Duration,
    /// From 0 to 1.
    pub(super) jitter: f64,
}

impl Schedule {
    pub(super) const DEFAULT: Self = Self {
        first: Duration::from_millis(100),
        cap: Duration::from_secs(30),
        reset_after: Duration::from_secs(60),
        jitter: 0.5,
    };
}

/// One worker's place in the schedule.
pub(super) struct Backoff {
    schedule: Schedule,
    /// The next delay, before the cap and the jitter.
    step: Duration,
    random: u64,
}

impl Backoff {
    pub(super) fn new(schedule: Schedule, seed: u64) -> Self {
        Self { schedule, step: schedule.first, random: seed }
    }

    /// The delay after a run that lasted `ran`.
    pub(super) fn after(&mut self, ran: Duration) -> Duration {
        let Schedule { first, cap, reset_after, jitter } = self.schedule;
        let full = cap.min(if ran >= reset_after { first } else { self.step });
        self.step = full.saturating_mul(2);
        let cut = Duration::try_from_secs_f64(full.as_secs_f64() * jitter * self.draw());
        full.saturating_sub(cut.unwrap_or(full))
    }

    /// Uniform from 0 to just under 1.
    fn draw(&mut self) -> f64 {
        self.random = BuildHasherDefault::<DefaultHasher>::new().hash_one(self.random);
        (self.random >> 11) as f64 / (1_u64 << 53) as f64
    }
}
