//! Groups take turns, with the pool's real constants.
//!
//! A worker that has taken a task may be held up for any time before it starts it, while other
//! workers run on. So a wait is measured in the tasks that this same worker has started meanwhile.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use errgroup::{Context, Executor, Group, Spawner};
use shuttle::thread::{self, ThreadId};

use crate::sim::*;

const TURN: usize = 32;
const DEFERRED_EVERY: usize = 1024;

/// Groups whose tasks each spawn the next, until told to stop or out of fuel.
struct Flood {
    tally: Arc<Tally>,
    /// By worker, since the spawn of the probe returned.
    started: Mutex<Option<HashMap<ThreadId, usize>>>,
    fuel: Mutex<usize>,
}

impl Flood {
    fn new(fuel: usize) -> Arc<Self> {
        let tally = Tally::new(Executor::Pool, None);
        Arc::new(Self { tally, started: Mutex::default(), fuel: Mutex::new(fuel) })
    }

    fn group(self: &Arc<Self>, limit: Option<usize>) -> Group<String> {
        let group = builder(Executor::Pool).limit(limit).group();
        (0..2).for_each(|_| self.spawn(group.spawner()));
        group
    }

    fn spawn(self: &Arc<Self>, spawner: Spawner<String>) {
        let (flood, ticket, own) = (self.clone(), self.tally.ticket(), spawner.clone());
        let task = move || {
            let _running = ticket.start();
            if let Some(started) = &mut *flood.started.lock().unwrap() {
                *started.entry(thread::current().id()).or_default() += 1;
            }
            let fuel = flood.fuel.lock().map(|mut fuel| {
                *fuel = fuel.saturating_sub(1);
                *fuel
            });
            if fuel.unwrap() > 0 {
                flood.spawn(own);
            }
            Ok(())
        };
        assert!(spawner.go_queued(task).is_ok());
    }

    /// Spawns a task that must start within `bound` tasks of the flood. It stops the flood, and
    /// opens the latch.
    fn probe(self: &Arc<Self>, spawner: &Spawner<String>, bound: usize, ran: Arc<Latch>) {
        let flood = self.clone();
        let task = move || {
            *flood.fuel.lock().unwrap() = 0;
            let started = flood.started.lock().unwrap().take().unwrap_or_default();
            let waited = started.get(&thread::current().id()).copied().unwrap_or(0);
            assert!(waited <= bound, "LIVE-10: a group waited for {waited} tasks, not {bound}");
            ran.count_down();
            Ok(())
        };
        assert!(spawner.go(task).is_ok());
        *self.started.lock().unwrap() = Some(HashMap::new());
    }
}

/// A new group waits for at most one turn of each busy group, besides the turn under way.
///
/// Checks: LIVE-10.
pub fn turns() {
    let busy = random(1..=2);
    let (bound, newcomer) = ((busy + 1) * TURN, Group::<String>::new());
    let flood = Flood::new(3 * bound);
    let groups = Vec::from_iter((0..busy).map(|_| flood.group(pick(&[None, Some(1)]))));
    (0..random(..100)).for_each(|_| switch());
    flood.probe(&newcomer.spawner(), bound, Latch::new(1));
    groups.into_iter().chain([newcomer]).for_each(|group| group.wait().unwrap());
}

/// A group whose task waits for other tasks is deferred, but gets a turn once in 1,024 tasks.
///
/// The parent and its child hold two of the three workers, and the flood keeps the third busy.
///
/// Checks: LIVE-10.
pub fn deferred() {
    let bound = DEFERRED_EVERY + 3 * TURN;
    let (flood, group) = (Flood::new(bound + 8 * TURN), Group::<String>::new());
    let (spawner, seen, (sender, flooding)) =
        (group.spawner(), flood.clone(), std::sync::mpsc::channel());
    group.go(move || {
        let (child_runs, sibling_ran) = (Latch::new(1), Latch::new(1));
        errgroup::scope(&Context::background(), |scope| {
            scope.go(|_| {
                child_runs.count_down();
                sibling_ran.wait();
                Ok(())
            });
            child_runs.wait();
            sender.send(seen.group(None)).unwrap();
            seen.probe(&spawner, bound, sibling_ran.clone());
            Ok(())
        })
    });
    group.wait().unwrap();
    flooding.try_recv().unwrap().wait().unwrap();
    flood.tally.assert_joined();
}
