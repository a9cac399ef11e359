//! A seeded storm of spawners, nested groups, cancels, deadlines and panics on real threads.
//!
//! `ERRGROUP_STRESS_TASKS` and `ERRGROUP_STRESS_SEED` give its size and seed, and `scripts/stress`
//! runs the long form. The seed fixes what each round attempts; the OS picks the interleaving.
#![cfg(all(target_os = "linux", target_env = "gnu"))] // It reads /proc and glibc's heap counters.

use std::collections::BTreeMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{env, fs, process, thread};

use errgroup::{Canceller, Context, ContextError, Group, PoolConfig, Reason, Spawner};
use fastrand::Rng;

use crate::support::{isolated, until};

/// The run pauses this often to measure its memory and to see its threads retire.
const PHASES: u64 = 10;
/// How many rounds run at once.
const DRIVERS: usize = 4;
/// How far the heap may grow after the first phase: with the pool retired, and with it still up.
const HEAP_SLACK: [usize; 2] = [32 << 10, 8 << 20];

static OFFERED: AtomicU64 = AtomicU64::new(0);
static SETTLED: AtomicU64 = AtomicU64::new(0);
static RAN: AtomicU64 = AtomicU64::new(0);
static CALLBACKS_DUE: AtomicU64 = AtomicU64::new(0);
static SEEN: Mutex<BTreeMap<&str, u64>> = Mutex::new(BTreeMap::new());

/// What must have happened for the run to mean anything.
const EVENTS: [&str; 14] = [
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
    "tasks handed back: closed",
    "tasks handed back: context done",
    "tasks handed back: full",
];

fn saw(event: &'static str) {
    *SEEN.lock().unwrap().entry(event).or_default() += 1;
}

/// The payload of a deliberate panic. Any other panic ends the process.
struct Planted(u64);

/// What became of one task. The task and its spawner share it, and the last to let go judges it.
#[derive(Default)]
struct Fate {
    runs: AtomicUsize,
    handed_back: AtomicBool,
}

impl Drop for Fate {
    fn drop(&mut self) {
        let (runs, handed_back) = (*self.runs.get_mut(), *self.handed_back.get_mut());
        assert_eq!(runs, usize::from(!handed_back), "runs of a task; handed back: {handed_back}");
        SETTLED.fetch_add(1, Relaxed);
    }
}

/// A group as its tasks see it, and their own account of what they did.
struct Team {
    spawner: Spawner<u64>,
    ctx: Context,
    canceller: Canceller,
    limit: Option<usize>,
    depth: u32,
    /// One task in this many fails, panics or cancels.
    trouble: Option<u32>,
    running: AtomicUsize,
    peak: AtomicUsize,
    joined: AtomicBool,
    errors: Mutex<Vec<u64>>,
    panics: Mutex<Vec<u64>>,
}

impl Team {
    fn new(rng: &mut Rng, parent: &Context, depth: u32) -> (Group<u64>, Arc<Self>) {
        let timeout = if rng.u8(..4) == 0 { 10 * moment(rng) } else { Duration::from_secs(86_400) };
        let (parent, canceller) = parent.with_timeout(timeout).with_cancel();
        let (group, ctx) = match rng.u8(..4) {
            0 => (Group::new(), parent),
            _ => Group::with_context(&parent),
        };
        let limit = [None, Some(1), Some(2), Some(3), Some(8), Some(32)][rng.usize(..6)];
        group.set_limit(limit);
        let trouble = [None, Some(10), Some(200)][rng.usize(..3)];
        let team = Self { depth, trouble, ..Self::calm(&group, ctx, canceller, limit) };
        (group, Arc::new(team))
    }

    fn calm(group: &Group<u64>, ctx: Context, canceller: Canceller, limit: Option<usize>) -> Self {
        let (spawner, (running, peak, joined, errors, panics)) = (group.spawner(), <_>::default());
        let (depth, trouble) = (0, None);
        Self {
            spawner,
            ctx,
            canceller,
            limit,
            depth,
            trouble,
            running,
            peak,
            joined,
            errors,
            panics,
        }
    }

