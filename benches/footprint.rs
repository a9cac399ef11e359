//! Measures what is not time, for `scripts/compare`, on Linux. It is apart from `probe` because
//! counting allocations slows them.
//!
//! Its argument is a workload, `idle` or `rescue`. It prints the numbers that the function names.
#![cfg_attr(loom, allow(dead_code))]

mod usage;
#[cfg(not(loom))]
mod workloads;

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use errgroup::Group;

struct Counting;

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

// SAFETY: every call goes on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// std numbers threads in the order of their making.
fn next_thread_number() -> usize {
    let id = format!("{:?}", thread::spawn(|| thread::current().id()).join().unwrap());
    id.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap()
}

/// From a cold start: allocations for each unit of work, threads started, and peak resident KiB.
#[cfg(not(loom))]
fn workload(name: &str) {
    let mut ours = workloads::CONTENDERS.iter().flat_map(|(_, cases)| *cases);
    let case = ours.find(|(workload, _)| *workload == name).expect("a known workload");
    let (threads, allocations) = (next_thread_number(), ALLOCATIONS.load(Relaxed));
    workloads::run(case, 1);
    let each = (ALLOCATIONS.load(Relaxed) - allocations) as f64 / workloads::size(name) as f64;
    // `getrusage` would include the peak of the process that this one was forked from.
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1).unwrap();
    println!("{each} {} {peak}", next_thread_number() - threads - 1);
}

/// In a second with idle workers: CPU microseconds, and wake-ups of threads other than this one.
/// Then the threads left, besides this one, after the idle time.
fn idle() {
    let group = Group::<()>::new();
    for _ in 0..16 {
        group.go(|| {
            thread::sleep(Duration::from_millis(5));
            Ok(())
        });
    }
    group.wait().unwrap();
    thread::sleep(Duration::from_millis(100));
    let before = usage::now();
    thread::sleep(Duration::from_secs(1));
    let after = usage::now();
    thread::sleep(Duration::from_secs(2));
    let left = std::fs::read_dir("/proc/self/task").unwrap().count() - 1;
    println!(
        "{} {} {left}",
        (after.cpu - before.cpu).as_micros(),
        after.sleeps - before.sleeps - 1
    );
}

/// The median and the 90th percentile, in microseconds, of a task's delay behind one blocked task
/// for each core. The spawner blocks where the pool cannot see it, so only the monitor can help.
fn rescue() {
    let cores = thread::available_parallelism().unwrap().get();
    let mut delays = Vec::from_iter((0..500).map(|_| {
        let (group, (start, started)) = (Group::<()>::new(), mpsc::channel());
        let release = Vec::from_iter((0..cores).map(|_| {
            let (release, released) = mpsc::channel::<()>();
            group.go(move || released.recv().or(Ok(())));
            release
        }));
        let queued = Instant::now();
        group.go(move || start.send(queued.elapsed()).map_err(drop));
        let delay = started.recv().unwrap();
        drop(release);
        group.wait().unwrap();
        delay.as_micros()
    }));
    delays.sort();
    println!("{} {}", delays[250], delays[450]);
}

fn main() {
    #[cfg(not(loom))]
    match std::env::args().nth(1).expect("what to measure").as_str() {
        "idle" => idle(),
        "rescue" => rescue(),
        name => workload(name),
    }
}
