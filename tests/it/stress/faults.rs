//! What the run does to the pool: a low ceiling that changes, and an OS that refuses threads.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use errgroup::{Executor, PoolConfig};
use fastrand::Rng;

use super::account::saw;

/// Goes up before the OS begins to refuse threads, and after it has relented. So it is odd meanwhile.
static REFUSALS: AtomicU64 = AtomicU64::new(0);

/// A point in the sequence of refusals.
#[derive(Clone, Copy)]
pub struct Moment(u64);

impl Moment {
    pub fn now() -> Self {
        Self(REFUSALS.load(SeqCst))
    }

    pub fn threads_refused_since(self) -> bool {
        self.0 % 2 == 1 || REFUSALS.load(SeqCst) != self.0
    }
}

/// Whether this is the panic of a call, or of a queued task, that the OS refused a thread.
pub fn is_refusal(payload: &dyn Any) -> bool {
    payload.downcast_ref::<String>().is_some_and(|text| text.starts_with("errgroup: cannot start"))
}

/// Gives `None` if `call` panics for want of a thread, which it may do only around a refusal.
pub fn unless_refused<T>(call: impl FnOnce() -> T) -> Option<T> {
    let began = Moment::now();
    let payload = match panic::catch_unwind(AssertUnwindSafe(call)) {
        Ok(output) => return Some(output),
        Err(payload) => payload,
    };
    assert!(is_refusal(&*payload) && began.threads_refused_since(), "an unexpected panic");
    None
}

/// A thread for each task costs as much as dozens of pooled tasks, so it is rare.
pub fn executor(rng: &mut Rng) -> Executor {
    match rng.u8(..60) {
        0 => Executor::ThreadPerTask,
        1..20 => Executor::Helping,
        _ => Executor::Pool,
    }
}

pub fn settings() -> PoolConfig {
    PoolConfig::new().idle_timeout(Duration::from_millis(50)).on_stuck(|_| saw("stuck reports"))
}

/// The limit on threads does not bind root. This must be a process of its own.
pub fn give_up_root() {
    const NOBODY: libc::uid_t = 65_534;
    // SAFETY: the calls have no precondition.
    assert!(unsafe { libc::geteuid() != 0 || libc::setuid(NOBODY) == 0 }, "cannot give up root");
}

/// Changes the settings every few milliseconds, and refuses threads now and then, until `stop`.
pub fn inject(rng: &mut Rng, stop: impl Fn() -> bool) {
    let mut name = "even";
    while !stop() {
        if rng.u8(..4) == 0 {
            name = if name == "even" { "odd" } else { "even" }; // Every worker is then replaced.
        }
        let idle_timeout = Duration::from_millis([0, 1, 50, 50][rng.usize(..4)]);
        let config = settings().max_threads(rng.usize(1..=8)).idle_timeout(idle_timeout);
        let install = || config.thread_name(name).install();
        let pause = Duration::from_micros(rng.u64(..4000));
        saw("settings installed");
        if rng.u8(..4) == 0 {
            refusing_threads(|| (install(), thread::sleep(pause)));
        } else {
            install();
        }
        thread::sleep(2 * pause);
    }
}

/// Runs `meanwhile` while the OS refuses this process any new thread.
fn refusing_threads<T>(meanwhile: impl FnOnce() -> T) {
    let mut old = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the pointer is to a local of the right type.
    assert_eq!(unsafe { libc::getrlimit(libc::RLIMIT_NPROC, &mut old) }, 0);
    // SAFETY: as above.
    let set = |limit| assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NPROC, &limit) }, 0);
    REFUSALS.fetch_add(1, SeqCst);
    set(libc::rlimit { rlim_cur: 0, ..old });
    assert!(thread::Builder::new().spawn(|| {}).is_err(), "the limit on threads does not bind");
    saw("spells of refused threads");
    meanwhile();
    set(old);
    REFUSALS.fetch_add(1, SeqCst);
}
