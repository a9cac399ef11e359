//! The shim on std.

use std::io;
use std::sync::{Arc, Condvar, OnceLock, PoisonError, TryLockError};
use std::time::Instant;

use super::spin::pause;

pub(crate) use std::thread::ThreadId;
pub(crate) use std::thread_local as local;

pub(crate) type AtomicU8 = std::sync::atomic::AtomicU8;
pub(crate) type Guard<'a, T> = std::sync::MutexGuard<'a, T>;

/// A mutex without poisoning: no user code runs while an invariant is broken.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        self.attempt().unwrap_or_else(|| self.lock_contended())
    }

    /// Backing off lets the holder keep the cache line for a run of operations.
    #[cold]
    fn lock_contended(&self) -> Guard<'_, T> {
        for pauses in 1..=8 {
            (0..pauses).for_each(|_| pause());
            if let Some(guard) = self.attempt() {
                return guard;
            }
        }
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    fn attempt(&self) -> Option<Guard<'_, T>> {
        match self.0.try_lock() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    pub(crate) fn into_inner(self) -> T {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A mutex with a condition variable.
#[derive(Default)]
pub(crate) struct Monitor<T>(Mutex<T>, Condvar);

impl<T> Monitor<T> {
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        self.0.lock()
    }

    /// Returns when notified, at the deadline, or for no reason.
    pub(crate) fn wait<'a>(&self, guard: Guard<'a, T>, deadline: Option<Instant>) -> Guard<'a, T> {
        let Some(deadline) = deadline else {
            return self.1.wait(guard).unwrap_or_else(PoisonError::into_inner);
        };
        let woken = self.1.wait_timeout(guard, deadline.saturating_duration_since(now()));
        woken.unwrap_or_else(PoisonError::into_inner).0
    }

    pub(crate) fn notify(&self) {
        self.1.notify_one();
    }
}

/// The process's one `T`, made on first use.
pub(crate) struct Global<T>(OnceLock<Arc<T>>, fn() -> T);

impl<T> Global<T> {
    pub(crate) const fn new(make: fn() -> T) -> Self {
        Self(OnceLock::new(), make)
    }

    pub(crate) fn get(&self) -> &Arc<T> {
        self.0.get_or_init(|| Arc::new(self.1()))
    }
}

/// Starts a thread that nobody joins.
pub(crate) fn spawn(
    name: &str,
    stack_size: Option<usize>,
    main: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    let mut builder = std::thread::Builder::new().name(name.into());
    if let Some(bytes) = stack_size {
        builder = builder.stack_size(bytes);
    }
    builder.spawn(main).map(drop)
}

pub(crate) fn thread_id() -> ThreadId {
    std::thread::current().id()
}

pub(crate) fn now() -> Instant {
    Instant::now()
}

pub(crate) fn cores() -> usize {
    static CORES: OnceLock<usize> = OnceLock::new();
    *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}

/// Whether jobs go through the pool. A model may give each a thread instead.
pub(crate) const fn pooled() -> bool {
    true
}

/// Whether time passes. A model may have no clock.
pub(crate) const fn clock_runs() -> bool {
    true
}
