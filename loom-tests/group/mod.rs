//! Groups. Each task gets a loom thread. `runtime` has groups on the real executors.

#![allow(clippy::unit_arg, reason = "`Ok(step())` keeps a task on one line")]

mod deadlock;
mod errors;
mod limit;
mod memory;
mod outranked;
mod panics;
mod queued;
mod set_limit;
mod wait;
mod waiters;

use errgroup::Context;

/// The tasks of most models fail with a number.
type Group = errgroup::Group<u8>;

fn limited(limit: usize) -> Group {
    let group = Group::new();
    group.set_limit(limit);
    group
}

fn with_context() -> (Group, Context) {
    Group::with_context(&Context::background())
}

/// Whether just `count` spawners and queued tasks are waiting.
fn are_waiting(group: &Group, count: usize) -> bool {
    format!("{group:?}").contains(&format!("waiting: {count}"))
}
