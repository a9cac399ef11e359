//! The elastic pool of reused threads.
//!
//! The pool schedules groups, not tasks. Each group queues its own tasks, and the pool lists the
//! queues that have work (`ready.rs`). A worker takes the next queue in turn and runs a batch of its
//! tasks without the pool's lock (`worker.rs`). So that lock is taken when a queue gains work or
//! runs out of it, and between turns.
//!
//! A worker is *busy* with a turn, *searching* (starting, woken or spinning, and so about to look at
//! the list), or *idle* (parked). When work is listed and nobody is searching, the pool either wakes
//! or starts a worker, or leaves the work to the busy workers and has its monitor look again after
//! a tick (`pace.rs`). At the ceiling, only `nesting.rs` and callbacks can start more.
//!
//! Invariants, under the pool's lock:
//!
//! 1. While a queue is listed, a worker is searching or the monitor has a tick to come. If the pool
//!    can have neither, as the OS refuses the monitor's thread, the queue waits for a busy worker or
//!    the next call, and a thread that goes to sleep in this crate meanwhile calls again.
//! 2. While a queue is listed there is a worker, unless new settings have retired the last one.
//! 3. Whoever takes a worker off `idle` counts it as searching and unparks it.
//!
//! Whatever could break invariant 1 calls `dispatch` before it unlocks.
//!
//! The lock order is the pool, then a queue's place, then a backlog or a timer, then the settings. Jobs and the stuck handler
//! run with no lock held.

mod nesting;
mod pace;
mod ready;
mod worker;

use std::io;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

use self::nesting::Nesting;
use self::pace::{Pace, Room, STALL, TICK};
use self::ready::Ready;
pub(super) use self::worker::{Worker, finish_helping, sleep};
use super::config::{self, PoolConfig, Stuck, Threads};
use super::current::Tasks;
use super::queue::{Queue, Runner, Scheduler, Task, TaskSet, Unstarted};
use super::{thread, timer};
use crate::protocol::unwind::ignore_panic;
use crate::protocol::waitlist::{WaitList, Wakers};
use crate::sync::{self, Counter, Guard, Hint, Mutex, PerProcess};

/// How often the monitor looks at a pool that cannot grow.
const SLOW_TICK: Duration = Duration::from_millis(10);
/// How long a pool that cannot grow must stand still to count as stuck.
const STUCK_AFTER: Duration = Duration::from_millis(500);
/// The flag of the pool's hint.
const LISTED: u8 = 1;

static POOL: PerProcess<Pool> = PerProcess::new(Pool::new);

/// Tells a thread from the others that the pool knows. Later threads have higher keys.
type ThreadKey = u64;

struct Pool {
    state: CachePadded<Mutex<State>>,
    hint: CachePadded<Hint>,
    /// A change asks each busy worker to end its turn after the job that it is running.
    epoch: CachePadded<Counter>,
    callbacks: TaskSet,
    process: u32,
}

#[derive(Default)]
struct State {
    ready: Ready,
    pace: Pace,
    nesting: Nesting,
    num_searching: usize,
    num_busy: usize,
    /// How many of the busy workers run callbacks.
    num_callbacks: usize,
    /// The last to come is the first woken, so that threads which are not needed retire.
    idle: WaitList<Waker>,
    last_key: ThreadKey,
    /// Workers with keys up to this have an outdated name or stack size, and take no more jobs.
    outdated: ThreadKey,
    settings: Threads,
    /// The monitor has a tick to come.
    monitored: bool,
    /// When a worker last took a job from the pool.
    last_start: Option<Instant>,
    /// Since when the pool has neither grown nor finished a job.
    blocked_since: Option<Instant>,
    /// The stuck handler has been called since a worker last retired.
    reported: bool,
}

/// How the caller of `dispatch` goes on.
#[derive(Clone, Copy, PartialEq)]
enum Caller {
    /// It keeps its core.
    Runs,
    /// Its core is about to be free.
    Sleeps,
    /// It will probably run the job that it has queued.
    Helps,
}

