//! `Solo`.

use std::sync::Arc;

use errgroup::{Context, ContextError, Solo};

use crate::support::{Plain, catch_boom, exhaustive, explode};

/// Checks: SOLO-1.
#[test]
fn wait_returns_the_result_of_a_task_that_races_a_cancel() {
    exhaustive(|| {
        let written = Plain::default();
        let writer = written.clone();
        let solo = Solo::spawn(&Context::background(), move |ctx| {
            ctx.check()?;
            writer.add(1);
            Ok("value")
        });
        solo.cancel();
        let (result, count) = (solo.wait(), written.get());
        assert_eq!(result, if count == 1 { Ok("value") } else { Err(ContextError::Canceled) });
    });
}

/// Checks: SOLO-3.
#[test]
fn a_drop_cancels_joins_and_drops_the_value() {
    exhaustive(|| {
        let (written, value) = (Plain::default(), Arc::new(()));
        let (writer, clone) = (written.clone(), value.clone());
        drop(Solo::spawn(&Context::background(), move |ctx| {
            ctx.wait();
            writer.add(1);
            Ok::<_, String>(clone)
        }));
        assert_eq!((written.get(), Arc::strong_count(&value)), (1, 1));
    });
}

/// Checks: SOLO-4.
#[test]
fn a_drop_resumes_the_panic() {
    exhaustive(|| {
        let solo = Solo::<(), String>::spawn(&Context::background(), |_| explode(7));
        assert_eq!(catch_boom(|| drop(solo)), Err(7));
    });
}

/// Checks: SOLO-1.
#[test]
fn wait_does_not_cancel_the_task() {
    exhaustive(|| assert_eq!(Solo::spawn(&Context::background(), Context::check).wait(), Ok(())));
}
