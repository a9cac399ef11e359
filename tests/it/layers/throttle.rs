//! `Throttle`.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::{self, Poll, Wake, Waker};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem};

use errgroup::{AcquireError, Canceller, Context, ContextError, Group, Permit, Throttle};
use proptest::prelude::*;

use crate::properties;
use crate::support::{until, watched};

type Answer = Result<Permit, AcquireError>;

const CANCELED: AcquireError = AcquireError::Done(ContextError::Canceled);

/// Starts a thread that acquires, and returns once it is the `place`th waiter.
fn queue(throttle: &Throttle, ctx: &Context, weight: usize, place: usize) -> JoinHandle<Answer> {
    let (clone, ctx) = (throttle.clone(), ctx.clone());
    let waiter = thread::spawn(move || clone.acquire(&ctx, weight));
    until(|| format!("{throttle:?}").contains(&format!("waiting: {place},")));
    waiter
}

/// Checks: THR-1, THR-2.
#[test]
fn light_requests_do_not_overtake_a_heavy_one() {
    watched(|| {
        let (throttle, ctx) = (Throttle::new(3), Context::background());
        let held = throttle.acquire(&ctx, 1).unwrap();
        let (heavy, light) = (queue(&throttle, &ctx, 3, 1), queue(&throttle, &ctx, 1, 2));
        assert_eq!(throttle.try_acquire(1).unwrap_err(), AcquireError::Full);
        drop(held);
        let heavy = heavy.join().unwrap().unwrap();
        assert_eq!((throttle.in_use(), light.is_finished()), (3, false));
        drop(heavy);
        let _light = light.join().unwrap().unwrap();
        assert_eq!(throttle.in_use(), 1);
    });
}

/// Checks: THR-3.
#[test]
fn a_cancelled_waiter_makes_way() {
    watched(|| {
        let (throttle, (ctx, canceller)) = (Throttle::new(3), Context::background().with_cancel());
        let _held = throttle.try_acquire(1).unwrap();
        let heavy = queue(&throttle, &ctx, 3, 1);
        let light = queue(&throttle, &Context::background(), 1, 2);
        canceller.cancel();
        assert_eq!(heavy.join().unwrap().unwrap_err(), CANCELED);
        drop(light.join().unwrap().unwrap());
        assert_eq!((throttle.acquire(&ctx, 1).unwrap_err(), throttle.in_use()), (CANCELED, 1));
    });
}

/// Checks: THR-3.
#[test]
fn a_deadline_ends_either_kind_of_wait() {
    watched(|| {
        let (throttle, root) = (Throttle::new(1), Context::background());
        let (_held, soon) =
            (throttle.try_acquire(1), || root.with_timeout(Duration::from_millis(2)));
        let blocking = throttle.acquire(&soon(), 1);
        for answer in [blocking, root.block_on(throttle.acquire_async(&soon(), 1)).unwrap()] {
            assert_eq!(io::Error::from(answer.unwrap_err()).kind(), io::ErrorKind::TimedOut);
        }
    });
}

/// Checks: THR-4, THR-5.
#[test]
fn a_resize_fails_the_too_heavy_and_serves_those_that_fit() {
    watched(|| {
        let (throttle, ctx) = (Throttle::new(4), Context::background());
        let too_heavy = |weight, capacity| AcquireError::TooHeavy { weight, capacity };
        assert_eq!(throttle.acquire(&ctx, usize::MAX).unwrap_err(), too_heavy(usize::MAX, 4));
        let _held = throttle.try_acquire(4).unwrap();
        let (light, heavy) = (queue(&throttle, &ctx, 1, 1), queue(&throttle, &ctx, 3, 2));
        throttle.resize(2);
        assert_eq!(heavy.join().unwrap().unwrap_err(), too_heavy(3, 2));
        assert_eq!((throttle.in_use(), light.is_finished()), (4, false));
        throttle.resize(usize::MAX);
        let _light = light.join().unwrap().unwrap();
        let _rest = throttle.try_acquire(usize::MAX - 5).unwrap();
        assert_eq!(throttle.try_acquire(usize::MAX).unwrap_err(), AcquireError::Full);
    });
}

