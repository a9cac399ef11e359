//! The clock, the OS and the process's statics, simulated for loom and shuttle alike.
//!
//! Neither checker has a clock, their timed waits never end, and their threads always start. A
//! [`World`] supplies those as events that a model triggers. It keeps the list of all sleeping
//! threads, so that it can end a wait at its deadline or for no reason.
//!
//! Both checkers run all the threads of a model on one real thread, and switch between them only
//! inside their own operations. So the world needs no lock. Instead it touches a [`Marker`] before
//! each access, which tells the checker that another thread may go first.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{io, mem};

use super::checker::{Marker, Sender, Thread, channel};

/// Its accesses are tried in any order. A stale read is not tried, as it is the same as an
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

/// As [`Global`], but the child of a simulated `fork` has its own.
pub(crate) struct PerProcess<T>(Global<T>);

impl<T: Send + Sync + 'static> PerProcess<T> {
    pub(crate) const fn new(make: fn() -> T) -> Self {
        Self(Global(make))
    }

    pub(crate) fn get(&self) -> Arc<T> {
        self.0.of(process_id())
    }

    /// Only the pool is asked for so, and a model that has one has it from the start.
    pub(crate) fn get_if_used(&self) -> Option<Arc<T>> {
        World::current().filter(|world| world.has_pool).map(|_| self.get())
    }
}

/// The id of the first process to claim it.
#[derive(Default)]
pub(crate) struct Process(OnceLock<u32>);

impl Process {
    pub(crate) fn claim(&self, id: u32) -> bool {
        *self.0.get_or_init(|| id) == id
    }

    pub(crate) fn is_other(&self) -> bool {
        self.0.get().is_some_and(|id| *id != process_id())
    }
}

pub(crate) fn process_id() -> u32 {
    World::current().map_or(0, |world| world.process.get())
}

/// The world's one `T`. Outside a world, nothing is shared.
pub(crate) struct Global<T>(fn() -> T);

impl<T: Send + Sync + 'static> Global<T> {
    pub(crate) const fn new(make: fn() -> T) -> Self {
        Self(make)
    }

    pub(crate) fn get(&self) -> Arc<T> {
        self.of(0)
    }

    fn of(&self, process: u32) -> Arc<T> {
        let Some(world) = World::current() else {
            return Arc::new(self.0());
        };
        let globals = world.state.borrow().globals.clone();
        let mut own = globals.into_iter().filter(|(owner, _)| *owner == process);
        own.find_map(|(_, global)| global.downcast().ok()).unwrap_or_else(|| {
            let made = Arc::new(self.0());
            world.state.borrow_mut().globals.push((process, made.clone()));
            made
        })
    }
}

/// Shared with the world, which joins at its end the threads that the library has not joined.
#[derive(Clone)]
pub(crate) struct JoinHandle(Arc<std::sync::Mutex<Option<Thread>>>);

impl JoinHandle {
    pub(crate) fn is_finished(&self) -> bool {
        self.0.lock().expect("nothing panics under it").as_ref().is_none_or(Thread::is_finished)
    }

    pub(crate) fn join(self) {
        let thread = self.0.lock().expect("nothing panics under it").take();
        thread.into_iter().for_each(Thread::join);
    }
}

