//! The supervisor on real threads. `src/layers/supervise/tests.rs` has its timing, on a controlled clock.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, panic, thread};

use errgroup::Context;
use errgroup::supervise::{Event, Restart, Supervisor};

use crate::support::{Latch, panic_message, watched};

type Run = fn(&Context) -> Result<(), String>;

const OK: Run = |_| Ok(());
const FAIL: Run = |_| Err("failed".into());
const PANIC: Run = |_| panic!("boom");
const FATAL: Run = |_| Err("fatal".into());
const IDLE: Run = |ctx| Err(ctx.wait().to_string());

/// Restarts at once, and takes the error "fatal" as fatal.
fn eager() -> Supervisor<String> {
    Supervisor::new().backoff(Duration::ZERO, Duration::ZERO).fatal_if(|error| error == "fatal")
}

/// A worker whose runs are `runs`, in turn.
fn script<const N: usize>(runs: [Run; N]) -> impl FnMut(&Context) -> Result<(), String> {
    let mut runs = runs.into_iter();
    move |ctx| runs.next().unwrap_or(|_| Err("fatal".into()))(ctx)
}

/// Runs the supervisor, and gives its result and its events.
fn observed(supervisor: Supervisor<String>) -> (Result<(), String>, Vec<String>) {
    let (log, lines) = mpsc::channel();
    let observer =
        move |name: &str, event: Event<'_, _>| log.send(format!("{name} {event}")).unwrap();
    (supervisor.observe(observer).run(&Context::background()), lines.iter().collect())
}

fn restarts(events: &[String]) -> usize {
    events.iter().filter(|event| event.ends_with("restarted")).count()
}

/// Checks: SUP-2, SUP-3, SUP-4.
#[test]
fn each_mode_restarts_what_it_should() {
    watched(|| {
        let play = |restart, runs: [Run; 4]| {
            let (result, events) = observed(eager().worker("w", restart, script(runs)));
            (result.err().unwrap_or_default(), restarts(&events))
        };
        assert_eq!(play(Restart::Always, [OK, FAIL, PANIC, FATAL]), ("fatal".into(), 3));
        assert_eq!(play(Restart::OnFailure, [FAIL, PANIC, OK, FAIL]), (String::new(), 2));
        assert_eq!(play(Restart::OnFailure, [FATAL, OK, OK, OK]), ("fatal".into(), 0));
        assert_eq!(play(Restart::Never, [OK, FAIL, FAIL, FAIL]), (String::new(), 0));
        assert_eq!(play(Restart::Never, [FAIL, OK, OK, OK]), ("failed".into(), 0));
        assert_eq!(panic_message(|| play(Restart::Never, [PANIC, OK, OK, OK])), "boom");
    });
}

/// Checks: SUP-1, SUP-3, SUP-10.
#[test]
fn a_worker_is_restarted_alone_and_the_observer_hears_it_all() {
    watched(|| {
        let supervisor = eager().worker("steady", Restart::Always, IDLE);
        let flaky = script([FAIL, PANIC, FATAL]);
        let (result, events) = observed(supervisor.worker("flaky", Restart::OnFailure, flaky));
        assert_eq!(result, Err("fatal".into()));
        let expected = [
            "flaky failed: failed",
            "flaky backing off for 0ns",
            "flaky restarted",
            "flaky panicked: boom",
            "flaky backing off for 0ns",
            "flaky restarted",
            "flaky failed: fatal",
        ];
        let (flaky, steady): (Vec<_>, Vec<_>) = events.iter().partition(|e| e.starts_with("flaky"));
        assert_eq!(flaky, expected);
        assert_eq!(steady, ["steady finished"]);
    });
}

/// Checks: SUP-1, SUP-10.
#[test]
fn a_panic_names_the_worker_and_where_it_was_added() {
    watched(|| {
        let (report, reported) = mpsc::channel();
        let supervisor = eager().observe(move |_, event| {
            if let Event::Panicked(panic) = event {
                report.send((panic.name().map(str::to_owned), panic.spawned_at().line())).unwrap();
            }
        });
        let line = line!() + 1;
        let supervisor = supervisor.worker("parser", Restart::OnFailure, script([PANIC, OK]));
        supervisor.run(&Context::background()).unwrap();
        assert!(reported.iter().eq([(Some("parser".into()), line)]));
    });
}

