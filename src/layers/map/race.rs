//! The bookkeeping of `first_ok`: when the next alternative starts, and what the result is.
//!
//! Each alternative has a child of the parent as its context, so that the winner's can outlast the
//! call. Every other one is cancelled, at the latest when the race is dropped.

use std::collections::BTreeMap;
use std::mem;
use std::time::{Duration, Instant};

use crate::context::{Canceller, Context};

pub(crate) struct Race<T, E> {
    limit: usize,
    stagger: Duration,
    started: usize,
    running: usize,
    /// When the stagger lets the next alternative start.
    scheduled: Start,
    /// Failures that no start has answered yet. Each lets one alternative skip the stagger.
    vacancies: usize,
    /// The contexts that have neither won nor been taken to be cancelled.
    losers: Contexts,
    winner: Option<Winner<T>>,
    errors: Vec<(usize, E)>,
}

/// Alternatives' contexts, by index. The drop cancels them, so it must happen outside any lock.
#[derive(Default)]
pub(crate) struct Contexts(BTreeMap<usize, Canceller>);

impl Contexts {
    /// Cancels them with the cause of `ctx`, if that has one.
    pub(crate) fn cancel_like(mut self, ctx: &Context) {
        if let Some(cause) = ctx.cause() {
            mem::take(&mut self.0).into_values().for_each(|loser| loser.cancel_because(&cause));
        }
    }
}

impl Drop for Contexts {
    fn drop(&mut self) {
        self.0.values().for_each(Canceller::cancel);
    }
}

/// The first value. Its context is cancelled unless the value is handed to the caller.
pub(crate) struct Winner<T> {
    context: Contexts,
    value: T,
}

impl<T> Winner<T> {
    pub(crate) fn into_value(mut self) -> T {
        self.context.0.clear();
        self.value
    }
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
            losers: Contexts::default(),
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
    pub(crate) fn start(&mut self, now: Instant, context: Canceller) -> usize {
        self.losers.0.insert(self.started, context);
        self.scheduled = now.checked_add(self.stagger).map_or(Start::AfterFailure, Start::At);
        self.vacancies = self.vacancies.saturating_sub(1);
        self.running += 1;
        self.started += 1;
        self.started - 1
    }

    /// Keeps `value` if it is the first. Otherwise hands it back, to be dropped outside any lock.
    #[must_use]
    pub(crate) fn succeed(&mut self, index: usize, value: T) -> Option<T> {
        self.running -= 1;
        if self.won() {
            return Some(value);
        }
        let context = Contexts(self.losers.0.remove_entry(&index).into_iter().collect());
        self.winner = Some(Winner { context, value });
        None
    }

    pub(crate) fn fail(&mut self, index: usize, error: E) {
        self.running -= 1;
        self.vacancies += 1;
        self.errors.push((index, error));
    }

    /// Takes the contexts of all the alternatives so far, but for the winner's.
    pub(crate) fn take_losers(&mut self) -> Contexts {
        mem::take(&mut self.losers)
    }

    /// How many alternatives have been counted by `start`, and have no result.
    pub(crate) fn running(&self) -> usize {
        self.running
    }

    fn won(&self) -> bool {
        self.winner.is_some()
    }

    /// The first value, and every error in the order of the alternatives.
    pub(crate) fn finish(mut self) -> (Option<Winner<T>>, Vec<E>) {
        self.errors.sort_by_key(|(index, _)| *index);
        (self.winner, self.errors.into_iter().map(|(_, error)| error).collect())
    }
}
