//! Contexts, tokens, signals, throttles and errors.

use std::any::Any;
use std::io;
use std::pin::Pin;
use std::task::{self, Waker};
use std::time::Duration;

use errgroup::{Context, ContextError, Errors, Signal, Throttle, find_error};
use tokio_util::sync::CancellationToken;

use crate::HOUR;
use crate::sweep::{Memory::*, Sweep};

/// Polls a future once, and gives it back waiting.
pub fn pending<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(future.as_mut().poll(&mut task::Context::from_waker(Waker::noop())).is_pending());
    future
}

pub fn root() -> Context {
    Context::background().with_cancel().0
}

type Derive = fn(&Context) -> Context;
const DERIVATIONS: [(&str, Derive); 8] = [
    ("with_cancel", |ctx| ctx.with_cancel().0),
    ("with_value", |ctx| ctx.with_value(1)),
    ("without_cancel", |ctx| ctx.without_cancel().with_cancel().0),
    ("with_timeout", |ctx| ctx.with_timeout(HOUR + Duration::from_secs(fastrand::u64(..3600)))),
    ("with_timeout_cause", |ctx| ctx.with_timeout_cause(HOUR, "late")),
    ("merge", |ctx| ctx.merge(&root())),
    ("merge into", |ctx| root().merge(ctx)),
    ("with_token", |ctx| ctx.with_token(&CancellationToken::new())),
];

/// What can be registered on a context, until the value given is dropped.
type Register = fn(&Context) -> Box<dyn Any>;
const REGISTRATIONS: [(&str, Register); 3] = [
    ("done", |ctx| Box::new(pending(ctx.done()))),
    ("sleep_async", |ctx| Box::new(pending(ctx.sleep_async(HOUR)))),
    ("to_token_guarded", |ctx| Box::new(ctx.to_token_guarded())),
];

pub fn cases(sweep: &mut Sweep) {
    for (name, derive) in DERIVATIONS {
        let awaited = |parent: &Context| {
            let child = derive(parent);
            (pending(child.done()), child)
        };
        sweep.case(&format!("{name}, one at a time"), Flat, |run| {
            let parent = root();
            run.repeat(|| drop(awaited(&parent)));
        });
        sweep.case(&format!("{name}, side by side"), Linear, |run| {
            let parent = root();
            drop(run.make(|_| awaited(&parent)));
        });
        sweep.case(&format!("{name}, in a chain that is cancelled"), Linear, |run| {
            let (mut last, canceller) = Context::background().with_cancel();
            let chain = run.make(|_| {
                let (done, child) = awaited(&last);
                assert!(child.check().is_ok());
                last = child.clone();
                (done, child)
            });
            canceller.cancel();
            chain.into_iter().for_each(|(_, link)| drop((link.deadline(), link.cause())));
        });
    }
    for (name, register) in REGISTRATIONS {
        sweep.case(&format!("{name}, one at a time"), Flat, |run| {
            let ctx = root();
            run.repeat(|| drop(register(&ctx)));
        });
        sweep.case(&format!("{name}, side by side"), Linear, |run| {
            let ctx = root();
            drop(run.make(|_| register(&ctx)));
        });
    }
    sweep.case("cancelling each link of a chain", Linear, |run| {
        let mut last = root();
        let link = |_| {
            let (child, canceller) = last.with_cancel();
            last = child;
            canceller
        };
        run.make(link).iter().for_each(|canceller| canceller.cancel());
    });
    sweep.case("to_token on children", Flat, |run| {
        let parent = root();
        run.repeat(|| drop((parent.to_token(), parent.with_cancel().0.to_token())));
    });
    sweep.case("children of one token", Linear, |run| {
        let token = CancellationToken::new();
        drop(run.make(|_| Context::background().with_token(&token)));
    });
    sweep.case("stopping callbacks", Linear, |run| {
        let ctx = root();
        assert!(run.make(|_| ctx.after(|| {})).into_iter().all(|after| after.stop()));
    });
    sweep.pooled("running callbacks", Linear, |run| {
        let (ctx, canceller) = Context::background().with_cancel();
        let (sender, ran) = std::sync::mpsc::channel::<()>();
        vec![sender; run.n].into_iter().for_each(|sender| drop(ctx.after(|| drop(sender))));
        canceller.cancel();
        ran.recv().unwrap_err();
    });
    sweep.case("signals, one listener at a time", Flat, |run| {
        let parent = root();
        (0..run.n / 20).for_each(|_| drop(parent.with_signals(&[Signal::Terminate]).unwrap()));
    });
    throttles(sweep);
    sweep.case("printing and searching errors", Linear, |run| {
        let ctx = Context::background().with_timeout(Duration::ZERO);
        let cancellation = |_| io::Error::from(ContextError::DeadlineExceeded);
        let errors = Errors::join((0..run.n).map(cancellation)).unwrap_err().boxed();
        assert!(find_error::<std::fmt::Error>(&errors).is_none());
        assert!(ctx.is_cancellation(&errors) && ctx.is_cancellation_by_source(&errors));
        assert!(format!("{errors} {errors:?}").len() > run.n);
    });
}

fn throttles(sweep: &mut Sweep) {
    sweep.case("throttle, one permit at a time", Flat, |run| {
        let (throttle, ctx) = (Throttle::new(2), root());
        run.repeat(|| drop((throttle.acquire(&ctx, 1).unwrap(), throttle.try_acquire(2))));
    });
    sweep.case("throttle, waiters that give up", Linear, |run| {
        let (throttle, ctx) = (Throttle::new(1), root());
        let _held = throttle.try_acquire(1).unwrap();
        drop(run.make(|_| pending(throttle.acquire_async(&ctx, 1))));
    });
    sweep.case("throttle, resized under waiters", Linear, |run| {
        let (throttle, ctx) = (Throttle::new(run.n + 1), root());
        let _held = throttle.try_acquire(run.n + 1).unwrap();
        let waiter = |_| pending(throttle.acquire_async(&ctx, 1));
        let _waiters = Vec::from_iter((0..run.n / 20).map(waiter));
        run.make(|step| step + 1).into_iter().for_each(|capacity| throttle.resize(capacity));
    });
}
