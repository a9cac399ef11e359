//! Which workers the pool reuses, when they retire, and what is left running.

use std::cell::Cell;
use std::future;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use errgroup::{Context, Group, model};
use loom::thread::ThreadId;

use super::script::{Log, pass, scripted, settle, unexplored};
use super::{quiet, submit};
use crate::support::aids::{OnDrop, SECOND, Tally, with};

/// The thread that the pool gives to a job when it has nothing else to do.
fn next_worker() -> ThreadId {
    let job = submit(|| {});
    settle();
    job()
}

/// Has `count` workers at once in tasks that block, and then lets them go idle in order.
fn fill(count: usize) {
    let (log, group) = (Log::default(), Group::new());
    let releases = Vec::from_iter((0..count).map(|_| log.hold(&group, 'a')));
    log.soon(&"a".repeat(count));
    releases.iter().for_each(|release| (release(), settle()).1);
}

/// Checks: LIVE-6.
#[test]
fn a_worker_is_reused_until_its_idle_time_is_over_and_no_longer() {
    scripted(|| {
        quiet().idle_timeout(SECOND).install();
        let first = next_worker();
        for _ in 0..2 {
            pass(999);
            assert_eq!(next_worker(), first);
        }
        pass(1000);
        assert_ne!(next_worker(), first);
    });
}

/// Checks: LIVE-7.
#[test]
fn settings_with_the_same_name_and_stack_size_keep_the_workers() {
    scripted(|| {
        let first = next_worker();
        quiet().max_threads(2).install();
        settle();
        assert_eq!(next_worker(), first);
    });
}

/// Checks: LIVE-7, LIVE-6.
#[test]
fn a_worker_that_new_settings_brought_retires_only_after_its_idle_time() {
    scripted(|| {
        let first = next_worker();
        quiet().stack_size(1 << 20).install();
        settle();
        let second = next_worker();
        model::wake_spuriously();
        settle();
        assert!(second != first && next_worker() == second);
    });
}

/// No thread is to be had the second time, so each task must get an idle worker.
///
/// Checks: LIVE-1, LIVE-2, RUN-4.
#[test]
fn three_idle_workers_are_woken_for_three_tasks_that_block() {
    scripted(|| {
        unexplored(|| fill(3));
        model::allow_threads(0);
        fill(3);
    });
}

/// One worker gets all of the light load, so the other retires and cannot take the second task.
///
/// Checks: LIVE-6.
#[test]
fn a_light_load_lets_the_spare_worker_retire() {
    scripted(|| {
        model::set_cores(3); // There is room for both.
        quiet().idle_timeout(SECOND).install();
        unexplored(|| fill(2));
        model::allow_threads(0);
        for _ in 0..4 {
            pass(300);
            unexplored(next_worker);
        }
        let (log, group) = (Log::default(), Group::new());
        let release = log.hold(&group, 'a');
        group.go(log.task('b'));
        (0..3).for_each(|_| pass(10));
        assert_eq!(log.read(), "a");
        release();
        settle();
    });
}

/// Checks: LIVE-3, LIVE-7.
#[test]
fn idle_workers_stay_idle_under_a_lowered_ceiling() {
    scripted(|| {
        unexplored(|| fill(2));
        quiet().max_threads(1).install();
        let (log, group) = (Log::default(), Group::new());
        let release = log.hold(&group, 'a');
        group.go(log.task('b'));
        (0..3).for_each(|_| pass(30));
        assert_eq!(log.read(), "a");
        release();
        assert_eq!(log.read(), "ab");
    });
}

/// Asserts that, after a few ticks, no thread wakes for a second.
fn assert_at_rest() {
    (0..3).for_each(|_| pass(10));
    let quiet_time = Context::background().with_timeout(SECOND);
    model::time_out();
    assert!(quiet_time.is_done(), "a thread woke with nothing to do");
}

/// Checks: LIVE-6.
#[test]
fn the_monitor_stops_ticking_once_nothing_is_queued() {
    for still_blocked in [false, true] {
        scripted(move || {
            quiet().max_threads(2).install();
            let (log, group) = (Log::default(), Group::new());
            let release = log.hold(&group, 'a');
            settle();
            group.go(log.task('b'));
            log.soon("ab");
            if !still_blocked {
                release();
            }
            assert_at_rest();
            if still_blocked {
                release();
            }
            settle();
        });
    }
}

/// The worker has slept in a task, so it has all of the library's thread-locals, and has lost them.
///
/// Checks: RUN-1, WAIT-1, LIVE-6.
#[test]
fn a_thread_local_destructor_of_a_retired_worker_can_wait_for_a_group() {
    loom::thread_local!(static LOCAL: Cell<Option<Box<dyn Send>>> = Cell::default());
    scripted(|| {
        quiet().idle_timeout(SECOND).install();
        let (log, group) = (Log::default(), Group::<u8>::new());
        let destructor = OnDrop(with!(log => move || {
            let group = Group::new();
            group.go(log.task('a'));
            log.note(if group.wait().is_ok() { 'b' } else { '?' });
        }));
        group.go(move || {
            Context::background().sleep(Duration::from_millis(1)).unwrap();
            Ok(LOCAL.with(|local| local.set(Some(Box::new(destructor)))))
        });
        pass(1);
        assert_eq!((group.wait(), log.read()), (Ok(()), String::new()));
        pass(1000);
        assert_eq!(log.read(), "ab");
    });
}

/// The thread's earlier wait has timed out, and the monitor watches a pool that is at its ceiling.
///
/// Checks: LIVE-6, WAIT-6.
#[test]
fn a_sleeping_thread_is_woken_only_for_what_it_waits_for() {
    scripted(|| {
        quiet().max_threads(1).install();
        let (log, group, polls) = (Log::default(), Arc::new(Group::new()), Tally::default());
        let release = log.hold(&group, 'a');
        group.go(log.task('b'));
        settle();
        let (ctx, canceller) = Context::background().with_cancel();
        loom::thread::spawn(with!(group, polls => move || {
            assert!(!group.wait_timeout(Duration::ZERO));
            ctx.block_on(future::poll_fn(|_| (polls.bump(), Poll::<()>::Pending).1))
        }));
        (0..3).for_each(|_| pass(10));
        release();
        assert_eq!((log.read(), polls.get()), ("ab".into(), 1));
        canceller.cancel();
        settle();
    });
}
