//! Joining, closing, dropping and detaching.

use std::sync::Arc;

use errgroup::{Reason, model};
use loom::thread;

use super::{Group, limited, with_context};
use crate::support::aids::{SECOND, Tally, assert_saw, latch, saw, with};
use crate::support::{Plain, bounded, exhaustive};

/// A spawner races `close`, which must join the task if it was admitted.
fn spawner_against(group: Group, close: fn(Group)) {
    let (spawner, runs) = (group.spawner(), Plain::default());
    let task = with!(runs => move || Ok(runs.add(1)));
    let other = thread::spawn(move || spawner.go(task).map_err(|refused| refused.reason()));
    close(group);
    saw((runs.get(), other.join().unwrap()));
}

const JOINED_OR_REFUSED: [(usize, Result<(), Reason>); 2] = [(1, Ok(())), (0, Err(Reason::Closed))];

/// Checks: WAIT-1, WAIT-2, RUN-1, RUN-2.
#[test]
fn a_spawner_against_wait() {
    exhaustive(|| spawner_against(Group::new(), |group| group.wait().unwrap()));
    assert_saw(JOINED_OR_REFUSED);
}

/// Checks: WAIT-1, WAIT-2, LIM-2.
#[test]
fn a_spawner_against_wait_and_the_last_task() {
    bounded(4, || {
        let group = limited(1);
        group.go(|| Ok(()));
        spawner_against(group, |group| group.wait().unwrap());
    });
    assert_saw(JOINED_OR_REFUSED);
}

/// Checks: WAIT-7.
#[test]
fn a_spawner_against_drop() {
    exhaustive(|| spawner_against(Group::new(), drop));
    assert_saw(JOINED_OR_REFUSED);
}

/// Checks: WAIT-3, LIM-8, LIVE-2.
#[test]
fn wait_refuses_a_blocked_spawner() {
    exhaustive(|| spawner_against(limited(0), |group| group.wait().unwrap()));
    assert_saw([JOINED_OR_REFUSED[1]]);
}

/// Checks: WAIT-3, LIM-8, LIVE-2.
#[test]
fn wait_refuses_every_blocked_spawner() {
    bounded(3, || {
        let group = limited(0);
        let blocked = [group.spawner(), group.spawner()]
            .map(|spawner| thread::spawn(move || spawner.go(|| Ok(())).unwrap_err().reason()));
        assert_eq!(group.wait(), Ok(()));
        assert_eq!(blocked.map(|spawner| spawner.join().unwrap()), [Reason::Closed; 2]);
    });
}

/// Checks: WAIT-3, WAIT-8, LIVE-2.
#[test]
fn detach_refuses_a_blocked_spawner_while_the_slot_is_held() {
    exhaustive(|| {
        let (group, (release, hold)) = (limited(1), latch());
        group.go(move || Ok(hold()));
        let spawner = group.spawner();
        let other = thread::spawn(move || spawner.go(|| Ok(())).unwrap_err().reason());
        group.detach();
        assert_eq!(other.join().unwrap(), Reason::Closed);
        release();
    });
}

/// Checks: WAIT-3, WAIT-8.
#[test]
fn a_slot_that_frees_after_detach_admits_nobody() {
    exhaustive(|| {
        let (group, (release, hold)) = (limited(1), latch());
        group.go(move || Ok(hold()));
        let spawner = group.spawner();
        let other = thread::spawn(move || spawner.go(|| Ok(())).unwrap_err().reason());
        group.detach();
        release();
        assert_eq!(other.join().unwrap(), Reason::Closed);
    });
}

/// Checks: WAIT-8, RUN-1.
#[test]
fn detach_cancels_and_the_task_runs_on() {
    exhaustive(|| {
        let (group, ctx) = with_context();
        let ((detached, await_detach), (ended, await_end)) = (latch(), latch());
        group.go(move || {
            ctx.wait();
            await_detach();
            ended();
            Err(1)
        });
        group.detach();
        detached();
        await_end();
    });
}