/// Lists a queue that has gained `task`. Hands that back if there is no worker and the OS refuses one.
pub(super) fn submit(queue: &Arc<Queue>, task: Task, helps: bool) -> Result<(), Unstarted> {
    let pool = &POOL.get();
    let mut state = pool.lock();
    if state.num_workers() == 0 {
        state.settings = config::threads();
        if let Err(error) = pool.spawn_worker(&mut state) {
            return Err(Box::new((task, error))); // Invariant 2.
        }
    }
    let has_paused = || state.last_start.is_some_and(|time| sync::now() - time >= TICK);
    let mut place = queue.executor.place.lock();
    if place.turns > 0 && has_paused() {
        place.turns = 0; // It is no longer fed.
    }
    task.leave();
    state.ready.add(queue, &mut place);
    drop(place);
    pool.dispatch(state, if helps { Caller::Helps } else { Caller::Runs });
    Ok(())
}

/// Calls `f` with the pool's tasks that belong to no group.
pub(super) fn with_callbacks<T>(f: impl FnOnce(&TaskSet) -> T) -> T {
    f(&POOL.get().callbacks)
}

impl PoolConfig {
    /// Replaces all the settings of the process, at any time.
    ///
    /// They apply to every task that is spawned afterwards. If the name or the stack size changes,
    /// the existing workers finish the tasks that they are running and exit.
    ///
    /// ```
    /// errgroup::PoolConfig::new().thread_name("indexer").install();
    ///
    /// let group = errgroup::Group::new();
    /// group.go(|| Err(std::thread::current().name().map(String::from)));
    /// assert_eq!(group.wait(), Err(Some("indexer".into())));
    /// ```
    pub fn install(self) {
        let _replaced = config::replace(self);
        timer::reconfigure();
        if let Some(pool) = POOL.get_if_used() {
            pool.reconfigure();
        }
    }
}

impl Pool {
    fn new() -> Self {
        let (state, hint, epoch) = Default::default();
        let callbacks = Scheduler::callbacks(Runner::Pool);
        Self { state, hint, epoch, callbacks, process: sync::process_id() }
    }

