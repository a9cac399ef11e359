//! One worker's life: run, judge, back off, and run again.

use std::fmt::Display;
use std::panic;

use super::backoff::{Backoff, Schedule};
use super::budget::Budget;
use super::clock::Clock;
use super::{Event, Restart};
use crate::ambient::Origin;
use crate::context::Context;
use crate::policy::Panicked;
use crate::service::echo::is_echo;
use crate::sync::Mutex;
use crate::unwind::{self, contain};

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

    /// Ends the worker's task as its last run ended.
    fn escalate(self) -> Result<(), E> {
        match self {
            Self::Finished => Ok(()),
            Self::Failed(error) => Err(error),
            Self::Panicked(panicked) => panic::resume_unwind(panicked.into_payload()),
        }
    }
}

impl<E: Display> Worker<E> {
    /// The worker's task.
    pub(super) fn live(
        &mut self,
        ctx: &Context,
        terms: &Terms<E>,
        clock: &impl Clock,
    ) -> Result<(), E> {
        let mut backoff = Backoff::new(terms.schedule, clock.seed());
        loop {
            let start = clock.now();
            let exit = self.run_once(ctx);
            let ran = clock.now().saturating_duration_since(start);
            self.tell(terms, exit.event());
            if ctx.is_done() || !self.earns_restart(&exit, terms, clock) {
                return exit.escalate();
            }
            drop(exit);
            let delay = backoff.after(ran);
            self.tell(terms, Event::BackingOff(delay));
            if clock.sleep(ctx, delay).is_err() {
                return Ok(());
            }
            self.tell(terms, Event::Restarted);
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
        contain(|| (terms.observer)(self.origin.name.as_deref().unwrap_or_default(), event));
    }
}
