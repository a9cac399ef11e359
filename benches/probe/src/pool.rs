//! Two measurements of the pool that have no peer.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use errgroup::Group;

use crate::workloads::{CORES, sleep_10ms};
use crate::{Sample, millis, process};

/// What idle workers cost in one second, and how many are left after the idle time-out.
pub fn idle() -> Sample {
    let group = Group::new();
    (0..16).for_each(|_| group.go(sleep_10ms));
    group.wait().unwrap();
    thread::sleep(Duration::from_millis(100));
    let before = process::usage();
    thread::sleep(Duration::from_secs(1));
    let after = process::usage();
    thread::sleep(Duration::from_secs(2));
    // Neither count includes this thread.
    vec![
        ("cpu", millis(after.cpu - before.cpu)),
        ("wake-ups", (after.sleeps - before.sleeps - 1) as f64),
        ("threads left", process::status("Threads") - 1.0),
    ]
}

/// The delay of a task that is queued behind one blocked task for each core. The spawner then
/// blocks in a channel, where the pool cannot see it, so the pool must notice the stall by itself.
pub fn rescue() -> Sample {
    let mut delays = Vec::from_iter((0..500).map(|_| {
        let (group, (start, started)) = (Group::<()>::new(), mpsc::channel());
        let release = Vec::from_iter((0..*CORES).map(|_| {
            let (release, released) = mpsc::channel::<()>();
            group.go(move || released.recv().or(Ok(())));
            release
        }));
        let queued = Instant::now();
        group.go(move || start.send(queued.elapsed()).map_err(drop));
        let delay = started.recv().unwrap();
        drop(release);
        group.wait().unwrap();
        delay
    }));
    delays.sort();
    vec![("latency", millis(delays[250])), ("p90", millis(delays[450]))]
}
