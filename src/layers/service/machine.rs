//! The life of a service, and of a stack of services, as a pure machine.
//!
//! [`Machine::step`] takes an [`Event`] and returns the [`Effect`]s that its caller must carry out.
//! There is no lock, clock, thread or runtime in here, and nothing but `std`, so that
//! `tests/service_machine` can compile this very file and try every order of events. A service on
//! its own is a stack of one.
//!
//! A close goes through *stages*: first the tasks, and then one for each clean-up. A stage is over
//! when each of its tasks has ended or has been *abandoned*. Whichever event brings that about starts
//! the next stage, or the next service, so a close goes on when its caller has stopped waiting.
//!
//! Invariants, between steps:
//!
//! 1. A service is in a stage only while it awaits a task, and is `Closed` only while it awaits none
//!    and has no clean-up left.
//! 2. A closed service accepts work only from its own tasks, which are all abandoned. So once it is
//!    closed and idle, it stays so.
//! 3. The highest service that has neither closed nor been given up on is not `Due`.
//!
//! `T` describes a task, `C` is the body of a clean-up, and `F` is a failure.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::RangeInclusive;
use std::time::Duration;

/// How long a close waits for the futures that it has aborted to be dropped.
pub(super) const ABORT_TIMEOUT: Duration = Duration::from_millis(500);

/// A service's place in its stack. A later start has a higher number.
pub(super) type ServiceId = u64;

/// The stage of a clean-up, or `None` for that of the tasks.
pub(super) type Stage = Option<TaskId>;

/// A task or a running clean-up. A nested task sorts right after the task that it is nested in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct TaskId {
    /// The number of the launch of the service's own task that this is, or is nested in.
    root: u64,
    /// The number of its spawn or its registration.
    serial: u64,
}

impl TaskId {
    const MIN: Self = Self { root: 0, serial: 0 };
    const MAX: Self = Self { root: u64::MAX, serial: u64::MAX };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Blocking,
    Future,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Phase {
    Starting,
    Running,
    /// It is to close, once the services above it have.
    Due,
    /// It awaits the tasks of a stage. Once that has `expired`, new tasks get no time.
    Closing {
        stage: Stage,
        expired: bool,
    },
    Closed,
}

/// What a close does about a running task.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Fate {
    AwaitThread,
    AwaitFuture,
    /// It awaits the drop of a future that was aborted in this round.
    AwaitDrop(u64),
    Abandoned,
}

/// Who will hear of the service's failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Owner {
    Present,
    Dropping,
    /// Its start failed, and has returned. What happens from now on is for its stack to report.
    Stack,
    Gone,
}

/// A time limit. One that rings after its stage is over does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Timer {
    pub(super) stage: Stage,
    /// It limits the wait for the futures of this round of aborts, or else the stage itself.
    pub(super) round: Option<u64>,
}

pub(super) enum Event<T, C, F> {
    /// A start begins, on top of the stack.
    Open,
    /// The start has succeeded.
    Started,
    SetStopTimeout(Duration),
    /// Async code starts or closes the service.
    UseAsync,
    /// `by` is the caller, if that is one of the service's tasks.
    Spawn {
        task: T,
        kind: Kind,
        by: Option<TaskId>,
        if_live: bool,
    },
    /// `parent` starts a task that it will join.
    Nest {
        task: T,
        parent: TaskId,
    },
    Register {
        task: T,
        kind: Kind,
        by: Option<TaskId>,
        cleanup: C,
    },
    Fail(F),
    /// An aborted future is still pending after its last poll.
    CutOff(TaskId),
    /// A task has ended, or could not be started. Its failure has been recorded.
    End(TaskId),
    Ring(Timer),
    Close,
    /// The bound of a `close_until` has ended.
    GiveUp,
    /// A close has returned the [`Report`] that had this receipt.
    Reported(Receipt),
    /// The owner lets go. That closes the service, and aborts its futures.
    Drop,
    /// The drop has taken a [`Report`], and returns. Is there a stack that `remains` to report later?
    Leave {
        remains: bool,
    },
}

