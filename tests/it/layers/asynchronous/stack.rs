//! Large futures on a small stack. An overflow aborts the process, so each test has its own.

use std::hint::black_box;

use errgroup::{AsyncGroup, Context, map_async};

use super::multi_thread;
use crate::support::isolated;

async fn large<const KIB: usize>() -> Result<(), String> {
    let ballast = [[0_u8; 1024]; KIB];
    tokio::task::yield_now().await;
    black_box(&ballast);
    Ok(())
}

/// Runs each of the bodies in a function of its own, on a thread with a stack of 2 MiB.
macro_rules! on_two_mebibytes {
    ($(|$group:ident, $ctx:ident| $body:expr;)+) => {
        isolated(|| {$(
            println!("{}", stringify!($body));
            let run = || multi_thread().block_on(async {
                let ($group, $ctx) = AsyncGroup::<String>::with_context(&Context::background());
                $body;
                $group.wait().await.unwrap();
            });
            std::thread::Builder::new().stack_size(2 << 20).spawn(run).unwrap().join().unwrap();
        )+});
    };
}

/// Checks: ASYNC-31.
#[test]
fn spawns_take_a_future_of_512_kib_as_a_join_set_does() {
    on_two_mebibytes! {
        |group, _ctx| tokio::task::JoinSet::new().spawn(large::<512>());
        |group, _ctx| group.go(large::<512>()).await;
        |group, _ctx| group.go_cancellable(large::<512>()).await;
        |group, _ctx| group.go_queued(large::<512>());
        |group, _ctx| drop(group.spawn(large::<512>()).await);
        |group, ctx| group.go_checked(&ctx, large::<512>()).await;
        |group, ctx| map_async(&ctx, 2, 0..2, |_, _| large::<512>()).await.unwrap();
        |group, ctx| {
            let raced = ctx.run(large::<512>());
            group.go_until(&ctx, async { raced.await? }).await.unwrap()
        };
    }
}

/// Checks: ASYNC-31.
#[test]
fn spawns_that_can_hand_a_future_back_take_one_of_256_kib() {
    on_two_mebibytes! {
        |group, _ctx| assert!(group.try_go(large::<256>()).is_ok());
        |group, _ctx| assert!(group.spawner().go(large::<256>()).await.is_ok());
        |group, ctx| assert!(group.go_until(&ctx, large::<256>()).await.is_ok());
    }
}
