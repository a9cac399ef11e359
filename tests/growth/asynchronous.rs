//! Async groups and maps.

use std::future;
use std::time::Duration;

use errgroup::{AsyncGroup, AsyncScope, Builder, Context};
use futures_util::StreamExt;
use tokio::sync::oneshot;
use tokio::task::yield_now;

use crate::blocking::{fail, limited};
use crate::contexts::{pending, root};
use crate::sweep::{Memory, Memory::*, Run, Sweep};
use crate::{HOUR, Outcome};

impl Sweep {
    /// A case to run on a runtime of one thread.
    pub fn on_tokio(&mut self, name: &str, memory: Memory, case: impl AsyncFn(&Run)) {
        self.case(name, memory, |run| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
            runtime.unwrap().block_on(case(run));
        });
    }
}

pub fn ok() -> future::Ready<Outcome> {
    future::ready(Ok(()))
}

/// A task, and a value whose drop ends it.
pub fn gated() -> (impl Future<Output = Outcome>, oneshot::Sender<()>) {
    let (gate, opened) = oneshot::channel();
    (async { Ok(_ = opened.await) }, gate)
}

/// Drops the gates one by one, and lets the tasks run in between.
pub async fn open(gates: Vec<oneshot::Sender<()>>) {
    for gate in gates {
        yield_now().await;
        drop(gate);
    }
}

pub fn cases(sweep: &mut Sweep) {
    groups(sweep);
    maps(sweep);
    sweep.on_tokio("deadlines on tokio's clock", Linear, async |run| {
        let ctx = root().with_tokio_clock();
        drop(run.make(|_| pending(ctx.with_timeout(HOUR).cancelled())));
    });
    sweep.on_tokio("tokio's clock, one deadline at a time", Flat, async |run| {
        let ctx = root();
        for _ in 0..run.n {
            ctx.with_tokio_clock().with_timeout(HOUR).run(yield_now()).await.unwrap();
        }
    });
}

fn groups(sweep: &mut Sweep) {
    sweep.on_tokio("each kind of spawn", Flat, async |run| {
        let (group, ctx) = limited().keep_going(8).async_group_with_context(&root());
        for _ in 0..run.n {
            group.go(async { fail() }).await;
            group.go_cancellable(ok()).await;
            group.go_checked(&ctx, ok()).await;
            group.spawn(ok()).await.join().await.unwrap();
            group.idle().await;
        }
    });
    sweep.on_tokio("an async scope's tasks", Flat, async |run| {
        let body = async |scope: AsyncScope<String>| {
            for _ in 0..run.n {
                scope.go(ok()).await;
                scope.spawn_blocking(|_| Ok(())).await.join().await?;
            }
            Ok(())
        };
        limited().scope_async(&root(), body).await.unwrap();
    });
    sweep.on_tokio("tasks that wait", Linear, async |run| {
        let (group, _) = AsyncGroup::with_context(&root());
        let mut gates = Vec::new();
        for (task, gate) in (0..run.n).map(|_| gated()) {
            group.go_cancellable(task).await;
            gates.push(gate);
        }
        open(run.arrange(gates)).await;
        group.wait().await.unwrap();
    });
    sweep.on_tokio("spawns and waits that give up", Linear, async |run| {
        let group = Builder::new().limit(1).async_group();
        group.go(future::pending()).await;
        // Each of these polls would otherwise find tokio's budget spent.
        let waiters = |_| (pending(group.go(ok())), pending(group.idle()));
        drop(tokio::task::unconstrained(async { run.make(waiters) }).await);
    });
    sweep.on_tokio("queued tasks that run", Linear, async |run| {
        let group = limited().async_group();
        run.repeat(|| group.go_queued(ok()));
        group.wait().await.unwrap();
    });
    sweep.on_tokio("a shutdown that aborts", Linear, async |run| {
        let group = limited().limit(run.n / 2).async_group();
        run.repeat(|| group.go_queued(future::pending()));
        assert_eq!(group.shutdown(Duration::ZERO).await.unwrap_err().unfinished().len(), run.n);
    });
    sweep.on_tokio("tasks that each join the one before", Linear, async |run| {
        let (group, (task, gate)) = (AsyncGroup::new(), gated());
        let mut last = group.spawn(task).await;
        for _ in 0..run.n {
            last = group.spawn(async { Ok(last.join().await?) }).await;
        }
        open(vec![gate]).await;
        group.wait().await.unwrap();
    });
    for (name, memory, pauses) in [("one at a time", Flat, true), ("at once", Linear, false)] {
        sweep.on_tokio(&format!("groups that a task drops, {name}"), memory, async |run| {
            let (outer, n) = (AsyncGroup::<String>::new(), run.n);
            outer.go_queued(async move {
                for _ in 0..n {
                    AsyncGroup::<String>::new().go_queued(future::pending());
                    if pauses {
                        yield_now().await;
                    }
                }
                Ok(())
            });
            outer.wait().await.unwrap();
        });
    }
    sweep.on_tokio("nested groups that are shut down", Linear, async |run| {
        fn nest(ctx: &Context, depth: usize, innermost: oneshot::Sender<()>) -> AsyncGroup<String> {
            let (group, ctx) = AsyncGroup::with_context(ctx);
            group.go_queued(async move {
                let _inner = if depth > 0 {
                    Some(nest(&ctx, depth - 1, innermost))
                } else {
                    drop(innermost);
                    None
                };
                future::pending().await
            });
            group
        }
        let (built, gate) = gated();
        let group = nest(&root(), run.n, gate);
        built.await.unwrap();
        group.shutdown(Duration::ZERO).await.unwrap_err();
    });
}

