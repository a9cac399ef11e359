//! Tasks that block: the pool grows for them, runs callbacks past them, and reports being stuck.

use std::sync::Arc;
use std::time::Duration;

use errgroup::model::allow_threads;
use errgroup::model::shuttle::{now, sleep};
use errgroup::{Context, ContextError, Executor};

use crate::sim::*;

/// Up to 28 tasks, in several groups, each wait until all have started.
///
/// Checks: LIVE-1.
pub fn rendezvous() {
    let count = pick(&[3, 6, 9, 14, 28]);
    let tallies = Vec::from_iter((0..random(1..=4)).map(|_| Tally::new(any_executor(), None)));
    let groups = Vec::from_iter(tallies.iter().map(|tally| tally.builder().group()));
    let (latch, arrived) = (Latch::new(1), Arc::new(Count::default()));
    let (all_started, canceller) = Context::background().with_cancel();
    let unseen = random(..=2); // How many in two block where the pool cannot see it.
    for _ in 0..count {
        let index = random(..groups.len());
        let (ticket, latch, arrived) = (tallies[index].ticket(), latch.clone(), arrived.clone());
        let (all_started, canceller) = (all_started.clone(), canceller.clone());
        groups[index].go(move || {
            let _running = ticket.start();
            if arrived.add(1) == count {
                canceller.cancel();
                latch.count_down();
            } else if random(..2) < unseen {
                latch.wait();
            } else {
                all_started.wait();
            }
            Ok(())
        });
    }
    if one_in(2) {
        latch.wait(); // The pool then has no waiter to call it.
    }
    groups.into_iter().for_each(|group| group.wait().unwrap());
}

/// Tasks fill the pool, and only the callbacks of a deadline can unblock them.
///
/// Checks: LIVE-3, LIVE-11.
pub fn callbacks() {
    let (ceiling, callbacks) = (sim(|sim| sim.ceiling), random(1..=8));
    let (tally, latch) = (Tally::new(Executor::Pool, None), Latch::new(callbacks));
    let (group, began) = (tally.builder().group(), now());
    for _ in 0..ceiling + random(..=2) {
        let (ticket, latch) = (tally.ticket(), latch.clone());
        group.go(move || {
            let _running = ticket.start();
            assert_within_ceiling(0);
            latch.wait();
            Ok(())
        });
    }
    let (ctx, running) = (Context::background().with_timeout(moment()), Arc::new(Count::default()));
    for _ in 0..callbacks {
        let (latch, running) = (latch.clone(), running.clone());
        ctx.after(move || {
            assert!(running.add(1) <= ceiling, "LIVE-11: more callbacks run than the ceiling");
            let is_past = running.get() + sim(|sim| sim.busy_workers) > ceiling;
            let can_have_stalled = now() - began >= Duration::from_millis(50);
            assert!(!is_past || can_have_stalled, "LIVE-11: the pool had not stalled");
            work(&Context::background());
            running.sub(1);
            latch.count_down();
        });
    }
    group.wait().unwrap();
}

/// Threads set and drop deadlines. With no lag, each that stays must fire at exactly its time.
///
/// Checks: LIVE-2, LIVE-8, CTX-8.
pub fn deadlines() {
    in_parallel(random(1..=4), || {
        for _ in 0..random(1..=2) {
            let far = Context::background().with_timeout(2 * HOUR);
            let unused = one_in(2).then(|| far.after(|| panic!("a far deadline has fired")));
            let (ctx, latch) = (far.with_timeout(moment()), Latch::new(1));
            let (deadline, fired) = (ctx.deadline().unwrap(), latch.clone());
            if one_in(3) {
                assert_eq!(ctx.sleep(HOUR), Err(ContextError::DeadlineExceeded));
            } else {
                ctx.after(move || fired.count_down());
                latch.wait();
            }
            // A callback may wait for a tick of the monitor.
            let late = now().checked_duration_since(deadline).expect("a deadline fired early");
            assert!(late <= Duration::from_millis(2), "a deadline fired {late:?} late");
            assert!(unused.is_none_or(|after| after.stop()));
            let (pause, began) = (moment(), now());
            assert_eq!(Context::background().sleep(pause), Ok(()));
            assert_eq!(now() - began, pause, "a sleep did not last its time");
        }
    });
}

/// The OS refuses both a worker and the monitor, and relents. The next wait or `install` asks again.
///
/// Checks: LIVE-1, LIVE-3.
pub fn relenting() {
    let (count, tally) = (random(2..=12), Tally::new(Executor::Pool, None));
    let (group, latch) = (tally.builder().group(), Latch::new(count));
    allow_threads(random(1..count));
    for _ in 0..count {
        let (ticket, latch) = (tally.ticket(), latch.clone());
        group.go(move || {
            let _running = ticket.start();
            latch.count_down();
            latch.wait();
            Ok(())
        });
    }
    sleep(20 * moment());
    allow_threads(usize::MAX);
    if one_in(2) {
        install(count);
        latch.wait();
    }
    group.wait().unwrap();
}

/// A task is left for a helper that never comes. The only worker's idle time ends before the monitor's
/// tick, and the OS would refuse another.
///
/// Checks: LIVE-2, LIVE-3, EXEC-2.
pub fn last_worker() {
    sim(|sim| sim.idle_timeout = Duration::from_micros(500));
    install(sim(|sim| sim.ceiling));
    allow_threads(2); // The worker and the monitor.
    for executor in [Executor::Pool, Executor::Helping] {
        let (group, ran) = (builder(executor).group(), Latch::new(1));
        let own = ran.clone();
        group.go(move || {
            own.count_down();
            Ok(())
        });
        ran.wait();
        group.wait().unwrap();
        sleep(Duration::from_micros(100));
    }
}

/// A full pool reports being stuck once, after half a second, and a higher ceiling frees it.
///
/// Checks: LIVE-3, LIVE-4, LIVE-7.
pub fn stuck() {
    let (ceiling, more) = (sim(|sim| sim.ceiling), random(1..=3));
    let (tally, latch) = (Tally::new(Executor::Pool, None), Latch::new(ceiling + more));
    let group = tally.builder().group();
    for _ in 0..ceiling + more {
        let (ticket, latch) = (tally.ticket(), latch.clone());
        group.go(move || {
            let _running = ticket.start();
            latch.count_down();
            latch.wait();
            Ok(())
        });
    }
    sleep(Duration::from_millis(490));
    assert_eq!((tally.started.get(), sim(|sim| sim.stuck_reports)), (ceiling, 0), "LIVE-3, LIVE-4");
    sleep(Duration::from_millis(60));
    assert_eq!((tally.started.get(), sim(|sim| sim.stuck_reports)), (ceiling, 1), "LIVE-3, LIVE-4");
    install(ceiling + more);
    latch.wait();
    group.wait().unwrap();
}
