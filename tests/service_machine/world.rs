//! Everything round the machine, and a record of what has happened that does not rely on it.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::machine::{
    Effect, Event, Holds, Kind, Machine, Phase, ServiceId, TaskId, Timer, Verdict, Wait,
};

/// The bounds of a search. Within them, everything may happen in every order.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub(crate) struct Scenario {
    pub(crate) services: usize,
    /// How many tasks, nested tasks and clean-ups there may be, of either kind and in any service.
    pub(crate) jobs: usize,
    /// How many closes there may be before the drop.
    pub(crate) closes: usize,
    pub(crate) stop_timeout: bool,
    pub(crate) starts_fail: bool,
    /// Only the start of the highest service adds jobs, and only that start may fail.
    pub(crate) only_top: bool,
}

/// A job's index in `World::jobs`.
type Index = usize;

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub(crate) enum Action {
    Open,
    Succeed,
    FailBlockingStart(Place),
    FailAsyncStart,
    /// The future of an async start is dropped.
    GiveUpStart(Place),
    /// `by` is the job that adds it, if one does.
    Add {
        service: ServiceId,
        role: Role,
        kind: Kind,
        by: Option<Index>,
    },
    /// A job fails or panics.
    Fail(Index),
    /// A clean-up is refused a thread, or a future is dropped by a runtime that has shut down.
    Lose(Index),
    /// A job ends. This is also a task that is refused a thread.
    End(Index),
    /// An aborted future is dropped while it is pending.
    CutOff(Index),
    Ring(ServiceId, Timer),
    /// A timer rings although it has been cleared.
    RingLate,
    Close(Place),
    Drop(Place),
    Poll(usize),
    /// The bound of a close ends, or else the time that it gives to aborted futures.
    Expire(usize),
    /// The future of a close is dropped.
    Quit(usize),
}

