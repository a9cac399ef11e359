//! Spawning: places, fairness, what a task inherits, and tasks that spawn.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use errgroup::{AsyncGroup, AsyncSpawner, Builder, Context, Panicked, Reason};
use tokio::sync::{Barrier, oneshot};

use super::{Tasks, current_thread, on_both, park, until_done, with_context, yield_until};
use crate::support::watched;

fn catching() -> Builder<Panicked> {
    Builder::new().catch_panics(|panic| panic)
}

/// Checks: ASYNC-1.
#[test]
fn each_spawn_knows_its_place() {
    on_both(async || {
        let (group, ctx) = (catching().keep_going(9).async_group(), Context::background());
        let (spawner, task) = (group.spawner().named("worker"), async || panic!());
        let first = line!() + 1;
        group.go(task()).await;
        group.try_go(task()).unwrap();
        group.go_until(&ctx, task()).await.unwrap();
        spawner.go(task()).await.unwrap();
        spawner.try_go(task()).unwrap();
        spawner.go_until(&ctx, task()).await.unwrap();

        let errors = group.wait_all().await.unwrap_err();
        let mut seen: Vec<_> = (errors.as_slice().iter())
            .map(|panic| (panic.spawned_at().file(), panic.spawned_at().line(), panic.name()))
            .collect();
        seen.sort();
        let expected = (0..6).map(|n| (file!(), first + n, (n >= 3).then_some("worker")));
        assert_eq!(seen, expected.collect::<Vec<_>>());
    });
}

/// Checks: ASYNC-9.
#[test]
fn a_loop_of_spawns_that_never_wait_lets_tasks_run() {
    watched(|| {
        current_thread().block_on(async {
            let (group, ctx) = with_context();
            for _ in 0..1_000 {
                group.go(async { Err("ran") }).await;
            }
            assert!(ctx.is_done());
            // Tasks run in order, so those still queued would delay the next group's.
            group.idle().await;

            let (group, ctx) = with_context();
            for _ in 0..1_000 {
                _ = group.go_until(&ctx, async { Err("ran") }).await;
            }
            assert!(ctx.is_done());
        });
    });
}

/// Checks: ASYNC-17.
#[test]
fn futures_are_send_for_an_error_that_is_not_sync() {
    fn shareable<T: Send + Sync + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    shareable::<(AsyncGroup<Cell<u8>>, AsyncSpawner<Cell<u8>>)>();
    on_both(async || {
        let parent = tokio::spawn(async {
            let (group, ctx) = (AsyncGroup::new(), Context::background());
            let task = async |error: Cell<u8>| Err(error);
            group.go(task(Cell::new(1))).await;
            ctx.run(group.idle()).await.unwrap();
            group.go_until(&ctx, task(Cell::new(2))).await.unwrap();
            group.spawner().go(task(Cell::new(3))).await.unwrap();
            AsyncGroup::<Cell<u8>>::new().wait_all().await.unwrap();
            group.wait().await
        });
        assert_eq!(parent.await.unwrap(), Err(Cell::new(1)));
    });
}

/// Checks: ASYNC-10.
#[test]
fn tasks_that_hold_every_slot_and_wait_for_one_panic() {
    on_both(async || {
        let (group, all_in) = (catching().limit(3).async_group(), Arc::new(Barrier::new(3)));
        for _ in 0..3 {
            let (spawner, all_in) = (group.spawner(), all_in.clone());
            let task = async move {
                all_in.wait().await;
                spawner.go(async { Ok(()) }).await.unwrap();
                Ok(())
            };
            group.go(task).await;
        }
        let errors = group.wait_all().await.unwrap_err();
        let message = errors.as_slice()[0].message();
        assert!(message.contains("deadlock") && message.contains("try_go"), "{message}");
        assert_eq!(errors.omitted(), 0);
    });
}

/// Checks: ASYNC-10.
#[test]
fn a_task_in_two_spawns_at_once_is_no_deadlock() {
    on_both(async || {
        let (group, ctx) = with_context();
        group.set_limit(2);
        group.go(until_done(&ctx)).await;
        let spawner = group.spawner();
        let task = async move {
            let spawned = tokio::join!(spawner.go(async { Ok(()) }), spawner.go(async { Ok(()) }));
            assert!(matches!(spawned, (Ok(()), Ok(()))));
            Ok(())
        };
        group.go(task).await;
        yield_until(|| ctx.is_done() || format!("{group:?}").contains("waiting: 2")).await;
        group.cancel();
        assert_eq!(group.wait().await, Ok(()));
    });
}