/// Checks: SUP-3, SUP-5.
#[test]
fn the_budget_counts_failures_of_all_workers_and_no_success() {
    watched(|| {
        let on = |restarts| eager().budget(restarts, Duration::MAX);
        let crowd = (0..4).fold(on(2_000), |crowd, _| crowd.worker("w", Restart::Always, FAIL));
        let (result, events) = observed(crowd);
        assert_eq!(result, Err("failed".into()));
        assert!((1_997..=2_000).contains(&restarts(&events)), "three may be cut short");

        let runs = script([OK, OK, PANIC, OK, FAIL]);
        let (result, events) = observed(on(1).worker("w", Restart::Always, runs));
        assert_eq!((result, restarts(&events)), (Err("failed".into()), 4));

        let last: Run = |_| panic::panic_any(7_u8);
        let doomed = on(1).worker("w", Restart::Always, script([FAIL, last]));
        let payload = panic::catch_unwind(panic::AssertUnwindSafe(|| observed(doomed)));
        assert_eq!(payload.unwrap_err().downcast_ref(), Some(&7_u8));
    });
}

/// Checks: SUP-3, SUP-9.
#[test]
fn a_failure_comes_before_those_that_dropping_its_worker_causes() {
    /// Hangs up, and lets the other worker fail before the drop returns.
    struct Hangup(Latch, Option<Context>);
    impl Drop for Hangup {
        fn drop(&mut self) {
            self.0.open();
            self.1.take().unwrap().wait();
        }
    }
    watched(|| {
        let hung_up = Latch::default();
        let mut hangup = Hangup(hung_up.clone(), None);
        let supervisor = Supervisor::new()
            .worker("producer", Restart::Never, move |ctx| {
                let hangup = &mut hangup;
                hangup.1 = Some(ctx.clone());
                Err(io::Error::from(io::ErrorKind::NotFound))
            })
            .worker("consumer", Restart::Never, move |_| {
                hung_up.wait();
                Err(io::ErrorKind::BrokenPipe.into())
            });
        let error = supervisor.run(&Context::background()).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::NotFound);
    });
}

/// Checks: SUP-6.
#[test]
fn the_real_clock_is_slept_on_and_times_a_healthy_run() {
    watched(|| {
        const STEP: Duration = Duration::from_millis(10);
        let slow: Run = |ctx| ctx.sleep(STEP).map_or(Ok(()), |()| Err("failed".into()));
        let supervisor = eager().backoff(STEP, Duration::MAX).jitter(0.0).reset_after(STEP);
        let start = Instant::now();
        let (_, events) = observed(supervisor.worker("w", Restart::Always, script([slow; 3])));
        assert!(start.elapsed() >= 6 * STEP);
        assert_eq!(events.iter().filter(|event| event.ends_with("off for 10ms")).count(), 3);
    });
}

/// Checks: SUP-7, SUP-8, SUP-9.
#[test]
fn workers_draw_different_back_offs_and_a_cancel_ends_them() {
    watched(|| {
        let ((ctx, canceller), (report, delays)) =
            (Context::background().with_cancel(), mpsc::channel());
        let runs = Arc::new(AtomicUsize::new(0));
        let mut supervisor =
            eager().backoff(Duration::MAX, Duration::MAX).observe(move |_, event| {
                if let Event::BackingOff(delay) = event {
                    report.send(delay).unwrap();
                }
            });
        for _ in 0..8 {
            let runs = runs.clone();
            let count = move |_: &Context| Err(runs.fetch_add(1, Relaxed).to_string());
            supervisor = supervisor.worker("w", Restart::Always, count);
        }
        let running = thread::spawn(move || supervisor.run(&ctx));
        assert_eq!(delays.iter().take(8).collect::<HashSet<_>>().len(), 8);
        canceller.cancel();
        assert_eq!(running.join().unwrap(), Ok(()));
        assert_eq!((runs.load(Relaxed), Arc::strong_count(&runs)), (8, 1));
    });
}

/// Checks: SUP-7.
#[test]
fn a_jitter_outside_its_range_panics() {
    watched(|| {
        for fraction in [-0.1, 1.1, f64::NAN, f64::INFINITY] {
            assert!(panic_message(|| eager().jitter(fraction)).contains("is not from 0 to 1"));
        }
    });
}

/// Checks: SUP-8, SUP-9.
#[test]
fn a_run_that_ends_after_the_cancel_is_the_last_and_its_failure_is_kept() {
    watched(|| {
        let expired = Context::background().with_timeout(Duration::ZERO);
        let play = |run| eager().worker("w", Restart::Always, script([run])).run(&expired);
        assert_eq!([OK, IDLE, FAIL].map(play), [Ok(()), Ok(()), Err("failed".into())]);
        assert_eq!(panic_message(|| play(PANIC)), "boom");
    });
}