    /// Offers the group a task. One of its own tasks waits only briefly, as it holds a slot.
    fn offer(self: &Arc<Self>, rng: &mut Rng, from_task: bool) {
        OFFERED.fetch_add(1, Relaxed);
        let (fate, seed) = (Arc::new(Fate::default()), rng.u64(..));
        let task = {
            let (team, fate) = (self.clone(), fate.clone());
            move || {
                fate.runs.fetch_add(1, Relaxed);
                team.run(seed)
            }
        };
        let spawned = match rng.u8(..8) {
            0 => self.spawner.try_go(task),
            1 => self.spawner.go_until(&self.ctx.with_timeout(moment(rng)), task),
            _ if from_task => self.spawner.try_go(task),
            2 => self.spawner.go_until(&self.ctx, task),
            _ => self.spawner.go(task),
        };
        if let Err(refused) = spawned {
            saw(match refused.reason() {
                Reason::Full if self.limit.is_some() => "tasks handed back: full",
                Reason::Closed => "tasks handed back: closed",
                Reason::Done(_) => "tasks handed back: context done",
                reason => panic!("refused as {reason:?} under a limit of {:?}", self.limit),
            });
            let _task = refused.into_task();
            assert_eq!(Arc::strong_count(&fate), 2, "the task lost its captures");
            fate.handed_back.store(true, Relaxed);
        }
    }

    fn run(self: &Arc<Self>, seed: u64) -> Result<(), u64> {
        let rng = &mut Rng::with_seed(seed);
        let running = self.running.fetch_add(1, Relaxed) + 1;
        assert!(self.limit.is_none_or(|limit| running <= limit), "{running} > {:?}", self.limit);
        self.peak.fetch_max(running, Relaxed);
        RAN.fetch_add(1, Relaxed);
        match rng.u32(..1000) {
            0..50 => self.offer(rng, true),
            50..60 if self.depth < 3 => {
                saw("groups nested");
                round(rng, &self.ctx, self.depth + 1);
            }
            60..65 => drop(self.ctx.sleep(moment(rng))),
            65..68 => match self.ctx.with_timeout(moment(rng)).wait() {
                ContextError::DeadlineExceeded => saw("deadlines waited for"),
                ContextError::Canceled => {}
            },
            68..78 => callback(rng, &self.ctx),
            78..83 => thread::yield_now(),
            _ => {}
        }
        self.running.fetch_sub(1, Relaxed);
        assert!(!self.joined.load(Relaxed), "a task outlived the wait");
        match self.trouble.map(|odds| rng.u32(..4 * odds)) {
            Some(0 | 1) => {
                self.errors.lock().unwrap().push(seed);
                return Err(seed);
            }
            Some(2) => {
                self.panics.lock().unwrap().push(seed);
                panic::panic_any(Planted(seed));
            }
            Some(3) => {
                self.canceller.cancel();
                assert!(self.ctx.is_done(), "a cancel left a descendant live");
                saw("cancels");
            }
            _ => {}
        }
        Ok(())
    }

    /// Ends the group in one of the four ways, and holds the result against the tasks' account.
    fn end(&self, group: Group<u64>, way: u8) {
        if way == 0 {
            saw("groups detached");
            return group.detach();
        }
        let ended = panic::catch_unwind(AssertUnwindSafe(|| match way {
            1 => (drop(group), saw("groups dropped"), None).2,
            2 => {
                while !group.wait_timeout(Duration::from_micros(200)) {}
                Some(group.wait())
            }
            _ => Some(group.wait()),
        }));
        self.joined.store(true, Relaxed);
        let (errors, panics) = (self.errors.lock().unwrap(), self.panics.lock().unwrap());
        match ended {
            Err(payload) => {
                assert!(panics.contains(&payload.downcast::<Planted>().unwrap().0));
                saw("groups that panicked");
            }
            Ok(_) if !panics.is_empty() => panic!("a panic was lost"),
            Ok(Some(Err(error))) => {
                assert!(errors.contains(&error));
                saw("groups that failed");
            }
            Ok(Some(Ok(()))) => {
                assert!(errors.is_empty(), "an error was lost");
                saw("groups that succeeded");
            }
            Ok(None) => {}
        }
        if Some(self.peak.load(Relaxed)) == self.limit.filter(|&limit| limit > 1) {
            saw("groups that reached their limit");
        }
    }
}

/// Up to 0.3 ms.
fn moment(rng: &mut Rng) -> Duration {
    Duration::from_micros(rng.u64(..300))
}

/// Registers a callback on a deadline, and may race to stop it.
fn callback(rng: &mut Rng, ctx: &Context) {
    let settle = |event| {
        saw(event);
        assert!(CALLBACKS_DUE.fetch_sub(1, Relaxed) > 0, "a stopped callback ran");
    };
    CALLBACKS_DUE.fetch_add(1, Relaxed);
    let after = ctx.with_timeout(moment(rng)).after(move || settle("callbacks run"));
    if rng.bool() && after.stop() {
        settle("callbacks stopped");
    }
}