/// Checks: ASYNC-10.
#[test]
fn only_an_endless_spawn_into_the_own_group_can_be_a_deadlock() {
    on_both(async || {
        let (group, other) = (Builder::new().limit(1).async_group(), Tasks::new());
        other.set_limit(1);
        other.go(std::future::pending()).await;
        let spawner = group.spawner();
        let task = async move {
            park(pin!(other.go(async { Ok(()) })));
            let (ctx, canceller) = Context::background().with_cancel();
            let mut bounded = pin!(spawner.go_until(&ctx, async { Err("admitted") }));
            park(bounded.as_mut());
            canceller.cancel();
            assert!(matches!(bounded.await.unwrap_err().reason(), Reason::Done(_)));
            Ok(())
        };
        group.go(task).await;
        assert_eq!(group.wait().await, Ok(()));
    });
}

/// Checks: ASYNC-10.
#[test]
fn a_task_that_waits_for_its_own_group_panics() {
    on_both(async || {
        for consume in [false, true] {
            let (group, (give, take)) = (Tasks::new(), oneshot::channel::<Tasks>());
            let (tell, hear) = oneshot::channel();
            let task = async move {
                let group = take.await.unwrap();
                let wait =
                    async { if consume { _ = group.wait().await } else { group.idle().await } };
                tell.send(crate::support::panic_message(|| park(pin!(wait)))).unwrap();
                Ok(())
            };
            group.go(task).await;
            give.send(group).unwrap();
            assert!(hear.await.unwrap().contains("cannot wait for its own group"));
        }
    });
}

/// Checks: ASYNC-1.
#[test]
fn a_spawn_that_is_not_polled_does_nothing() {
    on_both(async || {
        static RAN: AtomicBool = AtomicBool::new(false);
        let group = Tasks::new();
        let spawn = group.go(async {
            RAN.store(true, SeqCst);
            Ok(())
        });
        assert_eq!(group.active(), 0);
        drop(spawn);
        assert_eq!((group.wait().await, RAN.load(SeqCst)), (Ok(()), false));
    });
}

/// Checks: TRACE-1.
#[cfg(feature = "tracing")]
#[test]
fn each_poll_is_in_the_span_of_the_spawn() {
    on_both(async || {
        let group = Tasks::new();
        let task = async {
            for _ in 0..3 {
                assert_eq!(tracing::Span::current().metadata().unwrap().name(), "request");
                tokio::task::yield_now().await;
            }
            Ok(())
        };
        tracing::subscriber::with_default(tracing_subscriber::registry(), || {
            tracing::info_span!("request").in_scope(|| group.try_go(task).unwrap());
        });
        assert_eq!(group.wait().await, Ok(()));
    });
}

/// Checks: LEAK-1.
#[cfg(feature = "leak")]
#[test]
fn a_leak_check_sees_a_task_that_a_task_started() {
    watched(|| {
        let (runtime, group) = (super::multi_thread(), Tasks::new());
        let (spawner, (tell, hear)) = (group.spawner().named("stray"), oneshot::channel());
        let parent = async move {
            tokio::task::yield_now().await;
            tell.send(spawner.try_go(std::future::pending()).is_ok()).or(Err("unheard"))
        };
        let check = errgroup::leak::Check::new().grace(std::time::Duration::ZERO);
        let body = || runtime.block_on(async { (group.go(parent).await, hear.await).1 });
        assert!(crate::support::panic_message(|| check.run(body)).contains("stray"));
    });
}

/// The slot is granted and the context ends between two polls of the spawn.
///
/// Checks: ASYNC-2, ASYNC-26.
#[test]
fn a_checked_spawn_whose_context_ends_during_the_call_gives_its_slot_up() {
    super::paused(async |root| {
        let group = errgroup::Builder::<String>::new().limit(1).async_group();
        group.go(async { Ok(tokio::time::sleep(super::seconds(1)).await) }).await;
        let ctx = root.with_timeout(super::seconds(2));
        let mut spawn = std::pin::pin!(group.go_checked(&ctx, async { panic!("it has started") }));
        super::park(spawn.as_mut());
        ctx.done().await;
        assert_eq!(group.active(), 1);
        assert_eq!((spawn.await, group.active()), (false, 0));
    });
}

/// A spawn that finds a free slot looks at the context before and after it takes that. Each round
/// lets a real deadline pass at another moment, so that some pass between the two looks.
///
/// Checks: ASYNC-26.
#[test]
fn a_deadline_that_passes_within_one_poll_of_a_checked_spawn_costs_no_slot() {
    crate::support::watched(|| {
        super::current_thread().block_on(async {
            for nanos in (0..20_000).step_by(10) {
                let group = errgroup::AsyncGroup::<String>::new();
                let ctx =
                    Context::background().with_timeout(std::time::Duration::from_nanos(nanos));
                let started = group.go_checked(&ctx, std::future::pending()).await;
                assert_eq!(group.active(), usize::from(started));
            }
        });
    });
}
