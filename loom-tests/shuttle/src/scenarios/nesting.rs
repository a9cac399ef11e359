//! Tasks that wait for tasks, in a pool that is too small to give each a thread.

use std::sync::Arc;

use errgroup::model::shuttle::sleep;
use errgroup::{Context, Executor, Group, Solo};

use crate::sim::*;

#[derive(Clone, Copy)]
struct Tree {
    depth: usize,
    /// `None` draws one for each scope.
    executor: Option<Executor>,
    /// Some leaves panic.
    panics: bool,
}

/// A tree of scopes and groups finishes, and passes the ceiling by at most its depth for each chain.
///
/// Checks: LIVE-9, SCOPE-1, SCOPE-4, SCOPE-5, EXEC-2.
pub fn tree() {
    let executor =
        pick(&[Some(Executor::Pool), Some(Executor::Pool), Some(Executor::Helping), None]);
    let tree = Tree { depth: random(1..=5), executor, panics: one_in(8) };
    in_parallel(pick(&[1, 1, 2]), move || {
        let leaves = random(2..=16);
        if let Ok(counted) = catch(|| tree.node(&Context::background(), 0, leaves)) {
            assert_eq!(counted, leaves, "a subtree was lost");
        }
    });
}

impl Tree {
    /// Shares `leaves` among children, waits for them in one of several ways, and counts those that ran.
    fn node(self, ctx: &Context, level: usize, leaves: usize) -> usize {
        assert_within_ceiling(self.depth);
        if level > self.depth {
            work(ctx);
            if self.panics && one_in(4) {
                planted_panic();
            }
            return leaves;
        }
        let children = random(1..=3).min(leaves);
        let shares = (0..children).map(|child| (leaves + child) / children);
        let tally = Tally::new(
            self.executor.unwrap_or_else(any_executor),
            pick(&[None, None, Some(1), Some(2)]),
        );
        let counted = Arc::new(Count::default());
        let child = |leaves| {
            let (ticket, counted) = (tally.ticket(), counted.clone());
            move |ctx: &Context| {
                let _running = ticket.start();
                counted.add(self.node(ctx, level + 1, leaves));
                Ok::<_, String>(())
            }
        };
        match random(..8) {
            0 => through_a_context(&tally, ctx, shares.map(child).collect()),
            1 if self.executor == Some(Executor::Pool) => {
                shares.for_each(|leaves| Solo::spawn(ctx, child(leaves)).wait().unwrap());
            }
            way => {
                let result = tally.builder().scope(ctx, |scope| {
                    match way {
                        2 | 3 => {
                            let handles = Vec::from_iter(shares.map(|n| scope.spawn(child(n))));
                            // A failure is the scope's to report.
                            handles.into_iter().rev().for_each(|handle| drop(handle.join()));
                        }
                        4 => shares.for_each(|leaves| scope.go_queued(child(leaves))),
                        _ => shares.for_each(|leaves| scope.go(child(leaves))),
                    }
                    Ok(())
                });
                result.unwrap();
            }
        }
        tally.assert_joined();
        counted.get()
    }
}

/// Waits for a group's tasks without calling its wait first, as a task that reads a channel would.
fn through_a_context<F>(tally: &Tally, ctx: &Context, children: Vec<F>)
where
    F: FnOnce(&Context) -> Result<(), String> + Send + 'static,
{
    let (all_ended, canceller) = Context::background().with_cancel();
    let (group, guard) = (tally.builder().group(), Arc::new(canceller.on_drop()));
    let spawned = catch(|| {
        for child in children {
            let (ctx, guard) = (ctx.clone(), guard.clone());
            group.go(move || (child(&ctx), drop(guard)).0);
        }
    });
    drop(guard);
    all_ended.wait();
    group.wait().unwrap();
    assert!(spawned.is_ok(), "{NO_THREAD} a child");
}

