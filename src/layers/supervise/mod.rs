//! Workers that are restarted when they fail.
//!
//! [`Supervisor::run`] has the shape of a task, so a [`Service`](crate::layers::service::Service) can
//! run it.
//! To nest supervisors, build and run the inner one inside a worker.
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

mod backoff;
mod budget;
mod clock;
mod event;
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
use self::worker::{Terms, Worker};
use crate::seam::{Admission, Context, Group, Origin, sync::Mutex};

/// After which runs a worker runs again. A run fails by an error or a panic.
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
    /// After none. A failure fails the supervisor.
    Never,
}

/// Named workers, each restarted alone after a back-off.
///
/// A failure that earns no restart fails the supervisor, and cancels the other workers. As in a
/// [`Service`](crate::layers::service::Service), plain cancellation is no failure.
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
    terms: Terms<E>,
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
        let terms = Terms {
            schedule: Schedule::DEFAULT,
            budget: None,
            fatal: Box::new(|_| false),
            observer: Box::new(|_, _| {}),
        };
        Self { terms, workers: Vec::new() }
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
        self.workers.push(Worker { origin, restart, run: Box::new(run) });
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
        (self.terms.schedule.first, self.terms.schedule.cap) = (first, cap);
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
        self.terms.schedule.jitter = fraction;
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
        self.terms.schedule.reset_after = healthy;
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
        self.terms.budget = Some(Mutex::new(Budget::new(restarts, window)));
        self
    }

    /// Says which errors no restart can cure. A worker that returns one fails the supervisor.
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
        self.terms.fatal = Box::new(is_fatal);
        self
    }

    /// Tells `observer` of each [`Event`], with the worker's name.
    ///
    /// It is called on that worker's thread, which waits for it while the others go on. A run has
    /// been judged by then: if it fails the supervisor, the other workers are cancelled already. A
    /// panic in the observer reaches the panic hook and goes no further.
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
        self.terms.observer = Box::new(observer);
        self
    }

    /// Runs the workers under a child of `parent`, and returns once all have ended.
    ///
    /// Each runs at least once. Cancellation ends every back-off and allows no further restart. It
    /// is no error in itself, but the failure of a run that ends after it is returned. An error
    /// that fails the supervisor is the cause of the workers' context, and inspects as an `E`.
    ///
    /// # Panics
    ///
    /// Resumes a worker's panic that earned no restart, which outranks any error. Also panics if the
    /// pool has no thread and the OS refuses one.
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
        let common = Arc::new((self.terms, clock));
        let (group, ctx) = Group::with_context(parent);
        for mut worker in self.workers {
            let (origin, common, ctx) = (worker.origin.clone(), common.clone(), ctx.clone());
            let shared = group.shared.clone();
            let task = move || {
                worker.live(&ctx, &common.0, &common.1, &shared.outcome);
                Ok(())
            };
            group.shared.go(Admission::Block, origin, task).expect("the group is open");
        }
        group.wait()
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
            .field("schedule", &self.terms.schedule)
            .finish_non_exhaustive()
    }
}
