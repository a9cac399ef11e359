//! The lists of active tasks that leak checks keep.
//!
//! A thread has a current roster while it runs the body of a check, or a task started under one.
//! Invariants:
//!
//! 1. A task is listed from before its spawn returns until just before it ends. So a task's child is
//!    listed before the task is struck off, and a roster that is empty stays so after the body.
//! 2. Under a roster's lock: whoever strikes a task off takes the check's waker.
//!
//! No thread holds the locks of two rosters.

use std::cell::RefCell;
use std::iter;
use std::sync::Arc;
use std::task::Waker;

use super::Origin;
use crate::sync::{self, Mutex};
use crate::waitlist::{Key, WaitList};

sync::local! {
    static CURRENT: RefCell<Option<Arc<Roster>>> = const { RefCell::new(None) };
}

#[derive(Default)]
pub(crate) struct Roster {
    /// The roster of the check around this one.
    outer: Option<Arc<Roster>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    tasks: WaitList<Origin>,
    check: Option<Waker>,
}

pub(super) fn current() -> Option<Arc<Roster>> {
    CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
}

/// Runs `body` with `roster` as the thread's current one.
fn under<T>(roster: Option<Arc<Roster>>, body: impl FnOnce() -> T) -> T {
    struct Swap(Option<Arc<Roster>>);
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
    let mut previous = Swap(roster);
    previous.swap();
    body()
}

impl Roster {
    /// Runs `body`, and gives the roster of the tasks started under it.
    pub(crate) fn of<T>(body: impl FnOnce() -> T) -> (T, Arc<Self>) {
        let roster = Arc::new(Self { outer: current(), ..Self::default() });
        (under(Some(roster.clone()), body), roster)
    }

    /// The first `most` tasks that `counts` picks. `waker` is woken when any task is struck off.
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

/// A task's entries in the rosters of the checks that it was started under.
pub(super) struct Listing {
    innermost: Option<Arc<Roster>>,
    entries: Vec<(Arc<Roster>, Key)>,
}

impl Listing {
    pub(super) fn new(innermost: Option<Arc<Roster>>, origin: &Origin) -> Self {
        let rosters = iter::successors(innermost.clone(), |roster| roster.outer.clone());
        #[cfg(all(target_os = "linux", not(loom)))]
        let rosters = rosters.chain(everywhere::rosters());
        let list = |roster: Arc<Roster>| {
            let mut state = roster.state.lock();
            let key = state.tasks.push(origin.clone());
            drop(state);
            (roster, key)
        };
        Self { entries: rosters.map(list).collect(), innermost }
    }

    pub(super) fn enter<T>(&self, task: impl FnOnce() -> T) -> T {
        under(self.innermost.clone(), task)
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        for (roster, key) in &self.entries {
            let mut state = roster.state.lock();
            state.tasks.remove(*key);
            let check = state.check.take(); // Invariant 2.
            drop(state);
            if let Some(check) = check {
                check.wake();
            }
        }
    }
}

/// Rosters that list every task, whichever thread starts it.
#[cfg(all(target_os = "linux", not(loom)))]
pub(crate) mod everywhere {
    use std::sync::{Arc, Weak};

    use super::Roster;
    use crate::sync::{Global, Mutex};

    static ROSTERS: Global<Mutex<Vec<Weak<Roster>>>> = Global::new(Mutex::default);

    /// A roster of the tasks that start from now on. Dropping it ends the listing.
    pub(crate) fn roster() -> Arc<Roster> {
        let (roster, mut rosters) = (Arc::default(), ROSTERS.get().lock());
        rosters.retain(|roster| roster.strong_count() > 0);
        rosters.push(Arc::downgrade(&roster));
        roster
    }

    pub(super) fn rosters() -> Vec<Arc<Roster>> {
        ROSTERS.get().lock().iter().filter_map(Weak::upgrade).collect()
    }
}
