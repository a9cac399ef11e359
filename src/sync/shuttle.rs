//! The shim on shuttle: locks, atomics, threads and spins.
//!
//! `world.rs` builds the rest on these, and everything here must run inside a [`World`]. Shuttle may
//! switch threads before each operation. It treats every access as sequentially consistent, so
//! memory order is left to loom.
//!
//! The mutex and the channel are built on shuttle's `park`. Its own versions go through an async
//! semaphore and keep track of poison, which the shim has no use for.

use std::convert::Infallible;
use std::ops::{Deref, DerefMut};
use std::panic::Location;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{self as real, Arc, LazyLock, PoisonError, TryLockError};
use std::time::{Duration, Instant};
use std::{env, fmt};

use shuttle::rand::Rng;
use shuttle::thread;

use super::world::World;

pub(crate) use shuttle::thread::ThreadId;
pub(crate) use shuttle::thread_local as local;

/// Lets shuttle run another thread. Its `sleep` does only that.
fn switch() {
    thread::sleep(Duration::ZERO);
}

/// Prints a step of the calling thread, if `ERRGROUP_SHUTTLE_LOG` is set.
pub(crate) fn log(step: fmt::Arguments<'_>) {
    static IS_ON: LazyLock<bool> = LazyLock::new(|| env::var_os("ERRGROUP_SHUTTLE_LOG").is_some());
    if *IS_ON {
        let thread = thread::current();
        eprintln!("{:2} {:14} {step}", usize::from(thread.id()), thread.name().unwrap_or(""));
    }
}

/// Touching it is a scheduling point.
#[derive(Debug, Default)]
pub(super) struct Marker(());

impl Marker {
    pub(super) fn touch(&self) {
        switch();
    }
}

#[derive(Debug)]
pub(crate) struct AtomicU8(real::atomic::AtomicU8);

impl AtomicU8 {
    pub(crate) fn new(value: u8) -> Self {
        Self(value.into())
    }

    pub(crate) fn load(&self, ordering: Ordering) -> u8 {
        switch();
        self.0.load(ordering)
    }

    pub(crate) fn store(&self, value: u8, ordering: Ordering) {
        switch();
        self.0.store(value, ordering);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Mutex<T> {
    /// Never blocks, since that would stop the one real thread.
    value: real::Mutex<T>,
    waiters: Waiters,
}

type Waiters = real::Mutex<Vec<thread::Thread>>;

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { value: value.into(), waiters: Waiters::default() }
    }

    #[track_caller]
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        switch();
        let value = loop {
            match self.value.try_lock() {
                Ok(value) => break value,
                Err(TryLockError::Poisoned(poisoned)) => break poisoned.into_inner(),
                Err(TryLockError::WouldBlock) => {
                    ignore_poison(self.waiters.lock()).push(thread::current());
                    thread::park();
                }
            }
        };
        log(format_args!("locks at {}", Location::caller()));
        Guard { value, _unpark: UnparkOnDrop(&self.waiters) }
    }

    pub(crate) fn into_inner(self) -> T {
        ignore_poison(self.value.into_inner())
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        ignore_poison(self.value.get_mut())
    }
}

fn ignore_poison<T>(result: real::LockResult<T>) -> T {
    result.unwrap_or_else(PoisonError::into_inner)
}

/// The fields are dropped in order: it unlocks, and then lets all the waiters race for the lock.
pub(crate) struct Guard<'a, T> {
    value: real::MutexGuard<'a, T>,
    _unpark: UnparkOnDrop<'a>,
}

struct UnparkOnDrop<'a>(&'a Waiters);

impl Drop for UnparkOnDrop<'_> {
    fn drop(&mut self) {
        let waiters = std::mem::take(&mut *ignore_poison(self.0.lock()));
        waiters.iter().for_each(thread::Thread::unpark);
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

/// The world keeps the list of who waits.
#[derive(Default)]
pub(crate) struct Monitor<T>(Mutex<T>);

impl<T> Monitor<T> {
    #[track_caller]
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        self.0.lock()
    }

    pub(crate) fn wait<'a>(
        &'a self,
        guard: Guard<'a, T>,
        deadline: Option<Instant>,
    ) -> Guard<'a, T> {
        log(format_args!("sleeps"));
        world().wait(self.address(), deadline, guard).unwrap_or_else(|| self.lock())
    }

    pub(crate) fn notify(&self) {
        switch();
        world().notify(self.address());
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

fn world() -> std::rc::Rc<World> {
    World::current().expect("a schedule runs inside `model::with_pool`")
}

/// A channel for one message, which the calling thread receives.
pub(super) fn channel() -> (Sender, Receiver) {
    let sent = Arc::new(AtomicBool::new(false));
    (Sender(sent.clone(), thread::current()), Receiver(sent))
}

pub(super) struct Sender(Arc<AtomicBool>, thread::Thread);

impl Sender {
    pub(super) fn send(&self, (): ()) -> Result<(), Infallible> {
        self.0.store(true, Ordering::Relaxed);
        self.1.unpark();
        Ok(())
    }
}

pub(super) struct Receiver(Arc<AtomicBool>);

impl Receiver {
    pub(super) fn recv(&self) -> Result<(), Infallible> {
        while !self.0.load(Ordering::Relaxed) {
            thread::park();
        }
        Ok(())
    }
}

/// A spin is a scheduling point, and its answer is random.
#[derive(Default)]
pub(crate) struct Hint(());

impl Hint {
    pub(crate) fn set(&self, _flags: u8) {}

    pub(crate) fn spin(&self, _flag: u8) -> bool {
        shuttle::rand::thread_rng().gen_bool(0.5)
    }

    pub(crate) fn delay(&self, _flag: u8) {
        switch();
    }

    pub(crate) fn await_work(&self, _flag: u8) {
        switch();
    }

    /// The lock that follows is a scheduling point already.
    pub(crate) fn linger(&self, _flag: u8) {}
}

/// The running thread holds the `Arc`.
pub(super) struct Thread(thread::JoinHandle<()>, real::Weak<()>);

impl Thread {
    pub(super) fn spawn(name: &str, main: impl FnOnce() + Send + 'static) -> Self {
        let running = Arc::new(());
        let watched = Arc::downgrade(&running);
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            let _running = running;
            main();
            log(format_args!("exits"));
        });
        Self(thread.expect("shuttle refuses no thread"), watched)
    }

    pub(super) fn is_finished(&self) -> bool {
        self.1.strong_count() == 0
    }

    pub(super) fn join(self) {
        self.0.join().expect("a panic fails the schedule where it happens");
    }
}

pub(crate) fn thread_id() -> ThreadId {
    thread::current().id()
}