/// Checks: THR-1, THR-6.
#[test]
fn groups_and_async_code_share_one_capacity() {
    watched(|| {
        let (throttle, ctx) = (Throttle::new(5), Context::background());
        let load = Arc::new(AtomicUsize::new(0));
        let work = move |permit: Permit, weight| {
            assert!(load.fetch_add(weight, SeqCst) + weight <= 5);
            thread::yield_now();
            load.fetch_sub(weight, SeqCst);
            Ok::<_, AcquireError>(drop(permit))
        };
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
        let weights = || (1..=5).cycle().take(200);
        let awaited = Vec::from_iter(weights().map(|weight| {
            let (throttle, ctx, work) = (throttle.clone(), ctx.clone(), work.clone());
            runtime.spawn(async move { work(throttle.acquire_async(&ctx, weight).await?, weight) })
        }));
        let groups = [Group::new(), Group::new()];
        for (weight, group) in weights().zip(groups.iter().cycle()) {
            let (permit, work) = (throttle.acquire(&ctx, weight).unwrap(), work.clone());
            group.go(move || work(permit, weight));
        }
        groups.into_iter().try_for_each(Group::wait).unwrap();
        awaited.into_iter().try_for_each(|task| runtime.block_on(task).unwrap()).unwrap();
        assert_eq!(throttle.in_use(), 0);
    });
}

/// Checks: THR-6.
#[cfg(feature = "scope")]
#[test]
fn a_scope_mixes_throttled_and_unthrottled_tasks() {
    watched(|| {
        let (throttle, latch) = (Throttle::new(1), &crate::support::Latch::default());
        let result = errgroup::scope(&Context::background(), |s| {
            let permit = throttle.acquire(s.context(), 1)?;
            s.go(move |_| {
                let _permit = permit;
                Ok(latch.wait())
            });
            s.go(|_| Ok(latch.open()));
            throttle.acquire(s.context(), 1).map(drop)
        });
        assert_eq!((result, throttle.in_use()), (Ok(()), 0));
    });
}

#[derive(Clone, Debug)]
enum Step {
    Ask(usize),
    Try(usize),
    Free(usize),
    Cancel(usize),
    Abandon(usize),
    Resize(usize),
}

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

/// A request that is polled only when it has been woken, beside the answer that it should get.
struct Request {
    future: Option<Pin<Box<dyn Future<Output = Answer>>>>,
    woken: Arc<Woken>,
    canceller: Canceller,
    weight: usize,
    expected: Option<Result<(), AcquireError>>,
    answer: Option<Answer>,
}

impl Request {
    fn new(throttle: &Throttle, weight: usize) -> Self {
        let (throttle, (ctx, canceller)) = (throttle.clone(), Context::background().with_cancel());
        let future = Box::pin(async move { throttle.acquire_async(&ctx, weight).await });
        let woken = Arc::new(Woken(true.into()));
        Self { future: Some(future), woken, canceller, weight, expected: None, answer: None }
    }

    /// Says whether it was woken.
    fn poll(&mut self) -> bool {
        let woken = self.woken.0.swap(false, SeqCst);
        let waker = Waker::from(self.woken.clone());
        if let Some(future) = self.future.as_mut().filter(|_| woken)
            && let Poll::Ready(answer) =
                future.as_mut().poll(&mut task::Context::from_waker(&waker))
        {
            (self.future, self.answer) = (None, Some(answer));
        }
        woken
    }
}

