//! The shim on loom.
//!
//! Loom has no clock, its timed waits never end, and its threads always start. A [`World`]
//! supplies those as events. Outside one, time stands still and each job gets a thread.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use loom::sync::{Condvar, mpsc};

use super::choice;

pub(crate) use loom::thread::ThreadId;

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
struct Marker(Condvar);

impl Marker {
    fn touch(&self) {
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
        let (wake, woken) = mpsc::channel();
        if !world.fall_asleep(Sleeper { monitor: self.address(), deadline, wake }) {
            return guard;
        }
        drop(guard);
        woken.recv().expect("a sleeper leaves the list by being woken");
        self.lock()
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

/// A spin is a delay, which loom tries by itself, and an answer, which is a [`choice`].
#[derive(Default)]
pub(crate) struct Hint(());

impl Hint {
    pub(crate) fn set(&self, _flags: u8) {}

    pub(crate) fn spin(&self, _flag: u8) -> bool {
        choice::next()
    }

    pub(crate) fn delay(&self, _flag: u8) {}
}

/// Loom tries its accesses in every order. It does not try a stale read, which is the same as an
/// earlier read to code that takes nothing else from it.
#[derive(Default)]
pub(crate) struct Counter(std::sync::atomic::AtomicUsize, Marker);

impl Counter {
    pub(crate) fn get(&self) -> usize {
        self.1.touch();
        self.0.load(Ordering::Relaxed)
    }

    pub(crate) fn set(&self, value: usize) {
        self.1.touch();
        self.0.store(value, Ordering::Relaxed);
    }
}

/// A model does not fork.
pub(crate) type PerProcess<T> = Global<T>;

#[derive(Default)]
pub(crate) struct Process(());

impl Process {
    pub(crate) fn claim(&self, _id: u32) -> bool {
        true
    }

    pub(crate) fn is_other(&self) -> bool {
        false
    }
}

pub(crate) fn process_id() -> u32 {
    1
}

/// The world's one `T`. Outside a world, nothing is shared.
pub(crate) struct Global<T>(fn() -> T);

impl<T: Send + Sync + 'static> Global<T> {
    pub(crate) const fn new(make: fn() -> T) -> Self {
        Self(make)
    }

    pub(crate) fn get(&self) -> Arc<T> {
        let Some(world) = World::current() else {
            return Arc::new(self.0());
        };
        let globals = world.state.borrow().globals.clone();
        globals.into_iter().find_map(|global| global.downcast().ok()).unwrap_or_else(|| {
            let made = Arc::new(self.0());
            world.state.borrow_mut().globals.push(made.clone());
            made
        })
    }

    /// Only the pool is asked for so, and a model that has one has it from the start.
    pub(crate) fn get_if_used(&self) -> Option<Arc<T>> {
        pooled().then(|| self.get())
    }
}

/// Shared with the world, which joins at its end the threads that the library has not joined.
#[derive(Clone)]
pub(crate) struct JoinHandle(Arc<std::sync::Mutex<Option<loom::thread::JoinHandle<()>>>>);

impl JoinHandle {
    /// Loom cannot tell. A thread that is taken for finished is joined, which is only a delay.
    pub(crate) fn is_finished(&self) -> bool {
        false
    }

    /// A join only takes executions away, and doubles loom's work for each thread. It would also
    /// hide a wait that returns too early. So it counts only in a model that has the pool, where a
    /// group has threads of its own only if it asks for them.
    pub(crate) fn join(self) {
        if pooled() {
            self.really_join();
        }
    }