/// Nothing but the task is left to keep the group alive. Its error is recorded, and then dropped.
///
/// Checks: WAIT-8.
#[cfg(feature = "policy")]
#[test]
fn a_detached_group_lasts_until_its_task_has_ended() {
    struct OnDrop(Box<dyn Fn() + Send>);
    impl Drop for OnDrop {
        fn drop(&mut self) {
            self.0();
        }
    }
    exhaustive(|| {
        let (filtered, (dropped, await_drop)) = (Tally::default(), latch());
        let filter = with!(filtered => move |error| (filtered.bump() == 0).then_some(error));
        let group = errgroup::Builder::new().filter(filter).group();
        group.go(move || Err(OnDrop(Box::new(dropped))));
        group.detach();
        await_drop();
        assert_eq!(filtered.get(), 1);
    });
}

/// Checks: WAIT-7, WAIT-3, MEM-2.
#[test]
fn drop_cancels_joins_and_closes() {
    exhaustive(|| {
        let ((group, ctx), data) = (with_context(), Plain::default());
        let spawner = group.spawner();
        group.go(with!(data => move || {
            ctx.wait();
            data.add(1);
            Err(1)
        }));
        drop(group);
        assert_eq!(data.get(), 1);
        assert_eq!(spawner.try_go(|| Ok(())).unwrap_err().reason(), Reason::Closed);
    });
}

/// Checks: WAIT-5, WAIT-1, MEM-2, LIVE-2.
#[test]
fn the_last_task_wakes_two_threads_in_wait_cloned() {
    exhaustive(|| {
        let (group, data) = (Arc::new(Group::new()), Plain::default());
        group.go(with!(data => move || Ok(data.add(1))));
        let wait = with!(group => move || (group.wait_cloned(), data.get()));
        let other = thread::spawn(wait.clone());
        assert_eq!([wait(), other.join().unwrap()], [(Ok(()), 1); 2]);
    });
}

/// Checks: WAIT-5.
#[test]
fn two_threads_in_wait_cloned_get_the_same_error() {
    exhaustive(|| {
        let group = Arc::new(Group::new());
        group.go(|| Err(1));
        assert_eq!(group.wait_cloned(), Err(1));
        let other = thread::spawn(with!(group => move || group.wait_cloned()));
        assert_eq!([group.wait_cloned(), other.join().unwrap()], [Err(1); 2]);
    });
}

/// Checks: WAIT-5, WAIT-1, ERR-2.
#[test]
fn wait_cloned_leaves_the_group_open_to_a_racing_spawner() {
    exhaustive(|| {
        let (group, _ctx) = with_context();
        let spawner = group.spawner();
        let other = thread::spawn(move || spawner.go(|| Err(1)).unwrap());
        saw(group.wait_cloned());
        other.join().unwrap();
        assert_eq!([group.wait_cloned(), group.wait()], [Err(1); 2]);
    });
    assert_saw([Ok(()), Err(1)]);
}

/// Checks: WAIT-6.
#[test]
fn wait_timeout_against_a_finishing_task() {
    exhaustive(|| {
        model::with_clock(|| {
            let (group, ended) = (Group::new(), Tally::default());
            // The task lets the time pass, and then ends.
            group.go(with!(ended => move || {
                model::advance(SECOND);
                ended.bump();
                Err(1)
            }));
            let idle = group.wait_timeout(SECOND);
            assert!(!idle || (ended.get(), group.active()) == (1, 0));
            saw(idle);
            assert_eq!(group.wait(), Err(1));
        });
    });
    assert_saw([false, true]);
}

/// Checks: WAIT-6.
#[test]
fn wait_timeout_closes_and_cancels_nothing() {
    exhaustive(|| {
        model::with_clock(|| {
            let ((group, ctx), (release, hold)) = (with_context(), latch());
            group.go(move || {
                model::time_out();
                hold();
                Ok(())
            });
            assert!(!group.wait_timeout(SECOND));
            release();
            assert!(group.wait_timeout(SECOND) && !ctx.is_done());
            group.try_go(|| Err(1)).unwrap();
            assert_eq!(group.wait(), Err(1));
        });
    });
}

/// Checks: LIVE-2, LIM-2, WAIT-1.
#[test]
fn a_spurious_wake_up_ends_neither_go_nor_wait() {
    bounded(3, || {
        model::with_clock(|| {
            let (group, data) = (limited(1), Plain::default());
            for _ in 0..2 {
                group.go(with!(data => move || {
                    model::wake_spuriously();
                    Ok(data.add(1))
                }));
            }
            assert_eq!((group.wait(), data.get()), (Ok(()), 2));
        });
    });
}
