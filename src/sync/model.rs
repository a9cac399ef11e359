//! The shim on loom.
//!
//! Loom has no clock, its timed waits never end, and its threads always start. A [`World`]
//! supplies those as events. Outside one, time stands still and each job gets a thread.

use std::any::Any;
use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use loom::sync::Condvar;
use loom::sync::atomic::AtomicUsize;
use loom::thread::JoinHandle;

pub(crate) use loom::thread::ThreadId;

pub(crate) type AtomicU8 = loom::sync::atomic::AtomicU8;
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

    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().expect("loom's mutex does not report poison")
    }
}

#[derive(Default)]
pub(crate) struct Monitor<T>(Arc<(Mutex<T>, Condvar)>);

impl<T: 'static> Monitor<T> {
    #[track_caller]
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        self.0.0.lock()
    }

    pub(crate) fn wait<'a>(&self, guard: Guard<'a, T>, deadline: Option<Instant>) -> Guard<'a, T> {
        let wait = |guard| self.0.1.wait(guard).expect("loom's mutex does not report poison");
        let Some(world) = World::current() else {
            return wait(guard);
        };
        let (monitor, thread) = (Self(self.0.clone()), thread_id());
        let rouse = Box::new(move || {
            drop(monitor.lock());
            monitor.notify();
        });
        if !world.fall_asleep(Sleeper { thread, deadline, rouse }) {
            return guard;
        }
        let guard = wait(guard);
        world.state.borrow_mut().sleepers.retain(|sleeper| sleeper.thread != thread);
        guard
    }

    pub(crate) fn notify(&self) {
        self.0.1.notify_one();
    }
}

/// A spin is only a delay, and loom tries every delay.
#[derive(Default)]
pub(crate) struct Hint(());

impl Hint {
    pub(crate) fn set(&self, _flags: u8) {}

    pub(crate) fn spin(&self, _flag: u8, _patience: Duration) -> bool {
        false
    }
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
        let globals = &mut world.state.borrow_mut().globals;
        globals.iter().find_map(|global| global.clone().downcast().ok()).unwrap_or_else(|| {
            let made = Arc::new(self.0());
            globals.push(made.clone());
            made
        })
    }
}

pub(crate) fn spawn(
    _name: &str,
    _stack_size: Option<usize>,
    main: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    let world = World::current();
    if let Some(world) = &world {
        world
            .event(|state| state.threads_left.checked_sub(1).map(|left| state.threads_left = left))
            .ok_or_else(|| io::Error::other("the model refuses a thread"))?;
    }
    let thread = loom::thread::Builder::new().stack_size(STACK_WORDS).spawn(main)?;
    if let Some(world) = world {
        world.state.borrow_mut().threads.push(thread);
    }
    Ok(())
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
    1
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
    /// Touched by each event, so that loom tries the events in every order. It is relaxed, so it
    /// adds no happens-before edge that could hide a race.
    order: AtomicUsize,
    state: RefCell<State>,
}

struct State {
    now: Instant,
    /// The model's body has returned, so each timed wait runs out at once.
    ending: bool,
    threads_left: usize,
    threads: Vec<JoinHandle<()>>,
    sleepers: Vec<Sleeper>,
    /// The thread inside `time_out`, while no timed wait has begun.
    timekeeper: Option<loom::sync::mpsc::Sender<()>>,
    globals: Vec<Arc<dyn Any + Send + Sync>>,
}

struct Sleeper {
    thread: ThreadId,
    deadline: Option<Instant>,
    rouse: Box<dyn Fn()>,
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
        let world = Rc::new(World { pooled, order: AtomicUsize::new(0), state });
        WORLD.set(Some(world.clone()));
        let _leave = Leave;
        body();
        world.rouse(|state| state.ending = true, |_, deadline| deadline.is_some());
        while let Some(thread) = { world.state.borrow_mut().threads.pop() } {
            thread.join().expect("a panic fails the model where it happens");
        }
        WORLD.take();
    }

    pub(crate) fn current() -> Option<Rc<World>> {
        WORLD.with_borrow(Clone::clone)
    }

    fn event<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        self.order.fetch_add(1, Relaxed);
        change(&mut self.state.borrow_mut())
    }

    /// Returns false if the wait is over already.
    fn fall_asleep(&self, sleeper: Sleeper) -> bool {
        let Some(deadline) = sleeper.deadline else {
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

    /// Makes a change, and ends the waits that `due` picks, given the time and their deadlines.
    fn rouse(&self, change: impl FnOnce(&mut State), due: fn(Instant, Option<Instant>) -> bool) {
        let roused: Vec<_> = self.event(|state| {
            change(state);
            let now = state.now;
            state.sleepers.extract_if(.., |sleeper| due(now, sleeper.deadline)).collect()
        });
        roused.iter().for_each(|sleeper| (sleeper.rouse)());
    }

    pub(crate) fn advance(&self, by: Duration) {
        self.rouse(|state| state.now += by, has_passed);
    }

    pub(crate) fn time_out(&self) {
        let (sender, receiver) = loom::sync::mpsc::channel();
        let earliest = |state: &State| state.sleepers.iter().filter_map(|s| s.deadline).min();
        let nobody_waits = self.event(|state| {
            state.timekeeper = earliest(state).is_none().then_some(sender);
            state.timekeeper.is_some()
        });
        if nobody_waits {
            receiver.recv().expect("the next sleeper sends");
        }
        self.rouse(|state| state.now = earliest(state).unwrap_or(state.now), has_passed);
    }

    pub(crate) fn wake_spuriously(&self) {
        self.rouse(|_| {}, |_, _| true);
    }

    pub(crate) fn allow_threads(&self, count: usize) {
        self.event(|state| state.threads_left = count);
    }
}

fn has_passed(now: Instant, deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| deadline <= now)
}
