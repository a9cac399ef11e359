//! How a stream's receiver collects entries into batches.
//!
//! Waking a thread costs as much as a short item. So while entries come quickly, the receiver
//! *lingers*: it sleeps until a whole batch is ready, or `LINGER` has passed. If batches keep
//! filling sooner than that, and the user has set no window, the window is doubled. A stream that is
//! younger than `LINGER` does not linger, so its first values are not held back for a batch.
//!
//! This bears on speed alone. Whatever it answers, the window keeps its invariants.

use std::time::{Duration, Instant};

/// The longest that a ready entry waits for others to join its batch.
const LINGER: Duration = Duration::from_micros(500);
/// Lingering has paid if it collected this many entries. Otherwise it only added delay, as when
/// the input waits for the sink's answer.
const WORTHWHILE: usize = 8;
/// How many batches are taken without lingering, after it did not pay.
const RETRY_AFTER: u8 = 64;
/// How many batches must fill while the receiver lingers before the window is doubled. One alone
/// may have been waiting behind a slow item.
const WIDEN_AFTER: u8 = 3;
/// At this size, a batch of even the smallest items takes most of `LINGER` to fill.
const WIDEST: usize = 32_768;

pub(super) struct Pacing {
    began: Instant,
    window: usize,
    may_widen: bool,
    until_linger: u8,
    /// Batches that filled while the receiver lingered, since the last that was not full.
    filled: u8,
}

/// Whether the receiver lingered for a batch.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lingered {
    No,
    /// It slept, and the batch filled meanwhile.
    UntilFull,
    /// The batch was ready already, or did not fill.
    Otherwise,
}

impl Pacing {
    pub(super) fn new(window: usize, may_widen: bool, now: Instant) -> Self {
        Self { began: now, window, may_widen, until_linger: 0, filled: 0 }
    }

    /// A quarter of the window, so that workers can fill the rest while the sink has a batch.
    pub(super) fn batch_size(&self) -> usize {
        self.window.div_ceil(4)
    }

    /// Until when to wait for a whole batch, before settling for any entry.
    pub(super) fn linger(&self, now: Instant) -> Option<Instant> {
        (self.until_linger == 0 && now - self.began >= LINGER).then(|| now + LINGER)
    }

    /// Takes note of a batch of `size` entries. Returns how many slots to add to the window.
    pub(super) fn update(&mut self, size: usize, lingered: Lingered) -> usize {
        self.until_linger = match self.until_linger {
            0 if lingered != Lingered::No && size < WORTHWHILE => RETRY_AFTER,
            batches => batches.saturating_sub(1),
        };
        self.filled = match size == self.batch_size() {
            true => self.filled + u8::from(lingered == Lingered::UntilFull),
            false => 0,
        };
        if self.filled < WIDEN_AFTER {
            return 0;
        }
        let added =
            if self.may_widen { self.window.min(WIDEST.saturating_sub(self.window)) } else { 0 };
        (self.window, self.filled) = (self.window + added, 0);
        added
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::sync;

    /// The window after 100 full batches.
    fn widened(window: usize, may_widen: bool, quickly: bool) -> usize {
        let mut pacing = Pacing::new(window, may_widen, sync::now());
        let lingered = if quickly { Lingered::UntilFull } else { Lingered::Otherwise };
        window + (0..100).map(|_| pacing.update(pacing.batch_size(), lingered)).sum::<usize>()
    }

    /// Checks: STREAM-2.
    #[test]
    fn only_a_default_window_that_fills_quickly_is_widened() {
        assert_eq!(widened(300, true, true), 32_768);
        assert_eq!(widened(40_000, true, true), 40_000);
        assert_eq!(widened(300, true, false), 300);
        assert_eq!(widened(300, false, true), 300);
    }

    #[test]
    fn lingering_that_does_not_pay_is_seldom_tried() {
        let began = sync::now();
        let mut pacing = Pacing::new(256, true, began);
        assert_eq!(pacing.linger(began + LINGER / 2), None);
        let lingers = (0..650).filter(|_| {
            pacing.update(1, Lingered::Otherwise);
            pacing.linger(began + LINGER).is_some()
        });
        assert_eq!(lingers.count(), 10);
    }
}
