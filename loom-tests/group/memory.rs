//! The happens-before edges of a group, each shown with plain data.
//!
//! The tasks succeed and have no context unless the edge needs it, so that no lock but the semaphore's
//! is shared. `pool::together` shows the same edges through the real pool.

use std::fmt;
use std::time::Duration;

use errgroup::Context;

use super::{Group, limited};
use crate::support::aids::{OnDrop, assert_saw, saw, with};
use crate::support::{Plain, exhaustive, explode};

/// A task that writes to `data`.
fn write(data: &Plain) -> impl FnOnce() -> Result<(), u8> + use<> {
    with!(data => move || {
        data.add(1);
        Ok(())
    })
}

/// Reads what a task wrote, after `join`.
fn task_reaches(join: fn(Group) -> Option<Group>) {
    exhaustive(move || {
        let (group, data) = (Group::new(), Plain::default());
        group.go(write(&data));
        let _not_dropped_yet = join(group);
        assert_eq!(data.get(), 1);
    });
}

/// Checks: MEM-2.
#[test]
fn the_task_to_wait_cloned() {
    task_reaches(|group| group.wait_cloned().is_ok().then_some(group));
}

/// Checks: MEM-2, WAIT-6.
#[test]
fn the_task_to_wait_timeout() {
    task_reaches(|group| {
        assert!(group.wait_timeout(Duration::MAX));
        Some(group)
    });
}

/// Checks: MEM-2, WAIT-7.
#[test]
fn the_task_to_drop() {
    task_reaches(|_| None);
}

/// An error that was written to as it was made.
struct Made(Plain);

impl Made {
    fn fail() -> Result<(), Self> {
        let data = Plain::default();
        data.add(1);
        Err(Self(data))
    }
}

impl fmt::Display for Made {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("made")
    }
}

/// Checks: MEM-3.
#[test]
fn the_error_to_wait() {
    exhaustive(|| {
        let group = errgroup::Group::new();
        group.go(Made::fail);
        assert_eq!(group.wait().unwrap_err().0.get(), 1);
    });
}

/// Checks: MEM-3, ERR-7.
#[test]
fn the_error_to_inspect() {
    exhaustive(|| {
        let (group, ctx) = errgroup::Group::with_context(&Context::background());
        group.go(Made::fail);
        saw(ctx.cause().map(|cause| cause.inspect(|error: &Made| error.0.get())));
        assert_eq!(group.wait().unwrap_err().0.get(), 1);
    });
    assert_saw([None, Some(Some(1))]);
}

/// Checks: MEM-4, ERR-6.
#[test]
fn a_failing_task_to_an_observer_of_the_context() {
    exhaustive(|| {
        let ((group, ctx), data) = (super::with_context(), Plain::default());
        let write = write(&data);
        group.go(|| write().and(Err(1)));
        saw(ctx.is_done().then(|| data.get()));
        assert_eq!(group.wait(), Err(1));
    });
    assert_saw([None, Some(1)]);
}

/// Checks: MEM-5, MEM-6.
#[test]
fn the_drop_of_captures_to_the_next_task_and_to_wait() {
    exhaustive(|| {
        let (group, data) = (limited(1), Plain::default());
        for _ in 0..2 {
            let capture = OnDrop(with!(data => move || data.add(1)));
            group.go(move || {
                let _still_the_closures = &capture;
                Ok(())
            });
        }
        assert_eq!((group.wait(), data.get()), (Ok(()), 2));
    });
}

/// Checks: MEM-2, MEM-6, PANIC-2.
#[test]
fn a_task_that_panics_to_wait_timeout() {
    exhaustive(|| {
        let (group, data) = (Group::new(), Plain::default());
        let capture = OnDrop(with!(data => move || data.add(1)));
        group.go(move || {
            let _still_the_closures = &capture;
            explode(1)
        });
        assert!(group.wait_timeout(Duration::MAX));
        assert_eq!(data.get(), 1);
        assert_eq!(crate::support::catch_boom(|| group.wait()), Err(1));
    });
}
