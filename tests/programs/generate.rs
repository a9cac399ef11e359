//! Makes a program from a seed. By the spec, each program ends: `Place` keeps it clear of the
//! deadlocks that the spec lists under "Limits".

use std::time::Duration;

use errgroup::Executor;
use fastrand::Rng;

use crate::program::*;

const AMPLE: usize = 1000;
const EXECUTORS: [Executor; 3] = [Executor::Pool, Executor::Helping, Executor::ThreadPerTask];

/// Where a step will run.
#[derive(Clone, Copy, Default)]
struct Place {
    /// How many more levels of steps there may be.
    depth: u32,
    is_async: bool,
    /// The runtime that is current.
    runtime: Option<Flavor>,
    /// Runtimes do not nest.
    below_runtime: bool,
    /// The pool has few threads.
    tight: bool,
    /// The step is in a task, so it may hold one of those threads, and other steps may need them.
    in_task: bool,
    /// The OS may refuse threads, so the step starts none of its own.
    refused: bool,
}

impl Place {
    fn task(self, is_async: bool) -> Self {
        Self { is_async, in_task: true, runtime: self.runtime.filter(|_| is_async), ..self }
    }

    /// Whether a step may block where the pool cannot see what it waits for.
    fn may_hide(self) -> bool {
        !(self.tight && self.in_task)
    }

    /// A blocking task that waits for a paused clock waits for whoever waits for the task.
    fn may_sleep(self, is_async: bool) -> bool {
        is_async || self.runtime != Some(Flavor::PausedClock)
    }
}

pub fn program(seed: u64) -> Program {
    let mut dice = Dice(Rng::with_seed(seed));
    let ceiling = dice.pick([1, 2, 2, 4, AMPLE, AMPLE, AMPLE]);
    let executor = if dice.one_in(2) { Executor::Pool } else { dice.pick(EXECUTORS) };
    let (depth, refused) = (dice.0.u32(1..=4), dice.one_in(6));
    let place = Place { depth, refused, tight: ceiling < AMPLE, ..Place::default() };
    Program { ceiling, executor, refuses_threads: refused, main: dice.step(place) }
}

struct Dice(Rng);

impl Dice {
    fn pick<T, const N: usize>(&mut self, choices: [T; N]) -> T {
        self.0.choice(choices).unwrap()
    }

    fn one_in(&mut self, odds: u32) -> bool {
        self.0.u32(..odds) == 0
    }

    /// There are few to choose from, so that events often coincide.
    fn moment(&mut self) -> Duration {
        Duration::from_millis(self.pick([0, 0, 1, 1, 2, 5]))
    }

    fn moment_or_hour(&mut self) -> Duration {
        if self.one_in(2) { self.moment() } else { HOUR }
    }

    fn end(&mut self) -> End {
        match self.0.u32(..16) {
            0 => End::Panicked,
            1..4 => End::Failed,
            _ => End::Succeeded,
        }
    }

    fn work(&mut self) -> Step {
        Step::Work(self.moment(), self.end())
    }

    /// How a task answers a cancel.
    fn answer(&mut self) -> End {
        self.pick([End::Cancelled, End::Cancelled, End::Succeeded, End::Failed])
    }

