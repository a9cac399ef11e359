//! The settings of the process's threads, and the pool's report of being stuck.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use super::thread;
use crate::sync::{Counter, Global, Mutex};

static INSTALLED: Global<Installed> = Global::new(Installed::default);

#[derive(Default)]
struct Installed {
    config: Mutex<Arc<PoolConfig>>,
    /// The config's executor, so that making a group takes no process-wide lock.
    executor: Counter,
}

/// The current settings. Dropping them may drop a stuck handler, which is user code.
pub(super) fn installed() -> Arc<PoolConfig> {
    INSTALLED.get().config.lock().clone()
}

/// The current settings that hold no user code, for use under a lock.
pub(super) fn threads() -> Threads {
    INSTALLED.get().config.lock().threads.clone()
}

/// Replaces the settings, and returns the old ones.
pub(super) fn replace(new: PoolConfig) -> Arc<PoolConfig> {
    let installed = &INSTALLED.get();
    let mut config = installed.config.lock();
    installed.executor.set(new.executor as usize);
    std::mem::replace(&mut config, Arc::new(new))
}

/// Where the tasks of a group, a scope or a map run.
///
/// [`PoolConfig::executor`] chooses for the whole process, and `Builder::executor` for one group.
///
/// ```
/// use errgroup::{Executor, Group, PoolConfig};
///
/// PoolConfig::new().executor(Executor::ThreadPerTask).install();
///
/// let group = Group::new();
/// group.go(|| Err("from a new thread"));
/// assert_eq!(group.wait(), Err("from a new thread")); // That thread has exited by now.
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Executor {
    /// On the process's pool of reused threads. A task may block, and never runs on a thread that
    /// is inside a spawn or a wait.
    ///
    /// A reused thread keeps its thread-locals from task to task. It also keeps the CPU affinity,
    /// the niceness and the test harness's output capture of whichever thread started it.
    #[default]
    Pool,
    /// Each on a new thread, which the spawner starts and the wait joins.
    ///
    /// The task inherits from its spawner what any new thread does, and its thread-locals are
    /// destroyed before the wait returns. The pool and its ceiling play no part. A spawn costs as
    /// much as [`std::thread::spawn`], and panics if the OS refuses the thread.
    ThreadPerTask,
    /// On the thread that waits for the group, as well as on the pool. This is the fastest choice
    /// for short or recursive computation.
    ///
    /// It gives up the promise that a task behaves as if it had a thread of its own. A task may run
    /// on the waiter's stack, see its thread-locals, and deadlock on a lock that the waiter holds.
    /// The pool's workers are called in only after about a millisecond, so tasks that block start
    /// later. Only `wait` and its kin, a drop, the end of a scope and a handle's `join` run tasks.
    /// A spawn never does, and neither does a wait with a timeout.
    Helping,
}

impl Executor {
    /// `chosen`, or else the process's.
    pub(crate) fn or_installed(chosen: Option<Self>) -> Self {
        let all = [Self::Pool, Self::ThreadPerTask, Self::Helping];
        chosen.unwrap_or_else(|| all[INSTALLED.get().executor.get()])
    }
}

/// Settings for the threads that run tasks. The pool needs none: it starts on first use.
///
/// ```
/// use errgroup::PoolConfig;
/// use std::time::Duration;
///
/// PoolConfig::new().max_threads(512).idle_timeout(Duration::from_secs(30)).install();
/// ```
#[derive(Clone)]
#[must_use = "settings take effect on `install`"]
pub struct PoolConfig {
    threads: Threads,
    executor: Executor,
    pub(super) on_stuck: Arc<dyn Fn(&Stuck) + Send + Sync>,
}

#[derive(Clone, Default)]
pub(super) struct Threads {
    pub(super) ceiling: usize,
    pub(super) stack_size: Option<usize>,
    pub(super) name: Arc<str>,
    pub(super) idle_timeout: Duration,
}

impl PoolConfig {
    /// The default settings.
    ///
    /// ```
    /// errgroup::PoolConfig::new().install(); // Undoes an earlier `install`.
    /// ```
    pub fn new() -> Self {
        Self {
            threads: Threads {
                ceiling: 10_000,
                stack_size: None,
                name: "errgroup".into(),
                idle_timeout: Duration::from_secs(2),
            },
            executor: Executor::Pool,
            on_stuck: Arc::new(|stuck| thread::print(stuck.to_string())),
        }
    }