/// Parents fill the pool, and their children block on something that the pool cannot follow. It
/// starts one child at once, and one more every 50 ms until there are five.
///
/// Checks: LIVE-9.
pub fn chains() {
    let (parents, children) = (Tally::new(Executor::Pool, None), Tally::new(Executor::Pool, None));
    let (group, ceiling) = (parents.builder().group(), sim(|sim| sim.ceiling));
    let (all_started, released) = (Latch::new(ceiling), Latch::new(1));
    let each = random(1..=8);
    for _ in 0..ceiling {
        let (ticket, children) = (parents.ticket(), children.clone());
        let (all_started, released) = (all_started.clone(), released.clone());
        group.go(move || {
            let _running = ticket.start();
            all_started.count_down();
            all_started.wait();
            children.builder().scope(&Context::background(), |scope| {
                for ticket in (0..each).map(|_| children.ticket()) {
                    scope.go(|_| {
                        let _running = ticket.start();
                        assert_within_ceiling(1);
                        released.wait();
                        Ok(())
                    });
                }
                Ok(())
            })
        });
    }
    all_started.wait();
    sleep(STALL / 2);
    assert_eq!(children.started.get(), 1, "LIVE-9: the first chain did not begin at once");
    sleep(7 * STALL);
    let expected = MAX_CHAINS.min(ceiling * each);
    assert_eq!(children.started.get(), expected, "LIVE-9: a stalled pool began too few chains");
    released.count_down();
    group.wait().unwrap();
}

/// Parents fill the pool, and each helps a task that sleeps until the parent's other child has run.
///
/// Checks: LIVE-9, EXEC-2.
pub fn helpers() {
    let (parents, children) = (Tally::new(Executor::Pool, None), Tally::new(Executor::Pool, None));
    let (group, ceiling) = (parents.builder().group(), sim(|sim| sim.ceiling));
    let all_started = Latch::new(ceiling);
    for _ in 0..ceiling {
        let (ticket, children, all_started) =
            (parents.ticket(), children.clone(), all_started.clone());
        group.go(move || {
            let _running = ticket.start();
            all_started.count_down();
            all_started.wait();
            let (has_run, canceller) = Context::background().with_cancel();
            let (own, ticket) = (children.builder().group(), children.ticket());
            own.go(move || {
                let _running = ticket.start();
                canceller.cancel();
                Ok(())
            });
            let helped = builder(Executor::Helping).group();
            helped.go(move || Ok(_ = has_run.wait()));
            helped.wait().and(own.wait())
        });
    }
    group.wait().unwrap();
    children.assert_joined();
}

/// Tasks wait for groups that they did not make, along the edges of a random acyclic graph. The
/// pool must follow chains of such waits to find the task that everything waits for.
///
/// Checks: LIVE-9, WAIT-5.
pub fn dependencies() {
    let count = random(3..=12);
    let tallies = Vec::from_iter((0..count).map(|_| {
        Tally::new(if one_in(8) { Executor::ThreadPerTask } else { Executor::Pool }, None)
    }));
    let groups: Arc<[Group<String>]> = tallies.iter().map(|t| t.builder().group()).collect();
    // Each waits for later ones only, so no chain of waits is as long as `count`.
    let mut order = Vec::from_iter(0..count);
    sim(|sim| sim.rng.shuffle(&mut order));
    let (ready, canceller) = Context::background().with_cancel();
    for index in order {
        let (ticket, all, ready) = (tallies[index].ticket(), groups.clone(), ready.clone());
        let task = move || {
            let _running = ticket.start();
            assert_within_ceiling(count - 1);
            ready.wait();
            if index + 1 < count {
                let next = if one_in(4) { random(index + 1..count) } else { index + 1 };
                all[next].wait_cloned()?;
            }
            Ok(())
        };
        drop(catch(|| groups[index].go(task)));
    }
    canceller.cancel();
    for (group, tally) in groups.iter().zip(tallies) {
        assert_eq!(group.wait_cloned(), Ok(()));
        tally.assert_joined();
    }
}
