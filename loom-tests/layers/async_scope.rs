//! `scope_async`. Each async task gets a loom thread in place of a runtime.

use std::future::pending;

use errgroup::{Context, scope_async};
use loom::thread;

use crate::support::aids::{OnDrop, assert_saw, saw, with};
use crate::support::{Plain, bounded, exhaustive};

fn block_on<F: Future>(future: F) -> F::Output {
    Context::background().block_on(future).unwrap()
}

/// As `bounded`, for a model that does not fit the stack of loom's first thread.
fn on_a_large_stack(preemptions: usize, model: fn()) {
    let run = move || thread::Builder::new().stack_size(1 << 14).spawn(model).unwrap().join();
    bounded(preemptions, move || run().unwrap());
}

/// Checks: ASCOPE-2, ASCOPE-3.
#[test]
fn a_task_s_error_wins_over_the_body_s_join_of_it() {
    exhaustive(|| {
        let result = block_on(scope_async(&Context::background(), async |s| {
            let handle = s.spawn(async { Err::<(), _>("boom".to_owned()) }).await;
            handle.join().await.or(Err("a task failed".to_owned()))
        }));
        assert_eq!(result.unwrap_err(), "boom");
    });
}

/// Checks: ASCOPE-1, ASCOPE-2, ASCOPE-3.
#[test]
fn the_body_s_error_drops_a_pending_task_before_the_return() {
    exhaustive(|| {
        let drops = Plain::default();
        let capture = OnDrop(with!(drops => move || drops.add(1)));
        let result = block_on(scope_async(&Context::background(), async |s| {
            s.go(async move {
                let _capture = capture;
                pending().await
            })
            .await;
            Err::<(), _>("boom".to_owned())
        }));
        assert_eq!((result, drops.get()), (Err("boom".into()), 1));
    });
}

/// Checks: ASCOPE-1, ASCOPE-4.
#[test]
fn a_blocking_task_that_races_a_cancel_is_joined_or_fails_unrun() {
    on_a_large_stack(2, || {
        let ((parent, canceller), runs) = (Context::background().with_cancel(), Plain::default());
        let task = with!(runs => move |_: &Context| Ok(runs.add(1)));
        let result = block_on(scope_async(&parent, async |s| {
            drop(s.spawn_blocking(task).await);
            Ok::<_, String>(canceller.cancel())
        }));
        saw((result.is_ok(), runs.get()));
    });
    assert_saw([(true, 1), (false, 0)]);
}

/// Checks: ASCOPE-5.
#[test]
fn an_outer_scope_waits_for_the_blocking_task_of_a_scope_that_it_has_dropped() {
    on_a_large_stack(2, || {
        let ((parent, canceller), ends) = (Context::background().with_cancel(), Plain::default());
        let task = with!(ends => move |ctx: &Context| {
            canceller.cancel();
            ctx.wait();
            Ok::<_, String>(ends.add(1))
        });
        let inner = scope_async(&Context::background(), async |s| {
            let _handle = s.spawn_blocking(task).await;
            pending::<Result<(), String>>().await
        });
        assert!(block_on(scope_async(&parent, |_| inner)).is_err());
        assert_eq!(ends.get(), 1);
    });
}
