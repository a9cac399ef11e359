//! Groups, scopes, maps and the other blocking layers.

use std::ops::ControlFlow;
use std::panic;
use std::sync::mpsc;
use std::time::Duration;

use errgroup::{Builder, Context, Gatherer, Group, Solo, leak, scope};

use crate::contexts::root;
use crate::support::Latch;
use crate::sweep::{Memory::*, Sweep};
use crate::{HOUR, Outcome};

pub fn limited() -> Builder<String> {
    Builder::new().limit(4)
}

pub fn fail<T>() -> Result<T, String> {
    Err("failed".into())
}

/// Runs `work` in a task, which keeps track of the groups that it makes.
fn in_a_task(work: impl FnOnce(&Context) + Send) {
    scope(&root(), |scope| Outcome::Ok(scope.go(|ctx| Ok(work(ctx))))).unwrap();
}

pub fn groups(sweep: &mut Sweep) {
    sweep.pooled("each kind of spawn", Flat, |run| {
        let (group, ctx) = limited().group_with_context(&root());
        run.repeat(|| match fastrand::u8(..5) {
            0 => group.go(|| Ok(())),
            1 => drop(group.try_go(|| Ok(()))),
            2 => group.go_until(&ctx, || Ok(())).unwrap(),
            3 => assert!(group.go_checked(&ctx, || Ok(()))),
            _ => group.spawner().named("name").go(|| Ok(())).unwrap(),
        });
        group.wait().unwrap();
    });
    sweep.pooled("go with no limit", Linear, |run| {
        let group = Group::<String>::new();
        run.repeat(|| group.go(|| Ok(())));
        group.wait().unwrap();
    });
    sweep.pooled("go_queued", Linear, |run| {
        let (group, latch) = (limited().group(), Latch::default());
        vec![latch.clone(); run.n]
            .into_iter()
            .for_each(|it| group.go_queued(move || Ok(it.wait())));
        latch.open();
        group.wait().unwrap();
    });
    sweep.pooled("errors and panics past the cap", Flat, |run| {
        let group = limited().keep_going(8).catch_panics(|panic| panic.to_string()).group();
        run.repeat(|| (group.go(fail), group.go(|| panic::resume_unwind(Box::new(())))).1);
        group.wait_all().unwrap_err();
    });
    sweep.pooled("errors that are all kept", Linear, |run| {
        let builder = limited().collect_errors(usize::MAX).prefer_failures();
        let (group, ctx) = builder.group_with_context(&root());
        for ctx in vec![ctx; run.n] {
            group.go(fail);
            group.go(move || Ok(ctx.check()?));
        }
        group.wait_all().unwrap_err();
    });
    sweep.pooled("one group, waited for again and again", Flat, |run| {
        let group = Group::<String>::new();
        run.repeat(|| {
            group.set_limit(1);
            group.go(|| Ok(()));
            _ = group.wait_timeout(Duration::ZERO);
            group.wait_cloned().unwrap();
        });
    });
    sweep.pooled("waits and spawns that give up", Flat, |run| {
        let (group, ctx) = Builder::<String>::new().limit(1).group_with_context(&root());
        let brief = Duration::from_micros(1);
        group.go(move || Ok(ctx.sleep(HOUR)?));
        for _ in 0..run.n / 4 {
            assert!(!group.wait_timeout(brief));
            group.go_until(&Context::background().with_timeout(brief), fail).unwrap_err();
        }
    });
    let with_a_task = |ctx: &Context| {
        let (group, _) = Group::<String>::with_context(ctx);
        group.go(|| Ok(()));
        group
    };
    sweep.pooled("a task's groups, one at a time", Flat, |run| {
        let n = run.n;
        in_a_task(|ctx| (0..n).for_each(|_| with_a_task(ctx).wait().unwrap()));
    });
    sweep.pooled("a task's groups, side by side", Linear, |run| {
        let order = run.make(|index| index);
        in_a_task(|ctx| {
            let mut groups = Vec::from_iter(order.iter().map(|_| Some(with_a_task(ctx))));
            order.iter().for_each(|&index| groups[index].take().unwrap().wait().unwrap());
        });
    });
    sweep.pooled("groups side by side", Linear, |run| {
        let ctx = root();
        run.make(|_| with_a_task(&ctx)).into_iter().for_each(|group| group.wait().unwrap());
    });
    sweep.pooled("detached groups", Linear, |run| run.repeat(|| with_a_task(&root()).detach()));
    sweep.case("tasks that block", Threads, |run| {
        let (group, (sender, started)) = (Group::<String>::new(), mpsc::channel());
        let cancellers = run.make(|_| {
            let (ctx, canceller) = Context::background().with_cancel();
            let sender = sender.clone();
            group.go(move || Ok(_ = (sender.send(()), ctx.wait())));
            canceller
        });
        run.repeat(|| started.recv().unwrap());
        cancellers.iter().for_each(|canceller| canceller.cancel());
        group.wait().unwrap();
    });
}

