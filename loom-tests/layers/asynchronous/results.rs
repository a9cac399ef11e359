//! Handles, maps, the queue and the filter's turn.

use std::error::Error;
use std::future;
use std::pin::{Pin, pin};

use errgroup::{AsyncGroup, Builder, Context, ContextError, map_async};
use futures_core::Stream;

use super::{Tasks, add, block_on, full, poll, with_a_new_waker};
use crate::support::aids::{OnDrop, Tally};
use crate::support::{Plain, bounded, exhaustive};

/// Checks: ASYNC-18.
#[test]
fn a_queued_task_takes_the_freed_slot_and_the_wait_covers_it() {
    bounded(4, || {
        let (group, data) = full();
        group.go_queued(add(&data));
        assert_eq!((block_on(group.wait()), data.get()), (Ok(()), 2));
    });
}

/// Checks: ASYNC-20, ASYNC-3.
#[test]
fn a_join_wakes_its_latest_waker_and_sees_what_the_task_did() {
    exhaustive(|| {
        let (group, data) = (Tasks::new(), Plain::default());
        let task = add(&data);
        let handle = block_on(group.spawn(async { task.await.map(|()| 7) }));
        assert_eq!((with_a_new_waker(handle.join()).unwrap(), data.get()), (7, 1));
        block_on(group.wait()).unwrap();
    });
}

/// Checks: ASYNC-20.
#[test]
fn a_join_fails_only_after_the_group_has_the_error() {
    exhaustive(|| {
        let (group, ctx) = Tasks::with_context(&Context::background());
        let handle = block_on(group.spawn(async { Err::<(), _>(1) }));
        assert!(block_on(handle.join()).is_err() && ctx.is_done());
        assert_eq!(block_on(group.wait()), Err(1));
    });
}

/// The parent joins its child, which spawns or not. Whichever of the two waits last must panic.
///
/// Checks: ASYNC-10.
#[test]
fn a_join_and_a_spawn_that_hold_both_slots_are_a_deadlock() {
    for child_spawns in [false, true] {
        bounded(2, move || {
            let builder = Builder::new().catch_panics(|panic| panic.message().contains("deadlock"));
            let group = builder.limit(2).async_group();
            let (outer, inner) = (group.spawner(), group.spawner());
            let child = async move {
                if child_spawns {
                    inner.go(async { Ok(()) }).await.unwrap();
                }
                Ok(())
            };
            let parent = async move {
                _ = outer.spawn(child).await.unwrap().join().await;
                Ok(())
            };
            group.try_go(Box::pin(parent)).unwrap(); // Loom's first thread has a small stack.
            assert_eq!(block_on(group.wait()), if child_spawns { Err(true) } else { Ok(()) });
        });
    }
}

/// A task that was left counted as blocked would make the last `go` panic.
///
/// Checks: ASYNC-10, ASYNC-20.
#[test]
fn a_join_that_is_dropped_as_its_task_ends_leaves_nobody_blocked() {
    bounded(2, || {
        let group: Tasks = Builder::new().limit(2).async_group();
        let (spawner, (release, tell)) = (group.spawner(), Context::background().with_cancel());
        let parent = async move {
            let handle = spawner.spawn(async { Ok(()) }).await.unwrap();
            _ = poll(pin!(handle.join()));
            let again = spawner.clone();
            let sibling = async move {
                _ = poll(pin!(again.go(async { Ok(()) })));
                tell.cancel();
                Ok(())
            };
            spawner.go_queued(sibling).unwrap();
            release.done().await;
            Ok(())
        };
        group.try_go(parent).unwrap();
        assert_eq!(block_on(group.wait()), Ok(()));
    });
}

/// Checks: ASYNC-25.
#[test]
fn failing_tasks_take_turns_in_the_filter_before_they_end() {
    bounded(3, || {
        let calls = Plain::default();
        let seen = calls.clone();
        let group: AsyncGroup<u8> =
            Builder::new().filter(move |_| (seen.add(1), None).1).async_group();
        (1..=2).for_each(|error| group.try_go(async move { Err(error) }).unwrap());
        assert_eq!((block_on(group.wait()), calls.get()), (Ok(()), 2));
    });
}

/// Checks: ASYNC-27.
#[test]
fn a_map_receives_every_value_and_puts_them_in_order() {
    bounded(2, || {
        let double = async |_, n: u8| Ok::<_, String>(2 * n);
        let values = with_a_new_waker(map_async(&Context::background(), 2, [1, 2], double));
        assert_eq!(values, Ok(vec![2, 4]));
    });
}

/// Checks: ASYNC-27.
#[test]
fn a_failure_in_a_map_stops_the_other_item_and_is_the_result() {
    bounded(2, || {
        let item = async |_, fails| {
            if fails { Err::<(), _>("boom".to_owned()) } else { future::pending().await }
        };
        let values = block_on(map_async(&Context::background(), 2, [false, true], item));
        assert_eq!(values.unwrap_err(), "boom");
    });
}

/// Checks: ASYNC-27.
#[test]
fn a_map_with_a_limit_of_one_runs_its_items_in_turn() {
    bounded(2, || {
        let data = Plain::default();
        let item = |_, _| {
            let task = add(&data);
            async { task.await.or(Err(ContextError::Canceled)) }
        };
        block_on(map_async(&Context::background(), 1, 0..2, item)).unwrap();
        assert_eq!(data.get(), 2);
    });
}