/// Checks: THR-1, THR-2, THR-3, THR-4, THR-5.
#[test]
fn any_steps_agree_with_a_plain_queue() {
    let cases = || {
        let step = prop_oneof![
            5 => (0..6_usize).prop_map(Step::Ask),
            2 => (0..6_usize).prop_map(Step::Try),
            3 => (0..9_usize).prop_map(Step::Free),
            1 => (0..9_usize).prop_map(Step::Cancel),
            1 => (0..9_usize).prop_map(Step::Abandon),
            1 => (0..8_usize).prop_map(Step::Resize),
        ];
        (0..8_usize, prop::collection::vec(step, 0..50))
    };
    properties::check(500, cases, |(mut capacity, steps)| {
        let throttle = Throttle::new(capacity);
        let (mut line, mut held) = (VecDeque::new(), Vec::<(usize, Permit)>::new());
        let total = |held: &[(usize, Permit)]| held.iter().map(|(weight, _)| weight).sum::<usize>();
        for step in steps {
            let too_heavy = |weight, capacity| {
                (weight > capacity).then_some(AcquireError::TooHeavy { weight, capacity })
            };
            match step {
                Step::Ask(weight) => line.push_back(Request::new(&throttle, weight)),
                Step::Try(weight) => {
                    let fits = line.is_empty() && weight <= capacity.saturating_sub(total(&held));
                    let full = (!fits).then_some(AcquireError::Full);
                    let answer = throttle.try_acquire(weight);
                    assert_eq!(
                        answer.as_ref().err().copied(),
                        too_heavy(weight, capacity).or(full)
                    );
                    held.extend(answer.map(|permit| (weight, permit)));
                }
                Step::Free(n) if !held.is_empty() => drop(held.remove(n % held.len())),
                Step::Cancel(n) if !line.is_empty() => {
                    let n = n % line.len();
                    line[n].canceller.cancel();
                    line[n].expected = Some(Err(CANCELED));
                }
                Step::Abandon(n) if !line.is_empty() => drop(line.remove(n % line.len())),
                Step::Resize(size) => {
                    throttle.resize(size);
                    capacity = size;
                }
                _ => {}
            }
            let (mut room, mut blocked) = (capacity.saturating_sub(total(&held)), false);
            for request in line.iter_mut().filter(|request| request.expected.is_none()) {
                request.expected = too_heavy(request.weight, capacity).map(Err);
                if request.expected.is_none() {
                    blocked |= request.weight > room;
                    if !blocked {
                        room -= request.weight;
                        request.expected = Some(Ok(()));
                    }
                }
            }
            while line.iter_mut().any(Request::poll) {}
            for mut request in mem::take(&mut line) {
                let answer = request.answer.take();
                let kept = answer.map(|got| got.map(|permit| held.push((request.weight, permit))));
                assert_eq!(kept, request.expected);
                line.extend(kept.is_none().then_some(request));
            }
            assert_eq!((throttle.in_use(), throttle.capacity()), (total(&held), capacity));
        }
    });
}

/// Checks: THR-3.
#[test]
fn a_cancelled_request_has_the_context_error_as_its_source() {
    let error = AcquireError::from(ContextError::Canceled);
    let source = std::error::Error::source(&error).unwrap();
    assert_eq!(source.downcast_ref(), Some(&ContextError::Canceled));
    assert!(std::error::Error::source(&AcquireError::Full).is_none());
    assert_eq!(String::from(error), "context canceled");
}

/// Checks: THR-3.
#[test]
fn a_request_that_timed_out_says_so_once() {
    let error = anyhow::Error::from(AcquireError::from(ContextError::DeadlineExceeded));
    assert_eq!(format!("{error:#}"), "stopped waiting for the throttle: context deadline exceeded");
}

/// Checks: THR-3.
#[cfg(feature = "policy")]
#[test]
fn a_cancelled_request_is_a_cancellation_inside_an_enum_too() {
    #[derive(Debug, thiserror::Error)]
    enum Error {
        #[error("no turn: {0}")]
        Throttle(#[from] AcquireError),
    }
    let (ctx, canceller) = Context::background().with_cancel();
    canceller.cancel();
    let error = Throttle::new(1).acquire(&ctx, 1).unwrap_err();
    assert!(ctx.is_cancellation(&error) && ctx.is_cancellation(&Error::from(error)));
    assert!(!ctx.is_cancellation(&Error::from(AcquireError::Full)));
}

/// Checks: THR-4.
#[test]
fn shrinking_wakes_only_the_requests_that_are_now_too_heavy() {
    let (ctx, throttle) = (Context::background(), Throttle::new(9));
    let (_held, woken) =
        (throttle.try_acquire(9).unwrap(), Arc::new(std::sync::Mutex::new(vec![])));
    let _requests = [1, 5, 6, 2, 9].map(|weight| {
        let woken = woken.clone();
        let waker = crate::group::fixtures::on_wake(move || woken.lock().unwrap().push(weight));
        let mut request = Box::pin(throttle.acquire_async(&ctx, weight));
        assert!(request.as_mut().poll(&mut task::Context::from_waker(&waker)).is_pending());
        request
    });
    throttle.resize(5);
    assert_eq!(*woken.lock().unwrap(), [6, 9]);
}
