//! When a task that was left to the busy workers gets a thread.
//!
//! The clauses promise only that it does. These models also pin the tick at which it happens.

use std::time::Duration;

use errgroup::{Builder, Executor, Group, model};

use super::script::{Log, pass, scripted, settle, unexplored};
use super::{quiet, submit};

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
