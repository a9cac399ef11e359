//! The handler that decides whether a signal ends the process. This file holds the `unsafe` code
//! of the feature `signal`.
//!
//! A handler cannot be removed safely, so each signal that was ever listened for keeps one. It lets
//! the process live if a context has a claim on the signal, or if the signal only repeats one that
//! was claimed a moment ago. Otherwise it does what the signal did before the first listener came.
//! It decides that by itself, so a stuck process ends although none of its threads runs.

#![allow(clippy::disallowed_types, reason = "a signal handler needs std's own atomics")]

use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};
use std::{io, mem, process, ptr};

use signal_hook::consts::{SIGINT, SIGQUIT, SIGTERM};
use signal_hook::low_level;

use crate::sync::{self, Global};

/// A signal that comes this soon after a claimed one is the same request. GNU `timeout`, for one,
/// signals its child and then the child's group.
const SAME_REQUEST: Duration = Duration::from_millis(100);

pub(super) fn asks_for_a_stop(number: c_int) -> bool {
    matches!(number, SIGINT | SIGTERM | SIGQUIT)
}

pub(super) struct Handler {
    state: Arc<State>,
    /// The address of signal-hook's function, which calls ours.
    address: libc::sighandler_t,
}

/// What the handlers of all signals share. Times are in nanoseconds since `epoch`.
struct Common {
    epoch: Instant,
    /// Until then, any signal is a part of the stop that was last asked for.
    stopping_until: AtomicU64,
}

static COMMON: Global<Common> =
    Global::new(|| Common { epoch: sync::now(), stopping_until: AtomicU64::new(0) });

struct State {
    number: c_int,
    had_default_action: bool,
    common: Arc<Common>,
    /// The process in which the times hold. A forked child has none of its parent's listeners.
    process: AtomicU32,
    claimed_until: AtomicU64,
    /// It is 0 until a signal has been claimed.
    repeats_until: AtomicU64,
}

impl Handler {
    /// Installs the handler. The signal has no claim yet.
    #[allow(unsafe_code)]
    pub(super) fn install(number: c_int) -> io::Result<Self> {
        let state = Arc::new(State {
            number,
            had_default_action: action(number)?.sa_sigaction == libc::SIG_DFL,
            common: COMMON.get().clone(),
            process: AtomicU32::new(process::id()),
            claimed_until: AtomicU64::new(0),
            repeats_until: AtomicU64::new(0),
        });
        let shared = state.clone();
        // SAFETY: the action must be async-signal-safe, and must not panic. `on_signal` takes no lock
        // and allocates nothing. It uses lock-free atomics and arithmetic that saturates, and calls
        // `getpid`, `clock_gettime`, `_exit` and `emulate_default_handler`. POSIX lists the first
        // three as async-signal-safe, and signal-hook promises that of the last.
        unsafe { low_level::register(number, move || shared.on_signal()) }?;
        Ok(Self { state, address: action(number)?.sa_sigaction })
    }

    /// Fails if other code has put a handler in this one's place, so that no signal would arrive.
    pub(super) fn check(&self) -> io::Result<()> {
        let action = action(self.state.number)?;
        // The flag shows a handler that had replaced signal-hook's even before `install`.
        if action.sa_sigaction == self.address && action.sa_flags & libc::SA_SIGINFO != 0 {
            return Ok(());
        }
        let name = low_level::signal_name(self.state.number).unwrap_or("the signal");
        Err(io::Error::other(format!(
            "cannot listen for {name}: other code has replaced its handler"
        )))
    }

    /// In the child of a `fork`, forgets the parent's claims, and says so. The caller serialises
    /// this with `extend` and `shorten`.
    pub(super) fn enter_process(&self) -> bool {
        // Relaxed: only this function writes it, and its calls are serialised.
        let forked = self.state.process.load(Relaxed) != process::id();
        if forked {
            // Relaxed: the store below publishes them.
            self.state.claimed_until.store(0, Relaxed);
            self.state.repeats_until.store(0, Relaxed);
            self.state.process.store(process::id(), Release); // Pairs with `on_signal`'s load.
        }
        forked
    }

    /// The signal is claimed at least until `end`. `None` is no end.
    pub(super) fn extend(&self, end: Option<Instant>) {
        // Relaxed: it publishes nothing else.
        self.state.claimed_until.fetch_max(self.state.time(end), Relaxed);
    }

    /// The claims that are left have these ends. It never renews those that a signal has used up.
    pub(super) fn shorten(&self, ends: impl Iterator<Item = Option<Instant>>) {
        let latest = ends.map(|end| self.state.time(end)).max().unwrap_or(0);
        // Relaxed: as a read-modify-write, it passes the handler's release on.
        self.state.claimed_until.fetch_min(latest, Relaxed);
    }
}

impl State {
    fn time(&self, instant: Option<Instant>) -> u64 {
        let since = instant.map(|instant| instant.saturating_duration_since(self.common.epoch));
        since.and_then(|since| since.as_nanos().try_into().ok()).unwrap_or(u64::MAX)
    }

    /// It runs in the signal's handler, perhaps on several threads at once.
    fn on_signal(&self) {
        let mut ends_process = self.had_default_action;
        // Acquire: pairs with `enter_process`.
        if self.process.load(Acquire) == process::id() {
            let now = sync::now();
            // Acquire: pairs with the write below, so a repeat finds the claim or `repeats_until`.
            if self.time(Some(now)) < self.claimed_until.load(Acquire) {
                let end = self.time(now.checked_add(SAME_REQUEST));
                self.repeats_until.store(end, Relaxed);
                if asks_for_a_stop(self.number) {
                    // Relaxed: it publishes nothing else.
                    self.common.stopping_until.store(end, Relaxed);
                }
                // The signal ends every listener, whether or not its thread ever runs.
                let left = if asks_for_a_stop(self.number) { 0 } else { u64::MAX };
                self.claimed_until.fetch_min(left, Release);
                return;
            }
            let repeats_until = self.repeats_until.load(Relaxed);
            if self.time(Some(now)) < repeats_until.max(self.common.stopping_until.load(Relaxed)) {
                return;
            }
            // A second Ctrl-C ends even a process that ignored the signal.
            ends_process |= self.number == SIGINT && repeats_until > 0;
        }
        if !ends_process {
            return;
        }
        // The kernel applies no default action to the first process of a container.
        if process::id() == 1 {
            low_level::exit(self.number.saturating_add(128));
        }
        _ = low_level::emulate_default_handler(self.number);
    }
}

/// What the signal does at present.
#[allow(unsafe_code)]
fn action(number: c_int) -> io::Result<libc::sigaction> {
    // SAFETY: `sigaction` is a C struct of numbers and nullable pointers, for which zeroes are valid.
    // With a null new action the call changes nothing, and only writes to `action`, which outlives it.
    let (status, action) = unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        (libc::sigaction(number, ptr::null(), &mut action), action)
    };
    if status == 0 { Ok(action) } else { Err(io::Error::last_os_error()) }
}
