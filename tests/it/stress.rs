//! A seeded storm of tasks on real threads, run in every way, under a pool that is kept short of them.
//!
//! `ERRGROUP_STRESS_TASKS` and `ERRGROUP_STRESS_SEED` give its size and seed, and
//! `scripts/verify stress` runs the long form. The seed fixes what each round attempts; the OS picks
//! the interleaving.
#![cfg(all(target_os = "linux", target_env = "gnu"))] // It reads /proc and glibc's heap counters.
#![cfg(all(feature = "scope", feature = "solo", feature = "throttle"))]

mod account;
mod faults;
mod groups;
mod layers;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex};
use std::time::Instant;
use std::{env, fs, panic, process, thread};

use errgroup::{Context, Group};
use fastrand::Rng;

use self::account::{CALLBACKS_DUE, OFFERED, Planted, RAN, SEEN, SETTLED};
use self::groups::Tracked;
use crate::support::{Latch, isolated, until};

/// The run pauses this often to measure its memory and to see its threads retire.
const PHASES: u64 = 10;
/// How many rounds run at once.
const DRIVERS: usize = 4;
/// How many uses of a layer follow each group.
const LAYERS_PER_ROUND: usize = 2;
/// How far the heap may grow after the first phase: with the pool retired, and with it still up.
const HEAP_SLACK: [usize; 2] = [32 << 10, 8 << 20];

/// What must have happened for the run to mean anything.
const EVENTS: [&str; 16] = [
    "callbacks run",
    "callbacks stopped",
    "cancels",
    "deadlines waited for",
    "groups detached",
    "groups dropped",
    "groups nested",
    "groups that failed",
    "groups that panicked",
    "groups that reached their limit",
    "groups that succeeded",
    "settings installed",
    "spells of refused threads",
    "tasks handed back: closed",
    "tasks handed back: context done",
    "tasks handed back: full",
];

fn threads() -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    status.lines().find_map(|line| line.strip_prefix("Threads:")?.trim().parse().ok()).unwrap()
}

/// The bytes that are allocated and not freed.
fn heap() -> usize {
    // SAFETY: the call has no precondition.
    let info = unsafe { libc::mallinfo2() };
    info.uordblks + info.hblkhd
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("bad {name}")))
}

fn size() -> u64 {
    setting("ERRGROUP_STRESS_TASKS", 200_000)
}

/// The queue of callbacks keeps room for up to 1,024 once it has needed it. Whether the first phase
/// needs it is up to the OS, so take it now, or it could later count as growth.
fn stretch_the_queue() {
    faults::settings().max_threads(1).on_stuck(|_| {}).install();
    let (own_threads, latch) = (threads(), Latch::default());
    let (ctx, canceller) = Context::background().with_cancel();
    for latch in vec![latch.clone(); 2_000] {
        ctx.after(move || latch.wait());
    }
    canceller.cancel();
    latch.open();
    until(|| threads() == own_threads);
}

fn storm() {
    let tasks = size();
    let seed = setting("ERRGROUP_STRESS_SEED", 1);
    println!("stress: seed {seed}");
    // SAFETY: the call has no precondition. Each new arena would count as growth.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 2) };
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        if !info.payload().is::<Planted>() && !faults::is_refusal(info.payload()) {
            report(info);
            process::exit(1);
        }
    }));
    faults::give_up_root();
    stretch_the_queue();
    let (began, own_threads, rounds) =
        (Instant::now(), threads(), Mutex::new(Rng::with_seed(seed)));

    // This context and this group last for the whole run, so whatever they keep adds up.
    let (root, canceller) = Context::background().with_cancel();
    let (group, ctx) = Group::with_context(&root);
    group.set_limit(4);
    let lasting = Arc::new(Tracked::calm(&group, ctx, canceller, Some(4)));

    let (mut first_heap, next_way) = (None, AtomicUsize::new(0));
    for phase in 1..=PHASES {
        let is_over = || RAN.load(Relaxed) >= tasks.div_ceil(PHASES) * phase;
        // No thread may be refused before the drivers have theirs.
        let started = Barrier::new(DRIVERS + 1);
        let drive = || {
            started.wait();
            while !is_over() {
                let rng = &mut rounds.lock().unwrap().fork();
                (0..100).for_each(|_| lasting.offer(rng, false));
                groups::round(rng, &root, 0);
                for _ in 0..LAYERS_PER_ROUND {
                    layers::round(rng, &root, next_way.fetch_add(1, Relaxed));
                }
            }
        };
        thread::scope(|s| {
            (0..DRIVERS).for_each(|_| drop(s.spawn(drive)));
            started.wait();
            let rng = &mut rounds.lock().unwrap().fork();
            faults::inject(rng, is_over);
        });
        let (warm, pool) = (heap(), threads().saturating_sub(own_threads));
        until(|| threads() == own_threads);
        assert_eq!(SETTLED.load(Relaxed), OFFERED.load(Relaxed), "tasks settled and offered");
        assert_eq!(CALLBACKS_DUE.load(Relaxed), 0, "callbacks neither run nor stopped");
        let (cold, ran) = (heap(), RAN.load(Relaxed));
        println!("stress: {ran} run; heap {warm} B with {pool} threads, {cold} B with none");
        let first = *first_heap.get_or_insert(cold);
        assert!(cold <= first + HEAP_SLACK[0] && warm <= first + HEAP_SLACK[1], "the heap grows");
    }
    lasting.end(group, 3); // It fails only if a task that was passed on has been refused a thread.

    let seen = SEEN.lock().unwrap();
    for event in EVENTS.iter().chain(layers::WAYS.iter().map(|(event, _)| event)) {
        assert!(seen.contains_key(event), "too short a run to have {event}");
    }
    seen.iter().for_each(|(event, times)| println!("stress: {times} {event}"));
    let (offered, ran) = (OFFERED.load(Relaxed), RAN.load(Relaxed));
    println!("stress: {offered} tasks offered and {ran} run, in {:.1?}", began.elapsed());
}

/// Checks: RUN-1, RUN-2, ERR-1, LIM-1, WAIT-1, WAIT-2, WAIT-7, PANIC-2, PANIC-3, CTX-4, CTX-11.
/// Checks: LIM-12, LIVE-2, LIVE-6, LIVE-9, RES-2, RES-3.
#[test]
fn a_storm_loses_no_task_passes_no_limit_and_leaves_nothing_behind() {
    if let Some(output) = isolated(storm) {
        let stdout = String::from_utf8_lossy(&output.stdout);
        stdout.split("stress: ").skip(1).flat_map(|rest| rest.lines().next()).for_each(|line| {
            println!("{line}");
        });
    }
}
