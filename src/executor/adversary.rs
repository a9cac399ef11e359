//! An executor for models, which does whatever the handle allows. Present only under `--cfg loom`.
//!
//! Each `choice` is tried both ways, and loom tries every schedule of the threads. So a task is run
//! by value or through the backlog, on a new thread or a reused one, at any time and in any order,
//! and is ended in each of the three ways. If told to, the adversary also drops tasks unrun.
//!
//! The real executors have the same calls and no others. Whatever else they do, such as taking the
//! pool's lock or reusing a thread, only rules out some of these schedules. Taking a task by its
//! id, or back into the backlog, changes only the order in which tasks start. A refused thread is
//! the one thing left out, and has models of its own.

use std::cell::Cell;
use std::sync::Arc;

use super::queue::{Queue, Task, Unstarted};
use super::{current, plug};
use crate::sync::{self, choice::next as choice};

std::thread_local! {
    // All the threads of a model run on one real thread, so they share these.
    static DROPS: Cell<bool> = const { Cell::new(false) };
    static REUSED: Cell<bool> = const { Cell::new(false) };
}

/// Has the adversary take the tasks of the groups that `body` makes, and drop some if `drops` is set.
/// Says whether a thread has run two tasks.
///
/// It may hold a task back until another has ended, so no task may wait for a sibling.
pub fn with_adversary(drops: bool, body: impl FnOnce()) -> bool {
    DROPS.set(drops);
    REUSED.set(false);
    plug::with(start, body);
    REUSED.get()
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
    let main = move || current::enter(&queue, || work(&queue, task));
    sync::spawn("adversary", None, main).expect("the model allows it");
}

fn work(queue: &Arc<Queue>, mut next: Option<Task>) {
    let (mut attends, mut has_run) = (next.is_none(), false);
    while next.is_some() || attends {
        let Some(mut task) = next.take().or_else(|| queue.take(None)) else {
            attends = !queue.rest();
            continue;
        };
        // It keeps later tasks for itself, or has another worker take them meanwhile.
        if attends && choice() {
            attends = false;
            if !queue.rest() {
                spawn(queue.clone(), None);
            }
        }
        if !(DROPS.get() && choice()) {
            REUSED.set(REUSED.get() || has_run);
            has_run = true;
            current::run(&mut task);
        }
        if choice() {
            let goes_on = choice();
            next = task.next(|| goes_on);
        }
    }
}
