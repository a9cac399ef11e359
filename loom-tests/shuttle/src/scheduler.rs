//! Picks the thread that runs next, from the schedule's seed alone.
//!
//! Shuttle's own schedulers know nothing of time. This one treats the main thread as the clock
//! (`driver.rs`): it runs when every other thread is blocked and, in schedules that have
//! interruptions, also at random moments.

use std::cell::Cell;
use std::ops::Range;

use fastrand::Rng;
use shuttle::scheduler::{Schedule, Scheduler, Task, TaskId};

/// The main thread.
const DRIVER: usize = 0;

// All simulated threads run on one real thread, so they share these with the scheduler.
thread_local! {
    /// The seed of the schedule that is running.
    pub static SEED: Cell<u64> = const { Cell::new(0) };
    /// The driver interrupts the other threads about once in this many steps, or never if it is 0.
    pub static INTERRUPT_EVERY: Cell<u32> = const { Cell::new(0) };
    /// Whether all other threads were blocked when the driver was last picked.
    pub static QUIESCENT: Cell<bool> = const { Cell::new(false) };
    /// The steps of the schedule so far.
    pub static STEPS: Cell<u64> = const { Cell::new(0) };
    /// A hash of the threads that took those steps, in order.
    pub static TRACE: Cell<u64> = const { Cell::new(0) };
}

#[derive(Clone, Copy)]
enum Strategy {
    /// Switches to a random thread about once in this many steps.
    RandomWalk(u32),
    /// Runs the thread with the highest priority, and demotes it about once in this many steps. As in
    /// PCT, a thread can so be held up for very long at any point.
    Priorities(u32),
}

/// Runs one schedule for each seed.
pub struct Seeded {
    seeds: Range<u64>,
    rng: Rng,
    strategy: Strategy,
    /// By thread.
    priorities: Vec<i64>,
    lowest: i64,
    /// The driver has yielded, and must wait to be picked.
    driver_waits: bool,
}

impl Seeded {
    pub fn new(seeds: Range<u64>) -> Self {
        let (rng, strategy) = (Rng::with_seed(0), Strategy::RandomWalk(1));
        Self { seeds, rng, strategy, priorities: Vec::new(), lowest: 0, driver_waits: false }
    }

    fn one_in(&mut self, odds: u32) -> bool {
        odds > 0 && self.rng.u32(..odds) == 0
    }

    fn pick(&mut self, tasks: &[&Task], current: usize) -> Option<usize> {
        // Shuttle also offers parked threads, as they may wake spuriously. The driver sees to that.
        let runnable = tasks.iter().filter(|task| task.runnable()).map(|task| task.id().into());
        let mut others = runnable.filter(|id: &usize| *id != DRIVER);
        match self.strategy {
            Strategy::RandomWalk(odds) => {
                if !self.one_in(odds) && others.clone().any(|id| id == current) {
                    return Some(current);
                }
                let count = others.clone().count();
                others.nth(self.rng.usize(..count.max(1)))
            }
            Strategy::Priorities(odds) => {
                let newest = others.clone().next_back()?.max(current);
                while self.priorities.len() <= newest {
                    self.priorities.push(self.rng.i64(self.lowest - 8..8));
                }
                if self.one_in(odds) {
                    self.lowest -= 8;
                    self.priorities[current] = self.lowest - 1;
                }
                others.max_by_key(|id| self.priorities[*id])
            }
        }
    }
}

impl Scheduler for Seeded {
    fn new_execution(&mut self) -> Option<Schedule> {
        let seed = self.seeds.next()?;
        *self = Self::new(self.seeds.clone());
        self.rng = Rng::with_seed(seed);
        self.strategy = match self.rng.usize(..6) {
            index @ 0..3 => Strategy::RandomWalk([2, 8, 40][index]),
            index => Strategy::Priorities([10, 50, 300][index - 3]),
        };
        SEED.set(seed);
        STEPS.set(0);
        TRACE.set(0);
        Some(Schedule::new(seed))
    }

    fn next_task(
        &mut self,
        tasks: &[&Task],
        current: Option<TaskId>,
        is_yielding: bool,
    ) -> Option<TaskId> {
        let current = current.map_or(DRIVER, usize::from);
        let driver_can_run = usize::from(tasks[0].id()) == DRIVER && tasks[0].runnable();
        self.driver_waits |= current == DRIVER && is_yielding;
        let next = if driver_can_run && !self.driver_waits {
            DRIVER // Each of its events is one step for the other threads.
        } else {
            let other = self.pick(tasks, current);
            QUIESCENT.set(other.is_none());
            other
                .filter(|_| !(driver_can_run && self.one_in(INTERRUPT_EVERY.get())))
                .unwrap_or(DRIVER)
        };
        self.driver_waits &= next != DRIVER;
        STEPS.set(STEPS.get() + 1);
        TRACE.set((TRACE.get() ^ next as u64).wrapping_mul(0x100_0000_01b3).wrapping_add(1));
        Some(next.into())
    }

    fn next_u64(&mut self) -> u64 {
        self.rng.u64(..)
    }
}
