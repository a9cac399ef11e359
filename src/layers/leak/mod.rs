//! Fails a test that leaves tasks running: the job of Go's `goleak`.
//!
//! Turn the feature `leak` on under `[dev-dependencies]`, and wrap a test's body in [`check`]. A
//! check sees only what was started under it, so tests can run in parallel.
//!
//! ```should_panic
//! errgroup::leak::check(|| {
//!     let (group, ctx) = errgroup::Group::with_context(&errgroup::Context::background());
//!     group.spawner().named("poller").go(move || Err(ctx.wait())).unwrap();
//!     std::mem::forget(group);
//! });
//! ```
//!
//! That panics with:
//!
//! ```text
//! errgroup: leak: still running 1s after the end of the check's body:
//!     task 'poller' spawned at tests/poll.rs:5:37
//! ```
//!
//! A check follows this crate's tasks to any depth, async ones included, and
//! [`after`](crate::Context::after) callbacks once they are due. For an async test, call the
//! runtime's `block_on` inside the body. It does not follow a plain thread or `tokio::spawn`: on
//! Linux, `Check::whole_process` covers those threads, and this crate's tasks wherever they start.

#[cfg(all(target_os = "linux", not(loom)))]
mod process;
pub(super) mod registry;
#[cfg(all(target_os = "linux", not(loom)))]
pub(super) mod threads;

use std::path::{Path, PathBuf};
use std::task::Poll;
use std::time::{Duration, Instant};

use crate::executor::block;
use crate::layers::leak::registry::Registry;
use crate::protocol::task::Origin;
use crate::sync;

/// Runs `body`, and fails if a task started under it is still running a second after its end.
///
/// [`Check`] takes options.
///
/// # Panics
///
/// As [`Check::run`].
///
/// # Examples
///
/// ```
/// errgroup::leak::check(|| {
///     let group = errgroup::Group::<String>::new();
///     group.go(|| Ok(()));
///     group.wait().unwrap();
/// });
/// ```
#[track_caller]
pub fn check<T>(body: impl FnOnce() -> T) -> T {
    Check::new().run(body)
}

/// A leak check with options.
///
/// ```
/// use errgroup::{Context, Group, leak::Check};
///
/// Check::new().allow("metrics").run(|| {
///     let group = Group::new();
///     group.spawner().named("metrics").go(|| Err(Context::background().wait())).unwrap();
///     group.detach();
/// });
/// ```
#[derive(Clone, Debug)]
#[must_use = "a check does nothing until it is run"]
pub struct Check {
    grace: Duration,
    names: Vec<String>,
    files: Vec<PathBuf>,
    #[cfg(all(target_os = "linux", not(loom)))]
    whole_process: bool,
}

impl Check {
    /// A check with a grace period of one second and an empty allow-list.
    ///
    /// ```
    /// assert_eq!(errgroup::leak::Check::new().run(|| 7), 7);
    /// ```
    pub fn new() -> Self {
        Self {
            grace: Duration::from_secs(1),
            names: Vec::new(),
            files: Vec::new(),
            #[cfg(all(target_os = "linux", not(loom)))]
            whole_process: false,
        }
    }

    /// Sets how long tasks may keep running after the body has returned. The check returns as soon
    /// as they have all ended, so only a failing check takes this long.
    ///
    /// ```
    /// errgroup::leak::Check::new().grace(std::time::Duration::from_secs(30)).run(|| {});
    /// ```
    pub fn grace(mut self, grace: Duration) -> Self {
        self.grace = grace;
        self
    }

    /// Allows tasks and threads of this name to keep running. The tasks and the named threads that they
    /// start are still checked.
    ///
    /// Linux gives an unnamed thread the name of the thread that started it, and does not say which
    /// that was. So a whole-process check also allows the unnamed threads that an allowed thread starts.
    /// Linux keeps 15 bytes of a thread's name, so only those are compared.
    ///
    /// ```
    /// errgroup::leak::Check::new().allow("metrics").allow("log flusher").run(|| {});
    /// ```
    pub fn allow(mut self, name: impl Into<String>) -> Self {
        self.names.push(name.into());
        self
    }

    /// Allows tasks to keep running if they were spawned in a file whose path ends with the
    /// components of `path`.
    ///
    /// ```
    /// use errgroup::{Context, Group, leak::Check};
    ///
    /// Check::new().allow_file(file!()).run(|| {
    ///     let group = Group::new();
    ///     group.go(|| Err(Context::background().wait()));
    ///     group.detach();
    /// });
    /// ```
    pub fn allow_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.files.push(path.into());
        self
    }

    /// Covers every task and every thread that starts anywhere in the process during the check,
    /// apart from the pool's idle threads and the timers'. Linux only.
    ///
    /// That includes those of other tests. Give the test a binary of its own, or pass
    /// `--test-threads=1`.
    ///
    /// ```should_panic
    /// errgroup::leak::Check::new().whole_process().run(|| {
    ///     std::thread::spawn(|| errgroup::Context::background().wait());
    /// });
    /// ```
    #[cfg(all(target_os = "linux", not(loom)))]
    pub fn whole_process(mut self) -> Self {
        self.whole_process = true;
        self
    }

    /// Runs `body`, waits for what it left running, and returns its value.
    ///
    /// # Panics
    ///
    /// If anything is still running after the grace, with a line for each. The value is then
    /// forgotten, as dropping it might hang. A panic of `body` passes through, and nothing is
    /// checked. A whole-process check also panics if it cannot read `/proc`.
    ///
    /// # Examples
    ///
    /// ```
    /// let check = errgroup::leak::Check::new();
    /// assert_eq!(check.run(|| errgroup::Group::<String>::new().wait()), Ok(()));
    /// ```
    #[track_caller]
    pub fn run<T>(&self, body: impl FnOnce() -> T) -> T {
        let (value, leaks) = self.find(body);
        if leaks.is_empty() {
            return value;
        }
        // It may own what leaked, and its drop would then wait for that.
        std::mem::forget(value);
        panic!(
            "errgroup: leak: still running {:?} after the end of the check's body:\n    {}",
            self.grace,
            leaks.join("\n    ")
        )
    }

    fn find<T>(&self, body: impl FnOnce() -> T) -> (T, Vec<String>) {
        #[cfg(all(target_os = "linux", not(loom)))]
        if self.whole_process {
            return process::find(self, body);
        }
        let (value, registry) = Registry::of(body);
        (value, self.tasks_left(&registry, sync::now().checked_add(self.grace)))
    }

    /// Waits until `end` for the tasks that are not allowed, and describes those left.
    fn tasks_left(&self, registry: &Registry, end: Option<Instant>) -> Vec<String> {
        let mut left = Vec::new();
        block::until(end, |cx| {
            // The whole list is wanted only at the end, and this runs whenever a task ends.
            let most = if end.is_some_and(|end| end <= sync::now()) { usize::MAX } else { 1 };
            left = registry.tasks(|task| !self.allows(task), most, cx.waker());
            if left.is_empty() { Poll::Ready(()) } else { Poll::Pending }
        });
        left.iter().map(Origin::to_string).collect()
    }

    fn allows(&self, task: &Origin) -> bool {
        self.names.iter().any(|name| task.name.as_deref() == Some(name))
            || self.files.iter().any(|file| Path::new(task.place.file()).ends_with(file))
    }
}

impl Default for Check {
    fn default() -> Self {
        Self::new()
    }
}
