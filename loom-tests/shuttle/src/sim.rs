//! What a scenario can ask of its schedule: random choices, settings, threads and checked tasks.
//!
//! All simulated threads run on one real thread, and shuttle switches between them only inside its
//! own operations. So the accounts here are plain cells, which add no scheduling point.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ops::RangeBounds;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use errgroup::model::shuttle::sleep;
use errgroup::{Builder, Context, Executor, PoolConfig, Stuck};
use fastrand::Rng;
use shuttle::sync::{Condvar, Mutex};

/// The start of the message with which a spawn, or a task, fails for want of a thread.
pub const NO_THREAD: &str = "errgroup: cannot start";

/// An idle time that no scenario lasts, so that a lost wake-up is not made good by a time-out.
pub const HOUR: Duration = Duration::from_secs(3600);

/// The figures of LIVE-9.
pub const STALL: Duration = Duration::from_millis(50);
pub const MAX_CHAINS: usize = 5;

/// The state of one schedule.
pub struct Sim {
    pub rng: Rng,
    pub faults: Faults,
    pub ceiling: usize,
    /// The highest ceiling that has been installed.
    pub highest_ceiling: usize,
    pub idle_timeout: Duration,
    /// Counts the installs that changed the name of the threads, and is that name.
    pub generation: usize,
    pub stuck_reports: usize,
    /// Tasks that have been made, and neither run nor dropped.
    pub pending: usize,
    pub running: usize,
    /// The workers that are inside a task.
    pub busy_workers: usize,
    /// The scenario's own threads.
    pub user_threads: usize,
    /// Simulated time in which all threads were blocked, since a task last started or ended.
    pub stalled_for: Duration,
    /// All the simulated time so far.
    pub elapsed: Duration,
}

/// What the driver may do to a schedule.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// Time passes while threads could run, as on an overloaded machine.
    pub lag: bool,
    pub spurious_wake_ups: bool,
    /// The OS refuses threads for a while, and relents.
    pub refusals: bool,
    /// Another thread installs new settings.
    pub installs: bool,
}

thread_local! {
    static SIM: RefCell<Sim> = RefCell::new(Sim::new(0));
}

shuttle::thread_local! {
    /// Whether the thread is one of the scenario's, or is inside a task.
    static OCCUPIED: Cell<bool> = Cell::new(false);
}

impl Sim {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(!seed), // The scheduler has the seed itself.
            faults: Faults::default(),
            ceiling: 0,
            highest_ceiling: 0,
            idle_timeout: HOUR,
            generation: 0,
            stuck_reports: 0,
            pending: 0,
            running: 0,
            busy_workers: 0,
            user_threads: 0,
            stalled_for: Duration::ZERO,
            elapsed: Duration::ZERO,
        }
    }
}

/// `f` must not reach a scheduling point.
pub fn sim<T>(f: impl FnOnce(&mut Sim) -> T) -> T {
    SIM.with_borrow_mut(f)
}

/// The schedule's faults and settings, for the report of a failure.
pub fn describe() -> String {
    sim(|Sim { faults, ceiling, idle_timeout, .. }| {
        format!("ceiling {ceiling}, idle time {idle_timeout:?}, {faults:?}")
    })
}

pub fn random(range: impl RangeBounds<usize>) -> usize {
    sim(|sim| sim.rng.usize(range))
}

pub fn one_in(odds: usize) -> bool {
    random(..odds) == 0
}

pub fn pick<T: Copy>(choices: &[T]) -> T {
    choices[random(..choices.len())]
}

/// A time around one of the pool's: much less than a tick, a tick, or a few.
pub fn moment() -> Duration {
    Duration::from_micros(pick(&[20, 400, 1000, 1100, 3000]))
}

pub fn any_executor() -> Executor {
    pick(&[Executor::Pool, Executor::Pool, Executor::Helping, Executor::ThreadPerTask])
}

pub fn builder(executor: Executor) -> Builder<String> {
    Builder::new().executor(executor)
}

/// Installs a ceiling, along with the schedule's other settings.
pub fn install(ceiling: usize) {
    let config = sim(|sim| {
        (sim.ceiling, sim.highest_ceiling) = (ceiling, sim.highest_ceiling.max(ceiling));
        PoolConfig::new().idle_timeout(sim.idle_timeout).thread_name(sim.generation.to_string())
    });
    let on_stuck = |_: &Stuck| {
        sim(|sim| sim.stuck_reports += 1);
        if one_in(2) {
            // It may be running inside another of the thread's sleeps.
            let _ = Context::background().sleep(moment());
        }
    };
    config.max_threads(ceiling).on_stuck(on_stuck).install();
}

/// Lets other threads run.
pub fn switch() {
    shuttle::thread::sleep(Duration::ZERO);
}

/// What a task does with its time: mostly little, and sometimes it blocks, seen by the pool or not.
pub fn work(ctx: &Context) {
    match random(..12) {
        0 => sleep(moment()),
        1 => _ = ctx.sleep(moment()),
        _ => switch(),
    }
}

/// Runs `body` on a thread of the scenario's own.
pub fn spawn<T: Send + 'static>(
    body: impl FnOnce() -> T + Send + 'static,
) -> shuttle::thread::JoinHandle<T> {
    sim(|sim| sim.user_threads += 1);
    shuttle::thread::spawn(|| {
        OCCUPIED.with(|occupied| occupied.set(true));
        let output = body();
        sim(|sim| sim.user_threads -= 1);
        output
    })
}

/// Runs `body` on `count` threads at once, of which this is one.
pub fn in_parallel(count: usize, body: impl Fn() + Clone + Send + 'static) {
    let threads = Vec::from_iter((1..count).map(|_| spawn(body.clone())));
    body();
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}