pub(super) enum Effect<T, C, F> {
    /// The task of this `Spawn` or `Nest` is listed until its `End`. Without this it is refused.
    Admit(TaskId),
    /// The clean-up of this `Register` comes too late.
    Refuse(C),
    /// Cancel the service's context, with this cause.
    Cancel(Option<F>),
    CancelStack(F),
    Abort(T),
    /// Start a clean-up. With a `grace`, its stage's timer rings that long after its own timeout.
    Launch {
        id: TaskId,
        task: T,
        cleanup: C,
        grace: Option<Duration>,
        off_pool: bool,
    },
    SetTimer(Timer, Duration),
    /// The timers that have been set so far are no longer needed.
    ClearTimers,
    /// The stage in which the close now waits for blocking work, if it does.
    AwaitThreads(Option<Stage>),
    /// A [`Verdict`] may have changed.
    Wake,
    Discard(F),
    /// The machine has removed the service, which counts as closed from now on.
    Forget,
}

/// What a caller waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Wait {
    Close,
    /// The drop of the futures that a `GiveUp` has aborted.
    Aborts,
    Drop,
}

/// What the caller holds up while it waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Holds {
    Nothing,
    /// A thread that the service's futures may need.
    Runtime,
    /// One of the service's own tasks.
    Task,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Verdict {
    Wait,
    Return,
    /// A close can neither wait nor return.
    Deadlock,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Status {
    /// A clean-up whose turn has not come.
    Pending,
    Running,
    /// It has ended, but only after the close had stopped waiting for it.
    Overran,
    /// A future that the close has dropped.
    Aborted,
}

/// How much had happened when a report was taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Receipt {
    failures: usize,
    serial: u64,
}

