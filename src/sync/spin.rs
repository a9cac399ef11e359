//! Brief spinning before a thread sleeps.
//!
//! Nothing here bears on correctness. A spin is a bounded delay between two critical sections,
//! and its caller takes the lock and looks for itself afterwards. That is why every access is
//! relaxed. The models replace a spin with a free choice of its answer.
//!
//! A spin saves a sleep and a wake-up if what it waits for comes within microseconds, and wastes
//! CPU time otherwise. So each thread spins only while that has lately paid: each miss doubles the
//! number of spins that it skips after a miss, and each hit halves it.

use std::cell::Cell;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Outlasts the transfer of a cache line between cores, or two threads would keep trading it.
const PAUSE: Duration = Duration::from_nanos(100);
/// How long a spin lasts. It outlasts a wake-up, or two threads that have once slept would never
/// find each other spinning again. For `limit1`, `limit8` and `fanout4`.
const LIMIT: Duration = Duration::from_micros(100);
/// A thread whose spins keep missing tries about one in 128. For `request` and `io_limit`.
const MAX_MISSES: u8 = 7 + FORGIVEN;
/// The first few misses skip nothing, as the other thread may only have lost its core for a moment.
const FORGIVEN: u8 = 3;

thread_local! {
    /// This thread's misses less its hits, and how many spins it has yet to skip.
    static BACKOFF: Cell<(u8, u16)> = const { Cell::new((0, 0)) };
}

/// Spins for `PAUSE`, by the clock, as a spin hint takes ten times longer on some processors than
/// on others. The count is for a clock that is too coarse.
pub(super) fn pause() {
    let start = Instant::now();
    (0..64).take_while(|_| start.elapsed() < PAUSE).for_each(|_| std::hint::spin_loop());
}

/// Flags that guess whether taking a lock is worth it.
#[derive(Default)]
pub(crate) struct Hint(AtomicU8);

impl Hint {
    #[inline]
    pub(crate) fn set(&self, flags: u8) {
        self.0.store(flags, Relaxed);
    }

    /// Waits briefly for `flag`, and says whether it came.
    pub(crate) fn spin(&self, flag: u8) -> bool {
        let shows = || self.0.load(Relaxed) & flag != 0;
        if shows() {
            return true;
        }
        let (misses, skips) = BACKOFF.get();
        if skips > 0 {
            BACKOFF.set((misses, skips - 1));
            return false;
        }
        let start = Instant::now();
        let mut pauses = if super::cores() > 1 { 16 } else { 0 };
        while !shows() && start.elapsed() < LIMIT {
            if pauses > 0 {
                pauses -= 1;
                pause();
            } else {
                std::thread::yield_now();
            }
        }
        if start.elapsed() < LIMIT {
            BACKOFF.set((misses.saturating_sub(1), 0));
        } else {
            let misses = (misses + 1).min(MAX_MISSES);
            BACKOFF.set((misses, (1 << misses) >> FORGIVEN));
        }
        shows()
    }

    /// Waits up to about a microsecond for `flag` to be cleared. This is only a delay.
    pub(crate) fn linger(&self, flag: u8) {
        (0..8).take_while(|_| self.0.load(Relaxed) & flag != 0).for_each(|_| pause());
    }

    /// As `spin`, for a caller that goes on in the same way whatever the answer.
    pub(crate) fn delay(&self, flag: u8) {
        self.spin(flag);
    }
}
