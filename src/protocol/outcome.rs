//! The first error and the first panic, as plain data.
//!
//! An error is recorded in two steps, because user code may have to run between them: the first to
//! come *claims* the place, and then *fills* it. Only filling it gives the right to cancel.
//!
//! Invariants:
//!
//! 1. There is one claim at most, ever. A filled place never changes.
//! 2. The first panic is never replaced, and outranks any error.

use std::mem;

use super::Count;

pub(crate) struct Record<E, P> {
    pub(super) first: First<E>,
    /// How many errors came after the first.
    pub(super) later: Count,
    pub(super) panic: Option<P>,
}

pub(super) enum First<E> {
    None,
    /// An error that stands only until a task's error is recorded.
    Provisional(E),
    Claimed,
    Filled(E),
}

/// The right to fill the place of the first error.
#[must_use]
pub(crate) struct Claim(());

/// The right to cancel the group's context with the first error.
pub(crate) struct MayCancel(());

/// What a wait finds.
pub(crate) enum Verdict<E, P> {
    Success,
    Error(E),
    Panic(P),
    /// An active task has claimed the place, and has yet to fill it.
    Pending,
}

impl<E, P> Record<E, P> {
    pub(crate) fn new() -> Self {
        Self { first: First::None, later: Count::default(), panic: None }
    }

    /// If no error has come before, gives the claim and the provisional error that it displaces.
    pub(crate) fn claim(&mut self) -> Option<(Claim, Option<E>)> {
        match mem::replace(&mut self.first, First::Claimed) {
            First::None => Some((Claim(()), None)),
            First::Provisional(error) => Some((Claim(()), Some(error))),
            taken => {
                self.first = taken;
                self.later = self.later.saturating_add(1);
                None
            }
        }
    }

    pub(crate) fn fill(&mut self, _: Claim, error: E) -> MayCancel {
        self.first = First::Filled(error);
        MayCancel(())
    }

    /// Keeps an error that is no task's, if the place is empty. Otherwise hands it back, uncounted.
    #[must_use]
    pub(crate) fn offer(&mut self, error: E, provisional: bool) -> Option<E> {
        let First::None = self.first else { return Some(error) };
        self.first = if provisional { First::Provisional(error) } else { First::Filled(error) };
        None
    }

    /// Keeps `panic` if it is the first, and otherwise hands it back. Also gives the first.
    #[must_use]
    pub(crate) fn add_panic(&mut self, panic: P) -> (&P, Option<P>) {
        match &mut self.panic {
            Some(first) => (first, Some(panic)),
            empty => (empty.insert(panic), None),
        }
    }

    pub(crate) fn later(&self) -> Count {
        self.later
    }

    pub(crate) fn error(&self) -> Option<&E> {
        match &self.first {
            First::Provisional(error) | First::Filled(error) => Some(error),
            First::None | First::Claimed => None,
        }
    }

    pub(crate) fn verdict(&mut self) -> Verdict<&E, &mut P> {
        match (&mut self.panic, &self.first) {
            (Some(panic), _) => Verdict::Panic(panic),
            (None, First::Provisional(error) | First::Filled(error)) => Verdict::Error(error),
            (None, First::Claimed) => Verdict::Pending,
            (None, First::None) => Verdict::Success,
        }
    }
}
