//! Yes-or-no choices for a model to explore.
//!
//! Loom branches on schedules and on loads, but offers no free choice. So the model is checked
//! several times over. A choice is identified by its thread and by how many that thread has made
//! before. Each check fixes the answers to some choices, answers "no" to the rest, and notes which
//! of those came up. Further checks then answer "yes" to each of them in turn.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

/// The thread, as loom prints its id, and the number of its earlier choices.
type Choice = (String, usize);

std::thread_local! {
    // All the threads of a model run on one real thread, so they share these.
    static FIXED: RefCell<BTreeMap<Choice, bool>> = const { RefCell::new(BTreeMap::new()) };
    static OPEN: RefCell<BTreeSet<Choice>> = const { RefCell::new(BTreeSet::new()) };
}

loom::thread_local!(static MADE: Cell<usize> = Cell::new(0));

/// The answer to the calling thread's next choice.
pub(crate) fn next() -> bool {
    let earlier = MADE.with(|made| made.replace(made.get() + 1));
    let choice = (format!("{:?}", loom::thread::current().id()), earlier);
    FIXED.with_borrow(|fixed| fixed.get(&choice).copied()).unwrap_or_else(|| {
        OPEN.with_borrow_mut(|open| open.insert(choice));
        false
    })
}

/// Calls `check` until every combination of answers has been covered.
pub(crate) fn explore(check: &mut dyn FnMut()) {
    let mut plans = vec![BTreeMap::new()];
    while let Some(mut plan) = plans.pop() {
        FIXED.set(plan.clone());
        OPEN.take();
        check();
        for choice in OPEN.take() {
            plan.insert(choice.clone(), true);
            plans.push(plan.clone());
            plan.insert(choice, false);
        }
    }
    FIXED.take();
}
