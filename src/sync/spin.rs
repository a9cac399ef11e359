//! Brief spinning before a thread sleeps.
//!
//! Nothing here bears on correctness. A spin is a bounded delay between two critical sections,
//! and its caller takes the lock and looks for itself afterwards. That is why every access is
//! relaxed. The models replace a spin with a free choice of its answer.
//!
//! A spin saves a sleep and a wake-up if what it waits for comes within microseconds, and wastes
//! CPU time otherwise. So a thread spins only for as long as spinning has lately paid. Each spin
//! that succeeds earns it `SAVED`, less the time that it took. One that fails costs it most of what
//! it has earned, unless it only just failed.

use std::cell::Cell;
use std::hint::spin_loop;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// About what a sleep and a wake-up cost.
const SAVED: Duration = Duration::from_micros(20);
/// The longest that a spin lasts. It outlasts a wake-up.
const LONGEST: Duration = Duration::from_micros(100);
/// A spin keeps its core for this long, and then yields. It outlasts a hand-over between two cores.
const BEFORE_YIELDING: Duration = Duration::from_micros(3);
/// A yield that takes longer than this has let another thread run.
const SWITCH: Duration = Duration::from_micros(4);
/// A spawner or a waiter whose spins keep failing tries only one in this many without credit. For
/// `tree` and `io_limit`.
const RETRY_EVERY: u8 = 16;
/// How long one side of a queue lets the other work undisturbed. For `limit8`.
const BATCH: Duration = Duration::from_micros(1);

thread_local! {
    static HISTORY: Cell<History> = Cell::default();
}

/// What a thread knows from its earlier spins.
#[derive(Clone, Copy, Default)]
struct History {
    credit: Duration,
    /// When the last spin began, if it failed.
    failed: Option<Instant>,
    /// How many spins in a row have failed, modulo `RETRY_EVERY`.
    failures: u8,
    /// What the last spin waited for happened on this very core, so the next one yields at once.
    /// For `limit8` and `fanout4` beside a busy neighbour.
    shares_core: bool,
}

/// Spins until `done`, or for `time`, and says whether `done` ended it. It goes by the clock, as a
/// spin hint takes ten times longer on some processors than on others. The count is for a clock
/// that is too coarse.
pub(super) fn pause(time: Duration, done: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    (0..1024).take_while(|_| start.elapsed() < time).any(|_| {
        spin_loop();
        done()
    })
}

/// Flags that guess whether taking a lock is worth it.
#[derive(Default)]
pub(crate) struct Hint(AtomicU8);

impl Hint {
    /// It stores only a change, so that a thread which spins keeps its copy of the cache line.
    #[inline]
    pub(crate) fn set(&self, flags: u8) {
        if self.0.load(Relaxed) != flags {
            self.0.store(flags, Relaxed);
        }
    }

    fn shows(&self, flag: u8) -> bool {
        self.0.load(Relaxed) & flag != 0
    }

    /// Waits briefly for `flag`, and says whether it came.
    pub(crate) fn spin(&self, flag: u8) -> bool {
        self.shows(flag) || self.spin_on_credit(flag, false)
    }

    /// As `spin`, for a caller that goes on in the same way whatever the answer.
    pub(crate) fn delay(&self, flag: u8) {
        self.spin(flag);
    }

    /// As `delay`, for a worker that has no work.
    pub(crate) fn await_work(&self, flag: u8) {
        let _ = self.shows(flag) || self.spin_on_credit(flag, true);
    }

    /// Waits up to `BATCH` for `flag` to be cleared. This is only a delay.
    pub(crate) fn linger(&self, flag: u8) {
        if self.shows(flag) && super::cores() > 1 {
            pause(BATCH, || !self.shows(flag));
        }
    }

    /// Two threads that hand work to each other and have once slept must find each other spinning
    /// again. So a worker doubles its credit if its last spin failed but the longest would not have.
    /// The other thread now and then spins a little, which is then enough. For `fanout4`.
    fn spin_on_credit(&self, flag: u8, is_worker: bool) -> bool {
        let (start, History { credit, failed, failures, shares_core }) =
            (Instant::now(), HISTORY.get());
        let credit = match failed {
            None => credit,
            Some(time) if is_worker && start - time < LONGEST => 2 * credit + SAVED,
            Some(_) => credit / 4,
        }
        .min(LONGEST);
        let time = if is_worker || failures > 0 { credit } else { credit.max(BEFORE_YIELDING) };
        let keeps_core = !shares_core && super::cores() > 1;
        let mut came = keeps_core && pause(time.min(BEFORE_YIELDING), || self.shows(flag));
        let (mut now, mut shares_core) = (Instant::now(), false);
        while !came && now - start < time {
            std::thread::yield_now();
            let before = std::mem::replace(&mut now, Instant::now());
            came = self.shows(flag);
            shares_core = came && now - before > SWITCH;
        }
        let credit = if came { credit.saturating_sub(now - start) + SAVED } else { credit };
        let failures = if came { 0 } else { (failures + 1) % RETRY_EVERY };
        HISTORY.set(History { credit, failed: (!came).then_some(start), failures, shares_core });
        came
    }
}
