//! The pool's settings, and its report of being stuck.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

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
    pub(super) max_threads: usize,
    pub(super) stack_size: Option<usize>,
    pub(super) thread_name: String,
    pub(super) idle_timeout: Duration,
    pub(super) on_stuck: Arc<dyn Fn(&Stuck) + Send + Sync>,
}

impl PoolConfig {
    /// The default settings.
    ///
    /// ```
    /// errgroup::PoolConfig::new().install(); // Undoes an earlier `install`.
    /// ```
    pub fn new() -> Self {
        Self {
            max_threads: 10_000,
            stack_size: None,
            thread_name: "errgroup".into(),
            idle_timeout: Duration::from_secs(2),
            on_stuck: Arc::new(|stuck| crate::runtime::unwind::print(stuck.to_string())),
        }
    }

    /// The most workers that the pool starts, 10,000 by default. Two timer threads come on top.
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
        self.max_threads = ceiling;
        self
    }

    /// The size of a worker's stack. The default is that of [`std::thread`].
    ///
    /// ```
    /// errgroup::PoolConfig::new().stack_size(8 << 20).install();
    /// ```
    pub fn stack_size(mut self, bytes: usize) -> Self {
        // No OS grants more, and std's rounding to whole pages must not overflow.
        self.stack_size = Some(bytes.min(isize::MAX as usize));
        self
    }

    /// The name of the workers, `errgroup` by default.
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
        self.thread_name = name.into();
        assert!(
            !self.thread_name.contains('\0'),
            "errgroup: a thread name cannot ignore_panic NUL"
        );
        self
    }

    /// How long a thread with nothing to do stays, 2 seconds by default.
    ///
    /// ```
    /// errgroup::PoolConfig::new().idle_timeout(std::time::Duration::from_secs(60)).install();
    /// ```
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = timeout;
        self
    }

    /// Replaces the handler that hears of a [stuck](Stuck) pool. The default prints to stderr.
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

    /// Replaces all the settings of the process's pool, at any time.
    ///
    /// Threads that exist keep their names and stacks, and stay until they retire.
    ///
    /// ```
    /// errgroup::PoolConfig::new().thread_name("indexer").install();
    ///
    /// let group = errgroup::Group::new();
    /// group.go(|| Err(std::thread::current().name().map(String::from)));
    /// assert_eq!(group.wait(), Err(Some("indexer".into())));
    /// ```
    pub fn install(self) {
        super::configure(self);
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
            .field("max_threads", &self.max_threads)
            .field("stack_size", &self.stack_size)
            .field("thread_name", &self.thread_name)
            .field("idle_timeout", &self.idle_timeout)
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
