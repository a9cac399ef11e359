//! Telling the input of a map when no more items are wanted.
//!
//! A map takes any iterator, so it has no argument by which to pass a context to one that blocks.
//! While it calls the iterator, it keeps that context in a thread-local instead.

use std::cell::RefCell;

use crate::context::Context;
use crate::sync;

sync::local! {
    static CURRENT: RefCell<Option<Context>> = const { RefCell::new(None) };
}

/// Goes with one input. It keeps a clone of the context, so that an item costs no reference count.
#[derive(Default)]
pub(crate) struct Intake(Option<Context>);

impl Intake {
    /// Runs `next`, which calls the input. `ctx` is done once no more items are wanted, and must be
    /// the same at each call.
    #[inline]
    pub(crate) fn enter<T>(&mut self, ctx: &Context, next: impl FnOnce() -> T) -> T {
        struct Entered<'a>(&'a mut Intake);

        impl Drop for Entered<'_> {
            #[inline]
            fn drop(&mut self) {
                self.0.swap();
            }
        }

        self.0.get_or_insert_with(|| ctx.clone());
        self.swap();
        let _entered = Entered(self);
        next()
    }

    #[inline]
    fn swap(&mut self) {
        // This fails only while the thread exits.
        let _ = CURRENT.try_with(|current| self.0 = current.replace(self.0.take()));
    }
}

/// The context of the map that is calling its input on this thread, if one is.
pub(crate) fn current() -> Option<Context> {
    CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
}
