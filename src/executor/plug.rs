//! The executors that a model can plug in at the handle. Present only under `--cfg loom`.

use std::cell::Cell;
use std::sync::Arc;

use super::current;
use super::queue::{Task, Unstarted};
use crate::sync::{self, World};

type Start = fn(Task) -> Result<(), Unstarted>;

std::thread_local! {
    /// All the threads of a model run on one real thread, so they share this.
    static CHOSEN: Cell<Option<Start>> = const { Cell::new(None) };
}

/// What runs the tasks of a new group, unless the model has asked for the real executors.
pub(super) fn plugged_in() -> Option<Start> {
    let is_real = World::current().is_some_and(|world| world.has_pool);
    (!is_real).then(|| CHOSEN.get().unwrap_or(on_a_thread))
}

/// Has `start` run the tasks of the groups that `body` makes.
#[cfg(not(errgroup_shuttle))]
pub(super) fn with(start: Start, body: impl FnOnce()) {
    struct Unplug;
    impl Drop for Unplug {
        fn drop(&mut self) {
            CHOSEN.set(None);
        }
    }
    CHOSEN.set(Some(start));
    let _unplug = Unplug;
    body();
}

/// The default: a thread for each task. Nothing joins it, as a join would double loom's work, and
/// would hide a wait that returns too early.
fn on_a_thread(task: Task) -> Result<(), Unstarted> {
    // A thread that is refused drops its closure, so the task waits outside it, unseen by loom.
    #[allow(clippy::disallowed_types)]
    let outside = Arc::new(std::sync::Mutex::new(Some(task)));
    let take = move || outside.lock().expect("nothing panics under it").take().expect("taken once");
    let own = take.clone();
    let spawned = sync::spawn("task", None, move || current::run_alone(own()));
    spawned.map(drop).map_err(|error| Box::new((take(), error)))
}
