//! The async group's futures. Each task gets a loom thread in place of a runtime.

#[cfg(feature = "scope")]
mod results;
mod spawns;
mod stopping;

use std::future;
use std::pin::{Pin, pin};
use std::task::{self, Poll, Waker};

use errgroup::{AsyncGroup, Builder, Context, ContextError, Reason};
use loom::sync::mpsc;
use loom::thread;
use tokio_util::sync::CancellationToken;

use crate::support::aids::listed_child;
use crate::support::{Plain, bounded, catch_boom, exhaustive, explode};

type Tasks = AsyncGroup<u8>;

fn block_on<F: Future>(future: F) -> F::Output {
    Context::background().block_on(future).unwrap()
}

/// Polls once, with a waker that wakes nobody.
fn poll<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut task::Context::from_waker(Waker::noop()))
}

fn add(data: &Plain) -> impl Future<Output = Result<(), u8>> + use<> {
    let data = data.clone();
    async move {
        data.add(1);
        Ok(())
    }
}

/// A group with a limit of 1, whose slot a task has that adds 1 to the data.
fn full() -> (Tasks, Plain) {
    let (group, data) = (Builder::new().limit(1).async_group(), Plain::default());
    group.try_go(add(&data)).unwrap();
    (group, data)
}

/// A task that always polls as given, and keeps `on_drop` for when it is dropped.
fn watched_task<E>(
    polled: fn() -> Poll<Result<(), E>>,
    on_drop: impl FnMut(),
) -> impl Future<Output = Result<(), E>> {
    struct Capture<F: FnMut()>(F);
    impl<F: FnMut()> Drop for Capture<F> {
        fn drop(&mut self) {
            self.0();
        }
    }
    let capture = Capture(on_drop);
    future::poll_fn(move |_| {
        let _capture = &capture;
        polled()
    })
}

/// Checks: ASYNC-1.
#[test]
fn the_limit_orders_tasks_and_the_wait_sees_them() {
    exhaustive(|| {
        let (group, data) = full();
        block_on(group.go(add(&data)));
        assert_eq!((block_on(group.wait()), data.get()), (Ok(()), 2));
    });
}

/// Checks: ASYNC-1, ASYNC-11.
#[test]
fn a_task_that_fails_on_cancellation_is_never_first() {
    exhaustive(|| {
        let (group, ctx) = Tasks::with_context(&Context::background());
        group.try_go(async move { ctx.run(future::pending()).await.or(Err(2)) }).unwrap();
        group.try_go(async { Err(1) }).unwrap();
        assert_eq!(block_on(group.wait()), Err(1));
    });
}

/// Checks: ASYNC-1.
#[test]
fn a_panic_outranks_an_error() {
    exhaustive(|| {
        let group = Tasks::new();
        group.try_go(async { Err(1) }).unwrap();
        group.try_go(async { explode(2) }).unwrap();
        assert_eq!(catch_boom(|| block_on(group.wait())), Err(2));
    });
}

/// Checks: ASYNC-1.
#[test]
fn a_spawn_that_races_the_wait_is_joined_or_refused() {
    exhaustive(|| {
        let (group, data) = (Tasks::new(), Plain::default());
        let (spawner, task) = (group.spawner(), add(&data));
        let racer = thread::spawn(move || block_on(spawner.go(task)).map_err(|no| no.reason()));
        block_on(group.wait()).unwrap();
        let expected = if data.get() == 1 { Ok(()) } else { Err(Reason::Closed) };
        assert_eq!(racer.join().unwrap(), expected);
    });
}

/// Checks: ASYNC-1.
#[test]
fn go_until_never_takes_the_slot_of_the_task_that_cancelled() {
    exhaustive(|| {
        let (group, ctx) = Builder::new().limit(1).async_group_with_context(&Context::background());
        group.try_go(async { Err(1) }).unwrap();
        let refused = block_on(group.go_until(&ctx, async { Ok(()) })).unwrap_err();
        assert_eq!(refused.reason(), Reason::Done(ContextError::Canceled));
        assert_eq!(block_on(group.wait()), Err(1));
    });
}

