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
use std::pin::Pin;
use std::task::{self, Poll, ready};

use pin_project_lite::pin_project;

use crate::group::{Reason, Refused};
use crate::sync;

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

    fn into_inner(self) -> F {
        match self {
            Self::Small(boxed) => Self::unbox(boxed),
            Self::Large(boxed) => *boxed,
        }
    }
}

pin_project! {
    /// A spawn that hands a refused future back by value, as the public API does.
    ///
    /// It is not an `async` block, whose frame in a debug build would hold the future several times.
    pub(super) struct Refusable<S> {
        #[pin]
        pub(super) spawn: S,
    }
}

impl<S, T, F: 'static> Future for Refusable<S>
where
    S: Future<Output = Result<T, (Reason, Staged<F>)>>,
{
    type Output = Result<T, Refused<F>>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        match ready!(self.project().spawn.poll(cx)) {
            Ok(started) => Poll::Ready(Ok(started)),
            Err((reason, staged)) => refuse(reason, staged),
        }
    }
}

#[cold]
fn refuse<T, F: 'static>(reason: Reason, staged: Staged<F>) -> Poll<Result<T, Refused<F>>> {
    Poll::Ready(Err(Refused::new(reason, staged.into_inner())))
}
