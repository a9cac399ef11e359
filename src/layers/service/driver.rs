//! The shell round the machine: it locks, takes one step, unlocks, and carries out the effects.
//!
//! All the services of a stack share one machine and one lock. Tasks, errors, wakers and timers are
//! run, rendered and dropped with that lock released.
//!
//! A service and its stack refer to each other until the machine forgets the service, which it does
//! once the owner has let go and all has ended.

use std::any::Any;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::mem;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::error::Fault;
use super::machine::{self, Kind, Phase, ServiceId, Stage, TaskId, Timer};
use super::member::{Admitted, Member};
use super::remote::Remote;
use super::runtime::{Host, when_done};
use super::threads::Threads;
use crate::context::{Canceller, Cause, Context, ContextError};
use crate::executor;
use crate::group::Reason;
use crate::layers::chain::View;
use crate::layers::inherited::Snapshot;
use crate::layers::policy::{Panicked, cancellation::Classifier};
use crate::protocol::task::Origin;
use crate::protocol::unwind::{self, Payload, ignore_panic};
use crate::protocol::waitlist::{WaitList, Wakers};
use crate::sync::Mutex;

type Machine = machine::Machine<Task, Box<Cleanup>, Fault>;
pub(super) type Event = machine::Event<Task, Box<Cleanup>, Fault>;
type Effect = machine::Effect<Task, Box<Cleanup>, Fault>;

/// Something that has its effect until it is dropped.
pub(super) type Guard = Box<dyn Send>;

/// What the machine keeps of a task or a clean-up.
#[derive(Clone)]
pub(super) struct Task {
    pub(super) origin: Origin,
    /// For a nested task, the origin of the service's own task that it runs in.
    pub(super) inside: Option<Origin>,
    /// `Some` if it is a future.
    pub(super) remote: Option<Remote>,
}

impl Task {
    fn kind(&self) -> Kind {
        if self.remote.is_some() { Kind::Future } else { Kind::Blocking }
    }
}

/// A clean-up whose turn has not come.
pub(super) struct Cleanup {
    /// What it inherits from the code that registered it.
    pub(super) snapshot: Snapshot,
    pub(super) timeout: Duration,
    /// Hands it to a thread or a runtime, or else records why not.
    pub(super) launch: Launch,
}

pub(super) type Launch = Box<dyn FnOnce(&Arc<Inner>, Admitted, Turn) + Send>;

/// The terms on which a clean-up runs.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    id: TaskId,
    timeout: Duration,
    grace: Option<Duration>,
    pub(super) off_pool: bool,
}

/// What the services of one stack share.
pub(super) struct State {
    pub(super) machine: Machine,
    pub(super) slots: BTreeMap<ServiceId, Slot>,
}

impl State {
    pub(super) fn shared() -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self { machine: Machine::new(), slots: BTreeMap::new() }))
    }
}

/// What has been set up for the effects of one service.
pub(super) struct Slot {
    pub(super) service: Arc<Inner>,
    pub(super) waiters: WaitList<Waker>,
    timers: Vec<Guard>,
    /// See [`Inner::escort`].
    escort: Option<Guard>,
}

/// One service, whatever its error type.
pub(super) struct Inner {
    pub(super) id: ServiceId,
    pub(super) state: Arc<Mutex<State>>,
    pub(super) ctx: Context,
    pub(super) canceller: Canceller,
    /// Cancels the context of the service's stack.
    pub(super) stack: Option<Canceller>,
    pub(super) threads: Threads,
    /// The async runtime that was current at the start.
    pub(super) host: Host,
    pub(super) settings: Mutex<Settings>,
}

#[derive(Default)]
pub(super) struct Settings {
    /// How a report reaches the sources of an error, if its type is one of the user's own.
    pub(super) view: Option<View>,
    /// The `Classifier<E>` that holds the user's test for cancellation.
    pub(super) classifier: Option<Arc<dyn Any + Send + Sync>>,
}

/// The machine under its lock, and the effects of the steps that one service has taken.
pub(super) struct Steps<'a> {
    pub(super) machine: &'a mut Machine,
    id: ServiceId,
    effects: Vec<(ServiceId, Effect)>,
}

impl Steps<'_> {
    pub(super) fn take(&mut self, event: Event) {
        self.effects.append(&mut self.machine.step(self.id, event));
    }
}

/// The machine's answer to a spawn or a registration.
#[derive(Default)]
pub(super) struct Reply {
    pub(super) admitted: Option<TaskId>,
    pub(super) refused: Option<Box<Cleanup>>,
}

/// What one critical section has left to do after the unlock.
#[derive(Default)]
struct Batch {
    reply: Reply,
    effects: Vec<(Arc<Inner>, Effect)>,
    wakers: Wakers,
    spent: Vec<Guard>,
}

