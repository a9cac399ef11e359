//! Workers that are restarted when they fail.
//!
//! [`Supervisor::run`] takes a context and returns a result, so it can be a task of a
//! [`Service`](crate::service::Service). To nest supervisors, build and run the inner one inside a
//! worker.
//!
//! ```
//! use errgroup::supervise::{Restart, Supervisor};
//! use errgroup::{Context, service::Service};
//! use std::{io, time::Duration};
//!
//! fn poll(ctx: &Context) -> io::Result<()> {
//!     loop {
//!         ctx.sleep(Duration::from_secs(1))?;
//!     }
//! }
//!
//! let supervisor = Supervisor::new()
//!     .budget(5, Duration::from_secs(60))
//!     .observe(|name, event| eprintln!("{name}: {event}"))
//!     .worker("poller", Restart::OnFailure, poll);
//! let service = Service::start(&Context::background(), |s| Ok(s.go(|ctx| supervisor.run(ctx))))?;
//! service.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(feature = "tokio")]
mod asynchronous;
mod backoff;
mod budget;
mod clock;
mod event;
mod running;
#[cfg(all(test, not(loom)))]
mod tests;
mod worker;

use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use self::backoff::Schedule;
use self::budget::Budget;
use self::clock::{Clock, Real};
pub use self::event::Event;
use self::running::Running;
use self::worker::{Config, Run, Worker};
use crate::context::Context;
use crate::layers::policy::cancellation::Classifier;
use crate::protocol::task::Origin;
use crate::sync::Mutex;

/// When a worker is restarted. A *run* is one call of the worker, and it fails if it panics or
/// returns an error.
///
/// ```
/// use errgroup::supervise::{Restart, Supervisor};
///
/// let supervisor = Supervisor::new().worker("migrate", Restart::Never, |_| Err("boom"));
/// assert_eq!(supervisor.run(&errgroup::Context::background()), Err("boom"));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Restart {
    /// After every run.
    Always,
    /// After a failed run. A success ends the worker.
    OnFailure,
    /// Never. If the only run fails, the supervisor fails.
    Never,
}

/// Runs named workers, and restarts each one separately after a back-off.
///
/// Prefer it when a worker that fails should be started again. To restart several together, see
/// "Restarting workers together" in the [recipes](crate::recipes#restarting-workers-together).
///
/// If a worker fails and is not restarted, the supervisor fails: it cancels the other workers, and
/// [`run`](Self::run) returns that error. That happens under [`Restart::Never`], for a
/// [fatal](Self::fatal_if) error, and once the [budget](Self::budget) is spent. An error that only
/// reports the end of the workers' context is not a failure: see [`Context::is_cancellation`].
///
/// ```
/// use errgroup::supervise::{Restart, Supervisor};
///
/// let mut tries = 0;
/// let supervisor = Supervisor::new().worker("dial", Restart::OnFailure, move |_| {
///     tries += 1;
///     if tries < 3 { Err("refused") } else { Ok(()) }
/// });
/// assert_eq!(supervisor.run(&errgroup::Context::background()), Ok(()));
/// ```
#[must_use = "a supervisor does nothing until it is run"]
pub struct Supervisor<E> {
    config: Config<E>,
    workers: Vec<Worker<E>>,
}

