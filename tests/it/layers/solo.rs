//! `Solo`.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use errgroup::{Context, ContextError, Solo};

use crate::support::{panic_message, watched};

/// Checks: SOLO-1.
#[test]
fn wait_returns_the_value_or_the_error() {
    watched(|| {
        let ctx = Context::background().with_value(7_u8);
        let value = Solo::spawn(&ctx, |ctx| ctx.value::<u8>().copied().ok_or("no value"));
        let error = Solo::spawn(&ctx, |ctx| ctx.value::<u16>().copied().ok_or("no value"));
        assert_eq!((value.wait(), error.wait()), (Ok(7), Err("no value")));
    });
}

/// Checks: SOLO-2.
#[test]
fn cancellation_reaches_the_task_and_not_the_parent() {
    watched(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let [first, second] =
            [(); 2].map(|()| Solo::spawn(&parent, |ctx| ctx.sleep(Duration::MAX)));
        first.cancel();
        assert_eq!(first.wait(), Err(ContextError::Canceled));
        assert!(!second.wait_timeout(Duration::from_millis(1)) && !parent.is_done());
        assert_eq!(format!("{second:?}"), "Solo { ended: false, .. }");
        canceller.cancel();
        assert!(second.wait_timeout(Duration::MAX));
        assert_eq!(second.wait(), Err(ContextError::Canceled));
    });
}

/// Checks: SOLO-2.
#[test]
fn the_context_ends_with_a_failure_or_the_wait() {
    watched(|| {
        for result in [Ok(()), Err("boom")] {
            let (sender, receiver) = mpsc::channel();
            let solo = Solo::spawn(&Context::background(), move |ctx| {
                sender.send(ctx.clone()).unwrap();
                result
            });
            let ctx = receiver.recv().unwrap();
            assert!(solo.wait_timeout(Duration::MAX));
            assert_eq!(ctx.cause().map(|cause| cause.to_string()), result.err().map(String::from));
            assert_eq!((solo.wait(), ctx.is_done()), (result, true));
        }
    });
}

/// Checks: SOLO-3.
#[test]
fn a_drop_cancels_joins_and_drops_the_value() {
    watched(|| {
        let value = Arc::new(());
        let clone = value.clone();
        drop(Solo::spawn(&Context::background(), |ctx| Ok::<_, String>((ctx.wait(), clone))));
        assert_eq!(Arc::strong_count(&value), 1);
    });
}

/// Checks: SOLO-4.
#[test]
fn a_panic_is_resumed_by_the_wait_or_the_drop_unless_unwinding() {
    watched(|| {
        let start = || Solo::<(), String>::spawn(&Context::background(), |_| panic!("the task's"));
        assert_eq!(panic_message(|| start().wait()), "the task's");
        assert_eq!(panic_message(|| drop(start())), "the task's");
        let unwinding = || {
            let _solo = start();
            panic!("the owner's")
        };
        assert_eq!(panic_message(unwinding), "the owner's");
    });
}
