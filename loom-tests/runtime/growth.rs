//! Starting threads for jobs that wait behind blocked ones, up to the ceiling.

use errgroup::model;

use super::{pass_time_until, quiet, submit};
use crate::support::aids::{Tally, assert_saw, latch, saw, with};
use crate::support::bounded;

/// Checks: LIVE-1.
#[test]
fn a_job_that_blocks_on_the_next_gets_it_a_thread() {
    bounded(2, || {
        model::with_pool(|| {
            let (release, hold) = latch();
            let (blocked, queued) = (submit(hold), submit(release));
            assert_ne!(blocked(), queued());
        });
    });
}

/// With a tick to come, a submit leaves the job to the busy worker, which here waits for that job.
///
/// The more jobs have finished since the last tick, the more ticks it takes to see that.
fn rescue_by_the_monitor(finished: usize) {
    model::with_pool(|| {
        // Meeting the ceiling starts the monitor, and no second worker.
        quiet().max_threads(1).install();
        let earlier: Vec<_> = (0..finished).map(|_| submit(|| {})).collect();
        let ((release, hold), (started, await_start)) = (latch(), latch());
        let blocked = submit(move || {
            started();
            hold();
        });
        await_start();
        let ran = Tally::default();
        let queued = submit(with!(ran => move || {
            ran.bump();
            release();
        }));
        quiet().install();
        pass_time_until(&ran);
        assert_ne!(blocked(), queued());
        earlier.into_iter().for_each(|job| _ = job());
    });
}

/// Checks: LIVE-1, LIVE-2, LIVE-3, LIVE-7.
#[test]
fn the_monitors_tick_alone_rescues_a_job_behind_a_blocked_one() {
    bounded(1, || rescue_by_the_monitor(0));
}

/// Checks: LIVE-1, LIVE-2.
#[test]
fn the_monitor_goes_on_ticking_after_a_tick_that_saw_progress() {
    bounded(1, || rescue_by_the_monitor(2));
}

/// Checks: LIVE-3.
#[test]
fn no_tick_takes_the_pool_past_its_ceiling() {
    bounded(1, || {
        model::with_pool(|| {
            quiet().max_threads(1).install();
            let (release, hold) = latch();
            let (blocked, queued) = (submit(hold), submit(|| {}));
            model::time_out();
            model::time_out();
            release();
            assert_eq!(blocked(), queued());
        });
    });
}

/// Checks: LIVE-3, RUN-1.
#[test]
fn at_a_ceiling_of_one_jobs_take_turns_on_one_thread() {
    bounded(3, || {
        model::with_pool(|| {
            quiet().max_threads(1).install();
            let [first, second, third] = [(); 3].map(|()| submit(|| {})).map(|job| job());
            assert_eq!([second, third], [first; 2]);
        });
    });
}

/// Checks: LIVE-1, LIVE-3.
#[test]
fn at_a_ceiling_of_two_a_third_job_waits_for_either_thread() {
    bounded(1, || {
        model::with_pool(|| {
            quiet().max_threads(2).install();
            let (release, hold) = latch();
            let jobs = (submit(hold), submit(release), submit(|| {}));
            let (first, second, third) = (jobs.0(), jobs.1(), jobs.2());
            saw([third == first, third == second]);
        });
    });
    assert_saw([[true, false], [false, true]]);
}
