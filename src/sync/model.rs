//! The shim on loom: locks, atomics, threads and spins.
//!
//! `world.rs` builds the rest on these. Outside a [`World`], time stands still and each job gets a
//! thread.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use loom::sync::Condvar;

use super::choice;
use super::world::World;

pub(super) use loom::sync::mpsc::channel;
pub(crate) use loom::thread::ThreadId;

pub(super) type Sender = loom::sync::mpsc::Sender<()>;
pub(crate) type Guard<'a, T> = loom::sync::MutexGuard<'a, T>;

/// Loom's `thread_local!`, taking std's `const` syntax.
macro_rules! local {
    ($(#[$doc:meta])* static $name:ident: $type:ty = const $init:block;) => {
        loom::thread_local!($(#[$doc])* static $name: $type = $init);
    };
}
pub(crate) use local;

/// Loom's threads have small stacks unless told otherwise, too small to print a backtrace.
const STACK_WORDS: usize = 0x8000;

/// Loom tries the touches of one marker in every order. A touch adds no happens-before edge, so it
/// cannot hide a race.
#[derive(Debug, Default)]
pub(super) struct Marker(Condvar);

impl Marker {
    pub(super) fn touch(&self) {
        self.0.notify_one();
    }
}

/// Loom's atomic, with a gap closed.
///
/// Loom reorders a store with the latest access only. If a thread loads and then stores, its own
/// load hides those of other threads, and they are never tried after the store. So each thread's
/// latest load leaves a marker, which the next store touches.
#[derive(Debug)]
pub(crate) struct AtomicU8 {
    value: loom::sync::atomic::AtomicU8,
    loads: std::sync::Mutex<Vec<(ThreadId, Marker)>>,
}

impl AtomicU8 {
    #[track_caller]
    pub(crate) fn new(value: u8) -> Self {
        Self { value: loom::sync::atomic::AtomicU8::new(value), loads: Default::default() }
    }

    #[track_caller]
    pub(crate) fn load(&self, ordering: Ordering) -> u8 {
        let (me, marker) = (thread_id(), Marker::default());
        marker.touch();
        let value = self.value.load(ordering);
        let mut loads = self.loads.lock().expect("nothing panics under it");
        loads.retain(|(thread, _)| *thread != me);
        loads.push((me, marker));
        value
    }

    #[track_caller]
    pub(crate) fn store(&self, value: u8, ordering: Ordering) {
        let mut hidden = std::mem::take(&mut *self.loads.lock().expect("nothing panics under it"));
        hidden.pop(); // Loom sees the latest by itself.
        hidden.iter().for_each(|(_, marker)| marker.touch());
        self.value.store(value, ordering);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    #[track_caller]
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        self.0.lock().expect("loom's mutex does not report poison")
    }

    pub(crate) fn into_inner(self) -> T {
        self.0.into_inner().expect("loom's mutex does not report poison")
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().expect("loom's mutex does not report poison")
    }
}

/// In a world, the world keeps the list of who waits, so that it can end a wait too.
#[derive(Default)]
pub(crate) struct Monitor<T>(Mutex<T>, Condvar);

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
        let Some(world) = World::current() else {
            return self.1.wait(guard).expect("loom's mutex does not report poison");
        };
        self.1.notify_one(); // Nobody waits on it: it is the marker that `notify` touches.
        world.wait(self.address(), deadline, guard).unwrap_or_else(|| self.lock())
    }

    pub(crate) fn notify(&self) {
        self.1.notify_one();
        if let Some(world) = World::current() {
            world.notify(self.address());
        }
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

/// A spin is a delay, which loom tries by itself, and an answer, which is a [`choice`]. The flags
/// decide nothing here. They are kept, unseen by loom, for [`watch_spins`].
#[derive(Default)]
pub(crate) struct Hint(Arc<std::sync::atomic::AtomicU8>);

/// The method of [`Hint`] that was called, that hint, and the flag that was asked for.
type Spin = (&'static str, Hint, u8);

std::thread_local! {
    /// All the threads of a model run on one real thread, so they share this.
    static SPINS: RefCell<Option<Vec<Spin>>> = const { RefCell::new(None) };
}

impl Hint {
    pub(crate) fn set(&self, flags: u8) {
        self.0.store(flags, Ordering::Relaxed);
    }

    pub(crate) fn spin(&self, flag: u8) -> bool {
        self.note("spin", flag);
        choice::next()
    }

    pub(crate) fn delay(&self, flag: u8) {
        self.note("delay", flag);
    }

    pub(crate) fn await_work(&self, flag: u8) {
        self.note("await_work", flag);
    }

    pub(crate) fn linger(&self, flag: u8) {
        self.note("linger", flag);
    }

    fn note(&self, kind: &'static str, flag: u8) {
        SPINS.with_borrow_mut(|spins| {
            spins.iter_mut().for_each(|spins| spins.push((kind, Self(self.0.clone()), flag)));
        });
    }
}

/// Runs `steps`, and notes each spin that any thread begins meanwhile. The call that this returns
/// gives their kinds, each with whether its hint shows its flag at the time of that call.
pub fn watch_spins<F: FnOnce()>(steps: F) -> impl Fn() -> Vec<(&'static str, bool)> + use<F> {
    SPINS.set(Some(Vec::new()));
    steps();
    let spins = SPINS.take().expect("watches do not nest");
    let shown = |(kind, hint, flag): &Spin| (*kind, hint.0.load(Ordering::Relaxed) & flag != 0);
    move || spins.iter().map(shown).collect()
}

pub(super) struct Thread(loom::thread::JoinHandle<()>);

impl Thread {
    pub(super) fn spawn(_name: &str, main: impl FnOnce() + Send + 'static) -> Self {
        let thread = loom::thread::Builder::new().stack_size(STACK_WORDS).spawn(main);
        Self(thread.expect("loom refuses no thread"))
    }

    /// Loom cannot tell. A thread that is taken for unfinished is only joined later.
    pub(super) fn is_finished(&self) -> bool {
        false
    }

    pub(super) fn join(self) {
        self.0.join().expect("a panic fails the model where it happens");
    }
}

pub(crate) fn thread_id() -> ThreadId {
    loom::thread::current().id()
}
