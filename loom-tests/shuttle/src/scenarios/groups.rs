//! Flat groups: every kind of spawn and wait, workers that retire, and new settings.

use std::sync::{Arc, Mutex};

use errgroup::model::shuttle::{live_threads, sleep};
use errgroup::{Context, Executor, Group, Reason, Spawner};

use crate::sim::*;

/// A group as its tasks see it.
struct Shared {
    spawner: Spawner<String>,
    ctx: Context,
    tally: Arc<Tally>,
    admitted: Count,
    /// One task in this many fails.
    odds: usize,
    errors: Mutex<Vec<String>>,
    panics: Count,
}

impl Shared {
    /// A task must not block on its own group, so it only queues or tries.
    fn spawn(self: &Arc<Self>, from_task: bool) {
        let (shared, ticket) = (self.clone(), self.tally.ticket());
        let task = move || {
            let _running = ticket.start();
            shared.run(from_task)
        };
        let spawned = catch(|| match random(..if from_task { 2 } else { 6 }) {
            0 => self.spawner.try_go(task),
            1 => self.spawner.go_queued(task),
            2 => self.spawner.go_until(&self.ctx.with_timeout(moment()), task),
            _ => self.spawner.go(task),
        });
        match spawned {
            Ok(Ok(())) => drop(self.admitted.add(1)),
            Ok(Err(refused)) => assert!(from_task || refused.reason() != Reason::Closed),
            Err(unwound) => assert_eq!(unwound, Unwound::NoThread),
        }
    }

    fn run(self: &Arc<Self>, is_child: bool) -> Result<(), String> {
        assert_within_ceiling(0);
        work(&self.ctx);
        if !is_child && one_in(4) {
            self.spawn(true);
        }
        if !one_in(self.odds) {
            return Ok(());
        }
        if one_in(3) {
            self.panics.add(1);
            planted_panic();
        }
        let error = format!("error {}", random(..));
        self.errors.lock().unwrap().push(error.clone());
        Err(error)
    }
}

/// Several threads each fill a group in every way, and end it in every way.
///
/// Checks: RUN-1, RUN-4, LIM-1, LIM-11, LIM-12, WAIT-1, WAIT-8, LIVE-2, LIVE-3, LIVE-5, EXEC-1, EXEC-2.
pub fn spawns_and_waits() {
    in_parallel(random(1..=5), || {
        let tally = Tally::new(any_executor(), pick(&[None, Some(1), Some(2), Some(5)]));
        let (group, ctx) = tally.builder().group_with_context(&Context::background());
        let (spawner, (admitted, errors, panics)) = (group.spawner(), Default::default());
        let odds = pick(&[5, usize::MAX]);
        let shared = Arc::new(Shared { spawner, ctx, tally, admitted, odds, errors, panics });
        let (filler, tasks) = (shared.clone(), pick(&[1, 2, 4, 12]));
        in_parallel(random(1..=2), move || (0..tasks).for_each(|_| filler.spawn(false)));
        if one_in(8) {
            return group.detach(); // The driver waits for the tasks.
        }
        if one_in(4) {
            while !group.wait_timeout(moment()) {}
        }
        let result = catch(|| group.wait());
        shared.tally.assert_joined();
        let (errors, panics) = (shared.errors.lock().unwrap(), shared.panics.get());
        match result {
            Err(Unwound::NoThread) => return, // A queued task got no thread.
            Err(Unwound::Planted) => assert!(panics > 0),
            Ok(Err(error)) => assert!(panics == 0 && errors.contains(&error), "a wrong result"),
            Ok(Ok(())) => assert!(panics == 0 && errors.is_empty(), "a failure was lost"),
        }
        if panics == 0 || !refusals() {
            assert_eq!(shared.tally.started.get(), shared.admitted.get(), "RUN-1: a task was lost");
        }
    });
}

/// Bursts of tasks, with pauses about as long as the idle time, so that spawns race with retirement.
///
/// Checks: RUN-1, LIVE-2, LIVE-3, LIVE-6.
pub fn bursts() {
    in_parallel(random(1..=4), || {
        let tally = Tally::new(pick(&[Executor::Pool, Executor::Helping]), None);
        let (group, mut admitted) = (tally.builder().group(), 0);
        for _ in 0..random(2..=4) {
            for _ in 0..random(1..=6) {
                let ticket = tally.ticket();
                let task = move || {
                    let _running = ticket.start();
                    assert_within_ceiling(0);
                    switch();
                    Ok(())
                };
                admitted += usize::from(catch(|| group.go(task)).is_ok());
            }
            if one_in(2) {
                assert_eq!(group.wait_cloned(), Ok(()));
                tally.assert_joined();
            }
            let idle_timeout = sim(|sim| sim.idle_timeout);
            sleep(if idle_timeout == HOUR { moment() } else { idle_timeout });
        }
        assert_eq!(group.wait(), Ok(()));
        assert_eq!(tally.started.get(), admitted, "RUN-1: a task was lost");
        let must_stay = sim(|sim| sim.idle_timeout == HOUR && !sim.faults.installs) && admitted > 0;
        assert!(!must_stay || live_threads() > 0, "LIVE-6: the workers retired early");
    });
}

/// A task that is spawned after `install` runs under its name and ceiling, whatever is under way.
///
/// Checks: LIVE-3, LIVE-7.
pub fn new_settings() {
    let tally = Tally::new(Executor::Pool, None);
    let groups: [Group<String>; 2] = [tally.builder().group(), tally.builder().group()];
    // The running tasks that were spawned under each of the settings.
    let running = Arc::new(<[Count; 4]>::default());
    let ceilings = Arc::new(Mutex::new(Vec::new()));
    for round in 0..running.len() {
        let (rename, ceiling) = (one_in(2), random(1..=8));
        let generation = sim(|sim| {
            sim.generation += usize::from(rename);
            sim.generation
        });
        ceilings.lock().unwrap().push(ceiling);
        install(ceiling);
        for _ in 0..random(..=8) {
            let (ticket, running, ceilings) = (tally.ticket(), running.clone(), ceilings.clone());
            groups[random(..2)].go(move || {
                let _running = ticket.start();
                let name: usize = shuttle::thread::current().name().unwrap().parse().unwrap();
                assert!(name >= generation, "LIVE-7: a task ran on a thread with an old name");
                let ceiling = *ceilings.lock().unwrap()[round..].iter().max().unwrap();
                assert!(running[round].add(1) <= ceiling, "LIVE-7: an old ceiling was used");
                work(&Context::background());
                running[round].sub(1);
                Ok(())
            });
        }
    }
    groups.into_iter().for_each(|group| group.wait().unwrap());
    tally.assert_joined();
}