/// Checks: ASYNC-27.
#[test]
fn an_item_that_the_parent_stops_is_an_error_of_the_map() {
    bounded(3, || {
        let (parent, canceller) = Context::background().with_cancel();
        let mut map = pin!(map_async(&parent, 2, [()], |_, ()| future::pending::<Result<(), _>>()));
        assert!(poll(map.as_mut()).is_pending());
        canceller.cancel();
        assert_eq!(block_on(map), Err(ContextError::Canceled));
    });
}

/// Checks: ASYNC-20.
#[test]
fn a_join_fails_for_an_aborted_task() {
    bounded(3, || {
        let group = Tasks::new();
        let handle = block_on(group.spawn(future::pending::<Result<(), _>>()));
        drop(group);
        assert!(block_on(handle.join()).is_err());
    });
}

/// Checks: ASYNC-20.
#[test]
fn a_join_fails_with_a_cancellation_if_its_task_did() {
    bounded(3, || {
        let (group, _ctx) = AsyncGroup::<ContextError>::with_context(&Context::background());
        let handle = block_on(group.spawn_cancellable(future::pending::<Result<(), _>>()));
        group.cancel();
        let failed = block_on(handle.join()).unwrap_err();
        assert_eq!(failed.source().unwrap().downcast_ref(), Some(&ContextError::Canceled));
    });
}

/// The sibling takes the child's slot, perhaps before the parent is polled again. If the parent still
/// counted as blocked then, the sibling's `go` would panic.
///
/// Checks: ASYNC-10.
#[test]
fn a_task_unblocks_its_joiner_before_it_frees_its_slot() {
    bounded(1, || {
        let group: Tasks = Builder::new().limit(2).async_group();
        let (spawner, (release, tell)) = (group.spawner(), Context::background().with_cancel());
        let parent = async move {
            let handle = spawner.spawn(async { Ok(()) }).await.unwrap();
            let again = spawner.clone();
            let sibling = async move {
                let _tell = OnDrop(move || tell.cancel());
                _ = poll(pin!(again.go(async { Ok(()) })));
                Ok(())
            };
            spawner.go_queued(sibling).unwrap();
            handle.join().await.unwrap();
            release.done().await;
            Ok(())
        };
        group.try_go(parent).unwrap();
        assert_eq!(block_on(group.wait()), Ok(()));
    });
}

/// Checks: ASYNC-25, ASYNC-6.
#[test]
fn the_error_of_a_lost_task_goes_through_the_filter_before_it_ends() {
    bounded(2, || {
        let builder = Builder::new().catch_panics(|_| 1).filter(|error| Some(error + 10));
        let (group, _ctx) =
            builder.collect_errors(2).async_group_with_context(&Context::background());
        let (runtime, shutdown) = Context::background().with_cancel();
        errgroup::model::host_next_task(&runtime);
        group.try_go(future::pending()).unwrap();
        group.try_go(async { Err(1) }).unwrap();
        shutdown.cancel();
        assert_eq!(block_on(group.wait_all()).unwrap_err().as_slice(), [11, 11]);
    });
}

/// Checks: ASYNC-20.
#[test]
fn a_dropped_handle_discards_the_value_and_lets_the_task_run() {
    bounded(2, || {
        let (group, drops) = (Tasks::new(), Tally::default());
        let seen = drops.clone();
        drop(block_on(group.spawn(async { Ok(OnDrop(move || _ = seen.bump())) })));
        assert_eq!((block_on(group.wait()), drops.get()), (Ok(()), 1));
    });
}

/// Checks: ASYNC-27.
#[test]
fn the_filter_does_not_see_an_item_that_the_parent_stops() {
    bounded(2, || {
        let (parent, canceller) = Context::background().with_cancel();
        let builder = Builder::new().filter(|_| None);
        let mut map =
            pin!(builder.map_async(&parent, [()], |_, ()| future::pending::<Result<(), _>>()));
        assert!(poll(map.as_mut()).is_pending());
        canceller.cancel();
        assert_eq!(block_on(map), Err(ContextError::Canceled));
    });
}

/// The cancel has marked the parent, and may not have reached the stream's own context.
///
/// Checks: ASYNC-28.
#[test]
fn a_stream_that_a_racing_cancel_cuts_short_ends_with_an_error() {
    bounded(2, || {
        let (parent, canceller) = Context::background().with_cancel();
        // A child of the items' context makes the parent list that context.
        let item = |ctx: Context, n: u8| (ctx.with_cancel(), future::ready(Ok(n))).1;
        let mut values = Builder::new().window(1).stream_async(&parent, 0..2, item);
        let mut next = || block_on(future::poll_fn(|cx| Pin::new(&mut values).poll_next(cx)));
        assert_eq!(next(), Some(Ok(0)));
        let cancel = loom::thread::spawn(move || canceller.cancel());
        match next() {
            Some(Ok(1)) => assert!(next().is_none_or(|last| last.is_err())),
            other => assert_eq!(other, Some(Err(ContextError::Canceled))),
        }
        cancel.join().unwrap();
    });
}