impl Batch {
    fn add(&mut self, slots: &mut BTreeMap<ServiceId, Slot>, id: ServiceId, effect: Effect) {
        match (effect, slots.get_mut(&id)) {
            (Effect::Admit(task), _) => self.reply.admitted = Some(task),
            (Effect::Refuse(cleanup), _) => self.reply.refused = Some(cleanup),
            (Effect::Discard(failure), _) => self.spent.push(Box::new(failure)),
            (Effect::Forget, _) => self.spent.push(Box::new(slots.remove(&id))),
            (Effect::ClearTimers, Some(slot)) => self.spent.append(&mut slot.timers),
            (Effect::Wake, Some(slot)) => {
                self.wakers.extend(std::iter::from_fn(|| slot.waiters.pop_first()));
            }
            (effect, Some(slot)) => {
                self.spent
                    .extend(slot.escort.take_if(|_| matches!(effect, Effect::AwaitThreads(_))));
                self.effects.push((slot.service.clone(), effect));
            }
            (_, None) => unreachable!("a forgotten service does nothing"),
        }
    }

    /// Carries out the batch, and those of the events that follow from it at once. It is a loop, as
    /// a row of clean-ups that cannot be launched would otherwise make a deep recursion.
    fn finish(mut self) -> Reply {
        let (reply, mut following) = (mem::take(&mut self.reply), Vec::new());
        loop {
            for (service, effect) in self.effects {
                following.extend(service.carry_out(effect).map(|event| (service, event)));
            }
            self.wakers.wake();
            // Last, so that a paused clock stands still until the next stage has been set going.
            self.spent.into_iter().for_each(|spent| ignore_panic(|| drop(spent)));
            let Some((service, event)) = following.pop() else { return reply };
            self = service.decide(|steps| steps.take(event)).1;
        }
    }
}

impl Inner {
    pub(super) fn open(
        state: Arc<Mutex<State>>,
        id: ServiceId,
        parent: &Context,
        stack: Option<Canceller>,
    ) -> Arc<Self> {
        let (ctx, canceller) = parent.with_cancel();
        let (threads, host, settings) = (Threads::new(), Host::current(), Mutex::default());
        let service = Arc::new(Self { id, state, ctx, canceller, stack, threads, host, settings });
        let (waiters, timers, escort) = Default::default();
        let mut state = service.state.lock();
        state.slots.insert(id, Slot { service: service.clone(), waiters, timers, escort });
        state.machine.step(id, Event::Open);
        drop(state);
        service
    }

    pub(super) fn step(&self, event: Event) -> Reply {
        let (_, batch) = self.decide(|steps| steps.take(event));
        batch.finish()
    }

