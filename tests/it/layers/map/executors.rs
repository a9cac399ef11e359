//! Maps, streams and `first_ok` under each executor, and on a pool that cannot grow.

use std::ops::ControlFlow::{Break, Continue};
use std::thread;

use errgroup::{Context, Executor, PoolConfig};

use super::{EXECUTORS, builder};
use crate::support::{Latch, isolated, watched};

/// Counts the leaves of a tree. Each level uses another call, and a stream nests in its sink too.
fn leaves(ctx: &Context, executor: Executor, depth: u32) -> Result<u32, String> {
    let builder = builder().executor(executor).limit(3).window(2);
    let child = |ctx: &Context, _| leaves(ctx, executor, depth - 1);
    match depth {
        0 => Ok(1),
        _ if depth % 3 == 1 => Ok(builder.map(ctx, 0..4, child)?.into_iter().sum()),
        _ if depth % 3 == 2 => {
            let mut sum = 0;
            builder
                .stream(ctx, 0..4, child, |count| Ok(Continue(sum += count + child(ctx, 0)?)))?;
            Ok(sum)
        }
        _ => {
            let last = |ctx: &Context, n| if n == 2 { child(ctx, n) } else { Err("no".into()) };
            builder.first_ok(ctx, 0..3, last).map_err(|errors| errors.to_string())
        }
    }
}

/// Checks: MAP-10.
#[test]
fn nested_calls_finish_under_every_executor_and_ceiling() {
    isolated(|| {
        for ceiling in [1, 2, 64] {
            PoolConfig::new().max_threads(ceiling).install();
            for executor in EXECUTORS {
                assert_eq!(leaves(&Context::background(), executor, 4), Ok(4 * 8 * 4));
            }
        }
    });
}

/// Checks: MAP-10.
#[test]
fn items_run_on_the_chosen_executor() {
    watched(|| {
        let ctx = Context::background();
        let builder = || builder().executor(Executor::ThreadPerTask);
        let id = |_: &Context, ()| Ok(thread::current().id());
        let mut ids = vec![thread::current().id()];
        for _ in 0..10 {
            ids.extend(builder().map(&ctx, [()], id).unwrap());
            ids.extend(builder().first_ok(&ctx, [()], id));
            builder().stream(&ctx, [()], id, super::push_to(&mut ids)).unwrap();
        }
        assert_eq!(std::collections::HashSet::<_>::from_iter(ids).len(), 31, "a thread was reused");
    });
}

/// Checks: MAP-10, LIVE-9.
#[test]
fn a_map_in_a_sink_finishes_while_an_idle_source_fills_the_pool() {
    isolated(|| {
        PoolConfig::new().max_threads(1).install();
        for executor in EXECUTORS {
            let (ctx, mut first) = (Context::background(), Some(1));
            let source = |ctx: &Context| Ok(first.take().or_else(|| (ctx.wait(), None).1));
            let sink = |n| {
                assert_eq!(builder().map(&ctx, [n], |_, n| Ok(n + 1))?, [2]);
                builder().stream(&ctx, [n], |_, n| Ok(n), |_| Ok(Continue(()))).map(Break)
            };
            let outer = builder().executor(executor).limit(1);
            assert_eq!(outer.stream_from(&ctx, source, |_, n| Ok(n), sink), Ok(()));
        }
    });
}

/// Checks: MAP-11.
#[test]
fn a_deadline_ends_a_call_that_gets_no_thread() {
    const EXPIRED: &str = "context deadline exceeded";
    isolated(|| {
        PoolConfig::new().max_threads(1).on_stuck(|_| {}).install();
        let (busy, started, release) =
            (errgroup::Group::<String>::new(), Latch::default(), Latch::default());
        let latches = (started.clone(), release.clone());
        busy.go(move || Ok((latches.0.open(), latches.1.wait()).1));
        started.wait();
        let soon = || Context::background().with_timeout(std::time::Duration::from_millis(5));
        let f = |_: &Context, _| -> Result<(), String> { panic!("an item has started") };
        assert_eq!(builder().map(&soon(), 0..3, f), Err(EXPIRED.into()));
        assert_eq!(builder().map(&soon(), 0..0, f), Ok(vec![]));
        assert_eq!(builder().for_each(&soon(), 0..3, f), Err(EXPIRED.into()));
        assert_eq!(builder().map_all(&soon(), 0..3, f), (vec![], vec![(0, EXPIRED.into())]));
        assert_eq!(builder().stream(&soon(), 0..3, f, |()| Ok(Continue(()))), Err(EXPIRED.into()));
        assert_eq!(builder().first_ok(&soon(), 0..3, f).unwrap_err().as_slice(), [EXPIRED]);
        release.open();
    });
}
