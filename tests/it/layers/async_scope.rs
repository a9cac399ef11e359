//! `scope_async`, beside `scope` where the two must agree.

use std::future::pending;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use errgroup::{AsyncScope, Builder, Context, ContextError, Executor, map_async, scope_async};
use tokio::runtime;

use crate::support::{Latch, panic_message, watched};

type Outcome<T = ()> = Result<T, String>;

fn on_both_runtimes(test: impl AsyncFn(Context) + Send + 'static) {
    watched(move || {
        for mut builder in
            [runtime::Builder::new_current_thread(), runtime::Builder::new_multi_thread()]
        {
            let runtime = builder.worker_threads(2).enable_time().build().unwrap();
            runtime.block_on(test(Context::background()));
        }
    });
}

/// A task that never finishes, and holds `capture`.
async fn holding<T>(capture: T) -> Outcome {
    let _capture = capture;
    pending().await
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// How a task or the body ends.
#[derive(Clone, Copy, Debug)]
enum End {
    Succeeds,
    Fails(&'static str),
    Panics,
    IsCancelled,
}

impl End {
    async fn reach(self, ctx: Context) -> Outcome {
        match self {
            Self::Succeeds => Ok(()),
            Self::Fails(text) => Err(text.into()),
            Self::Panics => panic!("boom"),
            Self::IsCancelled => Err(ctx.done().await.into()),
        }
    }

    fn reach_blocking(self, ctx: &Context) -> Outcome {
        Context::background().block_on(self.reach(ctx.clone()))?
    }
}

/// Checks: ASCOPE-2, ASCOPE-4, ASCOPE-6.
#[test]
fn the_twins_give_the_same_result_under_each_policy() {
    use End::{Fails, IsCancelled, Panics, Succeeds};
    type Options = fn() -> Builder<String>;
    let catching: Options = || Builder::new().catch_panics(|panic| panic.message().to_owned());
    let filtering: Options = || Builder::new().filter(|_| None);
    let rows: [(Options, End, End, Result<(), &str>); 9] = [
        (Builder::new, Succeeds, Succeeds, Ok(())),
        (Builder::new, Fails("task"), Succeeds, Err("task")),
        (Builder::new, Fails("task"), IsCancelled, Err("task")),
        (Builder::new, IsCancelled, Fails("body"), Err("body")),
        (|| Builder::new().limit(1), IsCancelled, Fails("body"), Err("body")),
        (catching, Panics, IsCancelled, Err("boom")),
        (catching, IsCancelled, Panics, Err("boom")),
        (filtering, Fails("task"), Succeeds, Ok(())),
        (filtering, IsCancelled, Fails("body"), Err("body")),
    ];
    on_both_runtimes(async move |root| {
        for (options, task, body, expected) in rows {
            let blocking = options().scope(&root, |s| {
                s.go(move |ctx| task.reach_blocking(ctx));
                body.reach_blocking(s.context())
            });
            let with_a_future = options().scope_async(&root, async |s| {
                s.go(task.reach(s.context().clone())).await;
                body.reach(s.context().clone()).await
            });
            let with_a_closure = options().scope_async(&root, async |s| {
                drop(s.spawn_blocking(move |ctx| task.reach_blocking(ctx)).await);
                body.reach(s.context().clone()).await
            });
            let results = [blocking, with_a_future.await, with_a_closure.await];
            assert_eq!(
                results,
                [expected; 3].map(|one| one.map_err(String::from)),
                "{task:?}, {body:?}"
            );
        }
    });
}

/// Checks: ASCOPE-1, ASCOPE-8.
#[test]
fn a_body_that_borrows_gets_values_and_the_tasks_of_tasks_are_joined() {
    on_both_runtimes(async |root| {
        let (mut sum, not_send, (log, ran)) = (0, Rc::new(1), mpsc::channel());
        let ctx = scope_async(&root, async |s| {
            let inner = s.clone();
            s.go(async move { Ok(inner.go(async move { Ok(log.send(()).unwrap()) }).await) }).await;
            let (a, b) = (s.spawn(async { Ok(2) }).await, s.spawn_blocking(|_| Ok(4)).await);
            sum = a.join().await? + b.join().await? + *not_send;
            Outcome::Ok(s.context().clone())
        });
        assert!(ctx.await.unwrap().is_done());
        assert_eq!((sum, ran.try_recv()), (7, Ok(())));

        let sendable = scope_async(&root, async |s| Outcome::Ok(s.go(async { Ok(()) }).await));
        assert_eq!(tokio::spawn(sendable).await.unwrap(), Ok(()));
    });
}

/// Checks: ASCOPE-2.
#[test]
fn a_question_mark_in_the_body_does_not_hide_the_task_s_error() {
    #[derive(Debug, PartialEq, thiserror::Error)]
    enum Failure {
        #[error("disk full")]
        Disk,
        #[error("stopped")]
        Stopped(#[from] ContextError),
    }

    on_both_runtimes(async |root| {
        let joined = scope_async(&root, async |s| {
            Ok(s.spawn(async { Err::<(), _>(Failure::Disk) }).await.join_checked().await?)
        });
        assert_eq!(joined.await, Err(Failure::Disk));

        #[cfg(feature = "throttle")]
        {
            let throttle = errgroup::Throttle::new(1);
            let acquired = scope_async(&root, async |s| {
                let _held = throttle.acquire_async(s.context(), 1).await?;
                s.go(async { anyhow::bail!("disk full") }).await;
                Ok(drop(throttle.acquire_async(s.context(), 1).await?))
            });
            assert_eq!(acquired.await.unwrap_err().to_string(), "disk full");
        }
    });
}

/// Checks: ASCOPE-1, ASCOPE-3.
#[test]
fn a_failure_drops_the_body_and_the_tasks_that_ignore_the_context() {
    on_both_runtimes(async |root| {
        let held = Arc::new(());
        let result = scope_async(&root, async |s| {
            s.go(holding(held.clone())).await;
            drop(s.spawn(holding(held.clone())).await);
            s.go(async { Err("boom".into()) }).await;
            holding(held.clone()).await
        });
        assert_eq!((result.await, Arc::strong_count(&held)), (Err("boom".into()), 1));
    });
}

/// Checks: ASCOPE-3.
#[test]
fn a_parent_that_ends_is_an_error_if_it_cuts_anything_short() {
    on_both_runtimes(async |root| {
        let expired = root.with_timeout(Duration::ZERO);
        let result: Result<(), _> = scope_async(&expired, async |_| unreachable!()).await;
        assert_eq!(result, Err(ContextError::DeadlineExceeded));

        let (parent, canceller) = root.with_cancel();
        let result = scope_async(&parent, async |s| {
            s.go(pending()).await;
            Ok(canceller.cancel())
        });
        assert_eq!(result.await, Err(ContextError::Canceled));
    });
}

/// Checks: ASCOPE-2, ASCOPE-4.
#[test]
fn a_blocking_task_is_joined_and_its_late_error_wins_over_a_cancellation() {
    on_both_runtimes(async |root| {
        let ((parent, canceller), body_dropped) = (root.with_cancel(), Latch::default());
        let latch = body_dropped.clone();
        let result = scope_async(&parent, async |s| {
            let flush = move |_: &Context| {
                canceller.cancel();
                latch.wait();
                Outcome::<()>::Err("cannot flush".into())
            };
            let _held = OnDrop(|| body_dropped.open());
            holding(s.spawn_blocking(flush).await).await
        });
        assert_eq!(result.await.unwrap_err(), "cannot flush");
    });
}

/// Checks: ASCOPE-4.
#[test]
fn a_blocking_task_holds_a_slot_runs_on_the_executor_and_is_skipped_after_a_cancel() {
    on_both_runtimes(async |root| {
        let builder = Builder::new().limit(1).executor(Executor::ThreadPerTask);
        let ((parent, canceller), (log, threads)) = (root.with_cancel(), mpsc::channel());
        let result = builder.scope_async(&parent, async |s| {
            for round in 0..3 {
                let log = log.clone();
                let task = move |_: &Context| Ok(log.send(std::thread::current().id()).unwrap());
                drop(s.spawn_blocking(task).await);
                s.go(async { Ok(()) }).await;
                assert!(round == 2 || threads.try_recv().is_ok());
            }
            canceller.cancel();
            drop(s.spawn_blocking(|_| -> Outcome { unreachable!() }).await);
            Ok(())
        });
        assert_eq!(result.await.unwrap_err(), "context canceled");

        let ids = Builder::new().executor(Executor::ThreadPerTask).scope_async(&root, async |s| {
            let id =
                async || s.spawn_blocking(|_| Ok(std::thread::current().id())).await.join().await;
            Outcome::Ok([id().await?, id().await?])
        });
        let [first, second] = ids.await.unwrap();
        assert_ne!(first, second);
    });
}

/// Checks: ASCOPE-1, ASCOPE-2.
#[test]
fn a_panic_is_resumed_after_the_tasks_are_gone() {
    watched(|| {
        let runtime = runtime::Builder::new_current_thread().build().unwrap();
        for place in ["body", "drop of the body", "task", "blocking task"] {
            let held = Arc::new(());
            let scope = scope_async(&Context::background(), async |s| {
                s.go(holding(held.clone())).await;
                let _guard = OnDrop(|| assert!(place != "drop of the body", "boom"));
                match place {
                    "body" => panic!("boom"),
                    "task" => s.go(async { panic!("boom") }).await,
                    "blocking task" => {
                        drop(s.spawn_blocking(|_| -> Outcome { panic!("boom") }).await)
                    }
                    _ => s.go(async { Err("outranked".into()) }).await,
                }
                holding(()).await
            });
            assert_eq!(panic_message(|| runtime.block_on(scope)), "boom", "{place}");
            assert_eq!(Arc::strong_count(&held), 1, "{place}");
        }
    });
}

/// Checks: ASCOPE-5.
#[test]
fn a_drop_cancels_before_it_drops_the_body_and_aborts_the_tasks() {
    on_both_runtimes(async |root| {
        let ((soon, give_up), (held, aborted)) =
            (root.with_cancel(), async_channel::bounded::<()>(1));
        let mut was_done = None;
        let scope = scope_async(&root, async |s| {
            s.go(holding(held)).await;
            give_up.cancel();
            holding(OnDrop(|| was_done = Some(s.context().is_done()))).await
        });
        assert!(soon.run(scope).await.is_err() && aborted.recv().await.is_err());
        assert_eq!(was_done, Some(true));
    });
}

/// Checks: ASCOPE-5.
#[test]
fn an_outer_scope_waits_for_what_its_body_or_its_task_has_dropped() {
    /// Cancels the outer scope from a blocking task, which then takes a while to end.
    async fn inner(held: Arc<()>, outer: errgroup::Canceller) -> Outcome {
        scope_async(&Context::background(), async |s| {
            let mapped = held.clone();
            let slow = move |ctx: &Context| {
                outer.cancel();
                ctx.wait();
                std::thread::sleep(Duration::from_millis(5));
                Ok(drop(held))
            };
            drop(s.spawn_blocking(slow).await);
            map_async(&Context::background(), 1, [mapped], |_, held| holding(held)).await.map(drop)
        })
        .await
    }

    on_both_runtimes(async |root| {
        for in_a_task in [false, true] {
            let (held, (parent, canceller)) = (Arc::new(()), root.with_cancel());
            let work = inner(held.clone(), canceller);
            let result = scope_async(&parent, async |s| match in_a_task {
                true => Ok(s.go(work).await),
                false => work.await,
            });
            assert_eq!((result.await.is_err(), Arc::strong_count(&held)), (true, 1));
        }
    });
}

/// Checks: ASCOPE-6.
#[test]
fn under_keep_going_an_error_stops_nothing() {
    on_both_runtimes(async |root| {
        let mut went_on = false;
        let result = Builder::new().limit(1).keep_going(1).scope_async(&root, async |s| {
            s.go(async { Err("first".to_owned()) }).await;
            Ok(went_on = s.spawn(async { Ok(true) }).await.join().await?)
        });
        assert_eq!((result.await, went_on), (Err("first".into()), true));
    });
}

/// Checks: ASCOPE-7.
#[test]
fn a_spawn_into_a_scope_that_has_ended_panics() {
    watched(|| {
        let runtime = runtime::Builder::new_current_thread().build().unwrap();
        let escaped = scope_async(&Context::background(), async |s: AsyncScope<String>| Ok(s));
        let s = runtime.block_on(escaped).unwrap();
        assert!(
            panic_message(|| runtime.block_on(s.go(async { unreachable!() })))
                .contains("has ended")
        );
    });
}

/// Checks: ASCOPE-7.
#[test]
fn a_task_that_spawns_while_its_scope_is_dropped_does_not_panic() {
    on_both_runtimes(async |root| {
        let (log, unwinding) = async_channel::unbounded();
        let (give, take) = async_channel::bounded::<Box<dyn Send>>(1);
        let mut scope = Box::pin(scope_async(&root, async move |s| {
            let inner = s.clone();
            s.go(async move {
                let _guard = OnDrop(|| log.try_send(std::thread::panicking()).unwrap());
                drop(take.recv().await); // Its own scope.
                Outcome::Ok(inner.go(pending()).await)
            })
            .await;
            holding(()).await
        }));
        assert!(futures_util::FutureExt::now_or_never(&mut scope).is_none());
        give.try_send(Box::new(scope)).unwrap();
        assert_eq!(unwinding.recv().await, Ok(false));
    });
}
