//! Groups take turns. The pool has one worker here, so that the order of starts is exact.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use errgroup::{Group, PoolConfig, Spawner};

use crate::group::fixtures::Text;
use crate::support::{Latch, isolated};

const TURN: usize = 32;
const DEFERRED_EVERY: usize = 1024;

static STARTED: AtomicUsize = AtomicUsize::new(0);

fn start() -> usize {
    STARTED.fetch_add(1, SeqCst)
}

fn backlog(tasks: usize) -> Group<Text> {
    let group = Group::new();
    (0..tasks).for_each(|_| group.go(|| Ok(_ = start())));
    group
}

/// A group whose error is the number of tasks that started before its one task.
fn bystander() -> Group<usize> {
    let group = Group::new();
    group.go(|| Err(start()));
    group
}

/// Holds the pool's one worker until the latch is opened.
fn one_held_worker() -> (Group<Text>, Latch) {
    PoolConfig::new().max_threads(1).on_stuck(|_| {}).install();
    let (group, (running, held)) = (Group::new(), (Latch::default(), Latch::default()));
    let latches = (running.clone(), held.clone());
    group.go(move || Ok((latches.0.open(), latches.1.wait()).0));
    running.wait();
    (group, held)
}

/// Checks: LIVE-10.
#[test]
fn a_new_group_waits_one_turn_for_each_backlog() {
    isolated(|| {
        let (_group, held) = one_held_worker();
        let _backlogs = [(); 3].map(|()| backlog(5_000));
        let bystander = bystander();
        held.open();
        assert!(bystander.wait().unwrap_err() <= 3 * TURN);
    });
}

/// Checks: LIVE-10.
#[test]
fn an_old_group_is_not_starved_by_a_stream_of_new_ones() {
    fn chain(stop: Arc<AtomicUsize>) {
        let group = Group::<Text>::new();
        group.go(move || {
            Ok(if start() < 50_000 && stop.load(SeqCst) == 0 {
                chain(stop)
            })
        });
        group.detach();
    }
    isolated(|| {
        let ((_group, held), stop) = (one_held_worker(), Arc::new(AtomicUsize::new(0)));
        chain(stop.clone());
        let old = Group::new();
        (0..4 * TURN)
            .for_each(|n| old.go(move || if n + 1 < 4 * TURN { Ok(()) } else { Err(start()) }));
        held.open();
        // At worst each tick of the monitor ends the old group's turn after one task.
        assert!(old.wait().unwrap_err() <= 4 * TURN);
        stop.store(1, SeqCst);
    });
}

/// Checks: LIVE-10.
#[test]
fn a_group_that_feeds_itself_does_not_keep_the_worker() {
    fn feed(spawner: Spawner<Text>) -> Result<(), Text> {
        let next = spawner.clone();
        Ok(if start() < 5_000 {
            spawner.go_queued(|| feed(next)).unwrap()
        })
    }
    isolated(|| {
        let ((_group, held), feeder) = (one_held_worker(), Group::new());
        feeder.set_limit(1);
        let spawner = feeder.spawner();
        feeder.go(|| feed(spawner));
        let bystander = bystander();
        held.open();
        assert!(bystander.wait().unwrap_err() <= TURN);
    });
}

/// Nobody waits for the backlog. If somebody did, a pool that a slow thread has stalled would run it
/// past the ceiling (LIVE-9), for as long as no worker is free to give the deferred group its turn.
///
/// Checks: LIVE-10.
#[test]
fn a_group_whose_task_waits_still_gets_a_turn_beside_a_deep_backlog() {
    isolated(|| {
        // One worker for the parent, one for the task that it waits for, and one for the rest.
        PoolConfig::new().max_threads(3).on_stuck(|_| {}).install();
        let (awaited, other, outer) = (Group::<Text>::new(), Group::<Text>::new(), Group::new());
        let (running, queued) = (Arc::new(Barrier::new(4)), Latch::default());
        let [child, spare] = [&awaited, &other].map(|group| {
            let (running, held) = (running.clone(), Latch::default());
            let gate = held.clone();
            group.go(move || Ok((running.wait(), gate.wait()).1));
            held
        });
        let gates = (running.clone(), queued.clone());
        outer.go(move || {
            gates.0.wait();
            gates.1.wait();
            assert!(!awaited.wait_timeout(Duration::from_millis(5))); // This defers its group.
            spare.open();
            Ok(awaited.wait().unwrap())
        });
        running.wait();
        let _backlog = backlog(20_000);
        outer.go(move || Err((start(), child.open()).0));
        queued.open();
        assert!(outer.wait().unwrap_err() <= DEFERRED_EVERY + 3 * TURN);
    });
}
