//! A worker's life: going idle, being woken, and retiring.

use std::time::Duration;

use errgroup::model;
use loom::thread;

use super::{quiet, submit};
use crate::support::aids::{SECOND, assert_saw, latch, saw};
use crate::support::{Plain, bounded, exhaustive};

/// Checks: LIVE-2, RUN-1, MEM-1.
#[test]
fn submit_against_a_worker_going_idle() {
    exhaustive(|| {
        model::with_pool(|| {
            // The worker is the only thread that can run the second job, and there is no monitor.
            model::allow_threads(1);
            quiet().install();
            let worker = submit(|| {})();
            let data = Plain::default();
            data.add(1);
            assert_eq!(submit(move || assert_eq!(data.get(), 1))(), worker);
        });
    });
}

/// Checks: LIVE-2, RUN-1.
#[test]
fn submit_against_a_worker_going_idle_in_a_pool_that_can_grow() {
    bounded(2, || model::with_pool(|| saw(submit(|| {})() == submit(|| {})())));
    assert_saw([false, true]);
}

/// In each round the first job waits for the second, so both workers must be woken.
///
/// Checks: LIVE-1, LIVE-2.
#[test]
fn two_jobs_wake_two_idle_workers() {
    bounded(1, || {
        model::with_pool(|| {
            model::set_cores(4);
            model::allow_threads(2);
            quiet().max_threads(2).install();
            let [first, second] = [(); 2].map(|()| {
                let (release, hold) = latch();
                let (blocked, queued) = (submit(hold), submit(release));
                [blocked(), queued()]
            });
            assert!(first.iter().all(|worker| second.contains(worker)));
        });
    });
}

/// Checks: LIVE-2, LIVE-6, RUN-1.
#[test]
fn submit_against_a_retiring_worker() {
    bounded(2, || {
        model::with_pool(|| {
            let worker = submit(|| {})();
            model::time_out();
            saw(submit(|| {})() == worker);
        });
    });
    assert_saw([false, true]);
}

/// Checks: LIVE-2, LIVE-3, RUN-1.
#[test]
fn two_submitters_against_the_start_of_the_pool() {
    bounded(2, || {
        model::with_pool(|| {
            quiet().max_threads(1).install();
            let other = thread::spawn(|| submit(|| {})());
            assert_eq!(submit(|| {})(), other.join().unwrap());
        });
    });
}

/// Checks: LIVE-2, LIVE-6.
#[test]
fn a_spurious_wake_up_neither_retires_a_worker_nor_loses_a_job() {
    exhaustive(|| {
        model::with_pool(|| {
            model::allow_threads(1);
            quiet().install();
            let worker = submit(|| {})();
            model::wake_spuriously();
            assert_eq!(submit(|| {})(), worker);
        });
    });
}

/// Under the first idle time the worker would never retire, and the model could not end.
///
/// Checks: LIVE-6, LIVE-7.
#[test]
fn a_new_idle_time_reaches_a_worker_that_is_asleep() {
    exhaustive(|| {
        model::with_pool(|| {
            quiet().idle_timeout(Duration::MAX).install();
            submit(|| {})();
            quiet().idle_timeout(SECOND).install();
        });
    });
}