    #[cfg_attr(loom, track_caller)]
    fn lock(&self) -> Guard<'_, State> {
        self.state.lock()
    }

    fn reconfigure(self: &Arc<Self>) {
        let mut state = self.lock();
        let (new, old) = (config::threads(), &state.settings);
        if (&new.name, new.stack_size) != (&old.name, old.stack_size) {
            state.outdated = state.last_key;
        }
        state.settings = new;
        self.end_turns();
        // Idle workers look at the new settings, and go back to sleep or exit.
        let idle = Vec::from_iter(state.idle.iter().cloned());
        self.dispatch(state, Caller::Sleeps);
        idle.into_iter().for_each(Waker::wake);
    }

    /// The caller holds the lock.
    fn end_turns(&self) {
        self.epoch.set(self.epoch.get().wrapping_add(1));
    }

    /// Restores invariant 1, and unlocks. Says whether work is left with no searcher and no monitor.
    fn dispatch(self: &Arc<Self>, mut state: Guard<'_, State>, caller: Caller) -> bool {
        self.hint.set(u8::from(state.ready.len() > 0) * LISTED);
        if state.ready.len() == 0 || (caller == Caller::Helps && state.monitored) {
            return false;
        }
        let now = sync::now();
        let mut wanted = match caller {
            Caller::Helps => 0,
            Caller::Runs => state.capacity(now, Room::BesideSpawner),
            Caller::Sleeps if state.ready.has_deferred() => state.capacity(now, Room::Nested),
            Caller::Sleeps => state.capacity(now, Room::Cores),
        };
        if wanted <= state.num_searching && (state.monitored || state.num_searching > 0) {
            return false;
        }
        let jobs = state.ready.jobs();
        if jobs <= state.num_searching {
            return false;
        }
        // The monitor is enough if the caller will help, or if each core is computing. For `cpu`.
        if state.num_searching == 0 && (caller == Caller::Helps || state.pace.is_saturated(now)) {
            self.monitor(&mut state, now + TICK);
        }
        // The work would be left to the busy workers. The first time, it gets one more as well.
        let unmonitored = wanted == 0 && state.num_searching == 0 && !state.monitored;
        wanted += usize::from(unmonitored);
        if wanted <= state.num_searching {
            return false;
        }
        // Each worker that finds a job wakes up to two more, so that no caller wakes them all.
        let wanted = wanted.min(jobs).min(state.num_searching + 2);
        let (sleepers, obstacle) = self.add_searchers(&mut state, wanted, now);
        if unmonitored || obstacle.is_some() {
            self.monitor(&mut state, now + if obstacle.is_some() { SLOW_TICK } else { TICK });
        }
        let unattended = obstacle.is_some() && !state.monitored;
        let stuck = state.check_stuck(obstacle, now);
        drop(state);
        sleepers.wake();
        if let Some(stuck) = stuck {
            ignore_panic(|| (config::installed().on_stuck)(&stuck));
        }
        unattended
    }

    /// Takes idle workers until `wanted` are searching. If none is, starts one or says why not.
    fn add_searchers(
        self: &Arc<Self>,
        state: &mut State,
        wanted: usize,
        now: Instant,
    ) -> (Wakers, Option<Stuck>) {
        let mut sleepers = Wakers::default();
        let mut room = state.settings.ceiling.saturating_sub(state.num_busy);
        if room == 0 && state.num_searching == 0 {
            room = usize::from(self.past_the_ceiling(state, now).is_some());
        }
        while state.num_searching < wanted.min(room) && !state.idle.is_empty() {
            sleepers.extend(state.idle.pop_last());
            state.num_searching += 1; // Invariant 3.
        }
        let obstacle = match (state.num_searching, room) {
            (0, 0) => Some(Stuck::Ceiling(state.settings.ceiling)),
            (0, _) => self.spawn_worker(state).err().map(Stuck::Refused),
            _ => None,
        };
        (sleepers, obstacle)
    }

    /// The queued tasks of which one may start although the pool is at its ceiling, and whether that
    /// begins a new chain of extra tasks.
    fn past_the_ceiling(&self, state: &State, now: Instant) -> Option<(Tasks, bool)> {
        let stalled = state.pace.has_stalled(now) || state.is_overdue(now);
        if stalled
            && state.num_callbacks < state.settings.ceiling
            && self.callbacks.handle().has(None)
        {
            return Some((Tasks { queue: self.callbacks.handle().clone(), id: None }, false));
        }
        state.nesting.next(stalled, now)
    }

    fn spawn_worker(self: &Arc<Self>, state: &mut State) -> io::Result<()> {
        state.last_key += 1;
        let worker = Worker::new(self.clone(), state.last_key);
        thread::spawn(&state.settings.name, state.settings.stack_size, move || worker.run())?;
        state.num_searching += 1;
        Ok(())
    }

    /// Has the monitor tick at `time`, unless a tick is to come or the OS refuses its thread.
    fn monitor(self: &Arc<Self>, state: &mut State, time: Instant) {
        state.monitored = state.monitored || timer::set_tick(time, self.clone().into()).is_ok();
    }
}

/// The monitor's tick.
impl Wake for Pool {
    fn wake(self: Arc<Self>) {
        let mut state = self.lock();
        let now = sync::now();
        state.monitored = false;
        state.pace.tick(now);
        self.end_turns();
        let unserved = state.ready.len() > 0 && state.num_searching == 0;
        if unserved && state.blocked_since.is_none() {
            self.monitor(&mut state, now + TICK);
        }
        self.dispatch(state, Caller::Sleeps);
    }
}

impl State {
    fn num_workers(&self) -> usize {
        self.num_busy + self.num_searching + self.idle.len()
    }

    /// Whether no worker has come for a job for a long time. `Pace` cannot tell: a task that keeps
    /// helping or waking begins a new turn each time, but never frees its worker.
    fn is_overdue(&self, now: Instant) -> bool {
        self.last_start.is_some_and(|time| now - time >= STALL)
    }

    /// How many more workers may run now, the ceiling aside.
    fn capacity(&self, now: Instant, room: Room) -> usize {
        self.pace.capacity(now, room).max(usize::from(self.is_overdue(now)))
    }

    /// Notes what kept the pool from adding a searcher, and returns it if the handler is due.
    fn check_stuck(&mut self, obstacle: Option<Stuck>, now: Instant) -> Option<Stuck> {
        self.blocked_since = obstacle.as_ref().map(|_| self.blocked_since.unwrap_or(now));
        // With no monitor, there may be no later chance to say it.
        if self.reported || (self.monitored && now - self.blocked_since? < STUCK_AFTER) {
            return None;
        }
        self.reported = obstacle.is_some();
        obstacle
    }
}
