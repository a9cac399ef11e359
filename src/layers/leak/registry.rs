//! The lists of active tasks that leak checks keep.
//!
//! Each check has a registry. While a thread runs the body of a check, or a task started under one,
//! that registry is the thread's current one. A spawn adds its task to the current registry and to
//! those of the enclosing checks, and the task's end removes it. After its body, a check waits for
//! its registry to empty.
//!
//! Invariants:
//!
//! 1. A task is listed from before its spawn returns until just before it ends. So a task's child is
//!    listed before the task is removed, and a registry that is empty after the body stays empty.
//! 2. Under a registry's lock: whoever removes a task takes the check's waker, and then wakes it.
//!
//! No thread holds the locks of two registries.

use std::cell::RefCell;
use std::iter;
use std::sync::Arc;
use std::task::Waker;

use crate::protocol::task::Origin;
use crate::protocol::waitlist::{Key, WaitList};
use crate::sync::{self, Mutex};

sync::local! {
    static CURRENT: RefCell<Option<Arc<Registry>>> = const { RefCell::new(None) };
}

#[derive(Default)]
pub(crate) struct Registry {
    /// The registry of the check around this one.
    outer: Option<Arc<Registry>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    tasks: WaitList<Origin>,
    check: Option<Waker>,
}

pub(crate) fn current() -> Option<Arc<Registry>> {
    CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
}

/// Runs `body` with `registry` as the thread's current one.
fn under<T>(registry: Option<Arc<Registry>>, body: impl FnOnce() -> T) -> T {
    struct Swap(Option<Arc<Registry>>);
    impl Swap {
        fn swap(&mut self) {
            // This fails only while the thread exits.
            let _ = CURRENT.try_with(|current| self.0 = current.replace(self.0.take()));
        }
    }
    impl Drop for Swap {
        fn drop(&mut self) {
            self.swap();
        }
    }
    let mut previous = Swap(registry);
    previous.swap();
    body()
}

impl Registry {
    /// Runs `body`, and gives the registry of the tasks started under it.
    pub(crate) fn of<T>(body: impl FnOnce() -> T) -> (T, Arc<Self>) {
        let registry = Arc::new(Self { outer: current(), ..Self::default() });
        (under(Some(registry.clone()), body), registry)
    }

    /// The first `most` tasks that `counts` picks. `waker` is woken when any task is removed.
    pub(crate) fn tasks(
        &self,
        counts: impl Fn(&Origin) -> bool,
        most: usize,
        waker: &Waker,
    ) -> Vec<Origin> {
        let mut state = self.state.lock();
        state.check = Some(waker.clone()); // A thread's parker, and so not user code.
        state.tasks.iter().filter(|task| counts(task)).take(most).cloned().collect()
    }
}

/// A task's entries in the registries of the checks that it was started under.
pub(crate) struct Registration {
    innermost: Option<Arc<Registry>>,
    entries: Vec<(Arc<Registry>, Key)>,
}

impl Registration {
    pub(crate) fn new(innermost: Option<Arc<Registry>>, origin: &Origin) -> Self {
        let registries = iter::successors(innermost.clone(), |registry| registry.outer.clone());
        #[cfg(all(target_os = "linux", not(loom)))]
        let registries = registries.chain(everywhere::registries());
        let list = |registry: Arc<Registry>| {
            let mut state = registry.state.lock();
            let key = state.tasks.push(origin.clone());
            drop(state);
            (registry, key)
        };
        Self { entries: registries.map(list).collect(), innermost }
    }

    pub(crate) fn enter<T>(&self, task: impl FnOnce() -> T) -> T {
        under(self.innermost.clone(), task)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        for (registry, key) in &self.entries {
            let mut state = registry.state.lock();
            state.tasks.remove(*key);
            let check = state.check.take(); // Invariant 2.
            drop(state);
            if let Some(check) = check {
                check.wake();
            }
        }
    }
}

/// Registries that list every task, whichever thread starts it.
#[cfg(all(target_os = "linux", not(loom)))]
pub(crate) mod everywhere {
    use std::sync::{Arc, Weak};

    use super::Registry;
    use crate::sync::{Global, Mutex};

    static REGISTRIES: Global<Mutex<Vec<Weak<Registry>>>> = Global::new(Mutex::default);

    /// A registry of the tasks that start from now on. Dropping it ends the listing.
    pub(crate) fn registry() -> Arc<Registry> {
        let (registry, mut registries) = (Arc::default(), REGISTRIES.get().lock());
        registries.retain(|registry| registry.strong_count() > 0);
        registries.push(Arc::downgrade(&registry));
        registry
    }

    pub(crate) fn registries() -> Vec<Arc<Registry>> {
        REGISTRIES.get().lock().iter().filter_map(Weak::upgrade).collect()
    }
}
