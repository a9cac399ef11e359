//! Seeded whole programs: random trees of groups, scopes, maps, streams, races, services, stacks and
//! supervisors, blocking and async, on the public API alone.
//!
//! `generate` makes a `program` from a seed. `steps`, `calls`, `services` and `workers` run it,
//! while its tasks write what they do in a `ledger`. The `oracle` holds each result against that and
//! the spec. The seed fixes the program, and the OS picks the interleaving.
//!
//! | Variable | Meaning |
//! | --- | --- |
//! | `ERRGROUP_PROGRAMS_SECONDS` | Go on to further seeds for so long. By default it runs 2,000 |
//! | `ERRGROUP_PROGRAMS_FROM` | The first seed |
//! | `ERRGROUP_PROGRAMS_REPLAY` | Run this seed alone, over and over |
//! | `ERRGROUP_PROGRAMS_FAILURES` | Stop after so many failures, and not after the first |
#![cfg(all(not(loom), target_os = "linux"))] // It counts threads in /proc.
#![cfg(all(feature = "scope", feature = "service", feature = "tokio"))]

mod calls;
mod generate;
mod heap;
mod ledger;
mod oracle;
mod program;
mod refusal;
mod services;
mod steps;
#[allow(dead_code, reason = "shared with the other tests")]
#[path = "../it/support.rs"]
mod support;
mod workers;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::Range;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{env, panic, process, thread};

use errgroup::{Context, PoolConfig};

use crate::program::Program;
use crate::steps::Env;
use crate::support::{unchecked, until};

/// Programs run in child processes, as they set up the pool, and as a fault may hang or abort.
const PROCESSES: usize = 4;
const BATCH: u64 = 250;
const DEFAULT_PROGRAMS: u64 = 2000;
/// What a batch may leave on the heap: the crate's queues keep some room once they have needed it.
const HEAP_SLACK: usize = 16 << 10;

fn setting(name: &str) -> Option<u64> {
    let text = env::var(format!("ERRGROUP_PROGRAMS_{name}")).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("ERRGROUP_PROGRAMS_{name} is not a number")))
}

fn seed(number: u64) -> u64 {
    setting("REPLAY").unwrap_or(number)
}

/// Runs a program, and waits until its last context is freed, and so its last task.
fn run(program: &'static Program) {
    let pool = PoolConfig::new().max_threads(program.ceiling).executor(program.executor);
    pool.idle_timeout(Duration::from_millis(20)).on_stuck(|_| {}).install();
    let witness = Arc::new(());
    let env = Env::new(Context::background().with_value(witness.clone()));
    let main = || drop(steps::now(steps::caught(steps::run(&program.main, env))));
    unchecked(|| refusal::during(program.refuses_threads, main));
    println!("\nreturned");
    unchecked(move || until(|| Arc::strong_count(&witness) == 1));
}

/// The child's part. It names each program before it runs it, and exits at the first fault.
fn run_batch(numbers: Range<u64>) {
    panic::set_hook(Box::new(|info| {
        let text = ledger::text(info.payload());
        // The crate provokes this one of tokio's, and catches it, to learn whether it may block.
        let is_probe = text.starts_with("Cannot start a runtime from within a runtime");
        if !is_probe && !services::names_the_async_call(text) && !refusal::explains(text) {
            _ = writeln!(io::stdout(), "\nfault: {text}\nat {}", info.location().unwrap());
            process::exit(1);
        }
    }));
    refusal::give_up_root();
    let programs = Vec::from_iter(numbers.map(|number| (number, generate::program(seed(number)))));
    let (threads, heap) = (heap::threads(), heap::LIVE.load(Relaxed));
    for (number, program) in programs.leak() {
        println!("\nprogram {number}");
        run(program);
    }
    println!("\nwaiting for the threads of the whole batch to exit");
    unchecked(move || until(|| heap::threads() == threads + 1));
    let left = heap::LIVE.load(Relaxed).saturating_sub(heap);
    assert!(left <= HEAP_SLACK, "RES-2, RES-3: the batch left memory behind\n{left} bytes");
}