/// Checks: SUP-10.
#[test]
fn an_observers_panic_changes_nothing_but_that_of_fatal_if_fails() {
    watched(|| {
        let with_worker = || eager().worker("w", Restart::OnFailure, script([FAIL, PANIC, OK]));
        let root = Context::background();
        assert_eq!(with_worker().observe(|_, _| panic!("deaf")).run(&root), Ok(()));
        let undecided = with_worker().fatal_if(|_| panic!("undecided"));
        assert_eq!(panic_message(|| undecided.run(&root)), "undecided");
    });
}

/// Checks: SUP-10.
#[test]
fn a_blocked_observer_delays_only_its_own_worker() {
    watched(|| {
        let (blocked, released) = (Latch::default(), Latch::default());
        let (entered, mut runs) = (blocked.clone(), script([FAIL, FAIL, OK]));
        let supervisor = eager()
            .budget(9, Duration::MAX)
            .observe(move |name, event| match (name, event) {
                ("slow", _) => {
                    entered.open();
                    released.wait();
                }
                (_, Event::Finished) => released.open(),
                _ => {}
            })
            .worker("slow", Restart::OnFailure, script([FAIL, OK]))
            .worker("brisk", Restart::OnFailure, move |ctx| {
                blocked.wait();
                runs(ctx)
            });
        assert_eq!(supervisor.run(&Context::background()), Ok(()));
    });
}

/// Checks: SUP-11.
#[test]
fn supervisors_nest() {
    watched(|| {
        let nest = |leaf: Run| {
            move |ctx: &Context| {
                let inner = eager().budget(1, Duration::MAX).worker("idle", Restart::Always, IDLE);
                inner.worker("leaf", Restart::Always, leaf).run(ctx)
            }
        };
        let outer = |leaf| {
            let outer =
                eager().budget(2, Duration::MAX).worker("calm", Restart::Always, nest(IDLE));
            outer.worker("inner", Restart::OnFailure, nest(leaf))
        };
        let (result, events) = observed(outer(FAIL));
        assert_eq!((result, restarts(&events)), (Err("failed".into()), 2));
        assert!(events.contains(&"calm finished".into()));
        assert_eq!(panic_message(|| observed(outer(PANIC))), "boom");
    });
}

/// Checks: SUP-8, SUP-10.
#[test]
fn a_cancel_during_the_observer_does_not_change_the_verdict() {
    watched(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let supervisor = eager().observe(move |_, _| canceller.cancel());
        assert_eq!(supervisor.worker("w", Restart::OnFailure, FAIL).run(&ctx), Ok(()));
    });
}

/// Checks: SUP-3, SUP-10.
#[test]
fn a_last_failure_is_recorded_and_cancels_before_the_observer_hears() {
    watched(|| {
        let play = |cause: Run| {
            let other_ended = Latch::default();
            eager()
                .observe(move |name, _| match name {
                    "cause" => other_ended.wait(),
                    _ => other_ended.open(),
                })
                .worker("cause", Restart::Never, cause)
                .worker("effect", Restart::Never, |ctx| Err(format!("later: {}", ctx.wait())))
                .run(&Context::background())
        };
        assert_eq!(play(FAIL), Err("failed".into()));
        assert_eq!(panic_message(|| play(PANIC)), "boom");
    });
}

/// Checks: SUP-2, PANIC-5.
#[test]
fn a_panic_in_the_drop_of_an_error_does_not_prevent_the_restart() {
    struct Brittle;
    impl std::fmt::Display for Brittle {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("brittle")
        }
    }
    impl Drop for Brittle {
        fn drop(&mut self) {
            panic!("in Drop");
        }
    }
    watched(|| {
        let mut error = Some(Brittle);
        let supervisor = Supervisor::new().backoff(Duration::ZERO, Duration::ZERO);
        let once = move |_: &Context| error.take().map_or(Ok(()), Err);
        let supervisor = supervisor.worker("w", Restart::OnFailure, once);
        assert!(supervisor.run(&Context::background()).is_ok());
    });
}

