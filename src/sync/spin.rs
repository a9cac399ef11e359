//! Brief spinning before a thread sleeps.
//!
//! Nothing here bears on correctness. A spin is a bounded delay between two critical sections,
//! and its caller takes the lock and looks for itself afterwards. That is why every access is
//! relaxed, and why loom, which tries every such delay, needs none of it.

use std::cell::Cell;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// A yield that takes this long let another thread use the core.
const SHARED: Duration = Duration::from_micros(2);
/// One that is still shorter than this let it do next to nothing.
const PING_PONG: Duration = Duration::from_micros(8);
/// One that takes this long gave a time slice to a thread that does not yield back.
const HOGGED: Duration = Duration::from_micros(500);
/// How long a thread does not yield after three of those in close succession.
const BAN: Duration = Duration::from_millis(100);

/// What this thread's recent yields say about its core.
#[derive(Clone, Copy)]
struct Core {
    shared: bool,
    /// Ping-pong yields since the last longer one.
    ping_pongs: u8,
    /// Rises by 16 with a hogged yield, and falls by 1 with any other.
    suspicion: u8,
    banned_until: Option<Instant>,
}

thread_local! {
    static CORE: Cell<Core> = const { Cell::new(Core { shared: false, ping_pongs: 0, suspicion: 0, banned_until: None }) };
}

/// Flags that guess whether taking a lock is worth it.
#[derive(Default)]
pub(crate) struct Hint(AtomicU8);

impl Hint {
    #[inline]
    pub(crate) fn set(&self, flags: u8) {
        self.0.store(flags, Relaxed);
    }

    /// Waits about `patience` for `flag`, and says whether it came.
    pub(crate) fn spin(&self, flag: u8, patience: Duration) -> bool {
        let ready = || self.0.load(Relaxed) & flag != 0;
        // The pauses leave the cache line to its writer for a while.
        let pause_and_look = |_| {
            (0..4).for_each(|_| std::hint::spin_loop());
            ready()
        };
        let mut core = CORE.get();
        if ready() || (!core.shared && super::cores() > 1 && (0..12).any(pause_and_look)) {
            return true;
        }
        core.shared = false;
        if core.ping_pongs >= 64 && super::cores() > 1 {
            // Two threads take turns on one core. Sleeping lets the OS wake this one on another.
            core.ping_pongs = (core.ping_pongs + 1) % 66;
            CORE.set(core);
            return false;
        }
        let start = Instant::now();
        let mut now = start;
        while !ready() && now - start < patience && core.banned_until.is_none_or(|end| end < now) {
            let before = now;
            std::thread::yield_now();
            now = Instant::now();
            let took = now - before;
            if took > SHARED {
                core.shared = true;
                core.ping_pongs = if took < PING_PONG { (core.ping_pongs + 1).min(64) } else { 0 };
            }
            if took < HOGGED {
                core.suspicion = core.suspicion.saturating_sub(1);
            } else {
                core.suspicion = (core.suspicion + 16).min(48);
                core.banned_until = (core.suspicion > 32).then(|| now + BAN);
            }
        }
        CORE.set(core);
        ready()
    }
}
