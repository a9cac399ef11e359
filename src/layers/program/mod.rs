//! [`Program`]: the usual shape of a `main`, as a [`Stack`] whose services have one task each.
//!
//! The stack gives the order of the stop, and the bounds on it. `grace` adds the context of the
//! work in flight, and `ending` decides the result.

#[cfg(feature = "tokio")]
mod asynchronous;
mod ending;
mod grace;

use std::fmt::{self, Display};
use std::panic;
use std::sync::Arc;
use std::time::Duration;

use self::ending::{Ending, Overran};
use self::grace::Grace;
use super::service::runtime::Mode;
use super::service::{CloseError, Stack, Tasks};
use crate::context::{CancelGuard, Context};
use crate::protocol::unwind::{self, Payload};

/// How long a part may take, beyond the grace period, to react to the cancellation of its work.
const WIND_UP: Duration = Duration::from_secs(2);

/// The long-lived parts of a program, such as a database, workers and a server, which stop together
/// and in order. Needs the feature `service`.
///
/// [`Program::run`], or `Program::run_async` on tokio, is the whole of a `main`:
///
/// 1. Your closure starts the parts, those that others depend on first.
/// 2. The program runs until the parent context is done, as by a signal, or any part returns.
/// 3. The parts are told to stop, the last started first. Each must return before the next is told.
///
/// There are two kinds of context, so that a stop does not break the work that is in flight:
///
/// | Context | Is done | Use it for |
/// | --- | --- | --- |
/// | `stop`, which each part gets | When it is that part's turn to stop | Waiting for new work: accepting, receiving, ticking |
/// | `work`, which your closure gets | A grace period after the program began to stop | Work that has begun: requests, jobs, queries |
///
/// For a part with clean-ups or an error type of its own, use a [`Stack`].
///
/// ```
/// use errgroup::{Context, Program};
/// use std::time::Duration;
///
/// fn main() -> anyhow::Result<()> {
///     // In a real program, this is `Context::background().with_signals(..)?`.
///     let signals = Context::background().with_timeout(Duration::from_millis(20));
///     Program::run(&signals, Duration::from_secs(30), |program, work| {
///         program.go("worker", move |stop| {
///             for _ in stop.ticker(Duration::from_millis(1)) {
///                 work.sleep(Duration::from_millis(5))?; // A job that has begun is finished.
///             }
///             Ok(())
///         });
///         Ok(())
///     })
/// }
/// ```
pub struct Program<E> {
    /// A drop goes in this order: it stops the program, cancels the work, and only then waits.
    _stop: CancelGuard,
    grace: Grace,
    stack: Stack,
    stop_timeout: Duration,
    ending: Arc<Ending<E>>,
    #[cfg_attr(not(feature = "tokio"), allow(dead_code))]
    mode: Mode,
}

