//! Futures that are ready at once still let their thread run other tasks.

use errgroup::{Builder, Context, first_ok_async, for_each_async, map_async, stream_async};
use futures_util::StreamExt;

use super::{Tasks, current_thread, seconds};
use crate::support::watched;

/// Repeats `step` on one thread, and fails unless a task that was spawned before gets to run.
async fn assert_yields(name: &str, mut step: impl AsyncFnMut()) {
    let other = tokio::spawn(async {});
    for _ in 0..1_000 {
        step().await;
    }
    assert!(other.is_finished(), "a loop of `{name}` never yields");
}

/// Checks: ASYNC-9, ASYNC-32.
#[test]
fn a_loop_of_any_ready_future_yields() {
    watched(|| {
        current_thread().block_on(async {
            let (live, group) = (Context::background(), Tasks::new());
            let (done, canceller) = live.with_cancel();
            canceller.cancel();
            let one = async |_, n: u8| Ok::<_, String>(n);
            assert_yields("done", async || _ = done.done().await).await;
            assert_yields("cancelled", async || done.cancelled().await).await;
            assert_yields("run", async || live.run(async {}).await.unwrap()).await;
            assert_yields("a failing run", async || _ = done.run(async {}).await).await;
            assert_yields("sleep_async", async || live.sleep_async(seconds(0)).await.unwrap())
                .await;
            assert_yields("idle", async || group.idle().await).await;
            assert_yields("wait", async || Tasks::new().wait().await.unwrap()).await;
            assert_yields("shutdown", async || Tasks::new().shutdown(seconds(9)).await.unwrap())
                .await;
            assert_yields("map_async", async || _ = map_async(&live, 1, [], one).await).await;
            assert_yields("first_ok_async", async || _ = first_ok_async(&done, [1], one).await)
                .await;
            let mut ended = stream_async(&live, 1, [], one);
            assert_yields("stream_async", async || _ = ended.next().await).await;
            #[cfg(feature = "throttle")]
            {
                let throttle = errgroup::Throttle::new(1);
                assert_yields("acquire_async", async || _ = throttle.acquire_async(&live, 1).await)
                    .await;
            }

            let mut handles = Vec::new();
            for _ in 0..1_000 {
                handles.push(group.spawn(async { Ok(()) }).await);
            }
            group.idle().await;
            assert_yields("join", async || handles.pop().unwrap().join().await.unwrap()).await;

            // With no limit and no end to the items, only the budget lets the failing task run.
            let fail = async |_, _| Err("boom".to_owned());
            assert_eq!(for_each_async(&live, None, 0_u64.., fail).await.unwrap_err(), "boom");
            assert_eq!(
                Builder::new().first_ok_async(&live, std::iter::repeat(7), one).await,
                Ok(7)
            );
        });
    });
}

/// Checks: ASYNC-9.
#[test]
fn a_spent_budget_does_not_stall_a_blocking_executor_inside_a_task() {
    watched(|| {
        let task = async {
            let ctx = Context::background();
            (0..1_000).for_each(|_| ctx.block_on(ctx.run(async {})).unwrap().unwrap());
        };
        let runtime = current_thread();
        runtime.block_on(runtime.spawn(task)).unwrap();
    });
}

/// Checks: CTX-10.
#[test]
fn block_on_is_not_held_to_a_budget_that_nothing_refills() {
    watched(|| {
        current_thread().block_on(async {
            let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
            (0..1_000).for_each(|item| sender.send(item).unwrap());
            for item in 0..1_000 {
                assert_eq!(Context::background().block_on(receiver.recv()), Ok(Some(item)));
            }
        });
    });
}
