//! Keeping a task's future on the heap while its spawn waits for a slot.
//!
//! A spawn is itself a future, and part of its caller's. If it held the task's future in place, a
//! large one would be copied through every stack frame that moves the caller, and overflow the stack.
//!
//! A large future stays in its box for good, as it would with `tokio::spawn`. A small one moves into
//! its tokio task, and the thread keeps the empty box for its next spawn of that type. So a loop of
//! spawns still allocates only tokio's task.

use std::any::Any;
use std::cell::Cell;

use crate::seam::{Reason, Refused, sync};

sync::local! {
    /// An empty `Box<Option<F>>`.
    static SPARE: Cell<Option<Box<dyn Any>>> = const { Cell::new(None) };
}

/// Whether a future is too large to be moved about. The threshold is that of tokio's release builds.
pub(super) const fn is_large<F>() -> bool {
    size_of::<F>() > 16 * 1024
}

pub(super) enum Staged<F> {
    Small(Box<Option<F>>),
    Large(Box<F>),
}

impl<F: 'static> Staged<F> {
    #[inline]
    pub(super) fn new(future: F) -> Self {
        if const { is_large::<F>() } { Self::Large(Box::new(future)) } else { Self::small(future) }
    }

    // A function of its own, so that a debug build keeps these temporaries out of a large future's way.
    #[inline]
    fn small(future: F) -> Self {
        let spare = SPARE.try_with(Cell::take).ok().flatten();
        let mut boxed: Box<Option<F>> =
            spare.and_then(|any| any.downcast().ok()).unwrap_or_default();
        *boxed = Some(future);
        Self::Small(boxed)
    }

    /// Moves a small future out of its box.
    #[inline]
    pub(super) fn unbox(mut boxed: Box<Option<F>>) -> F {
        let future = boxed.take();
        // This fails only while the thread exits.
        let _ = SPARE.try_with(|spare| spare.set(Some(boxed)));
        future.expect("a staged box is full")
    }

    #[cold]
    pub(super) fn refuse(self, reason: Reason) -> Refused<F> {
        match self {
            Self::Small(boxed) => Self::refuse_small(reason, boxed),
            Self::Large(boxed) => Refused::new(reason, *boxed),
        }
    }

    // A function of its own, as `small` is.
    fn refuse_small(reason: Reason, boxed: Box<Option<F>>) -> Refused<F> {
        Refused::new(reason, Self::unbox(boxed))
    }
}