pub(crate) fn spawn(
    name: &str,
    _stack_size: Option<usize>,
    main: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle> {
    let world = World::current();
    if let Some(world) = &world {
        world
            .event(|state| state.threads_left.checked_sub(1).map(|left| state.threads_left = left))
            .ok_or_else(|| io::Error::other("the model refuses a thread"))?;
    }
    let thread = JoinHandle(Arc::new(Some(Thread::spawn(name, main)).into()));
    if let Some(world) = world {
        world.state.borrow_mut().threads.push(thread.clone());
    }
    Ok(thread)
}

/// Outside a world time stands still, so such a thread would have nothing to do.
pub(crate) fn spawn_timer(name: &str, main: impl FnOnce() + Send + 'static) -> io::Result<()> {
    World::current().map_or(Ok(()), |_| spawn(name, None, main).map(drop))
}

/// A model has no stderr, as it would print the line in every execution.
pub(crate) fn print(_line: String, _spawn: fn(Box<dyn FnOnce() + Send>) -> io::Result<JoinHandle>) {
}

/// A model must do the same in each execution.
pub(crate) fn seed() -> u64 {
    0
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

std::thread_local! {
    /// All the threads of a model run on one real thread, so they share this.
    static WORLD: RefCell<Option<Rc<World>>> = const { RefCell::new(None) };
}

/// The clock and the OS, for one execution of a model.
pub(crate) struct World {
    /// Tasks run on the real executors.
    pub(crate) has_pool: bool,
    pub(crate) cores: Cell<usize>,
    pub(crate) process: Cell<u32>,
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
    timekeeper: Option<Sender>,
    /// Each with the process that it belongs to.
    globals: Vec<(u32, Arc<dyn Any + Send + Sync>)>,
}

impl State {
    fn next_deadline(&self) -> Option<Instant> {
        self.sleepers.iter().filter_map(|sleeper| sleeper.deadline).min()
    }
}

struct Sleeper {
    monitor: usize,
    deadline: Option<Instant>,
    wake: Sender,
}

impl Sleeper {
    fn wake(self) {
        self.wake.send(()).expect("the sleeper waits for this");
    }
}

impl World {
    /// Runs `body` in a new world, then lets time run out and joins the library's threads.
    pub(crate) fn run(has_pool: bool, body: impl FnOnce()) {
        struct Leave;
        impl Drop for Leave {
            fn drop(&mut self) {
                // After a failure the world may hold objects that can no longer be dropped.
                mem::forget(WORLD.take());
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
        let (process, events, untimed) = Default::default();
        let world =
            Rc::new(World { has_pool, cores: Cell::new(1), process, events, untimed, state });
        WORLD.set(Some(world.clone()));
        let _leave = Leave;
        body();
        world.event(|state| state.ending = true);
        world.wake(|_, deadline| deadline.is_some());
        while let Some(thread) = { world.state.borrow_mut().threads.pop() } {
            thread.join();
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

    /// Drops `guard` and sleeps until `monitor` is notified or the world ends the wait. Hands the
    /// guard back if the deadline has passed already.
    pub(super) fn wait<G>(&self, monitor: usize, deadline: Option<Instant>, guard: G) -> Option<G> {
        let (wake, woken) = channel();
        if !self.fall_asleep(Sleeper { monitor, deadline, wake }) {
            return Some(guard);
        }
        drop(guard);
        woken.recv().expect("a sleeper leaves the list by being woken");
        None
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
    pub(super) fn notify(&self, monitor: usize) {
        let waits = |sleeper: &Sleeper| sleeper.monitor == monitor;
        if self.state.borrow().sleepers.iter().any(|s| waits(s) && s.deadline.is_some()) {
            self.events.touch();
        }
        let index = self.state.borrow().sleepers.iter().position(waits);
        let first = index.map(|index| self.state.borrow_mut().sleepers.remove(index));
        first.into_iter().for_each(Sleeper::wake);
    }

    /// Ends the waits that `due` picks, given the time and their deadlines.
    fn wake(&self, due: fn(Instant, Option<Instant>) -> bool) {
        let mut state = self.state.borrow_mut();
        let (now, sleepers) = (state.now, mem::take(&mut state.sleepers));
        let woken: Vec<_>;
        (woken, state.sleepers) = sleepers.into_iter().partition(|s| due(now, s.deadline));
        drop(state);
        woken.into_iter().for_each(Sleeper::wake);
    }

    pub(crate) fn advance(&self, by: Duration) {
        self.event(|state| state.now += by);
        self.wake(has_passed);
    }

    pub(crate) fn time_out(&self) {
        // A timed wait may have ended again by the time that this thread runs.
        while self.event(|state| state.next_deadline().is_none()) {
            let (sender, receiver) = channel();
            self.state.borrow_mut().timekeeper = Some(sender);
            receiver.recv().expect("the next sleeper sends");
        }
        let now = self.state.borrow().next_deadline().expect("just seen");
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

/// Looks that are no events, for the thread that drives the clock under shuttle.
#[cfg(errgroup_shuttle)]
impl World {
    pub(crate) fn until_next_deadline(&self) -> Option<Duration> {
        let state = self.state.borrow();
        state.next_deadline().map(|deadline| deadline - state.now)
    }

    pub(crate) fn live_threads(&self) -> usize {
        self.state.borrow().threads.iter().filter(|thread| !thread.is_finished()).count()
    }
}

fn has_passed(now: Instant, deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| deadline <= now)
}
