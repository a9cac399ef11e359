//! Making a task wait for the tasks of the async groups that it has dropped.
//!
//! Dropping a group aborts its tasks, but cannot wait until the runtime has dropped their futures.
//! If the drop happens inside another task, that outer task *adopts* the group, and does not end
//! before the group is idle. The adopted group's tasks do the same, so a wait covers every level.
//!
//! A thread-local holds the [`Nested`] of the task that is being polled or dropped. Its semaphore
//! has one permit in use for each adopted group. The group's own semaphore gives that permit back,
//! through a waker, when it becomes idle. So a long-lived task keeps nothing for such a group.

use std::cell::Cell;
use std::mem::{self, ManuallyDrop};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll, Wake, Waker};

use crate::seam::{Semaphore, sync};

sync::local! {
    static CURRENT: Cell<Option<Nested>> = const { Cell::new(None) };
}

/// The groups that one task has adopted. It allocates nothing until there is one.
#[derive(Default)]
pub(crate) struct Nested(Option<Arc<Adopted>>);

struct Adopted(Semaphore);

impl Nested {
    /// Runs `f`, which polls or drops the task's future, and adopts the groups that it drops.
    #[inline]
    pub(crate) fn enter<T>(&mut self, f: impl FnOnce() -> T) -> T {
        struct Restore<'a>(&'a mut Nested, Option<Nested>);

        impl Drop for Restore<'_> {
            #[inline]
            fn drop(&mut self) {
                if let Ok(Some(own)) = CURRENT.try_with(|current| current.replace(self.1.take())) {
                    *self.0 = own;
                }
            }
        }

        // `try_with` fails only while the thread exits. Nothing is adopted then.
        let outer = CURRENT.try_with(|current| current.replace(Some(mem::take(self))));
        let _restore = Restore(self, outer.ok().flatten());
        f()
    }

    /// Ready once every adopted group is idle.
    #[inline]
    pub(crate) fn poll_idle(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        self.0.as_ref().map_or(Poll::Ready(()), |adopted| wake_when_idle(&adopted.0, cx.waker()))
    }
}

/// Has the current task, if there is one, wait for the closed group that `semaphore` belongs to.
pub(super) fn adopt(semaphore: &Semaphore) {
    let Ok(Some(Nested(adopted))) = CURRENT.try_with(Cell::take) else {
        return;
    };
    let adopted = adopted.unwrap_or_else(|| Arc::new(Adopted(Semaphore::new(None))));
    CURRENT.with(|current| current.set(Some(Nested(Some(adopted.clone())))));
    adopted.0.try_acquire(1).expect("it has no limit, and is never closed");
    let release = Waker::from(adopted);
    if wake_when_idle(semaphore, &release).is_ready() {
        release.wake();
    }
}

/// Ready if `semaphore` is idle. Otherwise `waker` stays registered, and is woken once when it is.
fn wake_when_idle(semaphore: &Semaphore, waker: &Waker) -> Poll<()> {
    // The future owns nothing. Dropping it would only unregister the waker.
    let mut idle = ManuallyDrop::new(semaphore.idle(false));
    Pin::new(&mut *idle).poll(&mut task::Context::from_waker(waker))
}

impl Wake for Adopted {
    fn wake(self: Arc<Self>) {
        self.0.release(1);
    }
}