/// Where a close or a drop is called.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub(crate) enum Place {
    Free,
    Runtime,
    Task(ServiceId),
}

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub(crate) enum Role {
    Task,
    Nested,
    Cleanup,
}

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub(crate) enum Life {
    Pending,
    Running(TaskId),
    Ended,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub(crate) struct Job {
    pub(crate) service: ServiceId,
    pub(crate) role: Role,
    /// A nested task counts as the kind of its parent.
    pub(crate) kind: Kind,
    pub(crate) life: Life,
    pub(crate) aborted: bool,
    /// A time limit that covers it has passed.
    pub(crate) overdue: bool,
    /// It was cut off, or a clean-up began or the service closed while it ran, and reports must go on naming it.
    pub(crate) overtaken: bool,
    /// An abandoned task started it after the close, so it is named only while it runs.
    after_close: bool,
    /// A close has named it.
    pub(crate) named: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub(crate) struct Service {
    pub(crate) started: bool,
    pub(crate) failed: bool,
    /// It has a failure that no start has returned.
    owes_failure: bool,
    pub(crate) cancelled: bool,
    pub(crate) closing: bool,
    expired: bool,
    /// A time limit or the bound of a close has passed with work unfinished.
    overran: bool,
    pub(crate) dropped: bool,
    pub(crate) left: bool,
    pub(crate) forgotten: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
enum Call {
    Close { ok: bool },
    Drop,
    FailedStart,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub(crate) struct Caller {
    call: Call,
    place: Place,
    pub(crate) service: ServiceId,
    wait: Wait,
    pub(crate) holds: Holds,
    pub(crate) asleep: bool,
}

/// What the last action showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Note {
    Ok,
    Deadlock,
    FalseOk,
    CleanupOutOfTurn,
    ServiceOutOfTurn,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub(crate) struct World {
    pub(crate) scenario: Scenario,
    pub(crate) machine: Machine<Index, (), ()>,
    pub(crate) services: Vec<Service>,
    pub(crate) jobs: Vec<Job>,
    pub(crate) callers: Vec<Caller>,
    pub(crate) timers: BTreeSet<(ServiceId, Timer)>,
    cleared: Option<(ServiceId, Timer)>,
    pub(crate) notes: Vec<Note>,
    starting: bool,
    closes: usize,
    /// A job has failed. Only losses may follow, as more failures would multiply the states.
    job_failed: bool,
    /// The machine has cancelled the stack's context.
    pub(crate) cancelled: bool,
    /// A close or the drop has begun.
    pub(crate) ending: bool,
    pub(crate) dropped: bool,
}

impl World {
    pub(crate) fn new(scenario: Scenario) -> Self {
        Self {
            scenario,
            machine: Machine::new(),
            services: Vec::new(),
            jobs: Vec::new(),
            callers: Vec::new(),
            timers: BTreeSet::new(),
            cleared: None,
            notes: Vec::new(),
            starting: false,
            closes: 0,
            job_failed: false,
            cancelled: false,
            ending: false,
            dropped: false,
        }
    }

    pub(crate) fn service(&self, id: ServiceId) -> &Service {
        &self.services[id as usize]
    }

    fn service_mut(&mut self, id: ServiceId) -> &mut Service {
        &mut self.services[id as usize]
    }

    fn top(&self) -> ServiceId {
        self.services.len() as ServiceId - 1
    }

    pub(crate) fn live(&self) -> impl Iterator<Item = &Job> + Clone {
        self.jobs.iter().filter(|job| job.life != Life::Ended)
    }

    pub(crate) fn running(&self) -> impl Iterator<Item = &Job> {
        self.live().filter(|job| job.life != Life::Pending)
    }

    pub(crate) fn is_named(&self, index: Index) -> bool {
        let report = self.machine.report(self.jobs[index].service);
        report.unfinished.iter().any(|(named, _)| *named == index)
    }

    pub(crate) fn actions(&self, actions: &mut Vec<Action>) {
        self.owner_actions(actions);
        for (index, job) in self.jobs.iter().enumerate() {
            if let Life::Running(_) = job.life {
                actions.push(Action::End(index));
                let is_root = job.role != Role::Nested;
                actions.extend((is_root && !self.job_failed).then_some(Action::Fail(index)));
                actions.extend((is_root && job.aborted).then_some(Action::CutOff(index)));
                let is_lost = job.role == Role::Cleanup || (is_root && job.kind == Kind::Future);
                actions.extend(is_lost.then_some(Action::Lose(index)));
                self.additions(job.service, Some(index), actions);
            }
        }
        (0..self.services.len()).for_each(|id| self.additions(id as ServiceId, None, actions));
        actions.extend(self.timers.iter().map(|&(service, timer)| Action::Ring(service, timer)));
        actions.extend(self.cleared.map(|_| Action::RingLate));
        for (index, caller) in self.callers.iter().enumerate() {
            if !caller.asleep {
                actions.push(Action::Poll(index));
            } else if let Call::Close { .. } = caller.call {
                actions.extend([Action::Expire(index), Action::Quit(index)]);
            }
        }
    }

    /// A start and the drop borrow the stack for themselves, and closes share it.
    fn owner_actions(&self, actions: &mut Vec<Action>) {
        if self.starting {
            actions.push(Action::Succeed);
            if self.scenario.starts_fail && self.may_act(self.top()) {
                actions.extend([Place::Free, Place::Runtime].map(Action::FailBlockingStart));
                actions.extend([Place::Free, Place::Runtime].map(Action::GiveUpStart));
                actions.push(Action::FailAsyncStart);
            }
            return;
        }
        if self.dropped || self.callers.iter().any(|caller| caller.call == Call::FailedStart) {
            return;
        }
        if self.services.len() < self.scenario.services {
            return actions.push(Action::Open);
        }
        let own = BTreeSet::from_iter(self.running().map(|job| job.service));
        for place in
            [Place::Free, Place::Runtime].into_iter().chain(own.into_iter().map(Place::Task))
        {
            actions.extend((self.closes < self.scenario.closes).then_some(Action::Close(place)));
            actions.extend(self.callers.is_empty().then_some(Action::Drop(place)));
        }
    }

    fn may_act(&self, service: ServiceId) -> bool {
        !self.scenario.only_top || (self.starting && service as usize + 1 == self.scenario.services)
    }

    fn additions(&self, service: ServiceId, by: Option<Index>, actions: &mut Vec<Action>) {
        if self.jobs.len() == self.scenario.jobs || !self.may_act(service) {
            return;
        }
        for role in [Role::Task, Role::Cleanup] {
            let add = |kind| Action::Add { service, role, kind, by };
            actions.extend([Kind::Blocking, Kind::Future].map(add));
        }
        let nest = |parent: Index| self.jobs[parent].kind;
        actions.extend(by.map(nest).map(|kind| Action::Add {
            service,
            role: Role::Nested,
            kind,
            by,
        }));
    }

    pub(crate) fn act(&mut self, action: Action) {
        self.notes.clear();
        match action {
            Action::Open => {
                self.services.push(Service::default());
                self.starting = true;
                self.step(self.top(), Event::Open);
                if self.scenario.stop_timeout {
                    self.step(self.top(), Event::SetStopTimeout(Duration::ZERO));
                }
            }
            Action::Succeed => {
                (self.starting, self.service_mut(self.top()).started) = (false, true);
                self.step(self.top(), Event::Started);
            }
            Action::FailBlockingStart(place) => self.fail_start(place, Wait::Drop),
            Action::GiveUpStart(place) => {
                self.starting = false;
                self.step(self.top(), Event::UseAsync);
                self.call(Call::FailedStart, place, self.top(), Wait::Drop);
            }
            Action::Lose(index) => {
                self.act(Action::Fail(index));
                self.act(Action::End(index));
            }
            Action::FailAsyncStart => {
                self.step(self.top(), Event::UseAsync);
                self.fail_start(Place::Free, Wait::Close);
            }
            Action::Add { service, role, kind, by } => self.add(service, role, kind, by),
            Action::Fail(index) => {
                self.job_failed = true;
                self.fail(self.jobs[index].service);
            }
            Action::End(index) | Action::CutOff(index) => {
                let Job { service, life: Life::Running(id), .. } = self.jobs[index] else {
                    unreachable!()
                };
                if action == Action::CutOff(index) {
                    // A drop asks for the end of a task, but not for that of a clean-up.
                    let is_owed =
                        !self.service(service).dropped || self.jobs[index].role == Role::Cleanup;
                    self.jobs[index].overtaken |= is_owed && !self.jobs[index].overdue;
                    self.step(service, Event::CutOff(id));
                }
                let job = &mut self.jobs[index];
                (job.life, job.aborted, job.overdue) = (Life::Ended, false, false);
                self.step(service, Event::End(id));
            }
            Action::Ring(service, timer) => self.ring(service, timer),
            Action::RingLate => {
                let (service, timer) = self.cleared.take().unwrap();
                self.step(service, Event::Ring(timer));
            }
            Action::Close(place) => {
                (self.closes, self.ending) = (self.closes + 1, true);
                self.call(Call::Close { ok: true }, place, self.top(), Wait::Close);
            }
            Action::Drop(place) => {
                (self.dropped, self.ending) = (true, true);
                self.call(Call::Drop, place, self.top(), Wait::Drop);
            }
            Action::Poll(index) => self.poll(index),
            Action::Expire(index) if self.callers[index].wait == Wait::Aborts => self.finish(index),
            Action::Expire(index) => {
                let caller = &mut self.callers[index];
                (caller.wait, caller.asleep) = (Wait::Aborts, false);
                let service = caller.service;
                self.service_mut(service).overran = true;
                self.step(service, Event::GiveUp);
            }
            Action::Quit(index) => _ = self.callers.remove(index),
        }
    }

    fn fail(&mut self, id: ServiceId) {
        let service = self.service_mut(id);
        (service.failed, service.owes_failure) = (true, true);
        self.step(id, Event::Fail(()));
    }

    fn fail_start(&mut self, place: Place, wait: Wait) {
        self.starting = false;
        self.fail(self.top());
        self.call(Call::FailedStart, place, self.top(), wait);
    }

    fn add(&mut self, service: ServiceId, role: Role, kind: Kind, by: Option<Index>) {
        let (task, spawner) = (self.jobs.len(), by.map(|by| self.jobs[by].clone()));
        let by = spawner.as_ref().map(|spawner| match spawner.life {
            Life::Running(id) => id,
            _ => unreachable!(),
        });
        let has_limit = kind == Kind::Future || self.scenario.stop_timeout;
        let is_late = (self.service(service).expired && has_limit)
            || spawner.as_ref().is_some_and(|it| it.overdue);
        self.jobs.push(Job {
            service,
            role,
            kind,
            life: Life::Pending,
            aborted: role == Role::Nested && spawner.is_some_and(|parent| parent.aborted),
            overdue: is_late && role != Role::Cleanup,
            overtaken: false,
            named: false,
            after_close: role != Role::Cleanup && self.machine.phase(service) == Phase::Closed,
        });
        let event = match role {
            Role::Task => Event::Spawn { task, kind, by, if_live: false },
            Role::Nested => Event::Nest { task, parent: by.unwrap() },
            Role::Cleanup => Event::Register { task, kind, by, cleanup: () },
        };
        self.step(service, event);
        if role != Role::Cleanup && self.jobs[task].life == Life::Pending {
            self.jobs.pop();
        }
    }

    fn ring(&mut self, id: ServiceId, timer: Timer) {
        self.timers.remove(&(id, timer));
        let service = self.service_mut(id);
        service.overran = true;
        service.expired |= timer.round.is_none();
        for job in self.jobs.iter_mut().filter(|job| job.service == id) {
            let is_covered = timer
                .round
                .map_or(job.kind == Kind::Blocking && self.scenario.stop_timeout, |_| job.aborted);
            job.overdue |= is_covered && matches!(job.life, Life::Running(_));
        }
        self.step(id, Event::Ring(timer));
    }

    /// Begins a caller's turn with one service, as `close.rs` does.
    fn call(&mut self, call: Call, place: Place, service: ServiceId, wait: Wait) {
        let holds = match place {
            Place::Runtime => Holds::Runtime,
            Place::Task(own) if own == service => Holds::Task,
            _ => Holds::Nothing,
        };
        if wait == Wait::Drop {
            self.service_mut(service).dropped = true;
            self.step(service, Event::Drop);
        } else {
            self.step(service, Event::Close);
        }
        self.callers.push(Caller { call, place, service, wait, holds, asleep: false });
    }

    fn poll(&mut self, index: usize) {
        let Caller { service, wait, holds, .. } = self.callers[index];
        match self.machine.verdict(service, wait, holds) {
            Verdict::Wait => self.callers[index].asleep = true,
            Verdict::Return => self.finish(index),
            Verdict::Deadlock => {
                self.callers.remove(index);
                self.notes.push(Note::Deadlock);
            }
        }
    }

    /// Ends a caller's turn with one service, and goes on to the one below.
    fn finish(&mut self, index: usize) {
        let Caller { mut call, place, service: id, wait, holds, .. } = self.callers.remove(index);
        if let Call::Close { ok } = &mut call {
            let report = self.machine.report(id);
            *ok &= report.failures.is_empty() && report.unfinished.is_empty();
            report.unfinished.iter().for_each(|(index, _)| self.jobs[*index].named = true);
            self.step(id, Event::Reported(report.receipt));
        } else if wait == Wait::Close {
            return self.call(call, Place::Runtime, id, Wait::Drop);
        } else {
            let service = self.service_mut(id);
            (service.left, service.owes_failure) = (true, false);
            let own = self.jobs.iter_mut().filter(|job| job.service == id);
            own.for_each(|job| job.overtaken = false);
            self.step(id, Event::Leave { remains: call == Call::FailedStart });
        }
        match (call, id.checked_sub(1)) {
            (Call::FailedStart, _) => {}
            (Call::Close { .. }, _) if holds == Holds::Task => {}
            (Call::Close { .. }, Some(below)) => self.call(call, place, below, Wait::Close),
            (Call::Drop, Some(below)) => self.call(call, place, below, Wait::Drop),
            (Call::Close { ok: true }, None) => {
                let failed = self.services.iter().any(|service| service.owes_failure);
                let is_well = !failed && self.live().next().is_none();
                self.notes.push(if is_well { Note::Ok } else { Note::FalseOk });
            }
            _ => {}
        }
    }

    fn step(&mut self, id: ServiceId, event: Event<Index, (), ()>) {
        let effects = self.machine.step(id, event);
        for (id, _) in effects.iter().filter(|(_, effect)| matches!(effect, Effect::ClearTimers)) {
            self.cleared = self.timers.iter().copied().find(|(own, _)| own == id).or(self.cleared);
            self.timers.retain(|(own, _)| own != id);
            self.service_mut(*id).expired = false;
        }
        for (id, effect) in effects {
            match effect {
                Effect::Admit(task) => self.jobs.last_mut().unwrap().life = Life::Running(task),
                Effect::Refuse(()) => _ = self.jobs.pop(),
                Effect::Cancel(Some(())) => self.service_mut(id).cancelled = true,
                Effect::Cancel(None) => self.begin_close(id),
                Effect::CancelStack(()) => self.cancelled = true,
                Effect::Abort(index) => self.jobs[index].aborted = true,
                Effect::Launch { id: task_id, task, grace, .. } => {
                    self.launch(id, task, task_id);
                    let timer = Timer { stage: Some(task_id), round: None };
                    self.timers.extend(grace.map(|_| (id, timer)));
                }
                Effect::SetTimer(timer, _) => _ = self.timers.insert((id, timer)),
                Effect::Wake => {
                    let waiters = self.callers.iter_mut().filter(|caller| caller.service == id);
                    waiters.for_each(|caller| caller.asleep = false);
                }
                Effect::Forget => self.service_mut(id).forgotten = true,
                Effect::ClearTimers | Effect::AwaitThreads(_) | Effect::Discard(()) => {}
            }
        }
        if self.machine.phase(id) == Phase::Closed {
            self.overtake(id);
        }
    }

    fn overtake(&mut self, id: ServiceId) {
        let is_told = !self.service(id).left;
        for job in self.jobs.iter_mut().filter(|job| job.service == id && !job.after_close) {
            job.overtaken |= is_told && matches!(job.life, Life::Running(_));
        }
    }

    fn begin_close(&mut self, id: ServiceId) {
        let service = self.service_mut(id);
        service.cancelled = true;
        if std::mem::replace(&mut service.closing, true) {
            return;
        }
        let holds_up = |(index, job): (Index, &Job)| {
            let is_excused = self.service(job.service).overran && self.is_named(index);
            job.service > id && job.life != Life::Ended && !is_excused
        };
        let is_open = self.services[id as usize + 1..].iter().any(|above| !above.closing);
        if is_open || self.jobs.iter().enumerate().any(holds_up) {
            self.notes.push(Note::ServiceOutOfTurn);
        }
    }

    fn launch(&mut self, id: ServiceId, index: Index, task: TaskId) {
        let is_pending = |job: &Job| job.service == id && job.life == Life::Pending;
        let mut in_turn =
            self.service(id).closing && self.jobs.iter().rposition(is_pending) == Some(index);
        in_turn &= self.running().all(|job| job.service != id || job.overdue);
        self.overtake(id);
        self.notes.extend((!in_turn).then_some(Note::CleanupOutOfTurn));
        self.jobs[index].life = Life::Running(task);
    }
}
