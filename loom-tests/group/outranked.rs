//! What a later failure leaves of the first, and user code that calls back into its group.

use std::panic;
use std::sync::Arc;
use std::time::Duration;

use errgroup::{Context, ContextError};

use super::{Group, with_context};
use crate::support::aids::{OnDrop, Tally, cause_of, with};
use crate::support::{bounded, catch_boom, explode};

/// Checks: ERR-9.
#[test]
fn a_refusal_does_not_replace_the_error_that_caused_it() {
    bounded(2, || {
        let (group, ctx) = errgroup::Group::with_context(&Context::background());
        group.go(|| Err(ContextError::DeadlineExceeded));
        ctx.wait();
        assert!(!group.go_checked(&ctx, || Ok(())));
        assert_eq!(group.wait(), Err(ContextError::DeadlineExceeded));
    });
}

/// Checks: PANIC-1.
#[test]
fn the_cause_of_a_panic_names_the_task_and_its_spawn() {
    bounded(2, || {
        let (group, ctx) = with_context();
        let (spawned, line) = (group.spawner().named("doomed").go(|| explode(1)), line!());
        assert_eq!((spawned.is_ok(), catch_boom(|| group.wait())), (true, Err(1)));
        assert!(
            cause_of(&ctx).starts_with(&format!("task 'doomed' spawned at {}:{line}:", file!()))
        );
    });
}

/// Checks: PANIC-6.
#[test]
fn the_drop_of_a_later_payload_may_call_back_in() {
    bounded(2, || {
        let (group, calls) = (Arc::new(Group::new()), Tally::default());
        group.go(|| explode(1));
        assert!(group.wait_timeout(Duration::MAX));
        let payload = OnDrop(with!(group, calls => move || _ = (group.cancel(), calls.bump())));
        group.go(|| panic::resume_unwind(Box::new(payload)));
        assert_eq!((catch_boom(|| group.wait_cloned()), calls.get()), (Err(1), 1));
    });
}

/// The only task's end grants the slot, and wakes the spawn.
///
/// Checks: PANIC-6.
#[cfg(feature = "tokio")]
#[test]
fn the_waker_of_a_spawn_may_call_back_in() {
    use crate::support::aids::{latch, waker};

    bounded(2, || {
        let group = Arc::new(errgroup::Builder::<u8>::new().limit(1).async_group());
        let ((held, release), (woken, await_wake)) = (Context::background().with_cancel(), latch());
        group.try_go(async move { Ok(held.cancelled().await) }).unwrap();
        let waker = waker(with!(group => move || (assert_eq!(group.active(), 1), woken()).1));
        let mut spawn = Box::pin(group.go(async { Ok(()) }));
        assert!(spawn.as_mut().poll(&mut std::task::Context::from_waker(&waker)).is_pending());
        release.cancel();
        await_wake();
    });
}