/// One group's life. An outermost group has threads that spawn into it, and may race its end.
fn round(rng: &mut Rng, parent: &Context, depth: u32) {
    let (group, team) = Team::new(rng, parent, depth);
    thread::scope(|s| {
        let spawners: Vec<_> = (0..if depth == 0 { rng.u8(..8) } else { 0 })
            .map(|_| {
                let (mut rng, team) = (rng.fork(), &team);
                s.spawn(move || (0..rng.u8(..200)).for_each(|_| team.offer(&mut rng, false)))
            })
            .collect();
        (0..rng.u8(..40)).for_each(|_| team.offer(rng, false));
        if rng.u8(..3) > 0 {
            spawners.into_iter().for_each(|spawner| spawner.join().unwrap());
        }
        team.end(group, rng.u8(..10));
    });
}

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

/// The pool's queue keeps room for up to 1,024 jobs once it has needed it. Whether the first phase
/// needs it is up to the OS, so take it now, or it could later count as growth.
fn stretch_the_queue() {
    PoolConfig::new()
        .max_threads(1)
        .idle_timeout(Duration::from_millis(50))
        .on_stuck(|_| {})
        .install();
    let (group, ctx) = Group::<String>::with_context(&Context::background());
    let (before, own_threads) = (heap(), threads());
    group.go(move || Err(ctx.wait().into()));
    (0..2_000).for_each(|_| group.go(|| Ok(())));
    drop(group);
    until(|| threads() == own_threads);
    println!("stress: the queue keeps about {} B", heap().saturating_sub(before));
}

fn storm() {
    let tasks = setting("ERRGROUP_STRESS_TASKS", 200_000);
    let seed = setting("ERRGROUP_STRESS_SEED", 1);
    println!("stress: seed {seed}");
    // SAFETY: the call has no precondition. Each new arena would count as growth.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 2) };
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        if !info.payload().is::<Planted>() {
            report(info);
            process::exit(1);
        }
    }));
    stretch_the_queue();
    PoolConfig::new().idle_timeout(Duration::from_millis(50)).install();
    let (began, own_threads, rounds) =
        (Instant::now(), threads(), Mutex::new(Rng::with_seed(seed)));

    // This context and this group last for the whole run, so whatever they keep adds up.
    let (root, canceller) = Context::background().with_cancel();
    let (group, ctx) = Group::with_context(&root);
    group.set_limit(4);
    let lasting = Arc::new(Team::calm(&group, ctx, canceller, Some(4)));

    let mut first_heap = None;
    for phase in 1..=PHASES {
        let drive = || {
            while RAN.load(Relaxed) < tasks.div_ceil(PHASES) * phase {
                let rng = &mut rounds.lock().unwrap().fork();
                (0..100).for_each(|_| lasting.offer(rng, false));
                round(rng, &root, 0);
            }
        };
        thread::scope(|s| (0..DRIVERS).for_each(|_| drop(s.spawn(drive))));
        let (warm, pool) = (heap(), threads().saturating_sub(own_threads));
        until(|| threads() == own_threads);
        assert_eq!(SETTLED.load(Relaxed), OFFERED.load(Relaxed), "tasks settled and offered");
        assert_eq!(CALLBACKS_DUE.load(Relaxed), 0, "callbacks neither run nor stopped");
        let (cold, ran) = (heap(), RAN.load(Relaxed));
        println!("stress: {ran} run; heap {warm} B with {pool} threads, {cold} B with none");
        let first = *first_heap.get_or_insert(cold);
        assert!(cold <= first + HEAP_SLACK[0] && warm <= first + HEAP_SLACK[1], "the heap grows");
    }
    assert_eq!(group.wait(), Ok(()));

    let seen = SEEN.lock().unwrap();
    for event in EVENTS {
        let times = seen.get(event).unwrap_or_else(|| panic!("too short a run to have {event}"));
        println!("stress: {times} {event}");
    }
    let (offered, ran) = (OFFERED.load(Relaxed), RAN.load(Relaxed));
    println!("stress: {offered} tasks offered and {ran} run, in {:.1?}", began.elapsed());
}

/// Checks: RUN-1, RUN-2, ERR-1, LIM-1, WAIT-1, WAIT-2, WAIT-7, PANIC-2, PANIC-3, CTX-4, CTX-11.
/// Checks: LIVE-2, LIVE-6, RES-2, RES-3.
#[test]
fn a_storm_loses_no_task_passes_no_limit_and_leaves_nothing_behind() {
    if let Some(output) = isolated(storm) {
        let stdout = String::from_utf8_lossy(&output.stdout);
        stdout.split("stress: ").skip(1).flat_map(|rest| rest.lines().next()).for_each(|line| {
            println!("{line}");
        });
    }
}
