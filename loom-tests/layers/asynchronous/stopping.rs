//! Cancellable tasks, the bounded shutdown and nested groups.

use std::future;
use std::task::Poll;
use std::time::Duration;

use errgroup::{AsyncGroup, Context, ContextError, model};

use super::{Tasks, block_on, watched_task};
use crate::support::aids::{assert_saw, saw};
use crate::support::{Plain, bounded, exhaustive};

/// A task that polls as given, and adds 1 to the data when it is dropped.
fn counted<E>(
    polled: fn() -> Poll<Result<(), E>>,
    dropped: &Plain,
) -> impl Future<Output = Result<(), E>> + use<E> {
    let dropped = dropped.clone();
    watched_task(polled, move || dropped.add(1))
}

/// Checks: ASYNC-19.
#[test]
fn a_cancel_at_any_moment_drops_a_cancellable_task() {
    exhaustive(|| {
        let ((group, _ctx), dropped) =
            (AsyncGroup::with_context(&Context::background()), Plain::default());
        block_on(group.go_cancellable(counted(|| Poll::Pending, &dropped)));
        group.cancel();
        assert_eq!((block_on(group.wait()), dropped.get()), (Err(ContextError::Canceled), 1));
    });
}

/// Checks: ASYNC-21.
#[test]
fn a_shutdown_against_a_finish_is_clean_only_if_the_task_ran() {
    bounded(4, || {
        model::with_clock(|| {
            let (group, ran, dropped) = (Tasks::new(), Plain::default(), Plain::default());
            let (first, last) = (super::add(&ran), counted(|| Poll::Ready(Ok(())), &dropped));
            group.try_go(async { first.await.and(last.await) }).unwrap();
            let result = block_on(group.shutdown(Duration::ZERO));
            assert_eq!(dropped.get(), 1);
            saw((ran.get(), result.map_or_else(|error| error.aborted().len(), |()| 0)));
        });
    });
    assert_saw([(0, 1), (1, 0), (1, 1)]);
}

/// Checks: ASYNC-18, ASYNC-21.
#[test]
fn a_shutdown_drops_and_names_a_queued_task() {
    bounded(2, || {
        model::with_clock(|| {
            let (group, dropped) = (Tasks::new(), Plain::default());
            group.set_limit(1);
            group.go_queued(future::pending());
            group.go_queued(counted(|| Poll::Pending, &dropped));
            let error = block_on(group.shutdown(Duration::ZERO)).unwrap_err();
            assert_eq!((error.aborted().len(), dropped.get()), (2, 1));
        });
    });
}

/// Checks: ASYNC-22.
#[test]
fn the_outer_wait_sees_the_drop_of_an_inner_task() {
    bounded(3, || {
        let (outer, dropped) = (Tasks::new(), Plain::default());
        let inner_task = counted(|| Poll::Pending, &dropped);
        let abandon = async {
            Tasks::new().try_go(inner_task).unwrap();
            Ok(())
        };
        outer.try_go(abandon).unwrap();
        assert_eq!((block_on(outer.wait()), dropped.get()), (Ok(()), 1));
    });
}
