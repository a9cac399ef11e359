//! Stacks of services, and supervisors.

use std::sync::{Arc, Mutex};

use errgroup::service::{Stack, Tasks};
use errgroup::supervise::{Restart, Supervisor};
use errgroup::{Context, Executor};

use crate::sim::*;

/// What one service has done.
struct Record {
    tasks: Arc<Tally>,
    failures: Count,
    /// The closes with a deadline, which may go on to the services below before this one has ended.
    bounded_closes: Count,
    /// The clean-ups that have been registered and have not run, by number.
    cleanups: Mutex<Vec<usize>>,
}

/// Services start, fail, start more tasks, and are closed from two threads.
///
/// Checks: SVC-1, SVC-5, SVC-6, SVC-7, SVC-8, SVC-11, SVC-12, SVC-13, SVC-15.
pub fn stack() {
    let mut stack = Stack::new(&Context::background());
    let records: Arc<[Record]> = (0..random(1..=5))
        .map(|_| {
            let (failures, bounded_closes, cleanups) = Default::default();
            Record { tasks: Tally::new(Executor::Pool, None), failures, bounded_closes, cleanups }
        })
        .collect();
    let mut all_started = true;
    for index in 0..records.len() {
        let started = catch(|| stack.start(|tasks| start_service(tasks, &records, index)));
        all_started &= matches!(started, Ok(Ok(())));
    }
    work(&Context::background());
    let stack = Arc::new(stack);
    in_parallel(random(1..=2), move || {
        if one_in(3) {
            records.iter().for_each(|record| _ = record.bounded_closes.add(1));
            drop(stack.close_until(&Context::background().with_timeout(moment())));
        }
        let reported = stack.close().map_or_else(|error| error.failures().count(), |()| 0);
        records.iter().for_each(|record| record.tasks.assert_joined());
        if !refusals() {
            assert!(records.iter().all(|record| record.cleanups.lock().unwrap().is_empty()));
            let failures = records.iter().map(|record| record.failures.get()).sum();
            assert!(
                reported == failures || !all_started,
                "SVC-5: {reported} of {failures} reported"
            );
        }
    });
}

fn start_service(tasks: &Tasks<String>, all: &Arc<[Record]>, index: usize) -> Result<(), String> {
    for number in 0..random(..=2) {
        let records = all.clone();
        all[index].cleanups.lock().unwrap().push(number);
        tasks.on_close(HOUR, move |ctx| {
            assert_eq!(records[index].tasks.alive.get(), 0, "SVC-11: a clean-up ran early");
            for above in records[index + 1..].iter().filter(|r| r.bounded_closes.get() == 0) {
                assert_eq!(above.tasks.alive.get(), 0, "SVC-12: a service closed out of order");
            }
            let last = records[index].cleanups.lock().unwrap().pop();
            assert!(last == Some(number) || refusals(), "SVC-11: clean-ups ran out of order");
            work(ctx);
            Ok(())
        });
    }
    for _ in 0..random(1..=4) {
        let (records, own, ticket) = (all.clone(), tasks.clone(), all[index].tasks.ticket());
        tasks.go(move |ctx| {
            let (_running, record) = (ticket.start(), &records[index]);
            if one_in(3) {
                let ticket = record.tasks.ticket();
                let task = move |ctx: &Context| {
                    let _running = ticket.start();
                    work(ctx);
                    Ok(())
                };
                drop(catch(|| own.go_if_live(task)));
            }
            if one_in(10) {
                record.failures.add(1);
                return Err("failed".into());
            }
            ctx.wait();
            work(&Context::background());
            Ok(())
        });
    }
    Ok(())
}

/// Workers fail and are restarted, until they succeed, the budget is spent or a deadline passes.
///
/// Checks: SUP-1, SUP-2, SUP-3, SUP-5, SUP-8, SUP-9.
pub fn supervisor() {
    let (budget, first) = (random(1..=12), moment());
    let mut supervisor = Supervisor::<String>::new().backoff(first, 2 * first).budget(budget, HOUR);
    // A limit of 1 says that a worker's runs do not overlap.
    let workers = Vec::from_iter(
        (0..random(1..=8)).map(|_| (Tally::new(Executor::Pool, Some(1)), random(..=2))),
    );
    for (tally, failures) in workers.iter().cloned() {
        supervisor = supervisor.worker("worker", Restart::OnFailure, move |ctx| {
            let _running = tally.ticket().start();
            work(ctx);
            match tally.started.get() > failures {
                true => Ok(()),
                false if one_in(4) => planted_panic(),
                false => Err("failed".into()),
            }
        });
    }
    let parent = Context::background().with_timeout(if one_in(3) { moment() } else { HOUR });
    let result = catch(|| supervisor.run(&parent));
    workers.iter().for_each(|(tally, _)| tally.assert_joined());
    let restarts: usize =
        workers.iter().map(|(tally, _)| tally.started.get().saturating_sub(1)).sum();
    assert!(restarts <= budget, "SUP-5: {restarts} restarts under a budget of {budget}");
    let failures: usize = workers.iter().map(|(_, failures)| failures).sum();
    match result {
        Ok(Ok(())) => assert!(restarts == failures || parent.is_done(), "SUP-2: no restart"),
        Ok(Err(_)) | Err(Unwound::Planted) => {
            assert!(failures > budget || parent.is_done(), "SUP-3: it failed early")
        }
        Err(Unwound::NoThread) => {}
    }
}
