//! The other ways of running tasks. Each function makes one use of a layer, and checks its result.

use std::hint::black_box;
use std::ops::ControlFlow;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use errgroup::service::Service;
use errgroup::supervise::{Restart, Supervisor};
use errgroup::{Builder, Context, Executor, Gatherer, Solo, Throttle};
use fastrand::Rng;

use super::account::{Planted, Ticket, saw};
use super::faults::{self, Moment, is_refusal, unless_refused};

type Way = fn(&mut Rng, &Context);

/// Each way, with the event that counts its complete uses.
pub const WAYS: &[(&str, Way)] = &[
    ("wide scopes", wide_scope),
    ("trees of scopes", |rng, ctx| assert_eq!(tree(rng, ctx, 4), 256)),
    ("chains of 20 to 60 scopes", deep_chain),
    ("maps", map),
    ("streams", stream),
    ("races of first_ok", first_ok),
    ("throttled scopes", throttled),
    ("solo tasks", solo),
    ("services", service),
    ("supervisors", supervisor),
    #[cfg(feature = "tokio")]
    ("async groups", async_group),
];

pub fn round(rng: &mut Rng, ctx: &Context, way: usize) {
    let (event, run) = WAYS[way % WAYS.len()];
    if unless_refused(|| run(rng, ctx)).is_some() {
        saw(event);
    }
}

fn builder(rng: &mut Rng) -> Builder<String> {
    Builder::new().executor(faults::executor(rng)).limit([2, 8, 64, 1024][rng.usize(..4)])
}

/// A task that only counts itself.
fn task<E>() -> impl FnOnce(&Context) -> Result<(), E> {
    let ticket = Ticket::new();
    |_| {
        ticket.start();
        Ok(())
    }
}

/// These have most of the run's tasks. A short run has narrower ones, to leave room for the rest.
fn wide_scope(rng: &mut Rng, ctx: &Context) {
    let widest = (super::size() / 1000).clamp(8_000, 80_000) as usize;
    let executor = [Executor::Pool, Executor::Helping][rng.usize(..2)];
    let (tasks, queued, ended) = (rng.usize(..widest), rng.bool(), &AtomicUsize::new(0));
    let limit = [None, None, Some(64), Some(1024)][rng.usize(..4)];
    let result = Builder::<u64>::new().executor(executor).limit(limit).scope(ctx, |scope| {
        for task in (0..tasks).map(|_| task()) {
            let task = move |ctx: &Context| task(ctx).map(|()| _ = ended.fetch_add(1, Relaxed));
            if queued { scope.go_queued(task) } else { scope.go(task) }
        }
        Ok(())
    });
    assert_eq!((result, ended.load(Relaxed)), (Ok(()), tasks));
}

/// Counts the leaves of a tree in which each task has four children, through their handles.
fn tree(rng: &mut Rng, ctx: &Context, depth: u32) -> u64 {
    if depth == 0 {
        return 1;
    }
    let leaves = builder(rng).scope(ctx, |scope| {
        let handles = [(); 4].map(|()| {
            let (ticket, mut rng) = (Ticket::new(), rng.fork());
            scope.spawn(move |ctx| {
                ticket.start();
                Ok(tree(&mut rng, ctx, depth - 1))
            })
        });
        // If a child has panicked, the scope resumes that.
        Ok(handles.into_iter().map(|handle| handle.join().unwrap_or(0)).sum())
    });
    leaves.unwrap()
}

/// Nesting that is far deeper than the ceiling is high. Its leaf fails or panics.
fn deep_chain(rng: &mut Rng, ctx: &Context) {
    fn link(rng: &mut Rng, ctx: &Context, depth: u32, leaf: u64) -> Result<(), String> {
        match depth {
            0 if leaf % 16 == 0 => panic::panic_any(Planted(leaf)),
            0 => Err(leaf.to_string()),
            _ => builder(rng).scope(ctx, |scope| {
                let ticket = Ticket::new();
                scope.go(move |ctx| {
                    ticket.start();
                    link(rng, ctx, depth - 1, leaf)
                });
                Ok(())
            }),
        }
    }
    let (depth, leaf) = (rng.u32(20..=60), rng.u64(..));
    match panic::catch_unwind(AssertUnwindSafe(|| link(rng, ctx, depth, leaf))) {
        Ok(result) => assert_eq!(result, Err(leaf.to_string())),
        Err(payload) if is_refusal(&*payload) => panic::resume_unwind(payload),
        Err(payload) => assert_eq!(payload.downcast::<Planted>().unwrap().0, leaf),
    }
}

