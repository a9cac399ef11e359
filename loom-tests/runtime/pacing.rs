//! When a task that was left to the busy workers gets a thread.
//!
//! The clauses promise only that it does. These models also pin the tick at which it happens.

use std::time::Duration;

use errgroup::{Builder, Context, Executor, Group, model};

use super::script::{Log, pass, scripted, settle, unexplored, wait_as_a_parent};
use super::{quiet, submit};
use crate::support::long;

/// Blocks two workers, in `a` and `b`, with a tick to come. The calls that this returns free them.
fn two_blocked_workers(log: &Log, group: &Group<u8>) -> [impl Fn() + use<>; 2] {
    quiet().max_threads(3).install();
    let releases = unexplored(|| ['a', 'b'].map(|letter| (log.hold(group, letter), settle()).0));
    assert_eq!(log.read(), "ab");
    releases
}

/// At the first tick, `c` has run for half a tick, so the core counts as taken.
///
/// Checks: LIVE-1.
#[test]
fn a_worker_counts_as_running_until_its_turn_has_lasted_a_tick() {
    scripted(|| {
        let (log, [first, second, third]) = (Log::default(), [(); 3].map(|()| Group::new()));
        let [release_a, release_b] = two_blocked_workers(&log, &first);
        let release_c = log.hold(&second, 'c');
        third.go(log.task('d'));
        assert_eq!(log.read(), "ab");
        model::advance(Duration::from_micros(500));
        release_a();
        assert_eq!(log.read(), "abc");
        model::advance(Duration::from_micros(500));
        assert_eq!(log.read(), "abc");
        pass(1);
        assert_eq!(log.read(), "abcd");
        release_b();
        release_c();
        settle();
    });
}

/// Time stands still, so no tick brings the thread.
///
/// Checks: LIVE-1.
#[test]
fn a_wait_gets_a_queued_task_its_thread_before_the_next_tick() {
    scripted(|| {
        let (log, [blocked, group]) = (Log::default(), [(); 2].map(|()| Group::new()));
        let releases = two_blocked_workers(&log, &blocked);
        group.go(log.task('c'));
        assert_eq!(log.read(), "ab");
        assert_eq!((group.wait(), log.read()), (Ok(()), "abc".into()));
        releases.iter().for_each(|release| release());
        settle();
    });
}

/// Checks: EXEC-2, LIVE-1.
#[test]
fn the_pool_leaves_a_task_to_its_helper_for_one_tick() {
    scripted(|| {
        let warm_up = submit(|| {});
        settle();
        warm_up();
        let (log, group) = (Log::default(), Builder::new().executor(Executor::Helping).group());
        group.go(log.task('a'));
        assert_eq!(log.read(), "");
        pass(1);
        assert_eq!(log.read(), "a");
    });
}

/// Checks: LIVE-1.
#[test]
fn a_sleep_with_nothing_queued_hurries_no_later_task() {
    scripted(|| {
        let (log, [blocked, group]) = (Log::default(), [(); 2].map(|()| Group::new()));
        let releases = two_blocked_workers(&log, &blocked);
        let (ctx, canceller) = Context::background().with_cancel();
        loom::thread::spawn(move || ctx.wait());
        settle();
        group.go(log.task('c'));
        assert_eq!(log.read(), "ab");
        canceller.cancel();
        releases.iter().for_each(|release| release());
        settle();
    });
}

/// `b` takes the one core. The work counts as nested only if `c` is in the sleeping parent's group.
///
/// Checks: LIVE-1, LIVE-10.
#[test]
fn a_higher_ceiling_brings_more_workers_than_cores_at_once_only_for_nested_work() {
    for (nested, expected) in [(false, "apb"), (true, "apbc")] {
        scripted(move || {
            quiet().max_threads(2).install();
            let (log, [first, own, next, last]) = (Log::default(), [(); 4].map(|()| Group::new()));
            let (ctx, canceller) = Context::background().with_cancel();
            let release = unexplored(|| {
                let release_a = (log.hold(&first, 'a'), settle()).0;
                let wait = (log.hold_then(&own, 'p', move || wait_as_a_parent(&ctx)), settle()).0;
                if nested {
                    own.go(log.task('c'));
                }
                let release_b = log.hold(&next, 'b');
                if !nested {
                    last.go(log.task('c'));
                }
                (wait(), settle(), release_a(), settle(), release_b).4
            });
            quiet().max_threads(3).install();
            assert_eq!(log.read(), expected);
            canceller.cancel();
            unexplored(|| (release(), settle()));
        });
    }
}

/// Time stands still, so each task that blocks counts as running. The spawner keeps a core for
/// itself, and the pool starts one worker beyond that before it leaves the rest to the monitor.
///
/// Checks: LIVE-1.
#[test]
fn a_burst_of_tasks_gets_a_worker_for_each_core_before_the_first_tick() {
    scripted(|| {
        model::set_cores(3);
        quiet().max_threads(3).install();
        let (log, group) = (Log::default(), Group::new());
        let releases = unexplored(|| ['a', 'b', 'c', 'd'].map(|letter| log.hold(&group, letter)));
        assert_eq!(log.read(), "abc");
        unexplored(|| releases.iter().for_each(|release| (release(), settle()).1));
        assert_eq!(log.read(), "abcd");
    });
}

/// The worker helps twice in each tick, and so always looks as if it had just begun a turn.
///
/// Checks: LIVE-1, EXEC-2.
#[test]
fn a_task_that_keeps_helping_holds_up_another_for_50_ms_at_most() {
    long(1, || {
        model::with_pool(|| {
            quiet().max_threads(2).install();
            let (log, [first, second]) = (Log::default(), [(); 2].map(|()| Group::new()));
            let (step, steps) = loom::sync::mpsc::channel();
            first.go(move || {
                let helped = Builder::<u8>::new().executor(Executor::Helping).group();
                while steps.recv() == Ok(true) {
                    helped.go(|| Ok(()));
                    helped.wait_cloned()?;
                }
                Ok::<_, u8>(())
            });
            unexplored(|| {
                let help = || (step.send(true).unwrap(), settle());
                help();
                second.go(log.task('a'));
                for _ in 0..102 {
                    model::advance(Duration::from_micros(500));
                    settle();
                    help();
                }
                assert_eq!(log.read(), "a");
            });
            step.send(false).unwrap();
        });
    });
}
