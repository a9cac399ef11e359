//! The order in which groups get their turns.

use errgroup::{Context, Group, model};

use super::quiet;
use super::script::{Log, pass, scripted, settle, unexplored, wait_as_a_parent};
use crate::support::long;

const TURN: usize = 32;

/// Starts the task `p`, which blocks. The first call that this returns has it wait for tasks, and
/// the second ends it.
fn parent(log: &Log, group: &Group<u8>) -> (impl Fn() + use<>, impl Fn() + use<>) {
    let (ctx, canceller) = Context::background().with_cancel();
    let wait = log.hold_then(group, 'p', move || wait_as_a_parent(&ctx));
    (move || (wait(), settle()).1, move || canceller.cancel())
}

/// Checks: LIVE-10.
#[test]
fn groups_take_turns_of_at_most_32_tasks_in_the_order_of_their_arrival() {
    scripted(|| {
        quiet().max_threads(1).install();
        let (log, groups) = (Log::default(), [(); 4].map(|()| Group::new()));
        let release = log.hold(&groups[0], '-');
        unexplored(|| {
            settle();
            for (group, letter, tasks) in [(1, 'a', TURN + 1), (2, 'b', TURN + 1), (3, 'c', 1)] {
                (0..tasks).for_each(|_| groups[group].go(log.task(letter)));
            }
        });
        release();
        assert_eq!(log.read(), format!("-{}{}cab", "a".repeat(TURN), "b".repeat(TURN)));
    });
}

/// The pool keeps such a group listed while it is empty.
///
/// Checks: LIVE-2, LIVE-10, RUN-1.
#[test]
fn a_group_that_is_fed_one_task_at_a_time_loses_none() {
    scripted(|| {
        quiet().max_threads(2).install();
        let (log, group) = (Log::default(), Group::new());
        unexplored(|| {
            for fed in 1..=6 {
                group.go(log.task('a'));
                log.soon(&"a".repeat(fed));
            }
        });
        let release = log.hold(&group, 'b');
        log.soon("aaaaaab");
        group.go(log.task('c'));
        log.soon("aaaaaabc");
        release();
    });
}

/// The end of `a` puts `b` ahead of `m`, which is spawned afterwards.
///
/// Checks: LIVE-10.
#[test]
fn a_deferral_ends_with_a_task_of_the_group() {
    scripted(|| {
        quiet().max_threads(2).install();
        let (log, [deferred, later, last]) = (Log::default(), [(); 3].map(|()| Group::new()));
        let (wait, end) = parent(&log, &deferred);
        log.soon("p");
        let release = log.hold(&deferred, 'a');
        log.soon("pa");
        deferred.go(log.task('b'));
        wait();
        let (spawner, task) = (last.spawner(), log.task('m'));
        log.hold_then(&later, 'l', move || spawner.go(task).unwrap())();
        pass(10); // The monitor looks at the queues, and asks for new turns.
        release();
        assert_eq!(log.read(), "palbm");
        end();
    });
}

/// Time stands still, so no tick stands in for the sleeping parent.
///
/// Checks: LIVE-10, LIVE-1.
#[test]
fn a_parent_that_sleeps_leaves_its_core_to_its_deferred_group() {
    scripted(|| {
        quiet().max_threads(1).install();
        let (log, group) = (Log::default(), Group::new());
        let (wait, end) = parent(&log, &group);
        settle();
        group.go(log.task('a'));
        quiet().max_threads(2).install();
        wait();
        assert_eq!(log.read(), "pa");
        end();
    });
}

/// Checks: LIVE-10.
#[test]
fn deferred_groups_take_turns_among_themselves() {
    scripted(|| {
        quiet().max_threads(3).install();
        let (log, [first, second, other]) = (Log::default(), [(); 3].map(|()| Group::new()));
        let (parents, release) = unexplored(|| {
            let parents = [&first, &second].map(|group| parent(&log, group));
            log.soon("pp");
            let release = log.hold(&other, '-');
            log.soon("pp-");
            (parents, release)
        });
        first.go(log.task('a'));
        second.go(log.task('b'));
        parents.iter().for_each(|(wait, _)| wait());
        release();
        assert_eq!(log.read(), "pp-ab");
        parents.iter().for_each(|(_, end)| end());
        settle();
    });
}

/// The backlog never leaves the core free. The deferred group gives way to it for as long as it may.
///
/// Checks: LIVE-10.
#[test]
fn a_deferred_group_gets_a_turn_once_in_1024_tasks() {
    long(1, || {
        model::with_pool(|| {
            let (log, [deferred, backlog, other]) =
                (Log::default(), [(); 3].map(|()| Group::new()));
            let end = unexplored(|| {
                quiet().max_threads(2).install();
                let (wait, end) = parent(&log, &deferred);
                log.soon("p");
                let release = log.hold(&other, '-');
                log.soon("p-");
                deferred.go(log.task('d'));
                wait();
                (0..1024 + 2 * TURN).for_each(|_| backlog.go(log.task('b')));
                release();
                let ahead = log.read().find('d').expect("it has had its turn") - "p-".len();
                assert!(1024 - TURN < ahead && ahead <= 1024, "{ahead} tasks went first");
                end
            });
            end();
            assert_eq!(deferred.wait(), Ok(()));
            unexplored(|| drop((backlog, other)));
        });
    });
}

/// Both workers have run two quick tasks in a turn, so the pool takes them to be computing, and one
/// core needs only one of them. That one then blocks.
///
/// Checks: LIVE-1, LIVE-2.
#[test]
fn a_worker_that_stood_down_comes_back_when_the_other_blocks() {
    scripted(|| {
        quiet().max_threads(2).install();
        let (log, [a, b, c, d]) = (Log::default(), [(); 4].map(|()| Group::new()));
        let release_a = log.hold(&a, 'a');
        log.soon("a");
        let release_b = log.hold(&b, 'b');
        log.soon("ab");
        let release_c = log.hold(&c, 'c');
        d.go(log.task('d'));
        a.go(log.task('x'));
        b.go(log.task('y'));
        release_a();
        log.soon("abxc");
        release_b();
        assert_eq!(log.read(), "abxcy");
        log.soon("abxcyd");
        release_c();
    });
}