    /// Calls `steps` in one critical section, and then carries out the effects.
    pub(super) fn transact<R>(&self, steps: impl FnOnce(&mut Steps<'_>) -> R) -> R {
        let (output, batch) = self.decide(steps);
        batch.finish();
        output
    }

    fn decide<R>(&self, steps: impl FnOnce(&mut Steps<'_>) -> R) -> (R, Batch) {
        let mut batch = Batch::default();
        let State { machine, slots } = &mut *self.state.lock();
        let mut taken = Steps { machine, id: self.id, effects: Vec::new() };
        let output = steps(&mut taken);
        taken.effects.into_iter().for_each(|(id, effect)| batch.add(slots, id, effect));
        (output, batch)
    }

    /// Gives the event that has followed from the effect at once, if one has.
    fn carry_out(self: &Arc<Self>, effect: Effect) -> Option<Event> {
        if matches!(effect, Effect::Abort(_) | Effect::Launch { .. }) && !self.ctx.is_done() {
            self.canceller.cancel(); // The thread that began the close has not got so far.
        }
        match effect {
            Effect::Cancel(None) => self.canceller.cancel(),
            Effect::Cancel(Some(failure)) => self.canceller.cancel_because(failure.cause()?),
            Effect::CancelStack(failure) => self.stack.as_ref()?.cancel_because(failure.cause()?),
            Effect::Abort(task) => task.remote?.abort(),
            Effect::SetTimer(timer, timeout) => return self.set_timer(timer, timeout),
            Effect::AwaitThreads(stage) => self.keep_escort(stage?, self.escort()?),
            Effect::Launch { id, task, cleanup, grace, off_pool } => {
                let turn = Turn { id, timeout: cleanup.timeout, grace, off_pool };
                // This share keeps the clean-up listed until a failure to launch it is recorded.
                let member = Member::new(self, id, task.origin.clone());
                let admitted = Admitted::new(member.clone(), task.origin, cleanup.snapshot);
                (cleanup.launch)(self, admitted, turn);
                return member.release().map(Event::End);
            }
            _ => unreachable!("the batch has dealt with it"),
        }
        None
    }

    fn keep_escort(&self, stage: Stage, escort: Guard) {
        let mut state = self.state.lock();
        if state.machine.threads(self.id) == Some(stage) {
            let _older = state.slots.get_mut(&self.id).map(|slot| slot.escort.replace(escort));
            drop(state);
        }
    }

    /// A timer is a waker on a context with a deadline, so it follows the service's clock. If it is
    /// due already, this returns its event.
    fn set_timer(self: &Arc<Self>, timer: Timer, timeout: Duration) -> Option<Event> {
        if timeout.is_zero() {
            return Some(Event::Ring(timer));
        }
        let service = Arc::downgrade(self);
        let ring = move || _ = service.upgrade().map(|service| service.step(Event::Ring(timer)));
        let set = || when_done(&self.ctx.without_cancel().with_timeout(timeout), ring);
        let alarm = match unwind::catch(set) {
            Ok(alarm) => alarm,
            Err(payload) => {
                // The timer has no thread. A close that was given a limit must still end.
                self.record_panic(payload, &Origin::here(None));
                return Some(Event::Ring(timer));
            }
        };
        let mut state = self.state.lock();
        if matches!(state.machine.phase(self.id), Phase::Closing { stage, .. } if stage == timer.stage)
        {
            state.slots.get_mut(&self.id)?.timers.push(Box::new(alarm));
        }
        None
    }

    /// Starts the time of a clean-up, and returns its context.
    pub(super) fn begin_cleanup(self: &Arc<Self>, turn: Turn) -> Context {
        let ctx = self.ctx.without_cancel().with_timeout(turn.timeout);
        if let Some(grace) = turn.grace {
            let timer = Timer { stage: Some(turn.id), round: None };
            if let Some(ring) = self.set_timer(timer, turn.timeout.saturating_add(grace)) {
                self.step(ring);
            }
        }
        ctx
    }

    /// Lists a task, which the caller must launch.
    pub(super) fn admit(
        self: &Arc<Self>,
        origin: Origin,
        remote: Option<Remote>,
        if_live: bool,
    ) -> Result<Admitted, Reason> {
        if if_live {
            self.ctx.check().map_err(Reason::Done)?;
        }
        let task = Task { origin: origin.clone(), inside: None, remote };
        let spawn = Event::Spawn { kind: task.kind(), task, by: self.caller(), if_live };
        match self.step(spawn).admitted {
            Some(id) => {
                Ok(Admitted::new(Member::new(self, id, origin.clone()), origin, Snapshot::take()))
            }
            None if if_live => Err(Reason::Done(ContextError::Canceled)),
            None => Err(Reason::Closed),
        }
    }

    /// Keeps a clean-up for the close. Says false if the service has closed.
    pub(super) fn register(&self, task: Task, timeout: Duration, launch: Launch) -> bool {
        let cleanup = Box::new(Cleanup { snapshot: Snapshot::take(), timeout, launch });
        let register = Event::Register { kind: task.kind(), task, by: self.caller(), cleanup };
        self.step(register).refused.is_none()
    }

    /// The user's test for a cancellation, if there is one for errors of the type `E`.
    pub(super) fn classifier<E: 'static>(&self) -> Option<Classifier<E>> {
        let classifier = self.settings.lock().classifier.clone()?;
        classifier.downcast_ref::<Classifier<E>>().cloned()
    }

    /// Records a task's error, unless it only reports the end of the service's context.
    pub(super) fn record_unless_cancellation<E>(&self, error: E, origin: &Origin)
    where
        E: Display + Send + Sync + 'static,
    {
        let cancelled = match self.classifier() {
            Some(classifier) => classifier.is_cancellation(&error, &self.ctx),
            None => self.ctx.is_cancellation(&error),
        };
        if !cancelled {
            self.record_error(error, origin);
        }
    }

    pub(super) fn record_error<E>(&self, error: E, origin: &Origin)
    where
        E: Display + Send + Sync + 'static,
    {
        let (cause, payload) = Cause::from_error(error);
        self.step(Event::Fail(Fault::Error(origin.clone(), cause)));
        if let Some(payload) = payload {
            self.record_panic(payload, origin);
        }
    }

    pub(super) fn record_panic(&self, payload: Payload, origin: &Origin) {
        let panicked = Panicked::new(payload, origin);
        let cause = Cause::new(panicked.to_string(), panicked);
        self.step(Event::Fail(Fault::Panic(cause.clone())));
        if origin.name.is_some() {
            executor::report(&cause); // The panic hook knows only the thread's name.
        }
    }
}