impl<E: From<CloseError> + Display + Send + Sync + 'static> Program<E> {
    /// Calls `start` with the program and its `work` context, waits until it is time to stop, and
    /// stops the parts.
    ///
    /// `work` is cancelled `grace` after the stop began. A part that ignores that too is left
    /// behind, or aborted if it is a future, once `grace` and two seconds have passed since it was
    /// told to stop. The next part then has its turn.
    ///
    /// # Errors
    ///
    /// The first error of a part or of `start` is returned as it was, and later ones are dropped.
    /// An error that only reports the stop [does not count](Context::is_cancellation), so a signal
    /// gives `Ok`, also during `start`. In an enum of your own, make the variant that holds a
    /// `ContextError` `#[error(transparent)]`, so that it is recognised. A part that finds the
    /// channel to another part closed should return `Ok`, as in a
    /// [pipeline](crate::recipes#the-root-error-of-a-pipeline), so that it cannot hide that part's error.
    ///
    /// If a part panicked, or if there is no such error but a part outlasted the grace period, the
    /// error is made from a [`CloseError`] that names the part. `anyhow::Error`, `io::Error`, a
    /// boxed error and `String` can be, and an enum needs a variant for it.
    ///
    /// # Panics
    ///
    /// Resumes the panic of `start`, once the parts have stopped. Also as [`Stack::start`] and
    /// [`Stack::close`].
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, Program};
    /// use std::time::Duration;
    ///
    /// let result = Program::run(&Context::background(), Duration::from_secs(30), |program, _work| {
    ///     program.go("database", |_stop| Err("connection lost".to_owned()));
    ///     program.go("server", |stop| Err(stop.wait().into()));
    ///     Ok(())
    /// });
    /// assert_eq!(result.unwrap_err(), "connection lost");
    /// ```
    pub fn run(
        parent: &Context,
        grace: Duration,
        start: impl FnOnce(&mut Self, Context) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut program, work) = Self::new(parent, grace, Mode::Blocking);
        let started = unwind::catch(|| start(&mut program, work));
        let started = program.note_start(started);
        if started.is_ok() {
            program.stopping().wait();
        }
        program.finish(started, program.stack.close())
    }

    /// Starts a part on a thread. It is stopped before the parts that were started earlier.
    ///
    /// `part` should run until its `stop` context is done. If it returns before that, even with
    /// `Ok`, the whole program stops. Clean-up goes at its end, under a context such as
    /// `stop.without_cancel().with_timeout(..)`.
    ///
    /// # Panics
    ///
    /// If the pool has no thread and the OS refuses one.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, Program};
    /// use std::time::Duration;
    ///
    /// Program::run(&Context::background(), Duration::from_secs(30), |program, _work| {
    ///     program.go("metrics", |stop| Ok(stop.ticker(Duration::from_secs(60)).for_each(drop)));
    ///     program.go("batch job", |_stop| Ok(())); // Its end stops the metrics.
    ///     anyhow::Ok(())
    /// })?;
    /// # anyhow::Ok(())
    /// ```
    #[track_caller]
    pub fn go<F>(&mut self, name: impl Into<Arc<str>>, part: F)
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'static,
    {
        let (index, name, ending) = (self.ending.add_part(), name.into(), self.ending.clone());
        self.push(&name).go(move |stop| ending.part_returned(index, &name, stop, part(stop)));
    }

    /// A context that is done as soon as the program begins to stop. Its cause says why.
    ///
    /// Prefer it for what a blocking `start` waits for, such as a connection, so that a signal or a
    /// part's failure ends that wait. Requests and jobs should use `work` instead.
    ///
    /// ```
    /// use errgroup::{Context, Program};
    /// use std::time::Duration;
    ///
    /// let result = Program::run(&Context::background(), Duration::from_secs(30), |program, _work| {
    ///     program.go("database", |_stop| anyhow::bail!("connection lost"));
    ///     program.stopping().sleep(Duration::from_secs(3600))?; // Warms a cache, say.
    ///     Ok(())
    /// });
    /// assert_eq!(result.unwrap_err().to_string(), "connection lost");
    /// ```
    #[must_use]
    pub fn stopping(&self) -> &Context {
        self.stack.context()
    }

    fn new(parent: &Context, grace: Duration, mode: Mode) -> (Self, Context) {
        let (running, stop) = parent.with_cancel();
        let (stack, stop_timeout) = (Stack::new(&running), grace.saturating_add(WIND_UP));
        let grace = Grace::new(stack.context(), grace);
        let (work, _stop) = (grace.work().clone(), stop.clone().on_drop());
        let ending =
            Arc::new(Ending::new(parent.clone(), stack.context().clone(), stop, work.clone()));
        (Self { _stop, grace, stack, stop_timeout, ending, mode }, work)
    }

    /// Puts a service on the stack, for one part.
    fn push(&mut self, name: &Arc<str>) -> Tasks<Overran> {
        let started = self.stack.start(|s| {
            s.set_stop_timeout(self.stop_timeout);
            Ok(s.named(name.clone()))
        });
        started.expect("this start cannot fail")
    }

    /// Stops the program if the start has returned an error. Hands a panic back.
    fn note_start(&self, started: Result<Result<(), E>, Payload>) -> Result<(), Payload> {
        let Err(error) = started? else { return Ok(()) };
        unwind::catch(|| self.ending.fail(error))
    }

    fn finish(
        &self,
        started: Result<(), Payload>,
        closed: Result<(), CloseError>,
    ) -> Result<(), E> {
        started.unwrap_or_else(|payload| panic::resume_unwind(payload));
        self.ending.result(closed)
    }
}

impl<E> fmt::Debug for Program<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Program")
            .field("stopping", self.stack.context())
            .field("work", self.grace.work())
            .finish_non_exhaustive()
    }
}