/// A program that failed, and what its process said from its start.
struct Failure {
    number: u64,
    summary: String,
    output: String,
}

fn first_failure(numbers: &Range<u64>) -> Option<Failure> {
    let child = support::command(env::current_exe().unwrap())
        .arg("--nocapture")
        .env("ERRGROUP_PROGRAMS_FROM", numbers.start.to_string())
        .env("ERRGROUP_PROGRAMS_CHILD_UNTIL", numbers.end.to_string())
        .output()
        .unwrap();
    let stdout = String::from_utf8_lossy(&child.stdout);
    let (_, last) = stdout.rsplit_once("\nprogram ").expect("the child ran no program");
    let (number, output) = last.split_once('\n').unwrap();
    let summary = output.lines().find_map(|line| line.strip_prefix("fault: "));
    (!child.status.success()).then(|| Failure {
        number: number.parse().unwrap(),
        summary: summary.map_or(child.status.to_string(), str::to_owned),
        output: output.trim().to_owned(),
    })
}

/// Prints each kind of failure, with the shortest program that showed it.
fn print(failures: &[Failure]) {
    let mut kinds = BTreeMap::<_, Vec<_>>::new();
    for failure in failures {
        let program = format!("{:?}", generate::program(seed(failure.number)));
        kinds.entry(&failure.summary).or_default().push((program, failure));
    }
    for (summary, cases) in kinds {
        let seeds = Vec::from_iter(cases.iter().map(|(_, failure)| seed(failure.number)));
        let (program, failure) = cases.iter().min_by_key(|(program, _)| program.len()).unwrap();
        println!("\n== {summary}: seeds {seeds:?}");
        println!(
            "ERRGROUP_PROGRAMS_REPLAY={}\n{program}\n{}",
            seed(failure.number),
            failure.output
        );
    }
}

/// Checks: RUN-1, ERR-1, ERR-2, ERR-5, LIM-1, WAIT-1, WAIT-7, PANIC-2, CTX-4, LIVE-6, LIVE-9, RES-3.
/// Checks: SCOPE-1, SCOPE-3, POL-1, POL-3, POL-7, MAP-1, MAP-5, MAP-9, MAP-10, STREAM-1, STREAM-4.
/// Checks: STREAM-7, FIRST-2, ASYNC-21, ASYNC-22, ASYNC-27, ASYNC-28, SVC-5, SVC-8, SVC-11, SVC-12.
/// Checks: SUP-3, SUP-5, SUP-9, LIVE-5, ASCOPE-1, ASCOPE-2, MAIN-2, MAIN-4.
#[test]
fn random_programs_keep_to_the_spec() {
    let from = setting("FROM").unwrap_or(0);
    if let Some(until) = setting("CHILD_UNTIL") {
        return run_batch(from..until);
    }
    let (began, ran, failures) = (Instant::now(), AtomicU64::new(0), Mutex::new(Vec::new()));
    let next_batch = || {
        let goes_on = |ran| match setting("SECONDS") {
            Some(seconds) => began.elapsed().as_secs() < seconds,
            None => ran < DEFAULT_PROGRAMS,
        };
        ran.fetch_update(Relaxed, Relaxed, |ran| goes_on(ran).then_some(ran + BATCH)).ok()
    };
    let has_enough = || failures.lock().unwrap().len() as u64 >= setting("FAILURES").unwrap_or(1);
    let drive = || {
        let mut numbers = 0..0;
        while !has_enough() {
            if numbers.is_empty() {
                let Some(offset) = next_batch() else { return };
                numbers = from + offset..from + offset + BATCH;
            }
            let failure = first_failure(&numbers);
            numbers.start = failure.as_ref().map_or(numbers.end, |failure| failure.number + 1);
            failures.lock().unwrap().extend(failure);
        }
    };
    thread::scope(|scope| (0..PROCESSES).for_each(|_| drop(scope.spawn(drive))));
    let failures = failures.into_inner().unwrap();
    print(&failures);
    assert!(failures.is_empty(), "{} programs failed", failures.len());
    println!("{} programs passed in {:.1?}", ran.into_inner(), began.elapsed());
}
