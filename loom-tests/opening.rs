//! The clauses that open SPEC.md, with no preemption bound, against the adversarial executor.
//!
//! Everything above the executor's handle is the code that users run. Each model but one has two
//! tasks, and fails unless some execution has run two of them on one thread.

use std::cell::Cell;
use std::sync::Arc;

use errgroup::{Context, ContextError, Reason, model};
use loom::thread;

use crate::support::aids::{OnDrop, Tally, assert_saw, catch_message, cause_of, saw, with};
use crate::support::{Plain, catch_boom, exhaustive, explode};

type Group = errgroup::Group<u8>;

fn check(drops: bool, body: fn()) {
    thread_local!(static REUSED: Cell<bool> = const { Cell::new(false) });
    exhaustive(move || REUSED.set(model::internal::with_adversary(drops, body) | REUSED.get()));
    assert!(REUSED.take(), "no worker was reused");
}

fn on_any_executor(body: fn()) {
    check(false, body);
}

fn limited(limit: usize) -> Group {
    let group = Group::new();
    group.set_limit(limit);
    group
}

/// A task that counts itself. Loom fails the model if it is not ordered with every other use of `data`.
fn add_one(data: &Plain) -> impl FnOnce() -> Result<(), u8> + Send + use<> {
    with!(data => move || Ok(data.add(1)))
}

/// Checks: RUN-1, MEM-1, MEM-2, ERR-1.
#[test]
fn each_task_runs_once_between_its_spawn_and_the_wait() {
    on_any_executor(|| {
        let (group, data) = (Group::new(), [Plain::default(), Plain::default()]);
        for data in &data {
            data.add(10);
            group.go(add_one(data));
        }
        assert_eq!(group.wait(), Ok(()));
        assert_eq!(data.each_ref().map(Plain::get), [11, 11]);
    });
}

/// Checks: ERR-1, RUN-5.
#[test]
fn one_error_among_successes_fails_the_wait() {
    on_any_executor(|| {
        let (group, data) = (Group::new(), Plain::default());
        group.go(|| Err(1));
        group.go(add_one(&data));
        assert_eq!((group.wait(), data.get()), (Err(1), 1));
    });
}

/// Checks: ERR-1, PANIC-1, PANIC-2.
#[test]
fn a_panic_fails_the_wait_and_frees_its_slot() {
    on_any_executor(|| {
        let (group, data) = (limited(1), Plain::default());
        group.go_queued(|| explode(1));
        group.go_queued(add_one(&data));
        assert_eq!((catch_boom(|| group.wait()), data.get()), (Err(1), 1));
    });
}

/// Checks: ERR-2, ERR-3, ERR-4, MEM-3.
#[test]
fn one_error_is_returned_as_it_was_and_the_other_is_dropped() {
    on_any_executor(|| {
        let (group, drops) = (errgroup::Group::new(), [Plain::default(), Plain::default()]);
        for (id, drops) in drops.clone().into_iter().enumerate() {
            group.go(move || Err((id, OnDrop(move || drops.add(1)))));
        }
        let first = group.wait().unwrap_err();
        saw((first.0, drops.each_ref().map(Plain::get)));
    });
    assert_saw([(0, [0, 1]), (1, [1, 0])]);
}

/// Checks: ERR-2, LIM-2.
#[test]
fn the_error_of_a_task_that_has_ended_is_never_replaced() {
    on_any_executor(|| {
        let group = limited(1);
        group.go(|| Err(1));
        group.go(|| Err(2));
        assert_eq!(group.wait(), Err(1));
    });
}

/// Checks: ERR-5, ERR-6.
#[test]
fn the_first_error_is_recorded_and_then_cancels() {
    on_any_executor(|| {
        let (group, ctx) = Group::with_context(&Context::background());
        group.go(|| Err(1));
        group.go(with!(ctx => move || ctx.check().map_err(|_| 2).inspect_err(|_| saw("cancel"))));
        assert_eq!((group.wait(), cause_of(&ctx)), (Err(1), "1".into()));
    });
    assert_saw(["cancel"]);
}

