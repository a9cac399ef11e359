//! Pins each decision, as only a benchmark would otherwise notice a change.

use super::{Pace, TINY, may_spin};

const CORES: usize = 5;

fn after_a_tick(finished: usize, queued: usize, busy: usize) -> Pace {
    let mut pace = Pace::default();
    (0..finished).for_each(|_| pace.job_finished());
    assert_eq!(pace.tick(queued, busy, CORES), finished > 0);
    pace
}

fn is_eager(pace: &Pace) -> bool {
    pace.is_urgent(CORES, CORES)
}

#[test]
fn a_moving_queue_gets_all_cores_but_one_at_once() {
    let urgent = |busy, cores| Pace::default().is_urgent(busy, cores);
    assert_eq!([0, 1, 3, 4, 5].map(|busy| urgent(busy, CORES)), [true, true, true, false, false]);
    assert_eq!([0, 1].map(|busy| urgent(busy, 1)), [true, false]);
}

#[test]
fn a_tick_recruits_for_a_slow_queue_or_a_free_core() {
    assert!(is_eager(&after_a_tick(0, 1, CORES)));
    assert!(is_eager(&after_a_tick(2 * CORES - 1, 1, CORES)));
    assert!(is_eager(&after_a_tick(2 * CORES, 1, CORES - 1)));
    assert!(!is_eager(&after_a_tick(2 * CORES, 1, CORES)));
    assert!(!is_eager(&after_a_tick(2 * CORES, 1, CORES + 1)));
    assert!(is_eager(&after_a_tick(TINY - 1, 1, 1)));
    assert!(!is_eager(&after_a_tick(TINY, 1, 1)));
    assert!(!is_eager(&after_a_tick(0, 0, 0)));
    assert!(!after_a_tick(1, 0, 0).tick(0, 0, CORES), "each tick counts afresh");
}

#[test]
fn hurrying_recruits_only_for_jobs_that_no_searcher_will_take() {
    let mut pace = Pace::default();
    pace.hurry(1, 2);
    pace.hurry(2, 2);
    assert!(!is_eager(&pace));
    for (queued, searching) in [(3, 2), (3, 2), (0, 0)] {
        pace.hurry(queued, searching);
        assert!(is_eager(&pace));
    }
    pace.tick(1, 0, CORES);
    assert!(is_eager(&pace));
    pace.relax();
    assert!(!is_eager(&pace));
}

#[test]
fn searchers_follow_the_blocked_jobs_until_one_finishes() {
    let mut pace = Pace::default();
    (0..3).for_each(|_| pace.job_taken());
    assert_eq!(pace.searchers(), 1);
    pace.hurry(1, 0);
    assert_eq!(pace.searchers(), 3);
    pace.job_finished();
    assert!(!is_eager(&pace));
    pace.hurry(1, 0);
    assert_eq!(pace.searchers(), 1);
}

#[test]
fn spinning_stops_when_threads_outnumber_cores() {
    assert!(may_spin(CORES, 4 * CORES, CORES));
    assert!(!may_spin(CORES + 1, 0, CORES));
    assert!(!may_spin(1, 4 * CORES + 1, CORES));
}