/// The payload of a task's deliberate panic.
pub struct Planted;

/// Panics without calling the hook, which would fail the schedule.
pub fn planted_panic() -> ! {
    panic::resume_unwind(Box::new(Planted))
}

/// Why a call unwound.
#[derive(Debug, PartialEq)]
pub enum Unwound {
    Planted,
    NoThread,
}

/// Catches the two panics that a scenario may meet.
pub fn catch<T>(call: impl FnOnce() -> T) -> Result<T, Unwound> {
    panic::catch_unwind(AssertUnwindSafe(call)).map_err(|payload| {
        if payload.is::<Planted>() {
            return Unwound::Planted;
        }
        assert!(is_refusal(&*payload), "unexpected panic: {:?}", payload.downcast_ref::<String>());
        Unwound::NoThread
    })
}

/// Whether this is the panic of LIVE-5, in a schedule that can have it.
pub fn is_refusal(payload: &dyn Any) -> bool {
    payload.downcast_ref::<String>().is_some_and(|text| text.starts_with(NO_THREAD)) && refusals()
}

pub fn refusals() -> bool {
    SIM.with(|sim| sim.try_borrow().is_ok_and(|sim| sim.faults.refusals))
}

/// A number that tasks share.
#[derive(Default)]
pub struct Count(AtomicUsize);

impl Count {
    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Gives the new value.
    pub fn add(&self, amount: usize) -> usize {
        self.0.fetch_add(amount, Relaxed) + amount
    }

    pub fn sub(&self, amount: usize) {
        self.0.fetch_sub(amount, Relaxed);
    }
}

/// The account of one group's tasks.
pub struct Tally {
    executor: Executor,
    limit: Option<usize>,
    pub started: Count,
    pub running: Count,
    /// Tasks that have been made, and have not ended or been dropped.
    pub alive: Count,
}

impl Tally {
    pub fn new(executor: Executor, limit: Option<usize>) -> Arc<Self> {
        let (started, running, alive) = Default::default();
        Arc::new(Self { executor, limit, started, running, alive })
    }

    pub fn builder(&self) -> Builder<String> {
        builder(self.executor).limit(self.limit)
    }

    /// Something for a task to capture.
    pub fn ticket(self: &Arc<Self>) -> Ticket {
        self.alive.add(1);
        sim(|sim| sim.pending += 1);
        Ticket { tally: self.clone(), on_worker: None }
    }

    /// Call it after a wait. Checks: WAIT-1, MEM-6.
    #[track_caller]
    pub fn assert_joined(&self) {
        assert_eq!(self.alive.get(), 0, "WAIT-1: tasks outlived the wait");
    }
}

/// Follows a task from its spawn to its end. The driver fails a schedule that leaks one.
pub struct Ticket {
    tally: Arc<Tally>,
    /// `Some` once the task has started: whether it is the outermost task of one of the pool's workers.
    on_worker: Option<bool>,
}

impl Ticket {
    /// Counts the task as running until the result is dropped. Checks: LIM-1, RUN-4.
    #[must_use]
    pub fn start(mut self) -> Self {
        let Tally { executor, limit, started, running, .. } = &*self.tally;
        started.add(1);
        assert!(running.add(1) <= limit.unwrap_or(usize::MAX), "LIM-1: the limit was passed");
        let occupied = OCCUPIED.with(|occupied| occupied.replace(true));
        assert!(!occupied || *executor == Executor::Helping, "RUN-4: a task ran on its waiter");
        let on_worker = !occupied && *executor != Executor::ThreadPerTask;
        self.on_worker = Some(on_worker);
        sim(|sim| {
            (sim.pending, sim.running) = (sim.pending - 1, sim.running + 1);
            sim.busy_workers += usize::from(on_worker);
            sim.stalled_for = Duration::ZERO;
        });
        self
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.tally.alive.sub(1);
        let Some(on_worker) = self.on_worker else { return sim(|sim| sim.pending -= 1) };
        self.tally.running.sub(1);
        if on_worker || self.tally.executor == Executor::ThreadPerTask {
            OCCUPIED.with(|occupied| occupied.set(false));
        }
        sim(|sim| {
            sim.running -= 1;
            sim.busy_workers -= usize::from(on_worker);
            sim.stalled_for = Duration::ZERO;
        });
    }
}

/// Checks LIVE-3, or with a `depth` of nesting LIVE-9: one chain may pass the ceiling at once, and
/// one more for each 50 ms that have passed.
#[track_caller]
pub fn assert_within_ceiling(depth: usize) {
    let (busy, ceiling, elapsed) = sim(|sim| (sim.busy_workers, sim.highest_ceiling, sim.elapsed));
    let chains = MAX_CHAINS.min(1 + elapsed.div_duration_f64(STALL) as usize);
    assert!(
        busy <= ceiling + chains * depth,
        "{}: {busy} workers are busy under a ceiling of {ceiling}",
        if depth == 0 { "LIVE-3" } else { "LIVE-9" }
    );
}

/// Blocks threads until it has been counted down to zero. The pool does not see such a wait.
pub struct Latch(Mutex<usize>, Condvar);

impl Latch {
    pub fn new(count: usize) -> Arc<Self> {
        Arc::new(Self(Mutex::new(count), Condvar::new()))
    }

    pub fn count_down(&self) {
        let mut count = self.0.lock().unwrap();
        *count -= 1;
        if *count == 0 {
            self.1.notify_all();
        }
    }

    pub fn wait(&self) {
        drop(self.1.wait_while(self.0.lock().unwrap(), |count| *count > 0).unwrap());
    }
}
