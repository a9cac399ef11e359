//! Very wide and very deep scopes, and the layers that `tests/programs` leaves out. Each function
//! makes one use of a layer, and checks its result.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use errgroup::{Builder, Context, Executor, Gatherer, Solo, Throttle};
use fastrand::Rng;

use super::account::{Planted, Ticket, saw};
use super::faults::{self, is_refusal, unless_refused};

type Way = fn(&mut Rng, &Context);

/// Each way, with the event that counts its complete uses.
pub const WAYS: &[(&str, Way)] = &[
    ("wide scopes", wide_scope),
    ("chains of 20 to 60 scopes", deep_chain),
    ("throttled scopes", throttled),
    ("solo tasks", solo),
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
