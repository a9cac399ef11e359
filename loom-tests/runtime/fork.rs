//! The child of a `fork`. It is simulated: the process's id changes while the other threads are blocked.

use errgroup::model::internal::in_a_forked_child;
use errgroup::{Builder, Context, Executor, Group};

use super::script::{Log, scripted, settle, wait_as_a_parent};
use crate::support::aids::catch_message;

const CANNOT_WAIT: &str = "errgroup: cannot wait: the group's threads were left behind by `fork`";
const CANNOT_START: &str = "errgroup: cannot start a thread to run the task: the group's threads were left behind by `fork`";

/// Checks: LIVE-13.
#[test]
fn a_group_of_the_parent_neither_waits_nor_spawns_and_its_drop_returns() {
    for executor in [Executor::Pool, Executor::ThreadPerTask] {
        scripted(move || {
            let (log, group) = (Log::default(), Builder::new().executor(executor).group());
            let (release, spawner) = (log.hold(&group, 'a'), group.spawner());
            settle();
            in_a_forked_child(|| {
                assert_eq!(catch_message(CANNOT_WAIT, || group.wait_cloned()), None);
                assert_eq!(catch_message(CANNOT_START, || group.go(log.task('?'))), None);
                drop(group);
            });
            release();
            assert!(spawner.try_go(log.task('?')).is_err(), "the drop has closed the group");
            assert_eq!(log.read(), "a");
        });
    }
}

/// The parent's pool is at its ceiling, and the child's must not be.
///
/// Checks: LIVE-13.
#[test]
fn the_child_has_a_pool_of_its_own() {
    scripted(|| {
        super::quiet().max_threads(1).install();
        let (log, [ended, blocked, unused]) = (Log::default(), [(); 3].map(|()| Group::new()));
        ended.go(|| Err(1));
        let release = log.hold(&blocked, 'a');
        settle();
        in_a_forked_child(|| {
            assert_eq!(ended.wait(), Err(1), "a wait that need not block returns");
            unused.go(log.task('b'));
            assert_eq!((log.read(), unused.wait()), ("ab".into(), Ok(())));
        });
        release();
        settle();
    });
}

/// The parent's pool may have been locked at the `fork`, so a cancel that wakes its worker leaves it alone.
///
/// Checks: LIVE-13.
#[test]
fn the_child_may_cancel_what_a_worker_of_the_parent_waits_for() {
    scripted(|| {
        let (log, group) = (Log::default(), Group::new());
        let (ctx, canceller) = Context::background().with_cancel();
        log.hold_then(&group, 'a', move || wait_as_a_parent(&ctx))();
        settle();
        super::script::unexplored(|| in_a_forked_child(|| canceller.cancel()));
        assert_eq!((log.read(), group.wait()), ("a".into(), Ok(())));
    });
}
