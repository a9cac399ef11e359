//! Where a thread spins, and what would end its spin.
//!
//! No result depends on a spin. These models pin what only a benchmark would otherwise notice: that a
//! spin is not left out, is not added where it cannot pay, and ends when what it waits for comes.

use errgroup::model::internal::watch_spins;
use errgroup::{Builder, Context, Executor, Group};
use loom::thread;

use super::script::{Log, pass, scripted, settle, unexplored};
use super::{quiet, submit};
use crate::support::aids::{SECOND, assert_saw, saw, with};

/// The kinds of the spins that any thread begins during `steps`, or before all have settled.
fn spins_of(steps: impl FnOnce()) -> Vec<&'static str> {
    let spins = unexplored(|| watch_spins(|| (steps(), settle()).1));
    spins().into_iter().map(|(kind, _)| kind).collect()
}

/// Checks: LIM-1.
#[test]
fn a_spawner_spins_until_a_slot_is_free_and_then_lingers() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        group.set_limit(1);
        let release = log.hold(&group, 'a');
        settle();
        let (spawner, task) = (group.spawner(), log.task('?'));
        let (ctx, canceller) = Context::background().with_cancel();
        let spins = watch_spins(|| {
            thread::spawn(move || assert!(spawner.go_until(&ctx, task).is_err()));
            settle();
        });
        saw(spins());
        canceller.cancel();
        settle();
        release();
        assert_eq!(log.read(), "a");
        assert!(spins().iter().all(|(kind, shown)| *shown == (*kind == "spin")));
    });
    assert_saw([vec![("spin", false)], vec![("spin", false), ("linger", true)]]);
}

/// Checks: LIM-1.
#[test]
fn a_spawn_that_is_admitted_or_refused_at_once_wastes_no_time() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        let spawner = group.spawner();
        assert_eq!(spins_of(|| spawner.go(log.task('a')).unwrap()), ["await_work"]);
        group.set_limit(0);
        assert_eq!(group.wait(), Ok(()));
        let spins = watch_spins(|| assert!(spawner.go(log.task('?')).is_err()));
        assert_eq!(spins()[0], ("spin", true));
    });
}

/// Checks: WAIT-1.
#[test]
fn a_wait_spins_until_no_task_is_active() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        let spins = watch_spins(|| assert_eq!(group.wait_cloned(), Ok(())));
        assert_eq!(spins(), [("delay", true)]);
        let release = log.hold(&group, 'a');
        assert_eq!((log.read(), spins()), ("a".into(), vec![("delay", false)]));
        release();
        assert_eq!((log.read(), spins()), ("a".into(), vec![("delay", true)]));
    });
}

/// A spawn for a helper wakes no worker, so its queue stays listed until the helper has run.
///
/// Checks: LIVE-6, EXEC-2.
#[test]
fn a_worker_spins_once_after_its_turn_until_a_queue_is_listed() {
    scripted(|| {
        let (log, group) = (Log::default(), Builder::new().executor(Executor::Helping).group());
        let spins = unexplored(|| watch_spins(|| (submit(|| {})(), settle()).1));
        assert_eq!(spins(), [("await_work", false)]);
        group.go(log.task('a'));
        assert_eq!(spins(), [("await_work", true)]);
        assert_eq!(group.wait(), Ok(()));
        assert_eq!((spins_of(|| pass(1)), spins()), (vec![], vec![("await_work", false)]));
    });
}

/// The task's spawn starts a second worker, which is still searching when the first has run both tasks.
///
/// Checks: LIVE-6.
#[test]
fn a_worker_does_not_spin_while_another_is_searching() {
    scripted(|| {
        let (log, [first, second]) = (Log::default(), [(); 2].map(|()| Group::new()));
        let (spawner, task) = (second.spawner(), log.task('b'));
        let release = log.hold_then(&first, 'a', move || spawner.go(task).unwrap());
        settle();
        assert_eq!((spins_of(release), log.read()), (vec![], "ab".into()));
    });
}

/// Checks: LIVE-6, LIVE-10.
#[test]
fn a_worker_lingers_on_a_queue_only_while_it_is_fed_one_task_at_a_time() {
    scripted(|| {
        quiet().max_threads(1).idle_timeout(SECOND).install();
        let (log, group) = (Log::default(), Group::new());
        let lingers = || spins_of(|| group.go(log.task('a'))).contains(&"linger");
        assert_eq!([(); 6].map(|()| lingers()), [false, false, false, false, true, true]);
        pass(1);
        assert_eq!([(); 4].map(|()| lingers()), [false; 4]);
        let release = unexplored(|| (log.hold(&group, 'a'), settle()).0);
        assert!(spins_of(release).contains(&"linger"), "no tick has ended the turn");

        // A worker that has its next task goes straight on to it.
        let spawner = group.spawner();
        let feed = with!(log => move || {
            log.note('b');
            spawner.go(log.task('c'))
        });
        let spins = spins_of(|| group.go(move || feed().map_err(|_| 0)));
        assert_eq!(spins, ["linger", "await_work"]);
        assert_eq!(log.read(), "a".repeat(11) + "bc");
    });
}
