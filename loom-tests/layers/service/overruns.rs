//! Models of the work that a close stops waiting for.

use super::closing::{expired, names};
use super::*;
use crate::support::aids::{latch, poll, waker};

/// A task or a clean-up that ignores its own context, and ends once `held` is done.
fn deaf(held: &Context) -> impl FnOnce(&Context) -> Result<(), Error> + use<> {
    let held = held.clone();
    move |_| Ok(_ = held.wait())
}

/// Checks: SVC-9.
#[test]
fn the_clean_ups_run_after_a_drop_that_did_not_wait() {
    bounded(2, || {
        let ((held, release), (cleaned, await_clean_up)) =
            (Context::background().with_cancel(), latch());
        let service = started(|s| {
            s.named("clean-up").on_close(Duration::MAX, move |_| Ok(cleaned()));
            s.named("deaf").go(deaf(&held));
        });
        assert_eq!(names(service.close_until(&expired())), ["deaf", "clean-up"]);
        drop(service);
        release.cancel();
        await_clean_up();
    });
}

/// The clean-up lasts longer than either time, and less than both together.
///
/// Checks: SVC-17.
#[test]
fn a_clean_up_gets_the_stop_timeout_on_top_of_its_own() {
    bounded(1, || {
        model::with_clock(|| {
            let service = started(|s| {
                s.set_stop_timeout(2 * SECOND);
                s.on_close(2 * SECOND, |_| {
                    // Once the timer has come to this deadline, it has acted on the earlier ones.
                    let mut end = Context::background().with_timeout(3 * SECOND).done();
                    let (fired, await_timer) = latch();
                    assert!(poll(&mut end, &waker(fired)).is_pending());
                    model::advance(3 * SECOND);
                    Ok(await_timer())
                });
            });
            service.close().unwrap();
        });
    });
}

/// Checks: SVC-17.
#[cfg(feature = "tokio")]
#[test]
fn an_async_clean_up_is_aborted_at_its_timeout() {
    bounded(2, || {
        let service = started(|s| {
            s.named("stuck").on_close_async(Duration::ZERO, |_| std::future::pending());
        });
        assert_eq!(names(service.close()), ["stuck"]);
    });
}

/// The innermost task closes the service, which would wait for it if it did not count.
///
/// Checks: SVC-19.
#[cfg(feature = "scope")]
#[test]
fn a_report_lists_the_tasks_of_nested_scopes_after_their_task() {
    bounded(1, || {
        let (service, (held, release)) =
            (Arc::new(started(|_| {})), Context::background().with_cancel());
        let own = service.clone();
        service.tasks().named("task").go(move |ctx| {
            own.tasks().named("later").go(deaf(&held));
            let _release = release.on_drop();
            let close = |_: &Context| {
                Ok(assert_eq!(names(own.close()), ["task", "outer", "inner", "later"]))
            };
            let outer = |ctx: &Context| errgroup::scope(ctx, |s| Ok(s.named("inner").go(close)));
            errgroup::scope(ctx, |s| Ok(s.named("outer").go(outer)))
        });
        service.close().unwrap();
    });
}

/// Checks: SVC-19.
#[test]
fn a_report_leaves_out_the_tasks_of_a_group() {
    bounded(1, || {
        let ((held, release), (spawned, await_spawn)) =
            (Context::background().with_cancel(), latch());
        let service = started(|s| {
            s.named("task").go(move |_| {
                let group = errgroup::Group::new();
                group.spawner().named("grouped").go(move || Ok(_ = held.wait())).unwrap();
                spawned();
                group.wait()
            });
        });
        await_spawn();
        assert_eq!(names(service.close_until(&expired())), ["task"]);
        release.cancel();
    });
}

/// Begins `close`, lets half a second pass, and finishes it while the time stands still.
#[cfg(feature = "tokio")]
fn after_half_a_second(close: impl Future<Output = Result<(), CloseError>>) -> Vec<String> {
    let mut close = std::pin::pin!(close);
    let mut cx = std::task::Context::from_waker(std::task::Waker::noop());
    assert!(close.as_mut().poll(&mut cx).is_pending());
    model::advance(SECOND / 2);
    names(Context::background().block_on(close).unwrap())
}

/// Each future blocks its thread, so neither can be dropped.
///
/// Checks: SVC-23.
#[cfg(feature = "tokio")]
#[test]
fn a_bounded_close_waits_half_a_second_for_the_futures_of_a_whole_stack() {
    bounded(1, || {
        model::with_clock(|| {
            let mut stack = Stack::new(&Context::background());
            let releases = ["lower", "upper"].map(|name| {
                let (release, hold) = latch();
                stack
                    .start(|s: &Tasks<Error>| Ok(s.named(name).go_async(async |_| Ok(hold()))))
                    .unwrap();
                release
            });
            assert_eq!(
                after_half_a_second(stack.close_until_async(&expired())),
                ["upper", "lower"]
            );
            releases.iter().for_each(|release| release());
        });
    });
}

/// Checks: SVC-16, SVC-23.
#[cfg(feature = "tokio")]
#[test]
fn a_future_that_blocks_is_abandoned_half_a_second_after_its_abort() {
    bounded(1, || {
        model::with_clock(|| {
            let (release, hold) = latch();
            let service = started(|s| {
                s.set_stop_timeout(Duration::ZERO);
                s.named("blocked").go_async(async |_| Ok(hold()));
            });
            assert_eq!(after_half_a_second(service.close_async()), ["blocked"]);
            release();
        });
    });
}

/// Checks: SVC-29.
#[test]
fn a_clean_up_that_is_refused_a_thread_of_its_own_runs_on_the_pool() {
    bounded(1, || {
        model::with_pool(|| {
            let data = Plain::default();
            let service = started(|s| {
                s.set_stop_timeout(Duration::MAX);
                s.on_close(Duration::MAX, step(&data, 1));
                s.go(step(&data, 0));
            });
            model::allow_threads(0);
            service.close().unwrap();
            assert_eq!(data.get(), 2);
        });
    });
}
