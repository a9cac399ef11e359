//! A context's user code may block, panic or call back in.

use std::sync::{Arc, Mutex, mpsc};
use std::task::{Poll, RawWaker, RawWakerVTable, Waker};
use std::{future, ptr, thread};

use errgroup::{Canceller, Context, ContextError, Group};

use crate::group::fixtures::{DAY, MOMENT, Pause, Text, cause, on_display, on_drop, on_wake};
use crate::group::fixtures::{OnDrop, poll, watch};
use crate::support::{Latch, panic_message, watched};

/// Takes the locks of `ctx`, of the timer and of the pool, and leaves `ctx` as it was.
fn exercise(ctx: &Context) {
    ctx.after(|| {}).stop();
    let (group, child) = Group::<Text>::with_context(&ctx.with_timeout(DAY));
    let _ = poll(&mut child.done(), Waker::noop());
    group.go(|| Ok(()));
    assert_eq!(group.wait(), Ok(()));
}

/// User code that calls back into `ctx` and then reports, as a panic in it might go nowhere.
fn meddler(ctx: &Context) -> (impl Fn() + Send + Sync + use<>, mpsc::Receiver<()>) {
    let (ctx, (sender, calls)) = (ctx.clone(), mpsc::channel());
    let meddle = move || {
        exercise(&ctx);
        sender.send(()).unwrap();
    };
    (meddle, calls)
}

fn live() -> (Context, Canceller) {
    Context::background().with_timeout(DAY).with_cancel()
}

/// Checks: PANIC-6.
#[test]
fn a_waker_may_cancel_again_and_drop_its_own_future() {
    watched(|| {
        let ((ctx, canceller), slot) = (live(), Arc::new(Mutex::new(None)));
        let ((meddle, calls), again, own) = (meddler(&ctx), canceller.clone(), slot.clone());
        *slot.lock().unwrap() = Some(watch(&ctx, move || {
            again.cancel_with("again");
            drop(own.lock().unwrap().take());
            meddle();
        }));
        canceller.cancel_with("first");
        assert_eq!((calls.try_iter().count(), cause(&ctx).as_str()), (1, "first"));
    });
}

/// Checks: PANIC-6.
#[test]
fn a_waker_may_block_while_others_use_the_tree() {
    watched(|| {
        let ((root, cancel_root), pause) = (live(), Pause::default());
        let (ctx, canceller) = root.with_cancel();
        let _done = watch(&ctx, pause.point());
        thread::scope(|threads| {
            threads.spawn(|| canceller.cancel());
            pause.reached.wait();
            exercise(&ctx);
            exercise(&root);
            canceller.cancel();
            cancel_root.cancel();
            pause.resume.open();
        });
        assert_eq!(root.check(), Err(ContextError::Canceled));
    });
}

/// Checks: PANIC-6, RES-3.
#[test]
fn the_drop_of_a_waker_callback_value_or_cause_may_call_back_in() {
    /// A closure that owns `value`.
    fn owning(value: impl Send + Sync) -> impl Fn() + Send + Sync {
        move || {
            let _owned = &value;
        }
    }
    let ways: [fn(&Context, OnDrop); 6] = [
        |ctx, value| drop(watch(ctx, owning(value))),
        |ctx, value| assert!(poll(&mut watch(ctx, owning(value)), Waker::noop()).is_pending()),
        |ctx, value| assert!(ctx.after(owning(value)).stop()),
        |ctx, value| drop(ctx.with_value(value).with_cancel()),
        |ctx, value| ctx.with_cancel().1.cancel_with(value),
        |ctx, value| {
            let (_child, canceller) = ctx.with_cancel();
            canceller.cancel();
            canceller.cancel_with(value);
        },
    ];
    watched(move || {
        let (ctx, _) = live();
        for let_go in ways {
            let (meddle, calls) = meddler(&ctx);
            let_go(&ctx, on_drop(meddle));
            assert_eq!(calls.try_recv(), Ok(()));
        }
    });
}

