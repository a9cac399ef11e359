//! The elastic pool of reused threads.
//!
//! A worker is *busy* with a job, *searching* (starting, woken or spinning, and so about to look at
//! the queue), or *idle* (parked, and listed in `idle`). Invariants, under the pool's lock:
//!
//! 1. While the queue is not empty, a worker is searching or the monitor has a tick to come. If the
//!    OS refuses both threads, the queue waits for a busy worker or the next call, and a thread
//!    that goes to sleep in this crate meanwhile calls again.
//! 2. While the queue is not empty, there is a worker.
//! 3. Whoever takes a worker off `idle` counts it as searching and unparks it.
//!
//! Only a push, a pop and a tick can break invariant 1, and each calls `dispatch` before unlocking.
//! A tick that finds the queue standing still recruits a worker, so a job never waits on a busy
//! worker for good. `pace` and the hint decide only how soon.
//!
//! The lock order is pool, then timer. Jobs and the handler run with no lock held.

mod config;
mod pace;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

pub use self::config::{PoolConfig, Stuck};
use self::pace::Pace;
use crate::runtime::park::Parker;
use crate::runtime::task::Job;
use crate::runtime::timer::{Alarm, Timer};
use crate::runtime::unwind::ignore_panic;
use crate::runtime::waitlist::{WaitList, Wakers};
use crate::sync::{self, Global, Guard, Hint, Mutex};

/// How often the monitor looks at a pool that has work.
const TICK: Duration = Duration::from_micros(400);
/// How often it looks at one that cannot grow.
const SLOW_TICK: Duration = Duration::from_millis(10);
/// How long a pool that cannot grow must stand still to count as stuck.
const STUCK_AFTER: Duration = Duration::from_millis(500);
/// A queue that has grown past this many jobs gives its memory back when it empties.
const KEPT_CAPACITY: usize = 1024;
/// How long a worker spins for the next job.
const SPIN: Duration = Duration::from_micros(100);
/// The flag of `queue_hint`.
const QUEUED: u8 = 1;

static POOL: Global<Pool> = Global::new(Pool::default);

#[derive(Default)]
struct Pool {
    state: CachePadded<Mutex<State>>,
    queue_hint: CachePadded<Hint>,
    monitor: Arc<Timer>,
    deadlines: Arc<Timer>,
}

#[derive(Default)]
#[repr(C)] // What each job touches comes first, next to the lock.
struct State {
    queue: VecDeque<Job>,
    searching: usize,
    busy: usize,
    pace: Pace,
    /// The monitor has a tick to come.
    watched: bool,
    /// The handler has been called since a worker last retired.
    reported: bool,
    /// The last to come is the first recruited, so that threads which are not needed retire.
    idle: WaitList<Waker>,
    /// Since when the pool has neither grown nor finished a job.
    blocked_since: Option<Instant>,
    config: PoolConfig,
}

/// Queues `job`. Hands it back if there is no worker and the OS refuses one.
#[allow(clippy::result_large_err, reason = "boxing the job would cost an allocation")]
pub(crate) fn submit(job: Job) -> Result<(), (Job, io::Error)> {
    if !sync::pooled() {
        crate::runtime::spawn_thread("", None, || ignore_panic(|| job.run()))
            .expect("only `with_pool` can refuse a worker");
        return Ok(());
    }
    let pool = &POOL.get();
    let mut state = pool.state.lock();
    let no_worker = state.busy == 0 && state.searching == 0 && state.idle.is_empty();
    if no_worker && let Err(error) = pool.start_worker(&mut state) {
        return Err((job, error)); // Invariant 2.
    }
    if state.queue.is_empty() {
        pool.queue_hint.set(QUEUED);
    }
    state.queue.push_back(job);
    pool.dispatch(state);
    Ok(())
}

/// Says that the caller is about to sleep: its core is free, and it may be waiting for a queued job.
///
/// If the OS refuses both a worker and the monitor, this gives the time at which to call again.
pub(crate) fn hurry() -> Option<Instant> {
    if !sync::pooled() {
        return None;
    }
    let pool = &POOL.get();
    let mut state = pool.state.lock();
    let (queued, searching) = (state.queue.len(), state.searching);
    state.pace.hurry(queued, searching);
    let unattended = pool.dispatch(state);
    unattended.then(|| sync::now() + SLOW_TICK)
}

/// Wakes `waker` at `time`, on the deadline timer or, if the OS refuses its thread, on the monitor.
pub(crate) fn set_alarm(time: Instant, waker: &Waker) -> io::Result<Alarm> {
    let pool = &POOL.get();
    let idle_timeout = pool.state.lock().config.idle_timeout;
    let set = |timer: &Arc<Timer>, name| timer.set(time, waker.clone(), name, idle_timeout);
    set(&pool.deadlines, "errgroup-timer").or_else(|_| set(&pool.monitor, "errgroup-watch"))
}

fn configure(config: PoolConfig) {
    let pool = &POOL.get();
    let mut state = pool.state.lock();
    pool.monitor.set_idle_timeout(config.idle_timeout);
    pool.deadlines.set_idle_timeout(config.idle_timeout);
    let _replaced = std::mem::replace(&mut state.config, config);
    let idle = Vec::from_iter(state.idle.iter().cloned());
    pool.dispatch(state);
    // They go back to sleep under the new idle time.
    idle.into_iter().for_each(Waker::wake);
}