fn maps(sweep: &mut Sweep) {
    sweep.on_tokio("map_async and ordered stream_async, unlimited", Linear, async |run| {
        let items = || (0..run.n).map(|_| gated()).unzip::<_, _, Vec<_>, Vec<_>>();
        let (tasks, gates) = items();
        let map = errgroup::map_async(&root(), None, tasks, |_, task| task);
        tokio::join!(map, open(run.arrange(gates))).0.unwrap();
        let (tasks, gates) = items();
        let stream = Builder::new().window(run.n).stream_async(&root(), tasks, |_, task| task);
        assert_eq!(tokio::join!(stream.count(), open(run.arrange(gates))).0, run.n);
    });
    sweep.on_tokio("map_async whose errors are dropped, but for the last", Flat, async |run| {
        let item = |_, item| future::ready(if item == run.n { Ok(item) } else { fail() });
        limited().filter(|_| None).map_async(&root(), 0..=run.n, item).await.unwrap();
    });
    sweep.on_tokio("for_each_async and streams", Flat, async |run| {
        limited().for_each_async(&root(), 0..run.n, |_, _| ok()).await.unwrap();
        for builder in [limited(), limited().unordered()] {
            assert_eq!(builder.stream_async(&root(), 0..run.n, |_, _| ok()).count().await, run.n);
        }
    });
    sweep.on_tokio("map_all_async and first_ok_async, if all fail", Linear, async |run| {
        let item = |_, _| future::ready(fail::<()>());
        assert_eq!(limited().map_all_async(&root(), 0..run.n, item).await.1.len(), run.n);
        errgroup::first_ok_async(&root(), 0..run.n, item).await.unwrap_err();
        limited().stagger(HOUR).first_ok_async(&root(), 0..run.n, item).await.unwrap_err();
    });
    sweep.on_tokio("short calls under one parent", Flat, async |run| {
        let ctx = root();
        for _ in 0..run.n / 4 {
            limited().map_async(&ctx, 0..2, |_, _| ok()).await.unwrap();
            limited().first_ok_async(&ctx, 0..2, |_, _| ok()).await.unwrap();
        }
    });
}
