//! Brief spinning before a thread sleeps.
//!
//! Nothing here bears on correctness. A spin is a bounded delay between two critical sections,
//! and its caller takes the lock and looks for itself afterwards. That is why every access is
//! relaxed, and why loom, which tries every such delay, needs none of it.

use std::cell::Cell;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Outlasts the transfer of a cache line between cores, or two threads would keep trading it.
const PAUSE: Duration = Duration::from_nanos(250);
/// A yield that takes this long let another thread use the core.
const SHARED: Duration = Duration::from_micros(2);
/// One that is still shorter than this let it do next to nothing.
const PING_PONG: Duration = Duration::from_micros(8);
/// One that takes this long gave a time slice to a thread that does not yield back.
const HOGGED: Duration = Duration::from_micros(500);
/// How long a thread does not yield after three of those in close succession.
const BAN: Duration = Duration::from_millis(100);
/// The score at which a thread sleeps instead of spinning, twice, so that the OS can move threads.
const MISPLACED: u8 = 64;
/// The flag that `Hint::crowded` gives.
const CROWDED: u8 = 0x80;

/// Spins for `PAUSE`, by the clock, as a spin hint takes ten times longer on some processors than
/// on others. The count is for a clock that is too coarse.
pub(super) fn pause() {
    let start = Instant::now();
    (0..64).take_while(|_| start.elapsed() < PAUSE).for_each(|_| std::hint::spin_loop());
}

/// What this thread's recent yields say about its core.
#[derive(Clone, Copy)]
struct Core {
    shared: bool,
    /// Rises by 1 with a ping-pong, and by 8 with a spin that had a core to itself while the awaited
    /// threads lacked one. A yield that let another thread get on with its work resets it.
    misplaced: u8,
    /// Rises by 16 with a hogged yield, and falls by 1 with any other.
    suspicion: u8,
    banned_until: Option<Instant>,
}

thread_local! {
    static CORE: Cell<Core> =
        const { Cell::new(Core { shared: false, misplaced: 0, suspicion: 0, banned_until: None }) };
}

impl Core {
    /// Yields, and learns from how long it took. Gives the time.
    fn give_way(&mut self, before: Instant) -> Instant {
        std::thread::yield_now();
        let now = Instant::now();
        let took = now - before;
        if took > SHARED {
            self.shared = true;
            self.misplaced = if took < PING_PONG { (self.misplaced + 1).min(MISPLACED) } else { 0 };
        }
        if took < HOGGED {
            self.suspicion = self.suspicion.saturating_sub(1);
        } else {
            self.suspicion = (self.suspicion + 16).min(48);
            self.banned_until = (self.suspicion > 32).then(|| now + BAN);
        }
        now
    }
}

/// Flags that guess whether taking a lock is worth it.
#[derive(Default)]
pub(crate) struct Hint(AtomicU8);

impl Hint {
    /// A flag to add to the others, if this many tasks could use every core.
    #[inline]
    pub(crate) fn crowded(tasks: usize) -> u8 {
        u8::from(tasks >= super::cores()) * CROWDED
    }

    #[inline]
    pub(crate) fn set(&self, flags: u8) {
        self.0.store(flags, Relaxed);
    }

    /// Waits about `patience` for `flag`, and says whether it came.
    pub(crate) fn spin(&self, flag: u8, patience: Duration) -> bool {
        let shows = |flag| self.0.load(Relaxed) & flag != 0;
        // The pauses leave the cache line to its writer for a while.
        let pause_and_look = |_| {
            pause();
            shows(flag)
        };
        let (mut core, many_cores) = (CORE.get(), super::cores() > 1);
        if shows(flag) || (!core.shared && many_cores && (0..8).any(pause_and_look)) {
            return true;
        }
        core.shared = false;
        if core.misplaced >= MISPLACED && many_cores {
            core.misplaced = (core.misplaced + 1) % (MISPLACED + 2);
            CORE.set(core);
            return false;
        }
        let (start, crowded) = (Instant::now(), shows(CROWDED));
        let mut now = start;
        while !shows(flag)
            && now - start < patience
            && core.banned_until.is_none_or(|end| end < now)
        {
            now = core.give_way(now);
        }
        if crowded && !core.shared && now - start > SHARED {
            core.misplaced = (core.misplaced + 8).min(MISPLACED);
        }
        CORE.set(core);
        shows(flag)
    }
}
