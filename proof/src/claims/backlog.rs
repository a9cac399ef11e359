//! The backlog: no job is lost, and none is left where no executor will come for it.

use crate::paths::{Token, any, assume, claim, prove, step};
use crate::{Count, Deque};

type Backlog = crate::backlog::Backlog<Token>;

fn invariant(backlog: &Backlog) -> bool {
    backlog.attended || backlog.jobs.is_empty()
}

/// Proves `check` for every backlog that keeps the invariant. `check` makes one transition, and moves
/// the count by the jobs that this has taken in or given out.
fn for_any_backlog(check: impl Fn(&mut Backlog, &mut Count)) {
    prove(|| {
        let backlog =
            &mut Backlog { jobs: Deque::any(|_| Token::new(), |_| false), attended: any() };
        let mut jobs = backlog.jobs.len;
        assume(invariant(backlog))?;
        check(backlog, &mut jobs);
        claim("RUN-1: no job is lost", backlog.jobs.len == jobs);
        Some(claim("LIVE-2: a backlog that holds a job is attended", invariant(backlog)))
    });
}

/// Checks: RUN-1.
#[test]
fn a_new_backlog_is_empty_and_not_attended() {
    prove(|| {
        let backlog = step(Backlog::new);
        Some(claim("it is", backlog.jobs.is_empty() && !backlog.attended))
    });
}

/// Checks: RUN-1.
#[test]
fn an_offered_job_is_kept_or_handed_back() {
    for_any_backlog(|backlog, jobs| {
        let (job, attended) = (Token::new(), backlog.attended);
        let kept = step(|| backlog.offer(job)).is_none();
        *jobs += usize::from(kept);
        claim("an offer makes no promise", backlog.attended == attended);
    });
}

/// Checks: RUN-1.
#[test]
fn a_job_that_the_executor_leaves_is_kept() {
    for_any_backlog(|backlog, jobs| {
        let job = Token::new();
        step(|| backlog.attend(job));
        *jobs += 1;
    });
}

/// Checks: LIVE-2.
#[test]
fn the_executor_can_rest_if_and_only_if_no_job_is_left() {
    for_any_backlog(|backlog, jobs| {
        let rests = step(|| backlog.rest());
        claim("the answer is right", rests == (*jobs == 0) && rests != backlog.attended);
    });
}

/// Checks: RUN-1.
#[test]
fn a_job_that_is_taken_is_gone_from_the_backlog() {
    for_any_backlog(|backlog, jobs| {
        let (index, oldest) = (Count::any(), backlog.jobs.first().map(|job| job.0));
        let attended = backlog.attended;
        let taken = step(|| backlog.take(index)).map(|job| job.0);
        *jobs -= usize::from(taken.is_some());
        claim("index 0 is the oldest", index > 0 || taken == oldest);
        claim("a take ends no promise", backlog.attended == attended);
    });
}
