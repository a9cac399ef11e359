//! `Throttle`.

use std::pin::{Pin, pin};
use std::task::{self, Poll, Waker};

use errgroup::{AcquireError, Context, ContextError, Permit, Throttle};
use loom::thread::{self, JoinHandle};

use crate::support::{Plain, exhaustive};

type Answer = Result<Permit, AcquireError>;

fn on_thread<T: 'static>(
    throttle: &Throttle,
    f: impl FnOnce(Throttle) -> T + 'static,
) -> JoinHandle<T> {
    let throttle = throttle.clone();
    thread::spawn(move || f(throttle))
}

fn poll(request: Pin<&mut impl Future<Output = Answer>>) -> Poll<Answer> {
    request.poll(&mut task::Context::from_waker(Waker::noop()))
}

/// Checks: THR-1.
#[test]
fn weights_that_do_not_fit_together_take_turns() {
    exhaustive(|| {
        let (throttle, data) = (Throttle::new(3), Plain::default());
        let writer = data.clone();
        let write = move |throttle: Throttle| {
            let _permit = throttle.acquire(&Context::background(), 2).unwrap();
            writer.add(1);
        };
        let other = on_thread(&throttle, write.clone());
        write(throttle.clone());
        other.join().unwrap();
        assert_eq!((data.get(), throttle.in_use()), (2, 0));
    });
}

/// Checks: THR-2.
#[test]
fn nothing_overtakes_the_first_in_line() {
    exhaustive(|| {
        let (throttle, ctx, data) = (Throttle::new(2), Context::background(), Plain::default());
        let held = throttle.try_acquire(1).unwrap();
        let mut heavy = pin!(throttle.acquire_async(&ctx, 2));
        assert!(poll(heavy.as_mut()).is_pending());
        let reader = data.clone();
        let light = on_thread(&throttle, move |throttle| {
            let ctx = Context::background();
            let _permit = throttle.try_acquire(1).or_else(|_| throttle.acquire(&ctx, 1)).unwrap();
            assert_eq!(reader.get(), 1);
        });
        drop(held);
        let permit = ctx.block_on(heavy).unwrap().unwrap();
        data.add(1);
        drop(permit);
        light.join().unwrap();
    });
}

/// The permit's owner cancels and then drops it, so the waiter must fail however the two meet it.
fn cancel_then_free(acquire: fn(&Throttle, &Context) -> Answer) {
    exhaustive(move || {
        let (throttle, (ctx, canceller)) = (Throttle::new(1), Context::background().with_cancel());
        let held = throttle.try_acquire(1).unwrap();
        let waiter = on_thread(&throttle, move |throttle| acquire(&throttle, &ctx));
        canceller.cancel();
        drop(held);
        assert_eq!(waiter.join().unwrap().unwrap_err(), AcquireError::Done(ContextError::Canceled));
        assert_eq!(throttle.in_use(), 0);
    });
}

/// Checks: THR-3.
#[test]
fn a_thread_whose_context_ended_before_the_grant_holds_nothing() {
    cancel_then_free(|throttle, ctx| throttle.acquire(ctx, 1));
}

/// Checks: THR-3.
#[test]
fn a_future_whose_context_ended_before_the_grant_holds_nothing() {
    cancel_then_free(|throttle, ctx| {
        Context::background().block_on(throttle.acquire_async(ctx, 1))?
    });
}

/// Checks: THR-3.
#[test]
fn a_dropped_request_passes_its_grant_on() {
    exhaustive(|| {
        let (throttle, ctx) = (Throttle::new(1), Context::background());
        let held = throttle.try_acquire(1).unwrap();
        let mut first = Box::pin(throttle.acquire_async(&ctx, 1));
        assert!(poll(first.as_mut()).is_pending());
        let second = on_thread(&throttle, move |throttle| {
            let ctx = Context::background();
            let mut second = pin!(throttle.acquire_async(&ctx, 1));
            assert!(poll(second.as_mut()).is_pending());
            drop(held);
            drop(ctx.block_on(second).unwrap().unwrap());
        });
        drop(first);
        second.join().unwrap();
        assert_eq!(throttle.in_use(), 0);
    });
}

/// Checks: THR-4, THR-5.
#[test]
fn a_shrink_fails_a_request_whenever_it_arrives() {
    exhaustive(|| {
        let throttle = Throttle::new(2);
        let _held = throttle.try_acquire(2).unwrap();
        let waiter = on_thread(&throttle, |throttle| throttle.acquire(&Context::background(), 2));
        throttle.resize(1);
        let error = waiter.join().unwrap().unwrap_err();
        assert_eq!(error, AcquireError::TooHeavy { weight: 2, capacity: 1 });
        assert_eq!(throttle.in_use(), 2);
    });
}

/// Checks: THR-5.
#[test]
fn growth_serves_a_request_whenever_it_arrives() {
    exhaustive(|| {
        let throttle = Throttle::new(1);
        let _held = throttle.try_acquire(1).unwrap();
        let waiter = on_thread(&throttle, |throttle| throttle.acquire(&Context::background(), 1));
        throttle.resize(2);
        let _permit = waiter.join().unwrap().unwrap();
        assert_eq!(throttle.in_use(), 2);
    });
}

/// Checks: THR-1, THR-3.
#[test]
fn a_full_throttle_grants_nothing_and_a_cancel_ends_the_wait_of_a_future() {
    exhaustive(|| {
        let (throttle, (ctx, canceller)) = (Throttle::new(1), Context::background().with_cancel());
        let _held = throttle.try_acquire(1).unwrap();
        thread::spawn(move || canceller.cancel());
        assert_eq!(throttle.try_acquire(1).unwrap_err(), AcquireError::Full);
        let answer = Context::background().block_on(throttle.acquire_async(&ctx, 1)).unwrap();
        assert_eq!(answer.unwrap_err(), AcquireError::Done(ContextError::Canceled));
    });
}

/// The weight that comes free is enough for the second in line, and not for the first.
///
/// Checks: THR-2.
#[test]
fn a_light_waiter_stays_behind_a_heavy_one_and_try_acquire_does_not_wait() {
    exhaustive(|| {
        let (throttle, ctx) = (Throttle::new(2), Context::background());
        let [_kept, freed] = [(); 2].map(|()| throttle.try_acquire(1).unwrap());
        let mut heavy = pin!(throttle.acquire_async(&ctx, 2));
        let mut light = pin!(throttle.acquire_async(&ctx, 1));
        assert!(poll(heavy.as_mut()).is_pending());
        let other = thread::spawn(move || drop(freed));
        assert!(poll(light.as_mut()).is_pending());
        assert_eq!(throttle.try_acquire(1).unwrap_err(), AcquireError::Full);
        other.join().unwrap();
        assert!(poll(light).is_pending());
    });
}

/// Checks: THR-4.
#[test]
fn a_weight_above_the_capacity_fails_whatever_is_in_use() {
    exhaustive(|| {
        let throttle = Throttle::new(1);
        let other = on_thread(&throttle, |throttle| throttle.try_acquire(1).unwrap());
        let too_heavy = AcquireError::TooHeavy { weight: 2, capacity: 1 };
        assert_eq!(throttle.try_acquire(2).unwrap_err(), too_heavy);
        assert_eq!(throttle.acquire(&Context::background(), 2).unwrap_err(), too_heavy);
        drop(other.join().unwrap());
    });
}