pub fn layers(sweep: &mut Sweep) {
    sweep.pooled("handles that are dropped", Flat, |run| {
        let spawn_all = limited().scope(&root(), |it| Ok(run.repeat(|| drop(it.spawn(|_| Ok(1))))));
        spawn_all.unwrap();
    });
    sweep.pooled("handles that are joined", Linear, |run| {
        let joined = scope(&root(), |scope| -> Outcome {
            run.make(|_| scope.spawn(|_| Ok(()))).into_iter().try_for_each(|it| Ok(it.join()?))
        });
        joined.unwrap();
    });
    sweep.pooled("tasks that each join the one before", Threads, |run| {
        let joined = scope(&root(), |scope| -> Outcome {
            let first = scope.spawn(|_| Ok(()));
            Ok((0..run.n).fold(first, |before, _| scope.spawn(|_| Ok(before.join()?))).join()?)
        });
        joined.unwrap();
    });
    sweep.pooled("nested scopes", Threads, |run| {
        fn nest(ctx: &Context, depth: usize) -> Outcome {
            let task = |ctx: &Context| if depth == 0 { Ok(()) } else { nest(ctx, depth - 1) };
            scope(ctx, |scope| Ok(scope.go(task)))
        }
        nest(&root(), run.n / 4).unwrap();
    });
    sweep.pooled("tasks that each wait for a scope", Threads, |run| {
        let waited = scope(&root(), |scope| Ok(run.repeat(|| scope.go(|_| Ok(in_a_task(|_| {}))))));
        assert_eq!(waited, Outcome::Ok(()));
    });
    sweep.pooled("map and map_all", Linear, |run| {
        limited().map(&root(), 0..run.n, |_, item| Ok(item)).unwrap();
        assert_eq!(limited().map_all(&root(), 0..run.n, |_, _| fail::<()>()).1.len(), run.n);
    });
    sweep.pooled("a map whose errors are all dropped", Flat, |run| {
        limited().filter(|_| None).map(&root(), 0..run.n, |_, _| fail::<u64>()).unwrap();
    });
    sweep.pooled("for_each into a gatherer", Flat, |run| {
        let sum = Gatherer::new(0, |sum: &mut usize, item: usize| *sum += item);
        limited().for_each(&root(), 0..run.n, |_, item| Ok(sum.report(item))).unwrap();
    });
    sweep.pooled("streams", Flat, |run| {
        for builder in [limited(), limited().unordered()] {
            let sink = |_| Ok(ControlFlow::Continue(()));
            builder.window(64).stream(&root(), 0..run.n, |_, item| Ok(item), sink).unwrap();
        }
    });
    sweep.pooled("first_ok, if all fail", Linear, |run| {
        limited().stagger(HOUR).first_ok(&root(), 0..run.n, |_, _| fail::<()>()).unwrap_err();
    });
    sweep.pooled("short calls under one parent", Flat, |run| {
        let ctx = root();
        for _ in 0..run.n / 4 {
            limited().map(&ctx, 0..2, |_, item| Ok(item)).unwrap();
            limited().first_ok(&ctx, 0..2, |_, item| Ok(item)).unwrap();
            Solo::spawn(&ctx, |_| Outcome::Ok(())).wait().unwrap();
        }
    });
    sweep.case("abandonable calls and iterators, guards and ticks", Flat, |run| {
        let ctx = root();
        (0..run.n / 20).for_each(|_| ctx.run_or_abandon(|| {}).unwrap());
        let items = 0..run.n;
        assert_eq!(ctx.iter_or_abandon(|| items).count(), run.n);
        run.repeat(|| drop(ctx.after_guarded(|| {})));
        assert_eq!(ctx.ticker(Duration::from_nanos(1)).take(run.n).count(), run.n);
    });
    sweep.pooled("tasks and checks under a leak check", Flat, |run| {
        let group = limited().group();
        leak::Check::new().grace(HOUR).run(|| {
            run.repeat(|| leak::Check::new().grace(HOUR).run(|| group.go(|| Ok(()))));
        });
    });
}
