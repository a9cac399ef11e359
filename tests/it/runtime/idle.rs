//! Threads start on demand, sleep while idle, and retire.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use errgroup::{Context, ContextError, Group, PoolConfig};

use super::threads::{self, TIMER, WORKER};
use super::{on_the_pool, outlive_a_worker, rendezvous};
use crate::group::fixtures::{DAY, MOMENT, Text, hold, watch};
use crate::support::{isolated, until};

/// Many times the monitor's slowest tick.
const LONG: Duration = Duration::from_millis(250);

/// Uses workers, the monitor and the timer.
fn use_every_kind_of_thread() {
    let far = watch(&Context::background().with_timeout(DAY), || {});
    assert_eq!(rendezvous(8).wait(), Ok(()));
    let (sender, called) = mpsc::channel();
    Context::background().with_timeout(MOMENT).after(move || sender.send(()).unwrap());
    called.recv().unwrap();
    drop(far);
}

/// Checks: LIVE-7, LIVE-6, LIVE-8.
#[test]
fn no_thread_starts_before_it_is_needed() {
    isolated(|| {
        PoolConfig::new().idle_timeout(DAY).install();
        let (group, ctx) = Group::<Text>::with_context(&Context::background().with_timeout(MOMENT));
        assert_eq!((ctx.wait(), group.wait()), (ContextError::DeadlineExceeded, Ok(())));
        assert_eq!(threads::total(), 0);

        on_the_pool(|| {});
        assert_eq!((threads::named(WORKER), threads::named(TIMER)), (1, 0));
    });
}

/// Checks: LIVE-6.
#[test]
fn an_idle_pool_keeps_its_threads_and_never_wakes_them() {
    isolated(|| {
        PoolConfig::new().idle_timeout(DAY).install();
        use_every_kind_of_thread();
        threads::until_silent(LONG);
        assert!(threads::named(WORKER) >= 8);
        assert_eq!(threads::named(TIMER), 1);
    });
}

/// Checks: LIVE-6.
#[test]
fn blocked_tasks_waiters_and_far_deadlines_cause_no_wake_up() {
    isolated(|| {
        PoolConfig::new().idle_timeout(DAY).install();
        let (group, ctx) = Group::with_context(&Context::background().with_timeout(DAY));
        let _done = watch(&ctx, || {});
        let (held, sleeper) = (hold(&group, Ok(())), ctx.clone());
        group.go(move || sleeper.sleep(DAY));
        group.go(move || {
            let inner = Group::new();
            inner.set_limit(1);
            inner.go(move || Err(ctx.wait()));
            inner.go(|| Ok(()));
            inner.wait()
        });
        threads::until_silent(LONG);
        assert_eq!(group.active(), 3);
        held.open();
    });
}

/// Checks: LIVE-6, LIVE-7, RES-3.
#[test]
fn every_thread_retires_after_the_idle_time_and_starts_again() {
    isolated(|| {
        let idle = 10 * MOMENT;
        PoolConfig::new().idle_timeout(idle).install();
        for _ in 0..2 {
            use_every_kind_of_thread();
            let last_use = Instant::now();
            outlive_a_worker();
            assert!(last_use.elapsed() >= idle);
            until(|| threads::total() == 0);
        }
    });
}

/// Checks: LIVE-6, RES-3.
#[test]
fn the_timer_stays_for_a_far_deadline_and_for_the_idle_time_after_it_is_gone() {
    isolated(|| {
        let idle = 5 * MOMENT;
        PoolConfig::new().idle_timeout(idle).install();
        for cancel in [false, true] {
            let (ctx, canceller) = Context::background().with_timeout(DAY).with_cancel();
            let mut alive = Some((watch(&ctx, || {}), ctx, canceller));
            until(|| threads::named(TIMER) == 1);
            thread::sleep(2 * idle);
            assert_eq!(threads::named(TIMER), 1);
            let last_use = Instant::now();
            match &alive {
                Some((_, _, canceller)) if cancel => canceller.cancel(),
                _ => drop(alive.take()),
            }
            until(|| threads::total() == 0);
            assert!(last_use.elapsed() >= idle);
        }
    });
}

/// Checks: LIVE-6.
#[test]
fn a_trickle_of_tasks_lets_the_threads_of_a_burst_retire() {
    isolated(|| {
        PoolConfig::new().idle_timeout(20 * MOMENT).install();
        assert_eq!(rendezvous(20).wait(), Ok(()));
        until(|| {
            on_the_pool(|| {});
            threads::named(WORKER) <= 3
        });
    });
}

/// Checks: LIVE-6, LIVE-7.
#[test]
fn a_shorter_idle_time_reaches_the_threads_that_are_asleep() {
    isolated(|| {
        PoolConfig::new().idle_timeout(Duration::MAX).install();
        use_every_kind_of_thread();
        threads::until_silent(LONG);
        PoolConfig::new().idle_timeout(MOMENT).install();
        until(|| threads::named(WORKER) == 0);
        until(|| threads::total() == 0);
    });
}
