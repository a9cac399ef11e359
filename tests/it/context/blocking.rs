//! `wait`, `sleep`, `block_on` and `done`.

use std::future::{self, IntoFuture};
use std::sync::mpsc;
use std::task::{Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use errgroup::ContextError::{Canceled, DeadlineExceeded};
use errgroup::{Context, ContextError};

use crate::group::fixtures::{DAY, MOMENT, assert_blocked, on_wake, poll, watch};
use crate::support::watched;

/// Every way to block until a context is done.
const BLOCKERS: [fn(&Context) -> ContextError; 5] = [
    Context::wait,
    |ctx| ctx.sleep(DAY).unwrap_err(),
    |ctx| ctx.block_on(future::pending::<()>()).unwrap_err(),
    |ctx| Context::background().block_on(ctx.done()).unwrap(),
    |ctx| tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(ctx.done()),
];

/// Checks: CTX-10, LIVE-2.
#[test]
fn a_cancel_ends_every_blocked_call() {
    watched(|| {
        let (root, canceller) = Context::background().with_cancel();
        let contexts = [root.clone(), root.with_timeout(DAY)];
        let blocked = contexts.map(|ctx| {
            BLOCKERS.map(|block| {
                let ctx = ctx.clone();
                thread::spawn(move || block(&ctx))
            })
        });
        assert_blocked(&blocked[0][0]);
        assert!(!blocked.iter().flatten().any(|thread| thread.is_finished()));
        canceller.cancel();
        for thread in blocked.into_iter().flatten() {
            assert_eq!(thread.join().unwrap(), Canceled);
        }
        assert_eq!(BLOCKERS.map(|block| block(&root)), [Canceled; 5]);
    });
}

/// Checks: CTX-10.
#[test]
fn a_deadline_ends_every_blocked_call_and_not_early() {
    watched(|| {
        for block in BLOCKERS {
            let ctx = Context::background().with_timeout(MOMENT).with_cancel().0;
            assert_eq!(block(&ctx), DeadlineExceeded);
            assert!(Instant::now() >= ctx.deadline().unwrap());
        }
    });
}

/// Checks: CTX-10, LIVE-2.
#[test]
fn sleep_lasts_its_duration_through_stray_wake_ups() {
    watched(|| {
        let background = Context::background();
        // The waker of this thread's blocking calls.
        let stray = background.block_on(future::poll_fn(|cx| Poll::Ready(cx.waker().clone())));
        let (stop, canceller) = background.with_cancel();
        let _guard = canceller.on_drop();
        thread::spawn(move || {
            while stop.sleep(MOMENT / 10).is_ok() {
                stray.as_ref().unwrap().wake_by_ref();
            }
        });
        for ctx in [background.with_cancel().0, background.with_timeout(DAY), background] {
            let start = Instant::now();
            assert_eq!(ctx.sleep(MOMENT), Ok(()));
            assert!(start.elapsed() >= MOMENT);
        }
    });
}

/// Checks: CTX-10.
#[test]
fn a_done_context_wins_over_what_is_ready() {
    watched(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let mut polls = 0;
        let cancels_itself = future::poll_fn(|cx| {
            polls += 1;
            if polls == 3 {
                canceller.cancel();
            }
            cx.waker().wake_by_ref();
            Poll::<()>::Pending
        });
        assert_eq!((ctx.block_on(cancels_itself), polls), (Err(Canceled), 3));
        assert_eq!(ctx.block_on(async { panic!("polled") }), Err::<(), _>(Canceled));
        assert_eq!(ctx.sleep(Duration::ZERO), Err(Canceled));
    });
}

/// Checks: CTX-10.
#[test]
fn block_on_gives_the_output_of_anything_that_can_be_awaited() {
    struct Receive(async_channel::Receiver<u8>);
    impl IntoFuture for Receive {
        type Output = u8;
        type IntoFuture = std::pin::Pin<Box<dyn Future<Output = u8>>>;
        fn into_future(self) -> Self::IntoFuture {
            Box::pin(async move { self.0.recv().await.unwrap() })
        }
    }
    watched(|| {
        let (sender, receiver) = async_channel::bounded(1);
        let ctx = Context::background().with_timeout(DAY);
        let blocked = thread::spawn(move || ctx.block_on(Receive(receiver)));
        assert_blocked(&blocked);
        sender.send_blocking(7).unwrap();
        assert_eq!(blocked.join().unwrap(), Ok(7));
    });
}

/// Checks: CTX-10, LIVE-2.
#[test]
fn a_blocking_call_inside_a_poll_does_not_use_up_the_outer_wake_up() {
    watched(|| {
        let (ctx, mut woken) = (Context::background(), false);
        let nested = future::poll_fn(|cx| {
            if std::mem::replace(&mut woken, true) {
                return Poll::Ready(7);
            }
            cx.waker().wake_by_ref();
            ctx.sleep(MOMENT).unwrap();
            Poll::Pending
        });
        ctx.sleep(Duration::ZERO).unwrap();
        assert_eq!(ctx.block_on(nested), Ok(7));
    });
}

/// Checks: CTX-10, RES-3.
#[test]
fn done_wakes_only_the_waker_of_its_latest_poll_and_none_once_dropped() {
    watched(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let (sender, woken) = mpsc::channel();
        let says = |name| {
            let sender = sender.clone();
            move || sender.send(name).unwrap()
        };
        let mut done = watch(&ctx, says("replaced"));
        drop(watch(&ctx, says("dropped")));
        let _other = watch(&ctx, says("other"));
        assert_eq!(poll(&mut done, &on_wake(says("latest"))), Poll::Pending);
        drop(sender);
        canceller.cancel();
        // This ends only once every waker has been dropped.
        assert_eq!(woken.iter().collect::<Vec<_>>(), ["latest", "other"]);
        assert_eq!([(); 2].map(|()| poll(&mut done, Waker::noop())), [Poll::Ready(Canceled); 2]);
    });
}

/// Checks: CTX-10, RES-3.
#[test]
fn whichever_watchers_leave_the_rest_and_a_newcomer_are_woken_in_order() {
    watched(|| {
        for leavers in 0..16_u8 {
            let (ctx, canceller) = Context::background().with_cancel();
            let (sender, woken) = mpsc::channel();
            let enter = |number: u8| {
                let sender = sender.clone();
                (number, watch(&ctx, move || sender.send(number).unwrap()))
            };
            let mut watchers = Vec::from([0, 1, 2, 3].map(enter));
            watchers.retain(|(number, _)| leavers & (1 << number) == 0);
            watchers.push(enter(4));
            canceller.cancel();
            assert!(woken.try_iter().eq(watchers.iter().map(|&(number, _)| number)));
        }
    });
}
