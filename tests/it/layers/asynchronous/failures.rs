//! Errors, panics and policies.

use std::future;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::thread;

use errgroup::{Builder, Context};

use super::{OnDrop, Outcome, RUNTIMES, Tasks, current_thread, holding, on_both, park};
use super::{until_done, with_context};
use crate::support::{Latch, panic_message, watched};

/// A task that, unlike an `async` block, keeps its capture after it has finished.
fn keeping<T>(capture: T, end: fn() -> Outcome) -> impl Future<Output = Outcome> {
    future::poll_fn(move |_| {
        let _capture = &capture;
        Poll::Ready(end())
    })
}

/// Checks: ASYNC-7.
#[test]
fn a_future_is_dropped_while_its_task_is_active() {
    on_both(async || {
        let ends: [fn() -> Outcome; 3] = [|| Ok(()), || Err("boom"), || panic!("boom")];
        for end in ends {
            let (group, (tell, hear)) = (Arc::new(Tasks::new()), mpsc::channel());
            let seen = group.clone();
            group.go(keeping(OnDrop(move || tell.send(seen.active()).unwrap()), end)).await;
            group.idle().await;
            assert_eq!(hear.try_recv(), Ok(1));
        }
    });
}

/// Checks: ASYNC-1.
#[test]
fn a_panic_cancels_and_outranks_an_error_and_is_resumed_unchanged() {
    watched(|| {
        for runtime in RUNTIMES.map(|runtime| runtime()) {
            let (group, ctx) = with_context();
            let done = until_done(&ctx);
            let wait = async {
                group.go(async { done.await.and(Err("cancelled")) }).await;
                group.go(async { std::panic::panic_any(7_u8) }).await;
                group.wait().await
            };
            let payload = catch_unwind(AssertUnwindSafe(|| runtime.block_on(wait))).unwrap_err();
            assert_eq!(payload.downcast_ref(), Some(&7_u8));
            assert!(ctx.cause().unwrap().to_string().contains(file!()));
        }
    });
}

/// Checks: ASYNC-1, ASYNC-6.
#[test]
fn a_panic_in_the_drop_of_a_future_is_a_panic_of_its_task() {
    watched(|| {
        let (runtime, group) = (current_thread(), Tasks::new());
        runtime.block_on(group.go(keeping(OnDrop(|| panic!("finished")), || Ok(()))));
        assert_eq!(panic_message(|| runtime.block_on(group.wait())), "finished");

        let group = Tasks::new();
        runtime.block_on(group.go(holding(OnDrop(|| panic!("lost")))));
        drop(runtime);
        assert_eq!(panic_message(|| current_thread().block_on(group.wait())), "lost");
    });
}

/// Checks: ASYNC-1.
#[test]
fn the_policies_apply() {
    on_both(async || {
        let builder = Builder::new().limit(1).keep_going(2).catch_panics(|_| 500);
        let builder = builder.filter(|code: u16| (code != 404).then_some(code));
        let (group, ctx) = builder.async_group_with_context(&Context::background());
        for code in [404, 0, 503, 504] {
            group.go(async move { if code == 0 { panic!() } else { Err(code) } }).await;
        }
        group.idle().await;
        assert!(!ctx.is_done());
        let errors = group.wait_all().await.unwrap_err();
        assert_eq!((errors.as_slice(), errors.omitted()), (&[500, 503][..], 1));
        assert!(ctx.is_done());
    });
}

/// Checks: ASYNC-8.
#[test]
fn a_wait_is_pending_while_its_error_is_being_inspected() {
    on_both(async || {
        let (group, ctx) = with_context();
        group.go(async { Err("boom") }).await;
        group.idle().await;
        let (looking, enough) = (Latch::default(), Latch::default());
        let (cause, latches) = (ctx.cause().unwrap(), (looking.clone(), enough.clone()));
        let inspector = thread::spawn(move || {
            cause.inspect(|&error: &&str| {
                latches.0.open();
                latches.1.wait();
                error
            })
        });
        looking.wait();

        let mut wait = pin!(group.wait());
        let wakes = park(wait.as_mut());
        assert_eq!(ctx.cause().unwrap().inspect(|_: &&str| ()), None);
        enough.open();
        assert_eq!((inspector.join().unwrap(), wakes.count()), (Some("boom"), 1));
        assert_eq!(wait.await, Err("boom"));
    });
}

/// Checks: ASYNC-10.
#[test]
fn a_wait_inside_inspect_panics() {
    on_both(async || {
        let (group, ctx) = with_context();
        group.go(async { Err("boom") }).await;
        group.idle().await;
        let inside = |_: &&str| panic_message(|| park(pin!(group.wait())));
        assert!(ctx.cause().unwrap().inspect(inside).unwrap().contains("Cause::inspect"));
    });
}
