//! Models that lead the pool through a long story, one step at a time.
//!
//! [`settle`] lets every other thread run until it blocks, in one fixed order. So a model can assert
//! that something has not happened, and can afford many steps. Loom still tries the main thread's own
//! steps against the other threads.

use std::cell::Cell;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use errgroup::{Context, Group, model};
use loom::thread;

use crate::support::aids::latch;
use crate::support::bounded;

/// Checks `story` on the real pool, with at most one preemption.
pub fn scripted(story: impl Fn() + Send + Sync + 'static) {
    bounded(1, move || model::with_pool(&story));
}

/// Runs `steps` in one schedule only. Only the main thread may call this.
pub fn unexplored<T>(steps: impl FnOnce() -> T) -> T {
    thread_local!(static INSIDE: Cell<bool> = const { Cell::new(false) });
    if INSIDE.replace(true) {
        return steps();
    }
    loom::stop_exploring();
    let output = steps();
    loom::explore();
    INSIDE.set(false);
    output
}

/// Returns once every other thread is blocked. Only the main thread may call this.
///
/// Loom's first choice is the thread that has yielded least, and no other thread ever yields.
pub fn settle() {
    unexplored(thread::yield_now);
    // If no other thread could run, loom still takes this one to be yielding.
    thread::current().unpark();
}

/// Moves the clock on in one step, and settles before and after.
pub fn pass(millis: u64) {
    unexplored(|| {
        settle();
        model::advance(Duration::from_millis(millis));
        settle();
    });
}

/// Sleeps until `ctx` is done, in a task that has made a group and so counts as waiting for tasks.
pub fn wait_as_a_parent(ctx: &Context) {
    let _made = Group::<u8>::new();
    ctx.wait();
}

/// The tasks that have started, in order, each as a letter. Loom does not see it.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<String>>);

impl Log {
    pub fn note(&self, letter: char) {
        self.0.lock().unwrap().push(letter);
    }

    /// A task that ends at once.
    pub fn task(&self, letter: char) -> impl FnOnce() -> Result<(), u8> + Send + use<> {
        let log = self.clone();
        move || Ok(log.note(letter))
    }

    /// Spawns a task that blocks without the pool knowing. The call that this returns ends it.
    pub fn hold(&self, group: &Group<u8>, letter: char) -> impl Fn() + use<> {
        self.hold_then(group, letter, || {})
    }

    /// As `hold`, but the task goes on to call `then`.
    pub fn hold_then<F>(&self, group: &Group<u8>, letter: char, then: F) -> impl Fn() + use<F>
    where
        F: FnOnce() + Send + 'static,
    {
        let (log, (release, hold)) = (self.clone(), latch());
        group.go_queued(move || Ok((log.note(letter), hold(), then()).2));
        release
    }

    /// The letters, once the other threads have settled.
    pub fn read(&self) -> String {
        settle();
        self.0.lock().unwrap().clone()
    }

    /// Passes as few milliseconds as it takes for the log to read `expected`, and at most 25.
    #[track_caller]
    pub fn soon(&self, expected: &str) {
        for _ in 0..25 {
            if self.read().len() >= expected.len() {
                break;
            }
            pass(1);
        }
        assert_eq!(self.read(), expected);
    }
}
