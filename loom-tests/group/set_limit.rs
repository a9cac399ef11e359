//! Changing the limit.

use errgroup::Reason;
use loom::thread;

use super::limited;
use crate::support::aids::{assert_saw, latch, saw};
use crate::support::{bounded, exhaustive};

/// The task is held, so exactly one of the two calls can succeed.
///
/// Checks: LIM-6, LIM-8.
#[test]
fn against_try_go() {
    exhaustive(|| {
        let (group, (release, hold)) = (limited(1), latch());
        let spawner = group.spawner();
        let other = thread::spawn(move || {
            spawner.try_go(move || Ok(hold())).map_err(|refused| refused.reason())
        });
        let changed = group.try_set_limit(0).map_err(|error| error.active());
        let admitted = other.join().unwrap();
        admitted.iter().for_each(|()| release());
        assert_eq!(group.wait(), Ok(()));
        saw((changed, admitted));
    });
    assert_saw([(Ok(()), Err(Reason::Full)), (Err(1), Ok(()))]);
}

/// Checks: LIM-1, LIM-6.
#[test]
fn against_go() {
    exhaustive(|| {
        let (group, (release, hold)) = (limited(2), latch());
        let spawner = group.spawner();
        let other = thread::spawn(move || spawner.go(move || Ok(hold())).unwrap());
        let changed = group.try_set_limit(1).map_err(|error| error.active());
        other.join().unwrap();
        saw((changed, group.try_go(|| Ok(())).is_ok()));
        release();
        assert_eq!(group.wait(), Ok(()));
    });
    assert_saw([(Ok(()), false), (Err(1), true)]);
}

/// Checks: LIM-2, LIM-8, LIVE-2.
#[test]
fn raising_it_from_zero_admits_a_blocked_spawner() {
    exhaustive(|| {
        let group = limited(0);
        let spawner = group.spawner();
        let other = thread::spawn(move || spawner.go(|| Err(1)).unwrap());
        assert_eq!(group.wait_cloned(), Ok(()));
        group.set_limit(1);
        other.join().unwrap();
        assert_eq!(group.wait(), Err(1));
    });
}

/// The tasks are held, so no end of a task can admit the second spawner.
///
/// Checks: LIM-8, LIVE-2.
#[test]
fn removing_it_admits_every_blocked_spawner() {
    bounded(2, || {
        let group = limited(0);
        let spawners = [(); 2].map(|()| {
            let (spawner, (release, hold)) = (group.spawner(), latch());
            (thread::spawn(move || spawner.go(move || Ok(hold())).unwrap()), release)
        });
        group.set_limit(None);
        let releases = spawners.map(|(spawner, release)| spawner.join().map(|()| release).unwrap());
        for release in releases {
            release();
        }
        assert_eq!(group.wait(), Ok(()));
    });
}

/// Checks: LIM-6.
#[test]
fn the_error_counts_the_active_tasks() {
    bounded(2, || {
        let (group, (release, hold)) = (limited(2), latch());
        group.go(move || Ok(hold()));
        group.go(|| Ok(()));
        saw(group.try_set_limit(1).unwrap_err().active());
        release();
        assert_eq!(group.wait(), Ok(()));
    });
    assert_saw([1, 2]);
}