impl<E: Display + Send + Sync + 'static> Supervisor<E> {
    /// No workers, no budget and no fatal error. The back-off doubles from 100 ms to 30 s, with a
    /// jitter of 0.5, and resets after a run of a minute.
    ///
    /// ```
    /// let supervisor = errgroup::supervise::Supervisor::<String>::new();
    /// assert_eq!(supervisor.run(&errgroup::Context::background()), Ok(()));
    /// ```
    pub fn new() -> Self {
        let config = Config {
            schedule: Schedule::DEFAULT,
            budget: None,
            fatal: Box::new(|_| false),
            classifier: None,
            observer: Box::new(|_, _| {}),
            unrecovered: None,
        };
        Self { config, workers: Vec::new() }
    }

    /// Adds a worker. Each run is a call of `run`, which keeps its state, after a panic too.
    ///
    /// ```
    /// use errgroup::supervise::{Restart, Supervisor};
    ///
    /// let supervisor = Supervisor::new()
    ///     .worker("listener", Restart::Always, |ctx| Err(ctx.wait().to_string()))
    ///     .worker("migrate", Restart::Never, |_| Err("bad schema".to_owned()));
    /// assert_eq!(supervisor.run(&errgroup::Context::background()).unwrap_err(), "bad schema");
    /// ```
    #[track_caller]
    pub fn worker<F>(mut self, name: impl Into<Arc<str>>, restart: Restart, run: F) -> Self
    where
        F: FnMut(&Context) -> Result<(), E> + Send + 'static,
    {
        let origin = Origin::here(Some(name.into()));
        self.workers.push(Worker { origin, restart, run: Run::Blocking(Box::new(run)) });
        self
    }

    /// Has a worker wait `first` before its first restart, and twice as long before each further
    /// one, but never longer than `cap`.
    ///
    /// ```
    /// use errgroup::supervise::Supervisor;
    /// use std::time::Duration;
    ///
    /// let patient = Supervisor::<String>::new().backoff(Duration::from_secs(1), Duration::MAX);
    /// ```
    pub fn backoff(mut self, first: Duration, cap: Duration) -> Self {
        (self.config.schedule.first, self.config.schedule.cap) = (first, cap);
        self
    }

    /// Shortens each back-off by a random part of at most `fraction`, so that workers which fail
    /// together do not restart together.
    ///
    /// # Panics
    ///
    /// Unless `fraction` is from 0 to 1.
    ///
    /// # Examples
    ///
    /// ```
    /// let exact = errgroup::supervise::Supervisor::<String>::new().jitter(0.0);
    /// ```
    #[track_caller]
    pub fn jitter(mut self, fraction: f64) -> Self {
        assert!((0.0..=1.0).contains(&fraction), "errgroup: jitter {fraction} is not from 0 to 1");
        self.config.schedule.jitter = fraction;
        self
    }

    /// Counts a run that lasts `healthy` as a recovery, however it ends: the worker's back-off
    /// starts over.
    ///
    /// ```
    /// use errgroup::supervise::Supervisor;
    ///
    /// let forgiving = Supervisor::<String>::new().reset_after(std::time::Duration::from_secs(5));
    /// ```
    pub fn reset_after(mut self, healthy: Duration) -> Self {
        self.config.schedule.reset_after = healthy;
        self
    }

    /// Grants the workers together at most `restarts` restarts after failures within any `window`.
    /// One more failure fails the supervisor. With `Duration::MAX`, the budget is for its whole life.
    ///
    /// ```
    /// use errgroup::supervise::{Restart, Supervisor};
    ///
    /// let mut runs = 1..;
    /// let supervisor = Supervisor::new()
    ///     .budget(2, std::time::Duration::MAX)
    ///     .worker("doomed", Restart::OnFailure, move |_| Err(runs.next().unwrap()));
    /// assert_eq!(supervisor.run(&errgroup::Context::background()), Err(3));
    /// ```
    pub fn budget(mut self, restarts: usize, window: Duration) -> Self {
        self.config.budget = Some(Mutex::new(Budget::new(restarts, window)));
        self
    }

    /// Says which errors are fatal. A worker that returns one is not restarted, and the supervisor fails.
    ///
    /// A panic in `is_fatal` fails the supervisor too.
    ///
    /// ```
    /// use errgroup::supervise::{Restart, Supervisor};
    /// use std::io::{Error, ErrorKind};
    ///
    /// let supervisor = Supervisor::new()
    ///     .fatal_if(|error: &Error| error.kind() == ErrorKind::NotFound)
    ///     .worker("reload", Restart::Always, |_| std::fs::read("no such file").map(drop));
    /// assert!(supervisor.run(&errgroup::Context::background()).is_err());
    /// ```
    pub fn fatal_if(mut self, is_fatal: impl Fn(&E) -> bool + Send + Sync + 'static) -> Self {
        self.config.fatal = Box::new(is_fatal);
        self
    }

    /// Says which errors only report that the workers' context is done, in place of
    /// [`Context::is_cancellation`]. Those errors are not failures.
    ///
    /// `is_cancellation` is called only once the context is done. If it panics, the supervisor fails.
    ///
    /// ```
    /// use errgroup::supervise::{Restart, Supervisor};
    ///
    /// let expired = errgroup::Context::background().with_timeout(std::time::Duration::ZERO);
    /// let supervisor = Supervisor::new().cancellation_if(|status| *status == 499);
    /// assert_eq!(supervisor.worker("proxy", Restart::Always, |_| Err(499)).run(&expired), Ok(()));
    /// ```
    pub fn cancellation_if(
        mut self,
        is_cancellation: impl Fn(&E) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.config.classifier = Some(Classifier::Predicate(Arc::new(is_cancellation)));
        self
    }

    /// Replaces [`Context::is_cancellation`] with [`Context::is_cancellation_by_source`], so that an
    /// error type of your own is judged by its `source` chain and not by what it prints.
    ///
    /// This option and [`cancellation_if`](Self::cancellation_if) replace each other. With neither, a
    /// supervisor inside a service's task uses that service's test, if their error types are the same.
    ///
    /// ```
    /// use errgroup::supervise::{Restart, Supervisor};
    ///
    /// #[derive(Debug, thiserror::Error)]
    /// #[error("stopped")]
    /// struct Stopped(#[from] errgroup::ContextError);
    ///
    /// let expired = errgroup::Context::background().with_timeout(std::time::Duration::ZERO);
    /// let supervisor = Supervisor::<Stopped>::new().cancellation_by_source();
    /// supervisor.worker("poller", Restart::Always, |ctx| Ok(ctx.check()?)).run(&expired)?;
    /// # Ok::<(), Stopped>(())
    /// ```
    pub fn cancellation_by_source(mut self) -> Self
    where
        E: std::error::Error,
    {
        self.config.classifier = Some(Classifier::by_source());
        self
    }

    /// Has [`run`](Self::run) return a worker's last error, and not `Ok`, if the supervisor is
    /// cancelled before that worker has recovered. Use it to retry a job until a deadline.
    ///
    /// A worker has recovered once a run has succeeded or has lasted
    /// [`reset_after`](Self::reset_after). If its last failure was a panic, `run` resumes that. A
    /// failure of the supervisor itself takes precedence.
    ///
    /// ```
    /// use errgroup::supervise::{Restart, Supervisor};
    /// use std::time::Duration;
    ///
    /// let ctx = errgroup::Context::background().with_timeout(Duration::from_millis(10));
    /// let dial = Supervisor::new().worker("dial", Restart::OnFailure, |_| Err("refused"));
    /// assert_eq!(dial.return_last_error().run(&ctx), Err("refused"));
    /// ```
    pub fn return_last_error(mut self) -> Self {
        self.config.unrecovered = Some(Mutex::new(None));
        self
    }

    /// Calls `observer` with the worker's name and each [`Event`].
    ///
    /// The call is made in that worker's task, so a slow observer delays only that worker. It comes
    /// after the decision whether to restart: if a run fails the supervisor, the other workers have
    /// been cancelled already. A panic in the observer reaches the panic hook and goes no further.
    ///
    /// ```
    /// use errgroup::supervise::{Restart, Supervisor};
    ///
    /// let (log, lines) = std::sync::mpsc::channel();
    /// Supervisor::<String>::new()
    ///     .observe(move |name, event| log.send(format!("{name} {event}")).unwrap())
    ///     .worker("warm-up", Restart::OnFailure, |_| Ok(()))
    ///     .run(&errgroup::Context::background())?;
    /// assert!(lines.try_iter().eq(["warm-up finished"]));
    /// # Ok::<(), String>(())
    /// ```
    pub fn observe(
        mut self,
        observer: impl Fn(&str, Event<'_, E>) + Send + Sync + 'static,
    ) -> Self {
        self.config.observer = Box::new(observer);
        self
    }

    /// Runs the workers under a child of `parent`, and returns once all have ended.
    ///
    /// Each worker runs at least once. Cancelling `parent` ends every back-off and allows no further
    /// restart. The result is then `Ok`, unless a run fails after the cancellation or
    /// [`return_last_error`](Self::return_last_error) applies. An error that fails the supervisor
    /// is the cause of the workers' context, and inspects as an `E`.
    ///
    /// # Panics
    ///
    /// If a worker panics and is not restarted, this resumes the panic instead of returning an
    /// error. It also panics if the pool has no thread and the OS refuses one. With async workers,
    /// it panics if there is no runtime, if the runtime drops a worker, or if it is called in async
    /// code, where it would block a thread that they need.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::supervise::{Restart, Supervisor};
    /// use std::time::Duration;
    ///
    /// let ctx = errgroup::Context::background().with_timeout(Duration::from_millis(10));
    /// let outer = Supervisor::new().worker("inner", Restart::Always, |ctx| {
    ///     Supervisor::new().worker("leaf", Restart::Always, |ctx| Err(ctx.wait())).run(ctx)
    /// });
    /// assert_eq!(outer.run(&ctx), Ok(()));
    /// ```
    #[track_caller]
    pub fn run(self, parent: &Context) -> Result<(), E> {
        self.run_on(parent, Real)
    }

    #[track_caller]
    fn run_on(self, parent: &Context, clock: impl Clock) -> Result<(), E> {
        #[cfg(feature = "tokio")]
        if self.has_async_worker() {
            return self.run_with_futures(parent, clock);
        }
        Running::start(self, parent, clock, false).finish()
    }
}

impl<E: Display + Send + Sync + 'static> Default for Supervisor<E> {
    fn default() -> Self {
        Self::new()
    }
}

impl<E> fmt::Debug for Supervisor<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Supervisor")
            .field("workers", &self.workers.len())
            .field("schedule", &self.config.schedule)
            .finish_non_exhaustive()
    }
}