    fn really_join(self) {
        let thread = self.0.lock().expect("nothing panics under it").take();
        if let Some(thread) = thread {
            thread.join().expect("a panic fails the model where it happens");
        }
    }
}

pub(crate) fn spawn(
    _name: &str,
    _stack_size: Option<usize>,
    main: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle> {
    let world = World::current();
    if let Some(world) = &world {
        world
            .event(|state| state.threads_left.checked_sub(1).map(|left| state.threads_left = left))
            .ok_or_else(|| io::Error::other("the model refuses a thread"))
            .inspect_err(|_| super::observed::note("pool", "refused"))?;
    }
    let thread = loom::thread::Builder::new().stack_size(STACK_WORDS).spawn(main)?;
    let thread = JoinHandle(Arc::new(Some(thread).into()));
    if let Some(world) = world {
        world.state.borrow_mut().threads.push(thread.clone());
    }
    Ok(thread)
}

pub(crate) fn thread_id() -> ThreadId {
    loom::thread::current().id()
}

pub(crate) fn now() -> Instant {
    World::current().map_or_else(epoch, |world| world.event(|state| state.now))
}

fn epoch() -> Instant {
    static EPOCH: OnceLock<Instant> = OnceLock::new();
    *EPOCH.get_or_init(Instant::now)
}

pub(crate) fn cores() -> usize {
    World::current().map_or(1, |world| world.cores.get())
}

pub(crate) fn pooled() -> bool {
    World::current().is_some_and(|world| world.pooled)
}

pub(crate) fn clock_runs() -> bool {
    World::current().is_some()
}

std::thread_local! {
    /// All the threads of a model run on one real thread, so they share this.
    static WORLD: RefCell<Option<Rc<World>>> = const { RefCell::new(None) };
}

/// The clock and the OS, for one execution of a model.
pub(crate) struct World {
    pooled: bool,
    pub(crate) cores: Cell<usize>,
    /// Touched by whatever reads or changes the time, the timed waits or the threads allowed.
    events: Marker,
    /// Touched by whatever begins a wait with no deadline, or ends one spuriously.
    untimed: Marker,
    state: RefCell<State>,
}

struct State {
    now: Instant,
    /// The model's body has returned, so each timed wait runs out at once.
    ending: bool,
    threads_left: usize,
    threads: Vec<JoinHandle>,
    sleepers: Vec<Sleeper>,
    /// The thread inside `time_out`, while no timed wait has begun.
    timekeeper: Option<mpsc::Sender<()>>,
    globals: Vec<Arc<dyn Any + Send + Sync>>,
}

struct Sleeper {
    monitor: usize,
    deadline: Option<Instant>,
    wake: mpsc::Sender<()>,
}

impl Sleeper {
    fn wake(self) {
        self.wake.send(()).expect("the sleeper waits for this");
    }
}

impl World {
    /// Runs `body` in a new world, then lets time run out and joins the library's threads.
    pub(crate) fn run(pooled: bool, body: impl FnOnce()) {
        struct Leave;
        impl Drop for Leave {
            fn drop(&mut self) {
                // After a failure the world may hold objects that can no longer be dropped.
                std::mem::forget(WORLD.take());
            }
        }
        let state = RefCell::new(State {
            now: epoch(),
            ending: false,
            threads_left: usize::MAX,
            threads: Vec::new(),
            sleepers: Vec::new(),
            timekeeper: None,
            globals: Vec::new(),
        });
        let (events, untimed) = Default::default();
        let world = Rc::new(World { pooled, cores: Cell::new(1), events, untimed, state });
        WORLD.set(Some(world.clone()));
        let _leave = Leave;
        body();
        world.event(|state| state.ending = true);
        world.wake(|_, deadline| deadline.is_some());
        while let Some(thread) = { world.state.borrow_mut().threads.pop() } {
            thread.really_join();
        }
        WORLD.take();
    }

    pub(crate) fn current() -> Option<Rc<World>> {
        WORLD.with_borrow(Clone::clone)
    }

    fn event<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        self.events.touch();
        change(&mut self.state.borrow_mut())
    }

    /// Returns false if the wait is over already.
    fn fall_asleep(&self, sleeper: Sleeper) -> bool {
        let Some(deadline) = sleeper.deadline else {
            self.untimed.touch();
            self.state.borrow_mut().sleepers.push(sleeper);
            return true;
        };
        let (asleep, timekeeper) = self.event(|state| {
            if state.ending || deadline <= state.now {
                state.now = state.now.max(deadline);
                return (false, None);
            }
            state.sleepers.push(sleeper);
            (true, state.timekeeper.take())
        });
        if let Some(timekeeper) = timekeeper {
            timekeeper.send(()).expect("the timekeeper waits for this");
        }
        asleep
    }

    /// Ends the longest wait on `monitor`, if there is one.
    fn notify(&self, monitor: usize) {
        let waits = |sleeper: &Sleeper| sleeper.monitor == monitor;
        if self.state.borrow().sleepers.iter().any(|s| waits(s) && s.deadline.is_some()) {
            self.events.touch();
        }
        let first = self.state.borrow_mut().sleepers.extract_if(.., |s| waits(s)).next();
        first.into_iter().for_each(Sleeper::wake);
    }

    /// Ends the waits that `due` picks, given the time and their deadlines.
    fn wake(&self, due: fn(Instant, Option<Instant>) -> bool) {
        let mut state = self.state.borrow_mut();
        let now = state.now;
        let roused: Vec<_> = state.sleepers.extract_if(.., |s| due(now, s.deadline)).collect();
        drop(state);
        roused.into_iter().for_each(Sleeper::wake);
    }

    pub(crate) fn advance(&self, by: Duration) {
        self.event(|state| state.now += by);
        self.wake(has_passed);
    }

    pub(crate) fn time_out(&self) {
        let earliest = |state: &State| state.sleepers.iter().filter_map(|s| s.deadline).min();
        // A timed wait may have ended again by the time that this thread runs.
        while self.event(|state| earliest(state).is_none()) {
            let (sender, receiver) = mpsc::channel();
            self.state.borrow_mut().timekeeper = Some(sender);
            receiver.recv().expect("the next sleeper sends");
        }
        let now = earliest(&self.state.borrow()).expect("just seen");
        self.state.borrow_mut().now = now;
        self.wake(has_passed);
    }

    pub(crate) fn wake_spuriously(&self) {
        self.untimed.touch();
        self.wake(|_, deadline| deadline.is_none());
        self.events.touch();
        self.wake(|_, deadline| deadline.is_some());
    }

    pub(crate) fn allow_threads(&self, count: usize) {
        self.event(|state| state.threads_left = count);
    }
}

fn has_passed(now: Instant, deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| deadline <= now)
}