impl Pool {
    /// Restores invariant 1, and unlocks. Says whether the queue is left without a monitor.
    #[inline]
    fn dispatch(self: &Arc<Self>, state: Guard<'_, State>) -> bool {
        let lacking = state.queue.len().min(state.pace.searchers()).saturating_sub(state.searching);
        lacking > 0
            && (!state.watched || state.pace.is_urgent(state.busy, sync::cores()))
            && self.recruit(state, lacking)
    }

    /// Wakes up to `count` idle workers, or else starts one. Has the monitor watch, and unlocks.
    fn recruit(self: &Arc<Self>, mut state: Guard<'_, State>, count: usize) -> bool {
        let (mut sleepers, count) = (Wakers::default(), count.min(state.idle.len()));
        sleepers.extend((0..count).filter_map(|_| state.idle.pop_last()));
        state.searching += count; // Invariant 3.
        let obstacle = if state.searching > 0 {
            None
        } else if state.busy >= state.config.max_threads {
            Some(Stuck::Ceiling(state.config.max_threads))
        } else {
            self.start_worker(&mut state).err().map(Stuck::Refused)
        };
        self.watch(&mut state, if obstacle.is_some() { SLOW_TICK } else { TICK });
        let (report, unwatched) = (state.note(obstacle), !state.watched);
        drop(state);
        sleepers.wake();
        if let Some(report) = report {
            ignore_panic(report);
        }
        unwatched
    }

    fn start_worker(self: &Arc<Self>, state: &mut State) -> io::Result<()> {
        let pool = self.clone();
        crate::runtime::spawn_thread(
            &state.config.thread_name,
            state.config.stack_size,
            move || pool.work(),
        )?;
        state.searching += 1;
        Ok(())
    }

    fn watch(self: &Arc<Self>, state: &mut State, delay: Duration) {
        if !state.watched {
            let (tick, idle_timeout) = (self.clone().into(), state.config.idle_timeout);
            let alarm = self.monitor.set(sync::now() + delay, tick, "errgroup-watch", idle_timeout);
            state.watched = alarm.is_ok();
        }
    }

    /// A worker's life. It is counted as searching at the top of the loop.
    fn work(self: &Arc<Self>) {
        let parker = Arc::new(Parker::default());
        let mut state = self.state.lock();
        let mut may_spin = true;
        loop {
            if let Some(job) = state.queue.pop_front() {
                state.searching -= 1;
                state.busy += 1;
                state.pace.job_taken();
                if state.queue.is_empty() {
                    self.queue_hint.set(0);
                    state.queue.shrink_to(KEPT_CAPACITY);
                }
                self.dispatch(state);
                ignore_panic(|| job.run());
                state = self.state.lock();
                state.busy -= 1;
                state.searching += 1;
                state.pace.job_finished();
                may_spin = true;
            } else if may_spin && pace::may_spin(state.searching, state.busy, sync::cores()) {
                drop(state);
                self.queue_hint.spin(QUEUED, SPIN);
                may_spin = false;
                state = self.state.lock();
            } else if let Some(recruited) = self.rest(state, &parker) {
                state = recruited;
            } else {
                return;
            }
        }
    }

    /// Idles until recruited, or retires. The queue is empty.
    fn rest<'a>(
        &'a self,
        mut state: Guard<'a, State>,
        parker: &Arc<Parker>,
    ) -> Option<Guard<'a, State>> {
        state.searching -= 1;
        let key = state.idle.push(parker.clone().into());
        let since = sync::now();
        loop {
            let retirement = since.checked_add(state.config.idle_timeout);
            drop(state);
            parker.park(retirement);
            state = self.state.lock();
            if state.idle.get_mut(key).is_none() {
                return Some(state); // Invariant 3.
            }
            // Invariant 2: a queued job has a searching or a busy worker besides this one.
            if retirement.is_some_and(|time| time <= sync::now()) {
                state.idle.remove(key);
                state.reported = false;
                return None;
            }
        }
    }
}

/// The monitor's tick.
impl Wake for Pool {
    fn wake(self: Arc<Self>) {
        let mut state = self.state.lock();
        let (queued, busy) = (state.queue.len(), state.busy);
        state.watched = false;
        if state.pace.tick(queued, busy, sync::cores()) {
            state.blocked_since = None;
            self.watch(&mut state, TICK);
        }
        self.dispatch(state);
    }
}

impl State {
    /// Notes what stopped a recruitment, and returns the call of the handler if it is due.
    fn note(&mut self, obstacle: Option<Stuck>) -> Option<impl FnOnce() + use<>> {
        let Some(stuck) = obstacle else {
            self.blocked_since = None;
            return None;
        };
        self.pace.relax();
        let now = sync::now();
        let waited = now - *self.blocked_since.get_or_insert(now);
        // With no monitor, there may be no later chance to say it.
        if self.reported || (self.watched && waited < STUCK_AFTER) {
            return None;
        }
        self.reported = true;
        let handler = self.config.on_stuck.clone();
        Some(move || handler(&stuck))
    }
}
