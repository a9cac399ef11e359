//! Runs the library, with its real pool, under randomised schedules.
//!
//!     cargo run --release -p errgroup-shuttle -- COUNT [FIRST_SEED [SCENARIO]]
//!
//! A seed fixes a whole schedule: the scenario, its sizes and faults, and each choice of thread. The
//! first failure prints its seed and ends the process with status 1. `ERRGROUP_SHUTTLE_LOG=1` prints
//! each step.
//!
//! Loom tries every order of at most five threads. This tries random orders of dozens, on 4 to 8
//! simulated cores. Where a scenario allows it, a schedule also has time that passes while threads
//! could run, spurious wake-ups, refused threads and new settings. It fails on any unexpected panic,
//! and if all threads are blocked for a simulated second in which no task starts or ends.
//!
//! Every access is sequentially consistent here. All threads share one real thread, so
//! `std::thread::panicking` is true for all of them while one unwinds.

mod driver;
mod scenarios;
mod scheduler;
mod sim;

use std::collections::BTreeMap;
use std::sync::{Mutex, Once};
use std::{env, panic, process};

use shuttle::{Config, FailurePersistence, MaxSteps, Runner};

use crate::scenarios::{SCENARIOS, Scenario};
use crate::scheduler::{SEED, STEPS, Seeded, TRACE};

/// Several times what the longest schedule takes. It catches threads that keep each other busy.
const MAX_STEPS: usize = 500_000;

#[derive(Default)]
struct Totals {
    schedules: u64,
    steps: u64,
    longest: u64,
    peak_threads: usize,
    /// A hash of every choice of thread, by which two runs can be compared.
    trace: u64,
}

static TOTALS: Mutex<BTreeMap<&str, Totals>> = Mutex::new(BTreeMap::new());

fn main() {
    let args = Vec::from_iter(env::args().skip(1));
    let number = |index: usize| args.get(index).map(|arg| arg.parse().unwrap_or_else(|_| usage()));
    let (count, first): (u64, u64) = (number(0).unwrap_or_else(|| usage()), number(1).unwrap_or(0));
    let only = args.get(2).map(|name| {
        SCENARIOS.iter().find(|scenario| scenario.name == name).unwrap_or_else(|| usage())
    });

    let mut config = Config::new();
    config.failure_persistence = FailurePersistence::None;
    config.max_steps = MaxSteps::FailAfter(MAX_STEPS);
    Runner::new(Seeded::new(first..first + count), config).run(move || {
        static HOOK: Once = Once::new();
        HOOK.call_once(|| fail_on_panic(only)); // Shuttle has set its own hook by now.
        let scenario = only.unwrap_or_else(|| scenarios::of_seed(SEED.get()));
        let peak_threads = driver::run(scenario, SEED.get());
        let mut totals = TOTALS.lock().unwrap();
        for name in [scenario.name, "total"] {
            let totals = totals.entry(name).or_default();
            totals.schedules += 1;
            totals.steps += STEPS.get();
            totals.longest = totals.longest.max(STEPS.get());
            totals.peak_threads = totals.peak_threads.max(peak_threads);
            totals.trace = totals.trace.wrapping_add(TRACE.get());
        }
    });
    print_totals();
}

fn usage() -> ! {
    let names = Vec::from_iter(SCENARIOS.iter().map(|scenario| scenario.name));
    eprintln!("usage: schedules COUNT [FIRST_SEED [SCENARIO]]\nscenarios: {}", names.join(" "));
    process::exit(2)
}

/// The library catches panics in tasks, callbacks and wakers. So the hook ends the process, and no
/// failed assertion can be swallowed.
fn fail_on_panic(only: Option<&'static Scenario>) {
    panic::set_hook(Box::new(move |info| {
        if sim::is_refusal(info.payload()) {
            return;
        }
        let seed = SEED.get();
        let name = only.unwrap_or_else(|| scenarios::of_seed(seed)).name;
        eprintln!("FAILED {name}, seed {seed}, step {}: {info}", STEPS.get());
        eprintln!("{}", sim::describe());

        eprintln!("To replay: cargo run --release -p errgroup-shuttle -- 1 {seed} {name}");
        process::exit(1);
    }));
}

fn print_totals() {
    println!("| Scenario | Schedules | Steps | Longest | Most threads at once |");
    println!("| --- | ---: | ---: | ---: | ---: |");
    let totals = TOTALS.lock().unwrap();
    for name in SCENARIOS.iter().map(|scenario| scenario.name).chain(["total"]) {
        if let Some(Totals { schedules, steps, longest, peak_threads, .. }) = totals.get(name) {
            println!("| {name} | {schedules} | {steps} | {longest} | {peak_threads} |");
        }
    }
    println!("\nEvery schedule passed. Trace: {:016x}", totals.get("total").map_or(0, |t| t.trace));
}