/// Checks: PANIC-6, PANIC-5.
#[test]
fn the_clone_of_a_waker_may_call_back_in_or_panic() {
    type Hook = Box<dyn Fn() + Send + Sync>;
    static ON_CLONE: Mutex<Option<Hook>> = Mutex::new(None);
    static VTABLE: RawWakerVTable = RawWakerVTable::new(clone, drop, drop, drop);
    fn clone(data: *const ()) -> RawWaker {
        let hook = ON_CLONE.lock().unwrap().take();
        hook.into_iter().for_each(|hook| hook());
        RawWaker::new(data, &VTABLE)
    }
    watched(|| {
        // SAFETY: the functions never use the pointer, and may be called from any thread.
        let waker = unsafe { Waker::new(ptr::null(), &VTABLE) };
        let (ctx, canceller) = live();
        let ((meddle, calls), mut done) = (meddler(&ctx), ctx.done());
        *ON_CLONE.lock().unwrap() = Some(Box::new(meddle));
        assert_eq!((poll(&mut done, &waker), calls.try_recv()), (Poll::Pending, Ok(())));
        *ON_CLONE.lock().unwrap() = Some(Box::new(|| panic!("in clone")));
        assert_eq!(panic_message(|| poll(&mut done, &waker)), "in clone");
        // A cancel between the look at the context and the registration.
        *ON_CLONE.lock().unwrap() = Some(Box::new(move || canceller.cancel()));
        assert_eq!(poll(&mut done, &waker), Poll::Ready(ContextError::Canceled));
    });
}

/// Checks: PANIC-6, CTX-3.
#[test]
fn the_display_of_a_cause_and_a_callback_may_call_back_in() {
    watched(|| {
        let (ctx, canceller) = live();
        let ((callback, called), (render, rendered)) = (meddler(&ctx), meddler(&ctx));
        ctx.after(callback);
        let inner = canceller.clone();
        canceller.cancel_with(on_display(move || {
            render();
            inner.cancel_with("inner");
            "outer".into()
        }));
        assert_eq!((rendered.try_recv(), called.recv()), (Ok(()), Ok(())));
        assert_eq!(cause(&ctx), "inner");
    });
}

/// Checks: PANIC-5.
#[test]
fn a_panic_in_the_display_of_a_cause_comes_after_the_cancel() {
    watched(|| {
        let (ctx, canceller) = live();
        let error = on_display(|| panic!("in display"));
        assert_eq!(panic_message(|| canceller.cancel_with(error)), "in display");
        assert_eq!(cause(&ctx), "an error whose Display panicked");
    });
}

/// Checks: PANIC-5.
#[test]
fn a_panic_in_a_waker_or_a_callback_skips_no_other() {
    watched(|| {
        let (root, canceller) = live();
        let (sender, calls) = mpsc::channel();
        let mut pending = Vec::new();
        for ctx in [root.clone(), root.with_cancel().0, root.with_cancel().0] {
            let sender = sender.clone();
            let report_and_panic = move || {
                sender.send(()).unwrap();
                panic!("in user code");
            };
            pending.push(watch(&ctx, report_and_panic.clone()));
            ctx.after(report_and_panic);
        }
        drop(sender);
        canceller.cancel();
        assert_eq!(calls.iter().count(), 6);
        exercise(&root);
    });
}

/// Checks: PANIC-5, PANIC-6.
#[test]
fn the_timer_works_on_after_a_waker_has_called_back_in_and_panicked() {
    watched(|| {
        for _ in 0..3 {
            let ctx = Context::background().with_timeout(MOMENT);
            let ((meddle, calls), mut done) = (meddler(&ctx), ctx.done());
            let waker = on_wake(move || {
                meddle();
                panic!("on the timer's thread");
            });
            if poll(&mut done, &waker).is_pending() {
                calls.recv().unwrap();
            }
        }
        let called = Latch::default();
        let signal = called.clone();
        Context::background().with_timeout(MOMENT).after(move || signal.open());
        called.wait();
    });
}

/// Checks: PANIC-5.
#[test]
fn a_panic_in_a_future_or_in_the_drop_of_a_value_leaves_the_tree_whole() {
    watched(|| {
        let ((root, canceller), counted) = (live(), Arc::new(()));
        let future = future::poll_fn(|_| -> Poll<()> { panic!("in poll") });
        assert_eq!(panic_message(|| root.block_on(future)), "in poll");
        let child = root.with_value(counted.clone()).with_value(on_drop(|| panic!("in drop")));
        assert_eq!(panic_message(|| drop(child)), "in drop");
        assert_eq!(Arc::strong_count(&counted), 1);

        assert_eq!(root.sleep(MOMENT), Ok(()));
        canceller.cancel();
        assert_eq!(root.wait(), ContextError::Canceled);
    });
}