    fn inner(&mut self, place: Place) -> &'static Step {
        Box::leak(Box::new(self.step(place)))
    }

    fn step(&mut self, place: Place) -> Step {
        if place.depth == 0 || (place.in_task && self.one_in(2)) {
            let way = match place.is_async {
                true => self.pick([Sleep::Plain, Sleep::Ticker]),
                false => self.pick([Sleep::Plain, Sleep::Ticker, Sleep::Abandonable]),
            };
            let sleep = Step::Sleep(way, self.moment(), self.answer());
            return if self.one_in(2) { sleep } else { self.work() };
        }
        let below = Place { depth: place.depth - 1, ..place };
        let blocking = Place { is_async: false, ..place };
        let may_block = place.is_async && place.may_sleep(false);
        match self.0.u32(..28) {
            0..12 if !place.below_runtime && !place.refused && place.may_hide() => {
                self.runtime(place)
            }
            0 if place.is_async => Step::DropAfter(self.moment(), self.inner(place)),
            1 | 2 if may_block => Step::SpawnBlocking(self.inner(blocking)),
            3 if may_block && place.runtime == Some(Flavor::MultiThread) => {
                Step::BlockInPlace(self.inner(blocking))
            }
            4 | 12 => Step::Timeout(self.moment(), self.inner(place)),
            5 | 13 if !place.refused => {
                Step::Cancel { after: self.moment(), crowd: 0, step: self.inner(place) }
            }
            6..9 | 15..18 => Step::Services(self.services(below)),
            18 => Step::Supervisor { restarts: self.0.usize(..4), workers: self.tasks(below) },
            19 => Step::Guarded(self.inner(place)),
            20 | 21 => self.main(below),
            22..25 if !place.refused && !place.in_task => {
                let step = Box::leak(Box::new(Step::Call(self.call(below, true))));
                Step::Cancel { after: Duration::from_micros(self.0.u64(..2000)), crowd: 4000, step }
            }
            _ => Step::Call(self.call(below, false)),
        }
    }

    fn runtime(&mut self, place: Place) -> Step {
        let flavor = self.pick([Flavor::CurrentThread, Flavor::MultiThread, Flavor::PausedClock]);
        let entry =
            if self.one_in(2) { Entry::Spawn(self.moment_or_hour()) } else { Entry::BlockOn };
        let place = Place { is_async: true, runtime: Some(flavor), below_runtime: true, ..place };
        Step::Runtime(flavor, entry, self.inner(place))
    }

    fn tasks(&mut self, place: Place) -> Vec<Step> {
        (0..self.0.usize(1..6)).map(|_| self.step(place.task(place.is_async))).collect()
    }

    /// A long call is there to be cancelled, and is mostly a stream, which has the most ways to end.
    fn call(&mut self, place: Place, is_long: bool) -> Call {
        let kind = match self.0.u32(..if is_long { 24 } else { 14 }) {
            0 => Kind::DroppedGroup,
            1 if place.is_async => Kind::Shutdown(self.moment_or_hour()),
            1..4 => Kind::Group(self.pick([Spawn::Go, Spawn::Queued, Spawn::Checked])),
            4 | 5 => Kind::Scope,
            6..9 => self.pick([Kind::Map, Kind::ForEach, Kind::MapAll]),
            9 | 10 => Kind::Race { stagger: self.moment() },
            _ => Kind::Stream {
                ordered: self.one_in(2),
                window: self.pick([1, 2, 256]),
                wanted: self.pick([2, usize::MAX, usize::MAX]),
            },
        };
        let mut tasks = self.tasks(place);
        if kind == Kind::Scope && place.is_async && self.one_in(2) {
            let step = self.job(place, false, false);
            tasks.push(Step::OnExecutor(Box::leak(Box::new(step))));
        }
        let policies = [
            Policy::PreferFailures,
            Policy::CollectErrors,
            Policy::KeepGoing,
            Policy::DropFailures,
        ];
        Call {
            kind,
            limit: self.pick([None, Some(1), Some(1), Some(2), Some(3)]),
            policy: if self.one_in(2) { Policy::FirstError } else { self.pick(policies) },
            catch_panics: self.one_in(3),
            executor: self.one_in(3).then(|| self.pick(EXECUTORS)),
            abandons_input: self.one_in(4),
            padding: if is_long { 300 } else { self.pick([0, 0, 0, 20]) },
            tasks,
        }
    }

    /// The step of a job that may be blocking although its owner is async.
    fn job(&mut self, place: Place, is_async: bool, may_serve: bool) -> Step {
        if may_serve && self.one_in(2) {
            Step::Serve(self.answer())
        } else if place.may_sleep(is_async) {
            self.step(place.task(is_async))
        } else {
            self.work()
        }
    }

    fn main(&mut self, place: Place) -> Step {
        let parts = Vec::from_iter((0..self.0.usize(1..4)).map(|_| {
            let is_async = place.runtime.is_some() && self.one_in(2);
            let step = self.job(place, is_async, is_async || !place.tight);
            Job { role: Role::Task, is_async, step }
        }));
        Step::Main { lifetime: self.moment(), grace: self.moment_or_hour(), parts }
    }

    fn services(&mut self, place: Place) -> Services {
        let stacked = self.one_in(2);
        let mut services = Vec::<Service>::new();
        for _ in 0..if stacked { self.0.usize(1..4) } else { 1 } {
            let mut below = services.iter().flat_map(|service| &service.jobs);
            let holds_thread = |job: &Job| !job.is_async && matches!(job.step, Step::Serve(_));
            let pool_is_held = place.tight && below.any(holds_thread);
            services.push(self.service(place, pool_is_held));
        }
        let close = match self.0.u32(..8) {
            0 if !stacked => Close::IntoErrors,
            1 if !place.is_async && !place.refused && place.may_hide() => Close::ThreadExit,
            2 | 3 => Close::Drop,
            4 | 5 => Close::Until(self.moment_or_hour()),
            _ => Close::Wait,
        };
        Services { stacked, services, lifetime: self.moment(), close }
    }

    /// If the services below may hold every thread, this one asks the pool for nothing.
    fn service(&mut self, place: Place, pool_is_held: bool) -> Service {
        let mut roles = Vec::new();
        for _ in 0..self.0.usize(..4) {
            roles.push(Role::Task);
            roles.extend(self.one_in(3).then_some(Role::Successor));
        }
        roles.extend((0..self.0.usize(..3)).map(|_| match self.one_in(6) {
            true => Role::CleanUp(self.moment()),
            false => Role::CleanUp(HOUR),
        }));
        let mut jobs = Vec::new();
        for role in roles {
            let is_async = place.runtime.is_some() && self.one_in(2);
            let is_task = !matches!(role, Role::CleanUp(_));
            let step = match pool_is_held {
                true if is_task && !is_async => continue,
                true => self.work(),
                false => self.job(place, is_async, is_task && (is_async || place.may_hide())),
            };
            let role = if jobs.is_empty() && is_task { Role::Task } else { role };
            jobs.push(Job { role, is_async, step });
        }
        Service {
            start: (place.is_async && !self.one_in(4), self.end()),
            stop_timeout: self.one_in(3).then(|| self.moment()),
            jobs,
        }
    }
}
