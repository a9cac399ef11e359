//! The supervisor's timing, on a clock that only runs and sleeps move.
#![allow(clippy::disallowed_types, clippy::disallowed_methods)]

#[allow(dead_code, reason = "only the watchdog is used here")]
#[path = "../../../tests/it/support.rs"]
mod support;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use self::support::watched;
use super::clock::Clock;
use super::{Event, Restart, Supervisor};
use crate::context::{Context, ContextError};

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

/// The time, and each sleep so far.
#[derive(Clone)]
struct Controlled(Arc<Mutex<(Instant, Vec<Duration>)>>);

impl Controlled {
    /// A step too long for the clock is left out.
    fn advance(&self, by: Duration) {
        let now = &mut self.0.lock().unwrap().0;
        *now = now.checked_add(by).unwrap_or(*now);
    }
}

impl Clock for Controlled {
    fn now(&self, _: &Context) -> Instant {
        self.0.lock().unwrap().0
    }

    fn sleep(&self, ctx: &Context, duration: Duration) -> Result<(), ContextError> {
        self.0.lock().unwrap().1.push(duration);
        self.advance(duration);
        ctx.check()
    }

    fn seed(&self) -> u64 {
        7
    }
}

/// Supervises a worker whose runs last as long as `runs` says and fail with their index, and which
/// then succeeds. Gives the result and the sleeps, which must be those that the observer heard of.
fn play(
    supervisor: Supervisor<usize>,
    runs: impl IntoIterator<Item = Duration>,
) -> (Result<(), usize>, Vec<Duration>) {
    let clock = Controlled(Arc::new(Mutex::new((Instant::now(), Vec::new()))));
    let (own, mut runs) = (clock.clone(), Vec::from_iter(runs).into_iter().enumerate());
    let (announce, announced) = std::sync::mpsc::channel();
    let supervisor = supervisor
        .observe(move |_, event| {
            if let Event::BackingOff(delay) = event {
                announce.send(delay).unwrap();
            }
        })
        .worker("player", Restart::OnFailure, move |_| {
            let Some((index, length)) = runs.next() else { return Ok(()) };
            own.advance(length);
            Err(index)
        });
    let result = supervisor.run_on(&Context::background(), clock.clone());
    let sleeps = clock.0.lock().unwrap().1.clone();
    assert!(announced.try_iter().eq(sleeps.iter().copied()));
    (result, sleeps)
}

fn exact(first: Duration, cap: Duration) -> Supervisor<usize> {
    Supervisor::new().backoff(first, cap).jitter(0.0)
}

fn crashes(count: usize) -> Vec<Duration> {
    vec![Duration::ZERO; count]
}

/// Checks: SUP-6.
#[test]
fn the_back_off_doubles_and_stays_at_the_cap() {
    watched(|| {
        let (result, sleeps) = play(exact(100 * MS, SECOND), crashes(5_000));
        assert_eq!((result, sleeps.len()), (Ok(()), 5_000));
        assert_eq!(sleeps[..4], [100 * MS, 200 * MS, 400 * MS, 800 * MS]);
        assert!(sleeps[4..].iter().all(|&sleep| sleep == SECOND));
        assert_eq!(play(exact(SECOND, MS), crashes(2)).1, [MS, MS]);
    });
}

/// Checks: SUP-6.
#[test]
fn only_a_healthy_run_resets_the_back_off() {
    watched(|| {
        // The sleeps outlast `healthy`, and must not count towards it.
        let (healthy, mut random) = (10 * MS, fastrand::Rng::with_seed(1));
        let nearly = healthy - Duration::from_nanos(1);
        let lengths = [Duration::ZERO, MS, nearly, nearly, healthy, 9 * healthy];
        let runs: Vec<_> = (0..5_000).map(|_| random.choice(lengths).unwrap()).collect();
        let (_, sleeps) = play(exact(SECOND, 20 * SECOND).reset_after(healthy), runs.clone());
        assert_eq!(sleeps.len(), runs.len());
        for (index, sleep) in sleeps.into_iter().enumerate() {
            let doublings = runs[1..=index].iter().rev().take_while(|&&ran| ran < healthy).count();
            assert_eq!(sleep, SECOND * [1, 2, 4, 8, 16, 20][doublings.min(5)], "run {index}");
        }
    });
}

/// Checks: SUP-6, SUP-7.
#[test]
fn the_defaults_are_as_documented() {
    watched(|| {
        let runs = crashes(10).into_iter().chain([59 * SECOND, 60 * SECOND]);
        let full = [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300, 1].map(|tenths| tenths * 100 * MS);
        assert_eq!(play(Supervisor::new().jitter(0.0), runs).1, full);
        let jittered = |supervisor| play(supervisor, crashes(20)).1;
        assert_eq!(jittered(Supervisor::new()), jittered(Supervisor::new().jitter(0.5)));
    });
}

/// Checks: SUP-7.
#[test]
fn jitter_is_uniform_within_its_fraction_and_does_not_compound() {
    watched(|| {
        for fraction in [0.1, 0.5, 1.0] {
            let (_, sleeps) = play(exact(SECOND, 4 * SECOND).jitter(fraction), crashes(10_002));
            let mut tenths = [0; 10];
            for sleep in &sleeps[2..] {
                let cut = (4 * SECOND - *sleep).as_secs_f64() / 4.0;
                tenths[(cut / fraction * 10.0) as usize] += 1;
            }
            assert!(tenths.iter().all(|count| (850..1_150).contains(count)), "{tenths:?}");
        }
    });
}

/// Checks: SUP-5, SUP-6, PANIC-7.
#[test]
fn extreme_durations_and_counts_saturate() {
    watched(|| {
        let vast = |first| exact(first, Duration::MAX).reset_after(Duration::MAX);
        let (_, sleeps) = play(vast(Duration::from_nanos(1)), crashes(3_000));
        assert!(sleeps.is_sorted() && sleeps[2_999] == Duration::MAX);
        assert_eq!(play(vast(Duration::ZERO), crashes(3_000)).1, crashes(3_000));
        for window in [Duration::ZERO, SECOND, Duration::MAX] {
            let supervisor = vast(Duration::MAX).jitter(1.0).budget(usize::MAX, window);
            let (result, sleeps) = play(supervisor, crashes(3_000));
            assert_eq!((result, sleeps.len()), (Ok(()), 3_000));
        }
    });
}

/// Checks: SUP-5.
#[test]
fn a_budget_for_life_ends_with_the_last_error() {
    watched(|| {
        for restarts in [0, 1, 4_000] {
            let supervisor = exact(SECOND, SECOND).budget(restarts, Duration::MAX);
            let (result, sleeps) = play(supervisor, vec![3_600 * SECOND; 5_000]);
            assert_eq!((result, sleeps.len()), (Err(restarts), restarts));
        }
    });
}

/// Checks: SUP-5.
#[test]
fn the_budget_comes_back_as_its_window_slides() {
    watched(|| {
        let supervisor = || exact(SECOND, SECOND).budget(3, 30 * SECOND);
        // A failure every ten seconds is just within the budget.
        let mut runs = vec![9 * SECOND; 5_000];
        assert_eq!(play(supervisor(), runs.clone()).0, Ok(()));
        runs[4_000] -= Duration::from_nanos(1);
        assert_eq!(play(supervisor(), runs).0, Err(4_000));
        // A long calm saves up no more than the budget.
        let burst = [Duration::ZERO, 3_600 * SECOND].into_iter().chain(crashes(9));
        assert_eq!(play(supervisor(), burst).0, Err(4));
    });
}