    /// Where tasks run, in groups that are made after [`install`](Self::install) and do not choose
    /// for themselves. Under [`Executor::ThreadPerTask`], each callback gets a new thread too.
    ///
    /// ```
    /// errgroup::PoolConfig::new().executor(errgroup::Executor::ThreadPerTask).install();
    /// ```
    pub fn executor(mut self, executor: Executor) -> Self {
        self.executor = executor;
        self
    }

    /// The most workers that the pool starts, 10,000 by default. Two timer threads come on top.
    ///
    /// The pool passes this ceiling when each worker either waits for other tasks or has been blocked
    /// for 50 ms. It then adds about one worker for each level of nesting, and up to `ceiling` more for
    /// callbacks. A task that sleeps anywhere in this crate, even briefly, counts as waiting for the
    /// groups that it has made, and so does a task that is helping it. To bound how many tasks use a
    /// resource, use a limit or a `Throttle`, and not this ceiling.
    ///
    /// # Panics
    ///
    /// If `ceiling` is 0.
    ///
    /// # Examples
    ///
    /// ```
    /// errgroup::PoolConfig::new().max_threads(64).install();
    /// ```
    #[track_caller]
    pub fn max_threads(mut self, ceiling: usize) -> Self {
        assert!(ceiling > 0, "errgroup: the pool needs a ceiling of at least one thread");
        self.threads.ceiling = ceiling;
        self
    }

    /// The stack size of the threads that run tasks. The default is that of [`std::thread`].
    ///
    /// ```
    /// errgroup::PoolConfig::new().stack_size(8 << 20).install();
    /// ```
    pub fn stack_size(mut self, bytes: usize) -> Self {
        // No OS grants more, and std's rounding to whole pages must not overflow.
        self.threads.stack_size = Some(bytes.min(isize::MAX as usize));
        self
    }

    /// The name of the threads that run tasks, `errgroup` by default.
    ///
    /// # Panics
    ///
    /// If `name` contains a NUL byte.
    ///
    /// # Examples
    ///
    /// ```
    /// errgroup::PoolConfig::new().thread_name("indexer").install();
    /// ```
    #[track_caller]
    pub fn thread_name(mut self, name: impl Into<String>) -> Self {
        self.threads.name = name.into().into();
        assert!(!self.threads.name.contains('\0'), "errgroup: a thread name cannot contain NUL");
        self
    }

    /// How long a thread with nothing to do stays, 2 seconds by default.
    ///
    /// ```
    /// errgroup::PoolConfig::new().idle_timeout(std::time::Duration::from_secs(60)).install();
    /// ```
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.threads.idle_timeout = timeout;
        self
    }

    /// Replaces the handler that is called when the pool is [stuck](Stuck). The default prints to stderr.
    ///
    /// It is called once, and not again before the pool has had a thread to retire. It runs on any
    /// thread and should return promptly: the pool may not grow again until it has.
    ///
    /// ```
    /// errgroup::PoolConfig::new().on_stuck(|stuck| println!("warning: {stuck}")).install();
    /// ```
    pub fn on_stuck(mut self, handler: impl Fn(&Stuck) + Send + Sync + 'static) -> Self {
        self.on_stuck = Arc::new(handler);
        self
    }
}

impl Default for PoolConfig {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for PoolConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PoolConfig")
            .field("max_threads", &self.threads.ceiling)
            .field("stack_size", &self.threads.stack_size)
            .field("thread_name", &self.threads.name)
            .field("idle_timeout", &self.threads.idle_timeout)
            .finish_non_exhaustive()
    }
}

/// Why the pool cannot grow, when tasks are queued and none has ended for half a second, or at
/// once if the OS refuses the pool's monitor too.
///
/// The queued tasks still run, as threads come free.
///
/// ```
/// use errgroup::{PoolConfig, Stuck};
///
/// let handler = |stuck: &Stuck| match stuck {
///     Stuck::Ceiling(threads) => eprintln!("all {threads} threads are taken"),
///     other => eprintln!("{other}"),
/// };
/// PoolConfig::new().on_stuck(handler).install();
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum Stuck {
    /// The pool has this many threads, its [ceiling](PoolConfig::max_threads).
    Ceiling(usize),
    /// The OS refused a thread, with this error.
    Refused(io::Error),
}

impl fmt::Display for Stuck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("errgroup: tasks are waiting for a thread, because ")?;
        match self {
            Self::Ceiling(threads) => write!(
                f,
                "the pool is at its ceiling of {threads}; limit the group or raise PoolConfig::max_threads"
            ),
            Self::Refused(error) => write!(f, "the OS refused a new one: {error}"),
        }
    }
}