/// Checks: SUP-3.
#[test]
fn the_failure_is_the_cause_and_inspects_as_the_workers_own_type() {
    watched(|| {
        let (sender, seen) = std::sync::mpsc::channel();
        let supervisor = Supervisor::new()
            .worker("witness", Restart::Never, move |ctx| {
                ctx.wait();
                sender.send(ctx.cause().unwrap().inspect(String::clone)).unwrap();
                Ok(())
            })
            .worker("culprit", Restart::Never, |_| Err(String::from("boom")));
        assert_eq!(supervisor.run(&Context::background()), Err("boom".into()));
        assert_eq!(seen.recv().unwrap(), Some("boom".into()));
    });
}

/// Checks: SUP-12.
#[test]
fn the_last_error_is_returned_until_the_worker_has_recovered() {
    watched(|| {
        // The supervisor is cancelled at the `at`th event of the worker.
        let play = |supervisor: Supervisor<String>, at, runs: [Run; 2]| {
            let ((ctx, canceller), seen) =
                (Context::background().with_cancel(), AtomicUsize::new(1));
            let cancel = move |_: &str, _: Event<'_, _>| {
                if seen.fetch_add(1, Relaxed) == at {
                    canceller.cancel();
                }
            };
            supervisor.observe(cancel).worker("w", Restart::Always, script(runs)).run(&ctx)
        };
        let asking = || eager().return_last_error();
        assert_eq!(play(eager(), 2, [FAIL, OK]), Ok(()));
        assert_eq!(play(asking(), 2, [FAIL, OK]), Err("failed".into()));
        assert_eq!(play(asking(), 3, [FAIL, IDLE]), Err("failed".into()));
        assert_eq!(play(asking().reset_after(Duration::ZERO), 3, [FAIL, IDLE]), Ok(()));
        assert_eq!(play(asking(), 5, [FAIL, OK]), Ok(()));
        assert_eq!(play(asking(), 3, [FAIL, FATAL]), Err("fatal".into()));
        assert_eq!(panic_message(|| play(asking(), 2, [PANIC, OK])), "boom");
        let late = asking().worker("late", Restart::Never, |ctx| {
            ctx.wait();
            FATAL(ctx)
        });
        assert_eq!(play(late, 2, [PANIC, OK]), Err("fatal".into()));
    });
}

/// Checks: SUP-8.
#[test]
fn a_predicate_says_which_errors_are_cancellations() {
    watched(|| {
        let root = Context::background();
        let lenient = || eager().cancellation_if(|_| true).worker("w", Restart::Never, FAIL);
        assert_eq!(lenient().run(&root.with_timeout(Duration::ZERO)), Ok(()));
        assert_eq!(lenient().run(&root), Err("failed".into()));
    });
}

/// Checks: SUP-15.
#[cfg(feature = "tracing")]
#[test]
fn each_failure_that_is_answered_with_a_restart_is_a_warning() {
    use std::fmt::{Debug, Write};

    use tracing_subscriber::layer::{self, Layer, SubscriberExt};

    struct Warnings(std::sync::mpsc::Sender<String>);
    impl<S: tracing::Subscriber> Layer<S> for Warnings {
        fn on_event(&self, event: &tracing::Event<'_>, _: layer::Context<'_, S>) {
            let mut line = event.metadata().level().to_string();
            event.record(&mut |field: &tracing::field::Field, value: &dyn Debug| {
                write!(line, " {field}={value:?}").unwrap();
            });
            self.0.send(line).unwrap();
            panic!("a subscriber's panic changes nothing");
        }
    }

    // Tracing caches for the whole process whether any subscriber wants an event.
    crate::support::isolated(|| {
        let ((sender, warnings), mut runs) = (std::sync::mpsc::channel(), 0);
        let worker = move |_: &Context| {
            runs += 1;
            match runs {
                1 => Err("refused"),
                2 => Ok(()),
                3 => panic!("boom"),
                _ => Err("fatal"),
            }
        };
        let supervisor = Supervisor::new().backoff(Duration::ZERO, Duration::ZERO);
        let supervisor = supervisor.fatal_if(|error| *error == "fatal");
        let run = || supervisor.worker("dial", Restart::Always, worker).run(&Context::background());
        let subscriber = tracing_subscriber::Registry::default().with(Warnings(sender));
        assert_eq!(tracing::subscriber::with_default(subscriber, run), Err("fatal"));
        let warnings = Vec::from_iter(warnings.try_iter());
        assert!(warnings.iter().all(|line| line.starts_with("WARN") && line.contains("dial")));
        let [first, second] = &warnings[..] else { panic!("{warnings:?}") };
        assert!(first.ends_with("error=refused") && second.ends_with("panicked: boom"));
    });
}
