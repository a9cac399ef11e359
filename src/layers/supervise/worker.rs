//! One worker's loop: run, decide whether to restart, back off, and run again.
//!
//! The loop is written once, as an `async fn`. A blocking worker's thread goes through it without
//! ever being pending.

use std::fmt::Display;

use super::backoff::{Backoff, Schedule};
use super::budget::Budget;
use super::clock::Clock;
use super::{Event, Restart};
use crate::context::Context;
use crate::group::outcome::Outcome;
use crate::layers::policy::{Panicked, cancellation::Classifier};
use crate::protocol::task::Origin;
use crate::protocol::unwind::{self, ignore_panic};
use crate::sync::Mutex;

type Fatal<E> = Box<dyn Fn(&E) -> bool + Send + Sync>;
type Observer<E> = Box<dyn Fn(&str, Event<'_, E>) + Send + Sync>;

/// A supervisor's settings, which its workers share.
pub(super) struct Config<E> {
    pub(super) schedule: Schedule,
    pub(super) budget: Option<Mutex<Budget>>,
    pub(super) fatal: Fatal<E>,
    /// `None` is `Context::is_cancellation`.
    pub(super) classifier: Option<Classifier<E>>,
    pub(super) observer: Observer<E>,
    /// Under `return_last_error`: the failure of the first worker to be cancelled before it recovered.
    pub(super) unrecovered: Option<Mutex<Option<Exit<E>>>>,
}

pub(super) struct Worker<E> {
    pub(super) origin: Origin,
    pub(super) restart: Restart,
    pub(super) run: Run<E>,
}

type BlockingRun<E> = Box<dyn FnMut(&Context) -> Result<(), E> + Send>;

/// The user's function.
pub(super) enum Run<E> {
    Blocking(BlockingRun<E>),
    #[cfg(feature = "tokio")]
    Async(super::asynchronous::AsyncRun<E>),
}

/// How a run ended.
pub(super) enum Exit<E> {
    Succeeded,
    Cancelled,
    Failed(E),
    Panicked(Panicked),
}

impl<E> Exit<E> {
    fn event(&self) -> Event<'_, E> {
        match self {
            Self::Succeeded | Self::Cancelled => Event::Finished,
            Self::Failed(error) => Event::Failed(error),
            Self::Panicked(panicked) => Event::Panicked(panicked),
        }
    }
}

impl<E: Display + Send + Sync + 'static> Worker<E> {
    /// The worker's task. What follows a run is decided before the observer is told of that run,
    /// so the time that the observer takes changes no result.
    pub(super) async fn supervise(
        &mut self,
        ctx: &Context,
        config: &Config<E>,
        clock: &impl Clock,
        outcome: &Outcome<E>,
    ) {
        let mut backoff = Backoff::new(config.schedule, clock.seed());
        let mut last_failure = None;
        loop {
            let start = clock.now(ctx);
            let exit = self.run_once(ctx, config).await;
            let ran = clock.now(ctx).saturating_duration_since(start);
            if !matches!(exit, Exit::Cancelled) || ran >= config.schedule.reset_after {
                ignore_panic(|| last_failure = None);
            }
            let decide = || !ctx.is_done() && self.should_restart(&exit, config, || clock.now(ctx));
            let again = unwind::catch(decide);
            if again.map_err(|payload| outcome.record_panic(payload, &self.origin)) != Ok(true) {
                self.finish(exit, config, outcome);
                break;
            }
            #[cfg(feature = "tracing")]
            self.warn_of_restart(&exit);
            self.notify(config, exit.event());
            match exit {
                Exit::Failed(_) | Exit::Panicked(_) if config.unrecovered.is_some() => {
                    last_failure = Some(exit);
                }
                exit => ignore_panic(|| drop(exit)),
            }
            let delay = backoff.after(ran);
            self.notify(config, Event::BackingOff(delay));
            let slept = match self.run {
                Run::Blocking(_) => clock.sleep(ctx, delay),
                #[cfg(feature = "tokio")]
                Run::Async(_) => ctx.sleep_async(delay).await,
            };
            if slept.is_err() {
                break;
            }
            self.notify(config, Event::Restarted);
        }
        if let Some(mut first) = config.unrecovered.as_ref().map(Mutex::lock) {
            *first = first.take().or_else(|| last_failure.take());
        }
        ignore_panic(|| drop(last_failure));
    }

    /// Records the failure of the last run, which cancels the other workers, and then notifies.
    fn finish(&self, exit: Exit<E>, config: &Config<E>, outcome: &Outcome<E>) {
        match exit {
            Exit::Succeeded | Exit::Cancelled => self.notify(config, Event::Finished),
            Exit::Failed(error) => {
                let notify = |error: &E| self.notify(config, Event::Failed(error));
                // The first error stays in its cause until every worker, this one too, has ended.
                match outcome.record(error, true, &self.origin, ()) {
                    Some(later) => notify(&later),
                    None => _ = outcome.error_cause().and_then(|cause| cause.inspect(notify)),
                }
            }
            Exit::Panicked(panicked) => {
                // An observer cannot reach the payload, so the message stands in for it.
                let copy = Panicked::new(Box::new(panicked.message().to_owned()), &self.origin);
                outcome.record_panic(panicked.into_payload(), &self.origin);
                self.notify(config, Event::Panicked(&copy));
            }
        }
    }

    async fn run_once(&mut self, ctx: &Context, config: &Config<E>) -> Exit<E> {
        let ended = match &mut self.run {
            Run::Blocking(run) => unwind::catch(|| run(ctx)),
            #[cfg(feature = "tokio")]
            Run::Async(run) => run.call(ctx).await,
        };
        let is_cancellation = |error: &E| match &config.classifier {
            Some(classifier) => classifier.is_cancellation(error, ctx),
            None => ctx.is_cancellation(error),
        };
        match ended {
            Ok(Ok(())) => Exit::Succeeded,
            Ok(Err(error)) if is_cancellation(&error) => Exit::Cancelled,
            Ok(Err(error)) => Exit::Failed(error),
            Err(payload) => Exit::Panicked(Panicked::new(payload, &self.origin)),
        }
    }

    fn should_restart(
        &self,
        exit: &Exit<E>,
        config: &Config<E>,
        now: impl FnOnce() -> std::time::Instant,
    ) -> bool {
        match exit {
            Exit::Succeeded | Exit::Cancelled => self.restart == Restart::Always,
            _ if self.restart == Restart::Never => false,
            Exit::Failed(error) if (config.fatal)(error) => false,
            // The clock is read under the lock, so the budget sees time in order.
            _ => config.budget.as_ref().is_none_or(|budget| budget.lock().spend(now())),
        }
    }

    /// Nobody will be given this failure, so it must leave a trace. A subscriber may panic.
    #[cfg(feature = "tracing")]
    fn warn_of_restart(&self, exit: &Exit<E>) {
        let error: &dyn Display = match exit {
            Exit::Succeeded | Exit::Cancelled => return,
            Exit::Failed(error) => error,
            Exit::Panicked(panicked) => panicked,
        };
        let worker = self.origin.name.as_deref();
        ignore_panic(|| {
            tracing::warn!(
                target: "errgroup",
                worker,
                error = %format_args!("{error:#}"),
                "a worker has failed, and will be restarted"
            );
        });
    }

    fn notify(&self, config: &Config<E>, event: Event<'_, E>) {
        ignore_panic(|| (config.observer)(self.origin.name.as_deref().unwrap_or_default(), event));
    }
}
