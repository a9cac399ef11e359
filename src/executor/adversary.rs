//! An executor for models, which does whatever the handle allows. Present only under `--cfg loom`.
//!
//! Each `choice` is tried both ways, and loom tries every schedule of the threads. So a task is run
//! by value or through the backlog, on a new thread or a reused one, at any time and in any order.
//! If told to, the adversary also drops tasks unrun. It is made for models of two tasks.
//!
//! The real executors have the handle's calls and no others, so they can do no more than this:
//!
//! - Their own locks, and their choice of thread, only rule out some of these schedules.
//! - Taking a task by its id, or leaving one that was taken, changes only which starts first.
//! - A call of `next` that does not go on is the same transition as a drop, or as one that does.
//! - A worker here ends its tasks by `next` if it came for the backlog, and otherwise by a drop. The
//!   real ones do the same, except that a helper drops a task that it took by its id.
//!
//! A refused thread is the one thing left out. It has models of its own.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use super::queue::{Queue, Task, Unstarted};
use super::{current, plug};
use crate::sync::{self, choice::Coins};

std::thread_local! {
    // All the threads of a model run on one real thread, so they share these.
    static COINS: RefCell<Option<Coins>> = const { RefCell::new(None) };
    static DROPS: Cell<bool> = const { Cell::new(false) };
    static HAS_WORKER: Cell<bool> = const { Cell::new(false) };
    static REUSED: Cell<bool> = const { Cell::new(false) };
}

/// Has the adversary take the tasks of the groups that `body` makes, and drop some if `drops` is set.
/// Says whether a thread has run two tasks.
///
/// It may hold a task back until another has ended, so no task may wait for a sibling.
pub fn with_adversary(drops: bool, body: impl FnOnce()) -> bool {
    DROPS.set(drops);
    HAS_WORKER.set(false);
    REUSED.set(false);
    COINS.set(Some(Coins::new(6)));
    plug::with(start, body);
    REUSED.get()
}

fn choice() -> bool {
    let coin = COINS.with_borrow_mut(|coins| coins.as_mut().expect("it is plugged in").take());
    coin.toss()
}

fn start(task: Task) -> Result<(), Unstarted> {
    let queue = task.handle().clone();
    if choice() {
        task.leave();
        spawn(queue, None);
    } else {
        spawn(queue, Some(task));
    }
    Ok(())
}

/// Starts a worker. One that is given no task attends the backlog.
fn spawn(queue: Arc<Queue>, task: Option<Task>) {
    let is_first = !HAS_WORKER.replace(true);
    let main = move || current::enter(&queue, || work(&queue, task, is_first));
    sync::spawn("adversary", None, main).expect("the model allows it");
}

fn work(queue: &Arc<Queue>, given: Option<Task>, is_first: bool) {
    let (takes_more, mut attends, mut has_run) = (given.is_none(), given.is_none(), false);
    let mut next = given.or_else(|| queue.take(None));
    // It keeps the second task for itself, or leaves that to another worker.
    if is_first && attends && next.is_some() && choice() {
        attends = false;
        if !queue.rest() {
            spawn(queue.clone(), None);
        }
    }
    loop {
        while let Some(mut task) = next {
            if DROPS.get() && choice() {
                break;
            }
            REUSED.set(REUSED.get() || has_run);
            has_run = true;
            current::run(&mut task);
            next = (takes_more && task.next(|| true)).then_some(task);
            if let Some(task) = next.take_if(|_| choice()) {
                spawn(queue.clone(), Some(task));
            }
        }
        if !attends || queue.rest() {
            return;
        }
        next = queue.take(None);
    }
}
