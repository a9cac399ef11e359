//! The main thread of a schedule: it starts the scenario, and then plays the clock and the OS.
//!
//! The scheduler picks this thread whenever all others are blocked. It then moves the clock to the
//! next deadline. A pool that is stuck keeps its monitor ticking, so shuttle would never see a
//! deadlock. The driver fails the schedule instead, once no task has started or ended for
//! [`STALL_LIMIT`].

use std::time::Duration;

use errgroup::model;
use errgroup::model::shuttle::{live_threads, log, sleep, until_next_deadline};

use crate::scenarios::Scenario;
use crate::scheduler::{INTERRUPT_EVERY, QUIESCENT};
use crate::sim::{self, Faults, HOUR, Sim, install, moment, one_in, pick, random, sim};

/// Longer than any scenario sleeps, and than the half second after which the pool reports being stuck.
const STALL_LIMIT: Duration = Duration::from_secs(1);

/// Runs one schedule, and gives the most threads that were alive at once when the driver looked.
pub fn run(scenario: &'static Scenario, seed: u64) -> usize {
    sim(|sim| *sim = Sim::new(seed));
    let allowed = scenario.faults;
    let faults = Faults {
        lag: allowed.lag && one_in(2),
        spurious_wake_ups: allowed.spurious_wake_ups && one_in(4),
        refusals: allowed.refusals && one_in(3),
        installs: allowed.installs && one_in(4),
    };
    let idle_timeout = if one_in(2) { HOUR } else { pick(&[Duration::ZERO, moment(), moment()]) };
    sim(|sim| (sim.faults, sim.idle_timeout) = (faults, idle_timeout));
    let interrupts = faults.lag || faults.spurious_wake_ups || faults.refusals;
    INTERRUPT_EVERY.set(if interrupts { pick(&[20, 60, 200]) } else { 0 });

    let mut driver = Driver { faults, refusing: false, peak_threads: 0 };
    model::with_pool(|| {
        model::set_cores(random(4..=8));
        sim::spawn(move || {
            install(random(scenario.ceilings.clone()));
            let installer = faults.installs.then(|| sim::spawn(move || change_settings(scenario)));
            (scenario.run)();
            installer.into_iter().for_each(|thread| thread.join().unwrap());
        });
        driver.run_until("the scenario", STALL_LIMIT, || {
            sim(|sim| sim.user_threads + sim.pending + sim.running == 0)
        });
        driver.see_threads_retire();
    });
    driver.peak_threads
}

fn change_settings(scenario: &Scenario) {
    for _ in 0..random(1..=3) {
        if one_in(3) {
            sleep(moment());
        } else {
            (0..random(..60)).for_each(|_| sim::switch());
        }
        let (rename, idle_timeout) = (one_in(2), pick(&[HOUR, Duration::ZERO, moment()]));
        sim(|sim| {
            sim.generation += usize::from(rename);
            sim.idle_timeout = idle_timeout;
        });
        install(random(scenario.ceilings.clone()));
    }
}

fn advance(by: Duration) {
    log(format_args!("moves the clock by {by:?}"));
    sim(|sim| sim.elapsed += by);
    model::advance(by);
}

struct Driver {
    faults: Faults,
    /// The OS allows only a few more threads, or none.
    refusing: bool,
    peak_threads: usize,
}

impl Driver {
    fn run_until(&mut self, what: &str, limit: Duration, done: impl Fn() -> bool) {
        loop {
            shuttle::thread::yield_now();
            let threads = live_threads() + sim(|sim| sim.user_threads);
            self.peak_threads = self.peak_threads.max(threads);
            if !QUIESCENT.get() {
                self.interrupt();
            } else if done() {
                return;
            } else {
                self.pass_time(what, limit);
            }
        }
    }

    /// Makes something happen while other threads are running.
    fn interrupt(&mut self) {
        match random(..4) {
            0 if self.faults.spurious_wake_ups => {
                log(format_args!("wakes every sleeper"));
                model::wake_spuriously();
                // Without an end, waking dozens of threads would be most of the schedule.
                self.faults.spurious_wake_ups = !one_in(10);
            }
            1 if self.faults.refusals => self.refuse(!self.refusing || one_in(2)),
            // Long enough for the pool to take the running tasks for stalled.
            2 if self.faults.lag && one_in(8) => advance(Duration::from_millis(60)),
            2 | 3 if self.faults.lag => advance(moment()),
            _ => {}
        }
    }

    fn refuse(&mut self, refusing: bool) {
        self.refusing = refusing;
        let threads = if refusing { pick(&[0, 0, 1, 2]) } else { usize::MAX };
        log(format_args!("allows {threads} more threads"));
        model::allow_threads(threads);
    }

    /// Moves the clock to the next deadline, as all other threads are blocked.
    fn pass_time(&mut self, what: &str, limit: Duration) {
        let next = until_next_deadline().filter(|next| *next + sim(|sim| sim.stalled_for) <= limit);
        if self.refusing && (next.is_none() || one_in(3)) {
            self.refuse(false); // That wakes nobody: the library has to ask again by itself.
        }
        let Some(next) = next else {
            let (pending, running, stalled_for) =
                sim(|sim| (sim.pending, sim.running, sim.stalled_for));
            panic!(
                "no progress: {what} has not ended, with {pending} tasks to start, {running} running \
                 and {} library threads, after {stalled_for:?} with all threads blocked",
                live_threads()
            );
        };
        sim(|sim| sim.stalled_for += next);
        advance(next);
    }

    /// Checks LIVE-6. A monitor that went on ticking for an idle hour would pass shuttle's step limit.
    fn see_threads_retire(&mut self) {
        self.refuse(false);
        self.faults.refusals = false;
        if one_in(2) {
            sim(|sim| sim.idle_timeout = Duration::ZERO);
            sim::spawn(|| install(sim(|sim| sim.ceiling)));
        }
        sim(|sim| sim.stalled_for = Duration::ZERO);
        let limit = sim(|sim| sim.idle_timeout) + STALL_LIMIT;
        self.run_until("the retirement of the threads", limit, || live_threads() == 0);
    }
}