/// A map's workers are tasks of its own, and its items are not, so the run counts neither.
fn map(rng: &mut Rng, ctx: &Context) {
    let items = 0..rng.u64(..1000);
    let values = builder(rng).map(ctx, items.clone(), |_, item| Ok(black_box(item)));
    assert_eq!(values, Ok(items.collect()));
}

fn stream(rng: &mut Rng, ctx: &Context) {
    let (items, mut delivered) = (rng.u64(1..1000), 0);
    let bad = rng.u64(..2 * items);
    let sink = |value| {
        assert_eq!(value, delivered);
        delivered += 1;
        Ok(ControlFlow::Continue(()))
    };
    let item = |_: &Context, item: u64| if item == bad { Err(item.to_string()) } else { Ok(item) };
    let result = builder(rng).stream(ctx, 0..items, item, sink);
    assert_eq!(
        (result, delivered),
        (if bad < items { Err(bad.to_string()) } else { Ok(()) }, bad.min(items))
    );
}

fn first_ok(rng: &mut Rng, ctx: &Context) {
    let winner = rng.u64(..8);
    let attempt = |_: &Context, index| if index == winner { Ok(index) } else { Err("lost".into()) };
    assert_eq!(builder(rng).first_ok(ctx, 0..8, attempt).ok(), Some(winner));
}

/// Tasks take permits of a throttle, and report to a gatherer.
fn throttled(rng: &mut Rng, ctx: &Context) {
    let (tasks, throttle, held) = (rng.usize(..400), &Throttle::new(4), &AtomicUsize::new(0));
    let gatherer = Gatherer::new(0, |count: &mut usize, ()| *count += 1);
    let result = builder(rng).scope(ctx, |scope| {
        for (task, weight) in (0..tasks).map(|_| (task(), rng.usize(1..=3))) {
            let gatherer = &gatherer;
            scope.go(move |ctx| {
                // Not `ctx`, which ends if the OS refuses a sibling its thread.
                let _permit = throttle.acquire(&Context::background(), weight).unwrap();
                assert!(held.fetch_add(weight, Relaxed) + weight <= 4, "the throttle was passed");
                gatherer.report(());
                held.fetch_sub(weight, Relaxed);
                task(ctx)
            });
        }
        Ok(())
    });
    assert_eq!((result, gatherer.into_inner(), throttle.in_use()), (Ok(()), tasks, 0));
}

fn solo(_: &mut Rng, ctx: &Context) {
    assert_eq!(Solo::spawn(ctx, task::<u64>()).wait(), Ok(()));
}

fn service(rng: &mut Rng, ctx: &Context) {
    let began = Moment::now();
    let service = Service::<u64>::start(ctx, |tasks| {
        tasks.on_close(Duration::from_secs(86_400), task());
        for task in (0..rng.u8(1..8)).map(|_| task()) {
            tasks.go(|ctx| {
                ctx.wait();
                task(ctx)
            });
        }
        Ok(())
    });
    assert!(service.unwrap().close().is_ok() || began.threads_refused_since());
}

/// Each worker fails twice, and then succeeds.
fn supervisor(rng: &mut Rng, ctx: &Context) {
    let backoff = Duration::from_micros(20);
    let mut supervisor = Supervisor::<u64>::new().backoff(backoff, backoff);
    for _ in 0..rng.u8(1..6) {
        let (mut task, mut runs) = (Some(task()), 0);
        supervisor = supervisor.worker("worker", Restart::OnFailure, move |ctx| {
            runs += 1;
            if runs < 3 { Err(runs) } else { task.take().expect("a success was restarted")(ctx) }
        });
    }
    assert_eq!(supervisor.run(ctx), Ok(()));
}

#[cfg(feature = "tokio")]
fn async_group(rng: &mut Rng, ctx: &Context) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(async {
        let group = errgroup::AsyncGroup::<u64>::new();
        group.set_limit(rng.usize(1..64));
        for (task, ctx) in (0..rng.usize(..400)).map(|_| (task(), ctx.clone())) {
            group.go(async move { task(&ctx) }).await;
        }
        assert_eq!(group.wait().await, Ok(()));
    });
}
