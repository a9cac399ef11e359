//! When the stuck handler is called, and when it is not. It notes `C` for the ceiling and `R` for a refusal.

use std::time::Duration;

use errgroup::{Builder, Context, Executor, Group, PoolConfig, Stuck, model};

use super::script::{Log, pass, scripted, settle, unexplored, wait_as_a_parent};
use crate::support::aids::with;

fn reporting(log: &Log) -> PoolConfig {
    PoolConfig::new().on_stuck(with!(log => move |stuck| match stuck {
        Stuck::Ceiling(1) => log.note('C'),
        Stuck::Refused(_) => log.note('R'),
        _ => log.note('?'),
    }))
}

/// Blocks a worker in `a`, and queues `b`. The call that this returns ends `a`.
fn jam(log: &Log, group: &Group<u8>) -> impl Fn() + use<> {
    let release = log.hold(group, 'a');
    settle();
    group.go(log.task('b'));
    move || (release(), settle()).1
}

/// Checks: LIVE-4.
#[test]
fn the_handler_is_called_once_after_half_a_second_at_the_ceiling() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        reporting(&log).max_threads(1).install();
        let release = jam(&log, &group);
        pass(490);
        assert_eq!(log.read(), "a");
        pass(10);
        assert_eq!(log.read(), "aC");
        (0..3).for_each(|_| pass(600));
        release();
        assert_eq!(log.read(), "aCb");
    });
}

/// Checks: LIVE-4, LIVE-6.
#[test]
fn the_handler_is_called_again_only_after_a_worker_has_retired() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        reporting(&log).max_threads(1).install();
        for (expected, idle) in [("aCb", 1000), ("aCbab", 2000), ("aCbabaCb", 0)] {
            let release = jam(&log, &group);
            pass(600);
            release();
            assert_eq!(log.read(), expected);
            pass(idle);
        }
    });
}

/// Checks: LIVE-4.
#[test]
fn the_half_second_begins_again_when_a_task_ends() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        reporting(&log).max_threads(1).install();
        let releases = ['a', 'b'].map(|letter| log.hold(&group, letter));
        group.go(log.task('c'));
        pass(400);
        releases[0]();
        pass(10);
        pass(400);
        assert_eq!(log.read(), "ab");
        pass(110);
        assert_eq!(log.read(), "abC");
        releases[1]();
        settle();
    });
}

/// Checks: LIVE-4, EXEC-2.
#[test]
fn the_half_second_begins_again_when_a_waiter_has_run_a_task() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        reporting(&log).max_threads(1).install();
        let release = jam(&log, &group);
        pass(400);
        let helped = Builder::new().executor(Executor::Helping).group();
        helped.go(log.task('h'));
        assert_eq!(helped.wait(), Ok(()));
        pass(10);
        pass(400);
        assert_eq!(log.read(), "ah");
        pass(110);
        assert_eq!(log.read(), "ahC");
        release();
    });
}

/// Checks: LIVE-4, EXEC-2.
#[test]
fn the_half_second_goes_on_when_a_waiter_has_found_no_task_to_run() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        reporting(&log).max_threads(1).install();
        let release = jam(&log, &group);
        pass(400);
        assert_eq!(Builder::<u8>::new().executor(Executor::Helping).group().wait(), Ok(()));
        pass(100);
        assert_eq!(log.read(), "aC");
        release();
    });
}

/// Checks: LIVE-4.
#[test]
fn a_full_pool_with_nothing_queued_is_not_stuck() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        reporting(&log).max_threads(1).install();
        let releases = ['a', 'b'].map(|letter| log.hold(&group, letter));
        settle();
        releases[0]();
        (0..3).for_each(|_| pass(600));
        assert_eq!(log.read(), "ab");
        releases[1]();
    });
}

/// Checks: LIVE-4, LIVE-3.
#[test]
fn with_a_monitor_a_refusal_is_reported_after_half_a_second() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        reporting(&log).max_threads(1).install();
        let release = jam(&log, &group);
        model::allow_threads(0);
        reporting(&log).install();
        pass(490);
        assert_eq!(log.read(), "a");
        pass(10);
        assert_eq!(log.read(), "aR");
        model::allow_threads(1);
        log.soon("aRb");
        release();
    });
}

/// Checks: LIVE-4.
#[test]
fn with_no_monitor_a_refusal_is_reported_at_once_and_once_only() {
    scripted(|| {
        let (log, group, other) = (Log::default(), Group::new(), Group::new());
        model::allow_threads(1);
        reporting(&log).install();
        let release = jam(&log, &group);
        assert_eq!(log.read(), "aR");
        other.go(log.task('c'));
        release();
        assert_eq!(log.read(), "aRbc");
    });
}

/// A handler that notes `S`, sleeps for a millisecond, and notes `E`.
fn sleepy(log: &Log) -> PoolConfig {
    PoolConfig::new().on_stuck(with!(log => move |_| {
        log.note('S');
        Context::background().sleep(Duration::from_millis(1)).unwrap();
        log.note('E');
    }))
}

/// The worker is outdated, and is refused its successor once its turn is over.
///
/// Checks: LIVE-4, LIVE-3, PANIC-6.
#[test]
fn the_handler_may_sleep_on_a_worker_that_is_between_turns() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        model::allow_threads(1);
        group.set_limit(1);
        let release = log.hold(&group, 'a');
        group.go_queued(log.task('b'));
        settle();
        sleepy(&log).thread_name("successor").install();
        release();
        log.soon("aSE");
        model::allow_threads(1);
        log.soon("aSEb");
    });
}

/// The half second runs out between two ticks, so the worker is the first to see it, on its way to sleep.
///
/// Checks: LIVE-4, LIVE-9, PANIC-6.
#[test]
fn the_handler_may_sleep_inside_the_sleep_of_a_parent() {
    scripted(|| {
        let (log, group, other) = (Log::default(), Group::new(), Group::new());
        let ((ctx, canceller), spawner) = (Context::background().with_cancel(), other.spawner());
        sleepy(&log).max_threads(1).install();
        let wait = log.hold_then(&group, 'a', move || (wait_as_a_parent(&ctx), drop(other)).0);
        settle();
        spawner.go(log.task('b')).unwrap();
        unexplored(|| (pass(499), pass(1)));
        wait();
        log.soon("aSE");
        canceller.cancel();
        assert_eq!(log.read(), "aSEb");
    });
}
