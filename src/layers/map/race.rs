//! The bookkeeping of `first_ok`: when the next alternative starts, and what the result is.

use std::time::{Duration, Instant};

pub(crate) struct Race<T, E> {
    limit: usize,
    stagger: Duration,
    started: usize,
    running: usize,
    /// When the stagger lets the next alternative start.
    scheduled: Start,
    /// Failures that no start has answered yet. Each lets one alternative skip the stagger.
    vacancies: usize,
    winner: Option<T>,
    errors: Vec<(usize, E)>,
}

/// When the next alternative may start.
#[derive(Clone, Copy)]
pub(crate) enum Start {
    Now,
    /// At this time, or after a failure if that comes first.
    At(Instant),
    AfterFailure,
}

impl<T, E> Race<T, E> {
    pub(crate) fn new(limit: usize, stagger: Duration) -> Self {
        let (scheduled, errors) = (Start::Now, Vec::new());
        Self {
            limit,
            stagger,
            started: 0,
            running: 0,
            scheduled,
            vacancies: 0,
            winner: None,
            errors,
        }
    }

    /// When the next alternative may start. Once the race is won, none does.
    pub(crate) fn next_start(&self, now: Instant) -> Start {
        match self.scheduled {
            _ if self.won() || self.running == self.limit => Start::AfterFailure,
            _ if self.vacancies > 0 => Start::Now,
            Start::At(time) if time <= now => Start::Now,
            scheduled => scheduled,
        }
    }

    /// Counts an alternative as running, and returns its index.
    pub(crate) fn start(&mut self, now: Instant) -> usize {
        self.scheduled = now.checked_add(self.stagger).map_or(Start::AfterFailure, Start::At);
        self.vacancies = self.vacancies.saturating_sub(1);
        self.running += 1;
        self.started += 1;
        self.started - 1
    }

    /// Keeps `value` if it is the first. Otherwise hands it back, to be dropped outside any lock.
    #[must_use]
    pub(crate) fn succeed(&mut self, value: T) -> Option<T> {
        self.running -= 1;
        if self.won() {
            return Some(value);
        }
        self.winner = Some(value);
        None
    }

    pub(crate) fn fail(&mut self, index: usize, error: E) {
        self.running -= 1;
        self.vacancies += 1;
        self.errors.push((index, error));
    }

    pub(crate) fn running(&self) -> usize {
        self.running
    }

    pub(crate) fn won(&self) -> bool {
        self.winner.is_some()
    }

    /// The first value, or else every error in the order of the alternatives.
    pub(crate) fn into_result(mut self) -> Result<T, Vec<E>> {
        self.winner.ok_or_else(|| {
            self.errors.sort_by_key(|(index, _)| *index);
            self.errors.into_iter().map(|(_, error)| error).collect()
        })
    }
}