/// The task ends before, between or after the polls and the drop, so the first spawn is admitted,
/// dropped just after being granted the slot, or dropped while queued.
///
/// Checks: ASYNC-2.
#[test]
fn a_spawn_dropped_as_a_task_ends_loses_no_slot() {
    exhaustive(|| {
        let (group, data) = full();
        let mut first = Box::pin(group.go(add(&data)));
        let admitted = poll(first.as_mut()).is_ready();
        let mut second = Box::pin(group.go(add(&data)));
        let waits = poll(second.as_mut()).is_pending();
        drop(first);
        if waits {
            block_on(second.as_mut());
        }
        drop(second);
        assert_eq!((block_on(group.wait()), data.get()), (Ok(()), 2 + usize::from(admitted)));
    });
}

/// Checks: ASYNC-2.
#[test]
fn a_spawn_dropped_while_queued_or_just_granted_wakes_the_next() {
    for granted in [false, true] {
        exhaustive(move || {
            let (group, data) = (Builder::new().limit(0).async_group(), Plain::default());
            let mut first = Box::pin(group.go(async { Err(1) }));
            assert!(poll(first.as_mut()).is_pending());
            let (spawner, task) = (group.spawner(), add(&data));
            let next = thread::spawn(move || block_on(spawner.go(task)).unwrap());
            if granted {
                group.set_limit(1);
                drop(first);
            } else {
                drop(first);
                group.set_limit(1);
            }
            next.join().unwrap();
            assert_eq!((block_on(group.wait()), data.get()), (Ok(()), 1));
        });
    }
}

/// Finishes `future` with another waker than that of its first poll.
fn with_a_new_waker<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    match poll(future.as_mut()) {
        Poll::Ready(output) => output,
        Poll::Pending => block_on(future),
    }
}

/// Checks: ASYNC-3.
#[test]
fn a_spawn_and_a_wait_wake_their_latest_waker() {
    exhaustive(|| {
        let (group, data) = full();
        with_a_new_waker(group.go(add(&data)));
        assert_eq!((with_a_new_waker(group.wait()), data.get()), (Ok(()), 2));
    });
}

/// Checks: ASYNC-3, ASYNC-4.
#[test]
fn a_dropped_idle_takes_nothing_from_another() {
    exhaustive(|| {
        let (group, data) = full();
        let mut dropped = Box::pin(group.idle());
        _ = poll(dropped.as_mut());
        let (mut dropped, mut kept) = (Some(dropped), Box::pin(group.idle()));
        with_a_new_waker(future::poll_fn(move |cx| {
            (kept.as_mut().poll(cx), drop(dropped.take())).0
        }));
        assert_eq!(data.get(), 1);
        group.try_go(add(&data)).expect("the group is open, and its slot is free");
        assert_eq!((block_on(group.wait()), data.get()), (Ok(()), 2));
    });
}

/// A task that is never aborted leaves its thread blocked, which fails the model.
///
/// Checks: ASYNC-5, ASYNC-7.
#[test]
fn a_drop_aborts_a_task_after_cancelling() {
    for through_wait in [false, true] {
        exhaustive(move || {
            let ((group, ctx), (tell, hear)) =
                (Tasks::with_context(&Context::background()), mpsc::channel());
            let on_drop = move || tell.send(ctx.is_done()).unwrap();
            group.try_go(watched_task(|| Poll::Pending, on_drop)).unwrap();
            if through_wait {
                assert!(poll(pin!(group.wait())).is_pending());
            } else {
                drop(group);
            }
            assert!(hear.recv().unwrap());
        });
    }
}

