//! Yes-or-no choices for a model to explore.
//!
//! Loom branches on schedules and on loads, but offers no free choice. So the model is checked
//! several times over. A choice is identified by its thread and by how many that thread has made
//! before. Each check fixes the answers to some choices, answers "no" to the rest, and notes which
//! of those came up. Further checks then answer "yes" to each of them in turn.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use loom::sync::atomic::{AtomicBool, Ordering};

/// The thread, as loom prints its id, and the number of its earlier choices.
type Choice = (String, usize);

std::thread_local! {
    // All the threads of a model run on one real thread, so they share these.
    static FIXED: RefCell<BTreeMap<Choice, bool>> = const { RefCell::new(BTreeMap::new()) };
    static OPEN: RefCell<BTreeSet<Choice>> = const { RefCell::new(BTreeSet::new()) };
}

loom::thread_local!(static MADE: Cell<usize> = Cell::new(0));

/// The answer to the calling thread's next choice.
pub(super) fn next() -> bool {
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

/// Choices that loom branches on within one check, at the cost of one of the model's threads.
///
/// That thread stores to each coin, and nothing ever synchronizes with the store. So loom lets a load
/// see either value.
pub(crate) struct Coins(Vec<Coin>);

pub(crate) struct Coin(Arc<AtomicBool>);

impl Coins {
    /// Call it before the model starts any other thread.
    pub(crate) fn new(count: usize) -> Self {
        loom::stop_exploring();
        let coins = Vec::from_iter((0..count).map(|_| Arc::new(AtomicBool::new(false))));
        let (own, (sender, receiver)) = (coins.clone(), loom::sync::mpsc::channel());
        loom::thread::spawn(move || {
            sender.send(()).expect("the caller waits for this");
            // Loom is not exploring, so this thread runs to its end before the caller goes on.
            own.iter().for_each(|coin| coin.store(true, Ordering::Relaxed));
        });
        receiver.recv().expect("the thread sends");
        loom::explore();
        Self(coins.into_iter().map(Coin).collect())
    }

    pub(crate) fn take(&mut self) -> Coin {
        self.0.pop().expect("the model needs more coins")
    }
}

impl Coin {
    pub(crate) fn toss(self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}
