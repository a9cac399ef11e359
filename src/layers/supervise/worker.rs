//! One worker's life: run, judge, back off, and run again.

use std::fmt::Display;

use super::backoff::{Backoff, Schedule};
use super::budget::Budget;
use super::clock::Clock;
use super::{Event, Restart};
use crate::layers::policy::Panicked;
use crate::layers::service::echo::is_echo;
use crate::seam::{
    Context, Origin, Outcome,
    sync::Mutex,
    unwind::{self, ignore_panic},
};

type Run<E> = Box<dyn FnMut(&Context) -> Result<(), E> + Send>;
type Fatal<E> = Box<dyn Fn(&E) -> bool + Send + Sync>;
type Observer<E> = Box<dyn Fn(&str, Event<'_, E>) + Send + Sync>;

/// What a supervisor's workers have in common.
pub(super) struct Terms<E> {
    pub(super) schedule: Schedule,
    pub(super) budget: Option<Mutex<Budget>>,
    pub(super) fatal: Fatal<E>,
    pub(super) observer: Observer<E>,
}

pub(super) struct Worker<E> {
    pub(super) origin: Origin,
    pub(super) restart: Restart,
    pub(super) run: Run<E>,
}

/// How a run ended.
enum Exit<E> {
    Finished,
    Failed(E),
    Panicked(Panicked),
}

impl<E> Exit<E> {
    fn event(&self) -> Event<'_, E> {
        match self {
            Self::Finished => Event::Finished,
            Self::Failed(error) => Event::Failed(error),
            Self::Panicked(panicked) => Event::Panicked(panicked),
        }
    }
}

impl<E: Display + Send + Sync + 'static> Worker<E> {
    /// The worker's task. Each run is judged before the observer hears of it, so that the time
    /// which the observer takes changes no result.
    pub(super) fn live(
        &mut self,
        ctx: &Context,
        terms: &Terms<E>,
        clock: &impl Clock,
        outcome: &Outcome<E>,
    ) {
        let mut backoff = Backoff::new(terms.schedule, clock.seed());
        loop {
            let start = clock.now();
            let exit = self.run_once(ctx);
            let ran = clock.now().saturating_duration_since(start);
            let again = unwind::catch(|| !ctx.is_done() && self.earns_restart(&exit, terms, clock));
            if again.map_err(|payload| outcome.record_panic(payload, &self.origin)) != Ok(true) {
                return self.retire(exit, terms, outcome);
            }
            self.tell(terms, exit.event());
            ignore_panic(|| drop(exit));
            let delay = backoff.after(ran);
            self.tell(terms, Event::BackingOff(delay));
            if clock.sleep(ctx, delay).is_err() {
                return;
            }
            self.tell(terms, Event::Restarted);
        }
    }

    /// Records the failure of the last run, which cancels the other workers, and then tells of it.
    fn retire(&self, exit: Exit<E>, terms: &Terms<E>, outcome: &Outcome<E>) {
        match exit {
            Exit::Finished => self.tell(terms, Event::Finished),
            Exit::Failed(error) => {
                let tell = |error: &E| self.tell(terms, Event::Failed(error));
                // The first error stays in its cause until every worker, this one too, has ended.
                match outcome.record(error, true, &self.origin, ()) {
                    Some(later) => tell(&later),
                    None => outcome.lent().and_then(|cause| cause.inspect(tell)).expect("lent"),
                }
            }
            Exit::Panicked(panicked) => {
                // An observer cannot reach the payload, so the message stands in for it.
                let twin = Panicked::new(Box::new(panicked.message().to_owned()), &self.origin);
                outcome.record_panic(panicked.into_payload(), &self.origin);
                self.tell(terms, Event::Panicked(&twin));
            }
        }
    }

    fn run_once(&mut self, ctx: &Context) -> Exit<E> {
        match unwind::catch(|| (self.run)(ctx)) {
            Ok(Err(error)) if !is_echo(&error, ctx) => Exit::Failed(error),
            Ok(_) => Exit::Finished,
            Err(payload) => Exit::Panicked(Panicked::new(payload, &self.origin)),
        }
    }

    fn earns_restart(&self, exit: &Exit<E>, terms: &Terms<E>, clock: &impl Clock) -> bool {
        match exit {
            Exit::Finished => self.restart == Restart::Always,
            _ if self.restart == Restart::Never => false,
            Exit::Failed(error) if (terms.fatal)(error) => false,
            // The clock is read under the lock, so the budget sees time in order.
            _ => terms.budget.as_ref().is_none_or(|budget| budget.lock().spend(clock.now())),
        }
    }

    fn tell(&self, terms: &Terms<E>, event: Event<'_, E>) {
        ignore_panic(|| (terms.observer)(self.origin.name.as_deref().unwrap_or_default(), event));
    }
}
