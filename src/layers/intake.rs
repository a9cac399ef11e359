//! Telling the input of a map when no more items are wanted.
//!
//! A map takes any iterator, so it has no argument by which to pass a context to one that blocks.
//! While it calls the iterator, it keeps that context in a thread-local instead. An
//! iterator that stops waiting because of it says so there, as an adaptor could hide its error.

use std::cell::RefCell;

use crate::context::Context;
use crate::sync;

sync::local! {
    static CURRENT: RefCell<Option<Call>> = const { RefCell::new(None) };
}

/// A map's call of its input.
#[derive(Clone)]
pub(crate) struct Call {
    /// Done once no more items are wanted.
    pub(crate) ctx: Context,
    /// The input has given up a wait because of that.
    pub(crate) interrupted: bool,
}

/// Goes with one input. It keeps a clone of the context, so that an item costs no reference count.
#[derive(Default)]
pub(crate) struct Intake(Option<Call>);

impl Intake {
    /// Runs `next`, which calls the input. `ctx` is done once no more items are wanted, and must be
    /// the same at each call.
    ///
    /// It gives `None` once the input has been interrupted. What `next` returned is then neither an
    /// item nor the input's end.
    #[inline]
    pub(crate) fn enter<T>(&mut self, ctx: &Context, next: impl FnOnce() -> T) -> Option<T> {
        struct Entered<'a>(&'a mut Intake);

        impl Drop for Entered<'_> {
            #[inline]
            fn drop(&mut self) {
                self.0.swap();
            }
        }

        if self.0.get_or_insert_with(|| Call { ctx: ctx.clone(), interrupted: false }).interrupted {
            return None;
        }
        self.swap();
        let entered = Entered(self);
        let output = next();
        drop(entered);
        self.0.as_ref().is_none_or(|call| !call.interrupted).then_some(output)
    }

    #[inline]
    fn swap(&mut self) {
        // This fails only while the thread exits.
        let _ = CURRENT.try_with(|current| self.0 = current.replace(self.0.take()));
    }
}

/// The call that a map is making of its input on this thread, if there is one.
pub(crate) fn current() -> Option<Call> {
    CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
}

/// For an input that has given up a wait: tells the current map so, if that wants no more items.
pub(crate) fn note_interruption() {
    let Some(Call { ctx, .. }) = current() else { return };
    ctx.catch_up();
    let interrupted = ctx.is_done();
    CURRENT.with(|current| {
        current.borrow_mut().iter_mut().for_each(|call| call.interrupted = interrupted);
    });
}
