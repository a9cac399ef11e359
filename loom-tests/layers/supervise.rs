//! Models of the supervisor.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use errgroup::supervise::{Event, Restart, Supervisor};
use errgroup::{Context, model};
use loom::thread;

use crate::support::{Plain, bounded, catch_boom, exhaustive, explode};

const SECOND: Duration = Duration::from_secs(1);

fn waiting(delay: Duration) -> Supervisor<&'static str> {
    Supervisor::new().backoff(delay, delay).jitter(0.0)
}

/// Checks: SUP-8, SUP-9.
#[test]
fn cancel_against_restart() {
    bounded(3, || {
        let ((ctx, canceller), runs) = (Context::background().with_cancel(), Plain::default());
        let (saw_cancel, events_since) = (Plain::default(), Plain::default());
        let (counted, seen, since) = (runs.clone(), saw_cancel.clone(), events_since.clone());
        let worker = move |ctx: &Context| {
            counted.add(1);
            if counted.get() == 3 {
                ctx.wait();
            }
            seen.add(ctx.is_done().into());
            Ok(())
        };
        let supervisor = waiting(Duration::ZERO).observe(move |_, _| since.add(saw_cancel.get()));
        let cancel = thread::spawn(move || canceller.cancel());
        assert_eq!(supervisor.worker("w", Restart::Always, worker).run(&ctx), Ok(()));
        assert!((1..=3).contains(&runs.get()));
        assert!(events_since.get() <= 1, "only its own end follows a run that saw the cancel");
        cancel.join().unwrap();
    });
}

/// Time stands still, so only the cancel can end the back-off.
///
/// Checks: SUP-8, SUP-9.
#[test]
fn cancel_against_a_back_off() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let events = Plain::default();
        let heard = events.clone();
        let supervisor = waiting(SECOND).observe(move |_, _| heard.add(1));
        let supervisor = supervisor.worker("w", Restart::OnFailure, |_| Err("failed"));
        let cancel = thread::spawn(move || canceller.cancel());
        // The failure is either returned, or answered with a back-off.
        assert!(matches!((supervisor.run(&ctx), events.get()), (Err("failed"), 1) | (Ok(()), 2)));
        cancel.join().unwrap();
    });
}

/// Checks: SUP-8.
#[test]
fn a_cancel_just_before_the_back_off_ends_prevents_the_restart() {
    bounded(3, || {
        model::with_clock(|| {
            let ((ctx, canceller), runs) = (Context::background().with_cancel(), Plain::default());
            let counted = runs.clone();
            let supervisor = waiting(SECOND).worker("w", Restart::Always, move |_| {
                counted.add(1);
                Ok(())
            });
            let cancel = thread::spawn(move || {
                canceller.cancel();
                model::advance(SECOND);
            });
            assert_eq!((supervisor.run(&ctx), runs.get()), (Ok(()), 1));
            cancel.join().unwrap();
        });
    });
}

/// Checks: SUP-3, SUP-5.
#[test]
fn two_failures_race_for_the_last_restart() {
    exhaustive(|| {
        // Not loom's, so that counting adds no order between the workers.
        let granted = Arc::new(AtomicUsize::new(0));
        let counter = granted.clone();
        let result = waiting(SECOND)
            .budget(1, Duration::MAX)
            .observe(move |_, event| {
                counter.fetch_add(matches!(event, Event::BackingOff(_)).into(), Relaxed);
            })
            .worker("a", Restart::OnFailure, |_| Err("a"))
            .worker("b", Restart::OnFailure, |_| Err("b"))
            .run(&Context::background());
        assert!(result.is_err());
        assert_eq!(granted.load(Relaxed), 1);
    });
}

/// Checks: SUP-3, SUP-9.
#[test]
fn a_final_panic_cancels_the_other_worker_and_is_resumed() {
    bounded(2, || {
        let supervisor = Supervisor::new()
            .worker("waiting", Restart::Always, |ctx| Err(ctx.wait()))
            .worker("doomed", Restart::Never, |_| explode(1));
        assert_eq!(catch_boom(|| supervisor.run(&Context::background())), Err(1));
    });
}

/// Checks: SUP-5, SUP-9.
#[test]
fn a_success_needs_no_budget_and_a_cancellation_is_no_failure() {
    bounded(2, || {
        let ((ctx, canceller), mut runs) = (Context::background().with_cancel(), 0);
        let supervisor = Supervisor::new().backoff(Duration::ZERO, Duration::ZERO);
        let worker = move |ctx: &Context| {
            runs += 1;
            if runs == 2 {
                canceller.cancel();
            }
            ctx.check()
        };
        let supervisor = supervisor.budget(0, Duration::MAX).worker("w", Restart::Always, worker);
        assert_eq!((supervisor.run(&ctx), ctx.is_done()), (Ok(()), true));
    });
}

/// Checks: SUP-3.
#[test]
fn the_other_worker_can_inspect_the_final_error() {
    bounded(2, || {
        let waiting = |ctx: &Context| {
            ctx.wait();
            assert_eq!(ctx.cause().unwrap().inspect(|&error: &u8| error), Some(1));
            Ok(())
        };
        let supervisor = Supervisor::<u8>::new().worker("waiting", Restart::Never, waiting).worker(
            "doomed",
            Restart::Never,
            |_| Err(1),
        );
        assert_eq!(supervisor.run(&Context::background()), Err(1));
    });
}

/// Checks: SUP-5.
#[test]
fn the_failure_that_finds_the_budget_spent_is_returned() {
    bounded(2, || {
        let mut errors = ["first", "second"].into_iter();
        let worker = move |_: &Context| errors.next().map_or(Ok(()), Err);
        let supervisor =
            waiting(Duration::ZERO).budget(1, SECOND).worker("w", Restart::OnFailure, worker);
        assert_eq!(supervisor.run(&Context::background()), Err("second"));
    });
}
