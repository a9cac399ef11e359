//! The shim on std.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, OnceLock, PoisonError, TryLockError};
use std::time::{Duration, Instant};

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

    /// Pausing lets the holder keep the cache line for a run of operations, for `spawn`. Yielding
    /// lets a holder that has lost its core go on, for `sleep1000`.
    #[cold]
    fn lock_contended(&self) -> Guard<'_, T> {
        for nanos in [50, 300, 1_000, 0, 3_000, 0, 10_000] {
            match nanos {
                0 => std::thread::yield_now(),
                _ => _ = pause(Duration::from_nanos(nanos), || false),
            }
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

/// As [`Global`], but a child made by `fork`, which has none of its parent's threads, gets a new `T`.
pub(crate) struct PerProcess<T>(OnceLock<Box<Generation<T>>>, fn() -> T);

struct Generation<T> {
    process: u32,
    value: Arc<T>,
    child: OnceLock<Box<Generation<T>>>,
}

impl<T> PerProcess<T> {
    pub(crate) const fn new(make: fn() -> T) -> Self {
        Self(OnceLock::new(), make)
    }

    pub(crate) fn get(&self) -> &Arc<T> {
        let (process, mut slot) = (process_id(), &self.0);
        let make = || Generation { process, value: Arc::new(self.1()), child: OnceLock::new() };
        loop {
            let generation = slot.get_or_init(|| Box::new(make()));
            if generation.process == process && generation.child.get().is_none() {
                return &generation.value;
            }
            slot = &generation.child;
        }
    }

    /// As `get`, unless neither this process nor its parent has called that.
    pub(crate) fn get_if_used(&self) -> Option<&Arc<T>> {
        self.0.get().map(|_| self.get())
    }
}

/// A number that is written under a lock, and read without it.
#[derive(Default)]
pub(crate) struct Counter(AtomicUsize);

impl Counter {
    /// Relaxed: it publishes nothing else, and a read that a write happens before sees that write.
    #[inline]
    pub(crate) fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub(crate) fn set(&self, value: usize) {
        self.0.store(value, Relaxed);
    }
}

/// A thread of the library's. Dropping this detaches it.
pub(crate) struct JoinHandle(std::thread::JoinHandle<()>);

impl JoinHandle {
    pub(crate) fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    /// Waits for the thread to exit, unless the caller is one of its thread-local destructors.
    pub(crate) fn join(self) {
        if self.0.thread().id() != thread_id() {
            self.0.join().expect("the library's threads catch every panic");
        }
    }
}

pub(crate) fn spawn(
    name: &str,
    stack_size: Option<usize>,
    main: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle> {
    let mut builder = std::thread::Builder::new().name(name.into());
    if let Some(bytes) = stack_size {
        builder = builder.stack_size(bytes);
    }
    cores();
    let main = || {
        HAS_ASKED.set(true);
        main();
    };
    builder.spawn(main).map(JoinHandle)
}

/// As `spawn`, for a thread that acts only as time passes. Nothing joins it.
pub(crate) fn spawn_timer(name: &str, main: impl FnOnce() + Send + 'static) -> io::Result<()> {
    spawn(name, None, main).map(drop)
}

/// The id of the first process to claim it, or 0. Relaxed: every claim in one process stores the
/// same id, and a `fork` copies it.
#[derive(Default)]
pub(crate) struct Process(AtomicU32);

impl Process {
    /// Says false if another process has claimed it: the parent of this one, before a `fork`.
    pub(crate) fn claim(&self, id: u32) -> bool {
        if self.0.load(Relaxed) == 0 {
            self.0.store(id, Relaxed);
        }
        self.0.load(Relaxed) == id
    }

    pub(crate) fn is_other(&self) -> bool {
        let id = self.0.load(Relaxed);
        id != 0 && id != std::process::id()
    }
}

/// Asking the OS is a system call, which costs more than a task. So a thread reuses an answer that
/// is younger than a `fork` takes. Were that ever wrong, the group's wait would panic, not hang.
pub(crate) fn process_id() -> u32 {
    thread_local!(static LAST: Cell<Option<(Instant, u32)>> = const { Cell::new(None) });
    let now = now();
    let recent = LAST.get().filter(|(asked, _)| now - *asked < Duration::from_micros(10));
    let (asked, id) = recent.unwrap_or_else(|| (now, std::process::id()));
    LAST.set(Some((asked, id)));
    id
}

pub(crate) fn thread_id() -> ThreadId {
    std::thread::current().id()
}

/// A number that differs from call to call, to seed a random sequence.
pub(crate) fn seed() -> u64 {
    RandomState::new().hash_one(())
}

pub(crate) fn now() -> Instant {
    Instant::now()
}

thread_local! {
    /// Whether `cores` knows what this thread may use. The library's own threads inherit that.
    static HAS_ASKED: Cell<bool> = const { Cell::new(false) };
}

/// The cores that the process may use. A thread may be pinned to fewer, so each thread asks once, and
/// the greatest answer stands. Relaxed: the number publishes nothing else.
pub(crate) fn cores() -> usize {
    static MOST: AtomicUsize = AtomicUsize::new(1);
    if !HAS_ASKED.replace(true) {
        MOST.fetch_max(std::thread::available_parallelism().map_or(1, usize::from), Relaxed);
    }
    MOST.load(Relaxed)
}