/// Checks: ASYNC-5, ASYNC-7.
#[test]
fn an_abort_against_a_finish_drops_the_future_once_and_blames_nobody() {
    exhaustive(|| {
        let (tell, hear) = mpsc::channel();
        let group: Tasks = Builder::new().catch_panics(|_| std::process::abort()).async_group();
        let task = watched_task(|| Poll::Ready(Err(1)), move || tell.send(()).unwrap());
        let yield_once = {
            let mut polls = [Poll::Pending, Poll::Ready(())].into_iter();
            future::poll_fn(move |cx| (cx.waker().wake_by_ref(), polls.next().unwrap()).1)
        };
        group.try_go(async { (yield_once.await, task.await).1 }).unwrap();
        drop(group);
        // Loom also fails a model that leaves a message unread.
        hear.recv().unwrap();
    });
}

/// Checks: ASYNC-5.
#[test]
fn a_spawn_that_races_the_drop_is_refused_or_aborted() {
    exhaustive(|| {
        let (group, (tell, hear)) = (Tasks::new(), mpsc::channel());
        let task = watched_task(|| Poll::Pending, move || tell.send(()).unwrap());
        let spawner = group.spawner();
        thread::spawn(move || drop(spawner.try_go(task)));
        drop(group);
        hear.recv().unwrap();
    });
}

/// Checks: ASYNC-6, ASYNC-7.
#[test]
fn a_shutdown_against_a_finish_is_a_success_only_if_the_task_finished() {
    exhaustive(|| {
        let group = Builder::new().limit(1).catch_panics(|_| 9).async_group();
        let ((runtime, shutdown), ran, dropped) =
            (Context::background().with_cancel(), Plain::default(), Plain::default());
        let (first, seen) = (add(&ran), dropped.clone());
        let last = watched_task(|| Poll::Ready(Ok(())), move || seen.add(1));
        errgroup::model::host_next_task(&runtime);
        group.try_go(async { first.await.and(last.await) }).unwrap();
        shutdown.cancel();
        let result = block_on(group.wait());
        assert_eq!((result, dropped.get()), (if ran.get() == 1 { Ok(()) } else { Err(9) }, 1));
    });
}

/// Checks: ASYNC-6.
#[test]
fn a_shutdown_frees_the_slot_of_a_waiting_task() {
    exhaustive(|| {
        let group = Builder::new().limit(1).catch_panics(|_| 9).async_group();
        let (runtime, shutdown) = Context::background().with_cancel();
        errgroup::model::host_next_task(&runtime);
        group.try_go(future::pending()).unwrap();
        shutdown.cancel();
        block_on(group.go(async { Err(1) }));
        assert_eq!(block_on(group.wait()), Err(9));
    });
}

/// The inspector goes on only once a poll of the wait has returned.
///
/// Checks: ASYNC-8.
#[test]
fn a_poll_of_the_wait_does_not_block_for_an_inspect() {
    exhaustive(|| {
        let (group, ctx) = Tasks::with_context(&Context::background());
        group.try_go(async { Err(1) }).unwrap();
        block_on(group.idle());
        let (cause, (polled, tell)) = (ctx.cause().unwrap(), Context::background().with_cancel());
        let inspector =
            thread::spawn(move || cause.inspect(|&error: &u8| (polled.wait(), error).1));
        let mut wait = pin!(group.wait());
        let result = block_on(future::poll_fn(|cx| (wait.as_mut().poll(cx), tell.cancel()).0));
        assert_eq!(result, Err(1));
        assert!(matches!(inspector.join().unwrap(), None | Some(1)));
    });
}

/// The inspector goes on only once the wait has ended. A wait that resumes a panic takes no error.
///
/// Checks: ASYNC-8, PANIC-2.
#[test]
fn a_wait_resumes_a_panic_without_waiting_for_an_inspect() {
    bounded(2, || {
        let (group, ctx) = Tasks::with_context(&Context::background());
        group.try_go(async { Err(1) }).unwrap();
        block_on(group.idle());
        group.try_go(async { explode(2) }).unwrap();
        block_on(group.idle());
        let (cause, (ended, tell)) = (ctx.cause().unwrap(), Context::background().with_cancel());
        let inspector = thread::spawn(move || cause.inspect(|&error: &u8| (ended.wait(), error).1));
        assert_eq!(catch_boom(|| block_on(group.wait())), Err(2));
        tell.cancel();
        assert_eq!(inspector.join().unwrap(), Some(1));
    });
}