pub(super) struct Report<T, F> {
    pub(super) receipt: Receipt,
    pub(super) failures: Vec<F>,
    /// What overran and has ended since, then what is running, and then what has not started.
    pub(super) unfinished: Vec<(T, Status)>,
    /// How many of the failures an earlier close has reported.
    pub(super) seen: usize,
    /// Earlier closes have named all the unfinished work, and nobody waits for that any more.
    pub(super) excused: bool,
    /// It has closed, and nothing is running, not even what has been abandoned.
    pub(super) idle: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Machine<T, C, F> {
    services: BTreeMap<ServiceId, Service<T, C, F>>,
    /// The services that keep those below them from closing.
    open: BTreeSet<ServiceId>,
    /// The highest service with a stop timeout. The work that it abandons may fill the pool.
    timed: Option<ServiceId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Service<T, C, F> {
    phase: Phase,
    owner: Owner,
    running: BTreeMap<TaskId, (T, Fate)>,
    /// An index of `running`.
    by_fate: BTreeSet<(Fate, TaskId)>,
    overruns: BTreeMap<TaskId, (T, Status)>,
    cleanups: Vec<(T, Kind, C, u64)>,
    failures: Vec<F>,
    /// What the closes that have returned have reported.
    reported: Receipt,
    stop_timeout: Option<Duration>,
    /// The latest number that a task or a round of aborts has been given.
    serial: u64,
    /// It may need an async runtime to close.
    uses_async: bool,
    given_up: bool,
}

impl<T: Clone, C, F: Clone> Machine<T, C, F> {
    pub(super) fn new() -> Self {
        Self { services: BTreeMap::new(), open: BTreeSet::new(), timed: None }
    }

    /// Applies an event of the service `id`. Each effect comes with the service that it is for.
    pub(super) fn step(
        &mut self,
        id: ServiceId,
        event: Event<T, C, F>,
    ) -> Vec<(ServiceId, Effect<T, C, F>)> {
        match event {
            Event::Open => {
                self.services.insert(id, Service::new());
                self.open.insert(id);
            }
            Event::SetStopTimeout(_) => self.timed = self.timed.max(Some(id)),
            _ => {}
        }
        let mut effects = Vec::new();
        if self.services.contains_key(&id) {
            self.change(id, &mut effects, |service, out| service.apply(event, out));
        } else if let Event::Register { cleanup, .. } = event {
            effects.push((id, Effect::Refuse(cleanup)));
        } else if let Event::Fail(failure) = event {
            effects.push((id, Effect::Discard(failure)));
        }
        while let Some(&top) = self.open.last().filter(|top| self.phase(**top) == Phase::Due) {
            self.change(top, &mut effects, Service::begin); // Invariant 3.
        }
        effects
    }

    /// Changes one service, restores invariant 1, and announces what is different.
    fn change(
        &mut self,
        id: ServiceId,
        effects: &mut Vec<(ServiceId, Effect<T, C, F>)>,
        change: impl FnOnce(&mut Service<T, C, F>, &mut Vec<Effect<T, C, F>>),
    ) {
        let service = self.services.get_mut(&id).expect("the caller has checked");
        let (stage, threads, progress) = (service.stage(), service.threads(), service.progress());
        let mut out = Vec::new();
        change(service, &mut out);
        service.advance(Some(id) <= self.timed, &mut out);
        if service.threads() != threads {
            out.insert(0, Effect::AwaitThreads(service.threads()));
        }
        out.extend((service.stage() != stage).then_some(Effect::ClearTimers));
        out.extend((service.progress() != progress).then_some(Effect::Wake));
        if service.phase == Phase::Closed || service.given_up {
            self.open.remove(&id);
        }
        if service.is_spent() {
            out.extend(service.failures.drain(..).map(Effect::Discard).chain([Effect::Forget]));
            self.services.remove(&id);
        }
        effects.extend(out.into_iter().map(|effect| (id, effect)));
    }

    pub(super) fn phase(&self, id: ServiceId) -> Phase {
        self.services.get(&id).map_or(Phase::Closed, |service| service.phase)
    }

    /// The latest `AwaitThreads` of the service.
    pub(super) fn threads(&self, id: ServiceId) -> Option<Stage> {
        self.services.get(&id)?.threads()
    }

    /// Whether a service below this one has yet to close.
    pub(super) fn holds_up_another(&self, id: ServiceId) -> bool {
        self.open.first().is_some_and(|lowest| *lowest < id)
    }

    pub(super) fn uses_async(&self, id: ServiceId) -> bool {
        self.services.get(&id).is_some_and(|service| service.uses_async)
    }

    pub(super) fn is_given_up(&self, id: ServiceId) -> bool {
        self.services.get(&id).is_some_and(|service| service.given_up)
    }

    /// The tasks of these services that have neither ended nor been abandoned.
    pub(super) fn awaited(&self, ids: RangeInclusive<ServiceId>) -> impl Iterator<Item = &T> {
        let tasks = self.services.range(ids).flat_map(|(_, service)| service.running.values());
        tasks.filter(|(_, fate)| *fate != Fate::Abandoned).map(|(task, _)| task)
    }

    /// How many tasks and clean-ups are running, without the tasks nested in them.
    pub(super) fn roots(&self, id: ServiceId) -> usize {
        let tasks = self.services.get(&id).into_iter().flat_map(|service| service.running.keys());
        BTreeSet::from_iter(tasks.map(|task| task.root)).len()
    }

    /// What a caller is to do now. If it is to wait, it asks again after the next `Wake`.
    pub(super) fn verdict(&self, id: ServiceId, wait: Wait, holds: Holds) -> Verdict {
        let Some(service) = self.services.get(&id) else { return Verdict::Return };
        if service.phase == Phase::Closed || holds == Holds::Task {
            return Verdict::Return;
        }
        let starves = holds == Holds::Runtime && service.uses_async;
        match wait {
            Wait::Close if starves => Verdict::Deadlock,
            Wait::Aborts if starves || !service.awaits_drops() => Verdict::Return,
            // It is `Due` only if the drop could not wait for a service above.
            Wait::Drop if starves || service.given_up || service.phase == Phase::Due => {
                Verdict::Return
            }
            _ => Verdict::Wait,
        }
    }

    pub(super) fn report(&self, id: ServiceId) -> Report<T, F> {
        let forgotten = Service { phase: Phase::Closed, ..Service::new() };
        let service = self.services.get(&id).unwrap_or(&forgotten);
        let ended = service.overruns.iter().filter(|(id, _)| !service.running.contains_key(id));
        let running = service.running.values().map(|(task, _)| (task.clone(), Status::Running));
        let pending = service.cleanups.iter().rev().map(|next| (next.0.clone(), Status::Pending));
        let listed = service.overruns.keys().chain(service.running.keys()).map(|id| id.serial);
        let serials = listed.chain(service.cleanups.iter().map(|next| next.3));
        let is_over = service.given_up || service.phase == Phase::Closed;
        Report {
            failures: service.failures.clone(),
            unfinished: ended.map(|(_, task)| task.clone()).chain(running).chain(pending).collect(),
            seen: service.reported.failures,
            receipt: Receipt { failures: service.failures.len(), serial: service.serial },
            excused: is_over && serials.max() <= Some(service.reported.serial),
            idle: service.phase == Phase::Closed && service.running.is_empty(),
        }
    }
}

impl<T: Clone, C, F: Clone> Service<T, C, F> {
    fn new() -> Self {
        Self {
            phase: Phase::Starting,
            owner: Owner::Present,
            running: BTreeMap::new(),
            by_fate: BTreeSet::new(),
            overruns: BTreeMap::new(),
            cleanups: Vec::new(),
            failures: Vec::new(),
            reported: Receipt::default(),
            stop_timeout: None,
            serial: 0,
            uses_async: false,
            given_up: false,
        }
    }

    fn apply(&mut self, event: Event<T, C, F>, out: &mut Vec<Effect<T, C, F>>) {
        match event {
            Event::Open => {}
            Event::Started => {
                self.phase = Phase::Running;
                out.extend(self.failures.first().cloned().map(Effect::CancelStack));
            }
            Event::SetStopTimeout(timeout) => self.stop_timeout = Some(timeout),
            Event::UseAsync => self.uses_async = true,
            Event::Spawn { if_live: true, .. } if self.has_begun() => {}
            Event::Spawn { by: None, .. } if self.phase == Phase::Closed => {} // Invariant 2.
            Event::Spawn { task, kind, by, .. } => self.spawn(task, kind, by, out),
            Event::Nest { task, parent } => {
                let id = self.list(task, Some(parent), self.running[&parent].1);
                out.push(Effect::Admit(id));
            }
            Event::Register { by: None, cleanup, .. } if self.phase == Phase::Closed => {
                out.push(Effect::Refuse(cleanup)); // Invariant 2.
            }
            Event::Register { task, kind, cleanup, .. } => {
                self.uses_async |= kind == Kind::Future;
                self.serial += 1;
                self.cleanups.push((task, kind, cleanup, self.serial));
            }
            Event::Fail(failure) => {
                self.failures.push(failure);
                let first = &self.failures[0];
                out.push(Effect::Cancel(Some(first.clone())));
                out.extend(
                    (self.phase == Phase::Running).then(|| Effect::CancelStack(first.clone())),
                );
            }
            Event::CutOff(id) => self.cut_off(id),
            Event::End(id) => {
                let (_, fate) = self.running.remove(&id).expect("a task ends once");
                self.by_fate.remove(&(fate, id));
            }
            Event::Ring(timer) if self.stage() == Some(timer.stage) => self.ring(timer, out),
            Event::Ring(_) => {}
            Event::Close => self.close(out),
            Event::GiveUp => {
                self.given_up = true;
                self.abort(out);
            }
            Event::Reported(receipt) => self.reported = self.reported.max(receipt),
            Event::Drop => {
                self.owner = Owner::Dropping;
                self.close(out);
            }
            Event::Leave { remains } => {
                self.owner = if remains { Owner::Stack } else { Owner::Gone };
                self.reported = Receipt::default();
                self.overruns.clear();
                out.extend(self.failures.drain(..).map(Effect::Discard));
            }
        }
    }

    fn close(&mut self, out: &mut Vec<Effect<T, C, F>>) {
        if self.has_begun() {
            out.push(Effect::Cancel(None)); // The thread that began it may not have got so far.
        } else {
            self.phase = Phase::Due;
        }
    }

    fn begin(&mut self, out: &mut Vec<Effect<T, C, F>>) {
        self.phase = Phase::Closing { stage: None, expired: false };
        out.push(Effect::Cancel(None));
        if let Some(timeout) = self.stop_timeout.filter(|_| self.awaits_any()) {
            out.push(Effect::SetTimer(Timer { stage: None, round: None }, timeout));
        }
    }

    /// A task that comes too late is abandoned, and a future whose spawner is aborted joins it in
    /// that round. So respawning gains no time.
    fn spawn(&mut self, task: T, kind: Kind, by: Option<TaskId>, out: &mut Vec<Effect<T, C, F>>) {
        let is_expired = matches!(self.phase, Phase::Closing { expired: true, .. });
        let fate = match (by.map(|by| self.running[&by].1), kind) {
            _ if is_expired && (kind == Kind::Future || self.stop_timeout.is_some()) => {
                Fate::Abandoned
            }
            (Some(Fate::Abandoned), _) => Fate::Abandoned,
            (Some(Fate::AwaitDrop(round)), Kind::Future) => Fate::AwaitDrop(round),
            _ => kind.fate(),
        };
        self.uses_async |= kind == Kind::Future;
        if kind == Kind::Future && fate != Fate::AwaitFuture {
            out.push(Effect::Abort(task.clone()));
        }
        out.push(Effect::Admit(self.list(task, None, fate)));
    }

    fn list(&mut self, task: T, parent: Option<TaskId>, fate: Fate) -> TaskId {
        self.serial += 1;
        let root = parent.map_or(self.serial, |parent| parent.root);
        let id = TaskId { root, serial: self.serial };
        // An abandoned task may spawn for ever, so after the close its tasks leave no record.
        if fate == Fate::Abandoned && self.phase != Phase::Closed {
            self.overruns.insert(id, (task.clone(), Status::Overran));
        }
        self.insert(id, task, fate);
        id
    }

    fn insert(&mut self, id: TaskId, task: T, fate: Fate) {
        self.running.insert(id, (task, fate));
        self.by_fate.insert((fate, id));
    }

    /// Records a future and the tasks still nested in it, unless a drop has asked for its end.
    fn cut_off(&mut self, root: TaskId) {
        if self.owner != Owner::Present && self.stage() != Some(Some(root)) {
            return;
        }
        let family = self.running.range(root..).take_while(|(id, _)| id.root == root.root);
        for (&id, (task, _)) in family {
            let status = if id == root { Status::Aborted } else { Status::Overran };
            self.overruns.insert(id, (task.clone(), status));
        }
    }

    fn ring(&mut self, Timer { stage, round }: Timer, out: &mut Vec<Effect<T, C, F>>) {
        // The limit of an async clean-up is none for blocking work, unless there is a stop timeout.
        let overdue = round.map(Fate::AwaitDrop).or(self.stop_timeout.and(Some(Fate::AwaitThread)));
        for (id, task) in overdue.map_or_else(Vec::new, |fate| self.reassign(fate, Fate::Abandoned))
        {
            self.overruns.insert(id, (task, Status::Overran));
        }
        if round.is_none() {
            self.phase = Phase::Closing { stage, expired: true };
            self.abort(out);
        }
    }

    /// Begins a round of aborts, if a future is left to abort.
    fn abort(&mut self, out: &mut Vec<Effect<T, C, F>>) {
        let Some(stage) = self.stage().filter(|_| self.has(Fate::AwaitFuture)) else { return };
        self.serial += 1;
        let aborted = self.reassign(Fate::AwaitFuture, Fate::AwaitDrop(self.serial));
        out.extend(aborted.into_iter().map(|(_, task)| Effect::Abort(task)));
        out.push(Effect::SetTimer(Timer { stage, round: Some(self.serial) }, ABORT_TIMEOUT));
    }

    fn reassign(&mut self, from: Fate, to: Fate) -> Vec<(TaskId, T)> {
        let ids = Vec::from_iter(self.with_fate(from));
        let reassign = |id| {
            let (task, fate) = self.running.get_mut(&id).expect("the index lists it");
            self.by_fate.remove(&(mem::replace(fate, to), id));
            self.by_fate.insert((to, id));
            (id, task.clone())
        };
        ids.into_iter().map(reassign).collect()
    }

    /// Restores invariant 1, and aborts the futures of a service that has been dropped.
    fn advance(&mut self, off_pool: bool, out: &mut Vec<Effect<T, C, F>>) {
        if self.has_begun() && !self.awaits_any() {
            self.phase = Phase::Closed;
            if let Some((task, kind, cleanup, serial)) = self.cleanups.pop() {
                self.serial += 1;
                let id = TaskId { root: self.serial, serial };
                self.insert(id, task.clone(), kind.fate());
                self.phase = Phase::Closing { stage: Some(id), expired: false };
                let grace = self.stop_timeout.or((kind == Kind::Future).then_some(Duration::ZERO));
                out.push(Effect::Launch { id, task, cleanup, grace, off_pool });
            }
        }
        // A clean-up has a timeout of its own, and may need the futures that it has started.
        let is_cleaning = self.stage().flatten().is_some_and(|id| self.running.contains_key(&id));
        if self.owner != Owner::Present && !is_cleaning {
            self.abort(out);
        }
    }

    fn has_begun(&self) -> bool {
        matches!(self.phase, Phase::Closing { .. } | Phase::Closed)
    }

    fn stage(&self) -> Option<Stage> {
        if let Phase::Closing { stage, .. } = self.phase { Some(stage) } else { None }
    }

    fn threads(&self) -> Option<Stage> {
        self.stage().filter(|_| self.has(Fate::AwaitThread))
    }

    /// All that a wait's verdict can change with.
    fn progress(&self) -> [bool; 3] {
        [self.phase == Phase::Closed, self.uses_async, self.given_up && self.awaits_drops()]
    }

    /// Whether nothing is left to run, or to tell anybody.
    fn is_spent(&self) -> bool {
        let is_clean = self.failures.is_empty() && self.overruns.is_empty();
        let is_told = self.owner == Owner::Gone || (self.owner == Owner::Stack && is_clean);
        self.phase == Phase::Closed && self.running.is_empty() && is_told
    }

    fn with_fate(&self, fate: Fate) -> impl Iterator<Item = TaskId> {
        self.by_fate.range((fate, TaskId::MIN)..=(fate, TaskId::MAX)).map(|(_, id)| *id)
    }

    fn has(&self, fate: Fate) -> bool {
        self.with_fate(fate).next().is_some()
    }

    fn awaits_any(&self) -> bool {
        self.by_fate.first().is_some_and(|(fate, _)| *fate != Fate::Abandoned)
    }

    fn awaits_drops(&self) -> bool {
        let drops = (Fate::AwaitDrop(0), TaskId::MIN)..(Fate::Abandoned, TaskId::MIN);
        self.by_fate.range(drops).next().is_some()
    }
}

impl Kind {
    fn fate(self) -> Fate {
        match self {
            Self::Blocking => Fate::AwaitThread,
            Self::Future => Fate::AwaitFuture,
        }
    }
}