/// Checks: WAIT-4.
#[test]
fn a_wait_cancels_after_the_last_task() {
    on_any_executor(|| {
        let (group, ctx) = Group::with_context(&Context::background());
        group.go(|| Ok(()));
        group.go(with!(ctx => move || ctx.check().map_err(|_| 1)));
        assert_eq!(group.wait(), Ok(()));
        let cause = ctx.cause().expect("the wait has cancelled");
        assert_eq!(cause.inspect(|error: &ContextError| *error), Some(ContextError::Canceled));
    });
}

/// Two tasks that ran at once would race for `data`. So would the read, had `go` not blocked.
///
/// Checks: LIM-1, LIM-2, MEM-5.
#[test]
fn go_blocks_until_the_only_slot_is_free() {
    on_any_executor(|| {
        let (group, data, first) = (limited(1), Plain::default(), Plain::default());
        group.go(with!(data, first => move || Ok((data.add(1), first.add(1)).0)));
        group.go(add_one(&data));
        assert_eq!(first.get(), 1);
        assert_eq!((group.wait(), data.get()), (Ok(()), 2));
    });
}

/// Checks: LIM-1, LIM-3, RUN-2.
#[test]
fn try_go_starts_its_task_only_in_a_free_slot() {
    on_any_executor(|| {
        let (group, data) = (limited(1), Plain::default());
        assert!(group.try_go(add_one(&data)).is_ok());
        let is_free = group.active() == 0;
        let second = group.try_go(add_one(&data)).map_err(|refused| refused.reason());
        assert!(second.is_ok() || !is_free);
        assert_eq!(group.wait(), Ok(()));
        saw((second, data.get()));
    });
    assert_saw([(Ok(()), 2), (Err(Reason::Full), 1)]);
}

/// Checks: LIM-6, LIM-7.
#[test]
fn set_limit_changes_nothing_while_a_task_is_active() {
    on_any_executor(|| {
        let (group, data) = (limited(1), Plain::default());
        group.go(add_one(&data));
        let message = "errgroup: modify limit while 1 goroutines";
        let changed = catch_message(message, || group.set_limit(2)).is_some();
        saw(changed.then(|| data.get()));
        group.go(add_one(&data)); // Under a limit of 2, it would race with a first that is active.
        assert_eq!((group.wait(), data.get()), (Ok(()), 2));
    });
    assert_saw([None, Some(1)]);
}

/// Checks: WAIT-1, WAIT-2, MEM-2.
#[test]
fn a_wait_covers_a_task_that_a_task_has_started() {
    on_any_executor(|| {
        let (group, data) = (Group::new(), Plain::default());
        let (spawner, inner) = (group.spawner(), add_one(&data));
        group.go(move || spawner.go(inner).map_err(|_| 1));
        assert_eq!((group.wait(), data.get()), (Ok(()), 1));
    });
}

/// It has one task, as loom has no thread to spare for a second.
///
/// Checks: WAIT-2, WAIT-3.
#[test]
fn a_spawn_that_races_with_the_wait_is_joined_or_refused() {
    exhaustive(|| {
        model::internal::with_adversary(false, || {
            let (group, data) = (Group::new(), Plain::default());
            let (spawner, task) = (group.spawner(), add_one(&data));
            let racer = thread::spawn(move || spawner.go(task).map_err(|refused| refused.reason()));
            assert_eq!(group.wait(), Ok(()));
            saw((data.get(), racer.join().unwrap()));
        });
    });
    assert_saw([(1, Ok(())), (0, Err(Reason::Closed))]);
}

/// Checks: LIM-1, LIM-11, LIM-12.
#[test]
fn a_wait_covers_a_queued_task() {
    on_any_executor(|| {
        let (group, data) = (limited(1), Plain::default());
        group.go_queued(add_one(&data));
        group.go_queued(add_one(&data));
        assert_eq!((group.wait(), data.get()), (Ok(()), 2));
    });
}

/// Checks: EXEC-4, MEM-6.
#[test]
fn a_task_that_the_executor_drops_fails_the_group() {
    check(true, || {
        let (group, ran, captured) = (limited(1), Tally::default(), Arc::new(()));
        for _ in 0..2 {
            group.go_queued(with!(ran, captured => move || Ok(drop((ran.bump(), captured)))));
        }
        let result = catch_message("errgroup: the executor dropped", || group.wait());
        assert_eq!(Arc::strong_count(&captured), 1);
        saw((ran.get(), result));
    });
    assert_saw([(0, None), (1, None), (2, Some(Ok::<(), u8>(())))]);
}