/// Checks: ASYNC-10.
#[test]
fn a_task_in_two_spawns_counts_once_while_another_can_end() {
    bounded(4, || {
        let (group, data) = (Builder::new().limit(2).async_group(), Plain::default());
        let ((release, tell), spawner) = (Context::background().with_cancel(), group.spawner());
        group.try_go(async move { release.run(future::pending()).await.or(Ok(())) }).unwrap();
        let child = add(&data);
        let task = async move {
            let mut first = Box::pin(spawner.go(async { Err(1) }));
            let mut second = pin!(spawner.go(child));
            assert!(poll(first.as_mut()).is_pending() && poll(second.as_mut()).is_pending());
            tell.cancel();
            drop(first);
            second.await.or(Err(2))
        };
        group.try_go(task).unwrap();
        assert_eq!((block_on(group.wait()), data.get()), (Ok(()), 1));
    });
}

/// Checks: ASYNC-10.
#[test]
fn the_task_that_has_the_only_slot_panics_in_go() {
    exhaustive(|| {
        let builder = Builder::new().catch_panics(|panic| panic.message().contains("deadlock"));
        let group = builder.limit(1).async_group();
        let spawner = group.spawner();
        group.try_go(async move { spawner.go(async { Ok(()) }).await.or(Err(false)) }).unwrap();
        assert_eq!(block_on(group.wait()), Err(true));
    });
}

/// Checks: ASYNC-11.
#[test]
fn run_hears_of_a_cancel_with_its_latest_waker() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        thread::spawn(move || canceller.cancel());
        assert_eq!(with_a_new_waker(ctx.run(future::pending::<()>())), Err(ContextError::Canceled));
    });
}

/// Checks: ASYNC-13.
#[test]
fn a_token_cancelled_while_it_is_being_tied_ends_the_context() {
    exhaustive(|| {
        let (token, (parent, _)) = (CancellationToken::new(), Context::background().with_cancel());
        let (source, seen) = (token.clone(), parent.clone());
        let canceller = thread::spawn(move || {
            // Loom does not see the token. This lock makes it try the cancel at each step.
            drop(listed_child(&seen));
            source.cancel();
        });
        let ctx = parent.with_token(&token).with_cancel().0;
        ctx.wait();
        canceller.join().unwrap();
        assert_eq!((ctx.check(), parent.check()), (Err(ContextError::Canceled), Ok(())));
    });
}

/// Checks: ASYNC-14.
#[test]
fn a_token_taken_during_a_cancel_is_cancelled_and_not_before_its_context() {
    for drop_child in [false, true] {
        exhaustive(move || {
            let (parent, canceller) = Context::background().with_cancel();
            let child = parent.with_cancel().0;
            let canceller = thread::spawn(move || canceller.cancel());
            let (was_done, token) = (child.is_done(), child.to_token());
            let cancelled = token.is_cancelled();
            // Loom does not see the token's lock, and so would allow `is_done` a stale value here.
            // Listing a child looks under the context's own lock.
            assert!(if cancelled { listed_child(&child).is_done() } else { !was_done });
            let _kept = (!drop_child).then_some(child);
            canceller.join().unwrap();
            assert!(token.is_cancelled());
        });
    }
}

/// Checks: ASYNC-13, ASYNC-14.
#[test]
fn nothing_travels_back_across_either_bridge() {
    exhaustive(|| {
        let (source, (parent, canceller)) =
            (CancellationToken::new(), Context::background().with_cancel());
        let (child, (other, _)) = (parent.with_token(&source), Context::background().with_cancel());
        let cancel = thread::spawn(move || canceller.cancel());
        child.wait();
        cancel.join().unwrap();
        drop(child);
        assert!(!source.is_cancelled());
        let kept = other.to_token();
        other.to_token().cancel();
        assert!(!kept.is_cancelled() && !other.is_done());
    });
}
