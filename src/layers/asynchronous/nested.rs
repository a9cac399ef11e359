//! Making a task wait for the tasks of the async groups that it has dropped.
//!
//! Dropping a group aborts its tasks, but cannot wait until the runtime has dropped their futures.
//! If the drop happens inside another task, that outer task *adopts* the group, and does not end
//! before the group is idle. The adopted group's tasks do the same, so a wait covers every level.
//!
//! A thread-local holds the [`Nested`] of the task that is being polled or dropped. Its semaphore
//! has one slot in use for each adopted group. The group's own semaphore gives that slot up,
//! through a waker, when it becomes idle. So a long-lived task keeps nothing for such a group.
//!
//! Groups can own each other through their tasks, which would then wait for each other for ever. A
//! group has at most one adopter, so a task that is about to wait follows one chain: its group, that
//! group's adopter, the adopter's group, and so on. If the chain has a cycle, it does not wait. That is
//! safe, since every group on such a chain has been dropped and nobody outside can wait for it. A task
//! adds its own link before it follows the others, so the last task of a cycle sees all of it.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::mem;
use std::sync::{Arc, Weak};
use std::task::{self, Poll, Wake};

use crate::protocol::{Gated, Semaphore, Slot};
use crate::sync::{self, Mutex};

sync::local! {
    static CURRENT: Cell<Option<Nested>> = const { Cell::new(None) };
}

/// The groups that one task has adopted. It allocates nothing until there is one.
#[derive(Default)]
pub(crate) struct Nested(Option<Arc<Adopted>>);

pub(super) struct Adopted {
    groups: Semaphore,
    /// Once the task waits: its own group, or a group further up the chain.
    above: Mutex<Option<Weak<dyn Adoptee>>>,
    /// If the task could not wait: the task that waits in its place.
    heir: Mutex<Option<Arc<Adopted>>>,
}

/// A group, as a link of that chain.
pub(super) trait Adoptee: Send + Sync {
    fn adopter(&self) -> Option<Arc<Adopted>>;
}

impl Adoptee for Adopted {
    fn adopter(&self) -> Option<Arc<Adopted>> {
        self.heir.lock().clone()
    }
}

impl Adopted {
    /// Links the task to its own `group`, and says whether the chain above it has a cycle.
    fn link(&self, mut group: Arc<dyn Adoptee>) -> bool {
        *self.above.lock() = Some(Arc::downgrade(&group));
        // The adopters are held, so that no address in `seen` is reused.
        let (mut seen, mut held) = (BTreeSet::new(), Vec::new());
        while let Some(adopter) = group.adopter() {
            if !seen.insert(Arc::as_ptr(&adopter)) {
                return true;
            }
            let above = adopter.above.lock().clone();
            held.push(adopter);
            let Some(above) = above.and_then(|above| above.upgrade()) else { break };
            group = above;
        }
        // The tasks below skip the links just followed, so deep nesting takes linear time.
        *self.above.lock() = Some(Arc::downgrade(&group));
        false
    }
}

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

    #[inline]
    pub(super) fn has_adopted(&self) -> bool {
        self.0.is_some()
    }

    /// Ready once every adopted group is idle.
    #[inline]
    pub(crate) fn poll_idle(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        self.0.as_ref().map_or(Poll::Ready(()), |adopted| adopted.groups.wake_when_idle(cx.waker()))
    }

    /// For a task that is dropped and so cannot wait: has the task that drops it wait instead.
    pub(crate) fn hand_on(&mut self) {
        if let Some(adopted) = self.0.take() {
            let heir = adopt(&adopted.groups);
            *adopted.heir.lock() = heir;
            *adopted.above.lock() = Some(Arc::<Adopted>::downgrade(&adopted));
        }
    }

    /// As `poll_idle`, for a task of `group`. It is also ready if the wait would be part of a cycle.
    #[inline]
    pub(super) fn poll_idle_in(
        &mut self,
        group: &Arc<impl Adoptee + 'static>,
        cx: &mut task::Context<'_>,
    ) -> Poll<()> {
        let idle = self.poll_idle(cx).is_ready();
        if idle || self.0.as_ref().is_some_and(|adopted| adopted.link(group.clone())) {
            return Poll::Ready(());
        }
        Poll::Pending
    }
}

/// Has the current task, if there is one, wait for the closed group that `semaphore` belongs to.
/// Returns that adopter.
pub(super) fn adopt<J>(semaphore: &Semaphore<J>) -> Option<Arc<Adopted>> {
    let Ok(Some(Nested(adopted))) = CURRENT.try_with(Cell::take) else {
        return None;
    };
    let adopted = adopted.unwrap_or_else(|| {
        let (above, heir) = Default::default();
        Arc::new(Adopted { groups: Semaphore::new(None), above, heir })
    });
    CURRENT.with(|current| current.set(Some(Nested(Some(adopted.clone())))));
    let slot = Slot::try_new(adopted.clone(), 1).expect("it has no limit, and is never closed");
    let _ = semaphore.wake_when_idle(&Arc::new(UntilIdle(slot)).into());
    Some(adopted)
}

impl Gated for Adopted {
    type Job = ();

    fn semaphore(&self) -> &Semaphore {
        &self.groups
    }
}

/// A waker that holds a slot. The semaphore that it waits for drops it on becoming idle.
struct UntilIdle(#[expect(dead_code, reason = "it is only dropped")] Slot<Arc<Adopted>>);

impl Wake for UntilIdle {
    fn wake(self: Arc<Self>) {}
}
