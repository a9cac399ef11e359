//! Time, the real pool and OS faults for loom models. Present only under `--cfg loom`.
//!
//! [`Group`](crate::Group) and [`Context`](crate::Context) work in a plain `loom::model`: each
//! task gets a loom thread, and time stands still. A model that needs more wraps its body in
//! [`with_clock`] or [`with_pool`], and triggers the events here. Those panic anywhere else.
//!
//! Loom reports a race by panicking. A wait resumes a task's panic, but one in a callback, a waker
//! or a detached task is only printed. Have such code signal its end, and wait for that.
//!
//! ```
//! use errgroup::{Context, model};
//! use std::time::Duration;
//!
//! loom::model(|| {
//!     model::with_clock(|| {
//!         let ctx = Context::background().with_timeout(Duration::from_secs(1));
//!         model::advance(Duration::from_secs(1));
//!         assert!(ctx.is_done());
//!     });
//! });
//! ```

use std::rc::Rc;
use std::time::Duration;

#[cfg(feature = "tokio")]
pub use crate::layers::asynchronous::runtime::host_next_task;
use crate::sync::World;

/// Runs `body` with a clock that moves when told to. Each task gets a loom thread.
///
/// Afterwards every timed wait runs out, and the library's threads are joined.
pub fn with_clock(body: impl FnOnce()) {
    World::run(false, body);
}

/// As [`with_clock`], but tasks run on the real pool, which sees one core unless
/// [`set_cores`] says otherwise.
pub fn with_pool(body: impl FnOnce()) {
    World::run(true, body);
}

/// Lets the library see `cores` cores. Call it before the model starts a task or a thread.
///
/// # Panics
///
/// Outside [`with_clock`] and [`with_pool`], or if `cores` is 0.
#[track_caller]
pub fn set_cores(cores: usize) {
    assert!(cores > 0, "errgroup: a model needs at least one core");
    world().cores.set(cores);
}

/// Calls `check`, which runs a whole model, once for each combination of the answers that the
/// library's spins can give.
///
/// A spawner that finds its group full spins, and tries again if a slot seems to have come free.
/// Loom has no way to branch on such a guess, so without this call the guess is always "no".
///
/// ```
/// errgroup::model::explore_spins(|| loom::model(|| {}));
/// ```
#[cfg(not(errgroup_shuttle))]
pub fn explore_spins(mut check: impl FnMut()) {
    crate::sync::choice::explore(&mut check);
}

/// Moves the clock on, and ends the timed waits that fall due.
///
/// # Panics
///
/// Outside [`with_clock`] and [`with_pool`].
#[track_caller]
pub fn advance(by: Duration) {
    world().advance(by);
}

/// Blocks until some thread is in a timed wait, then moves the clock to the earliest such deadline.
///
/// One thread at a time may call this.
///
/// # Panics
///
/// Outside [`with_clock`] and [`with_pool`].
#[track_caller]
pub fn time_out() {
    world().time_out();
}

/// Ends every wait in the library for no reason.
///
/// # Panics
///
/// Outside [`with_clock`] and [`with_pool`].
#[track_caller]
pub fn wake_spuriously() {
    world().wake_spuriously();
}

/// Lets the library start `count` more threads. The OS refuses those that follow.
///
/// # Panics
///
/// Outside [`with_clock`] and [`with_pool`].
#[track_caller]
pub fn allow_threads(count: usize) {
    world().allow_threads(count);
}

/// What only the crate's own models need. It is not part of the API, and may change in any release.
#[doc(hidden)]
#[cfg(not(errgroup_shuttle))]
pub mod internal {
    pub use crate::executor::adversary::with_adversary;
    pub use crate::sync::model::watch_spins;

    /// Runs `body` as the child of a `fork`. The parent's other threads must stay blocked meanwhile.
    pub fn in_a_forked_child(body: impl FnOnce()) {
        let parent = super::world().process.replace(1);
        body();
        super::world().process.set(parent);
    }
}

/// What only the schedules in `loom-tests/shuttle` need. No user's build has it.
#[cfg(errgroup_shuttle)]
pub mod shuttle {
    use std::time::{Duration, Instant};

    use crate::sync::{self, Monitor};

    /// Prints a step of the calling thread, if `ERRGROUP_SHUTTLE_LOG` is set.
    pub fn log(step: std::fmt::Arguments<'_>) {
        sync::log(step);
    }

    /// The simulated time.
    pub fn now() -> Instant {
        sync::now()
    }

    /// Blocks as a system call would, without the pool hearing of it.
    pub fn sleep(duration: Duration) {
        let (monitor, deadline) = (Monitor::<()>::default(), now() + duration);
        while now() < deadline {
            drop(monitor.wait(monitor.lock(), Some(deadline)));
        }
    }

    /// How long it is until the first timed wait runs out, if there is one.
    pub fn until_next_deadline() -> Option<Duration> {
        super::world().until_next_deadline()
    }

    /// How many of the library's threads have started and not exited.
    pub fn live_threads() -> usize {
        super::world().live_threads()
    }
}

#[track_caller]
fn world() -> Rc<World> {
    World::current().expect("errgroup: call this inside `model::with_clock` or `model::with_pool`")
}
