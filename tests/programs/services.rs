//! Starts and closes a service or a stack, in either form, and holds the close to the spec.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use std::{future, thread};

use errgroup::service::{self, CloseError, Stack, Tasks};
use futures_util::TryFutureExt;

use crate::ledger::{Error, Ledger, Record, act, culprit, text};
use crate::program::{Close, End, HOUR, Job, Role, Service, Services};
use crate::refusal;
use crate::steps::{Env, Quiet, caught, now};

/// After this long, a service may have abandoned a future that it had aborted (SVC-23).
const ABORT_GRACE: Duration = Duration::from_millis(500);
/// The number in a start's own error or panic.
const START: usize = 1000;

/// The jobs of all the services are numbered in the order in which they have to end.
struct Run {
    /// Each job, after the number of its service.
    jobs: Vec<(usize, &'static Job)>,
    ledger: Ledger,
    /// Whether a time limit can pass, so that work may be abandoned.
    is_impatient: bool,
    began: Instant,
    env: Env,
}

enum Owner {
    Service(service::Service<Error>),
    Stack(Stack),
}

/// What a close told: the jobs that it names as unfinished, and the text of each failure.
#[derive(Debug, Default)]
struct Report {
    unfinished: Vec<usize>,
    failures: Vec<String>,
}

impl Report {
    fn new(result: Result<(), CloseError>) -> Self {
        let Err(error) = result else { return Self::default() };
        Self {
            unfinished: error.unfinished().filter_map(|job| job.name()?.parse().ok()).collect(),
            failures: error.failures().map(ToString::to_string).collect(),
        }
    }
}

pub async fn run(plan: &'static Services, env: Env) -> End {
    let services = plan.services.iter().enumerate().rev();
    let jobs = Vec::from_iter(services.flat_map(|(n, it)| it.jobs.iter().map(move |job| (n, job))));
    let is_impatient = matches!(plan.close, Close::Until(grace) if grace < HOUR)
        || plan.services.iter().any(|service| service.stop_timeout.is_some())
        || jobs.iter().any(|(_, job)| matches!(job.role, Role::CleanUp(time) if time < HOUR));
    // A service may leave its tasks behind, so they are judged here and not by the step's owner.
    let (ledger, env) = (Ledger::new(jobs.len()), Env { owner: None, ..env });
    let run = Arc::new(Run { jobs, ledger, is_impatient, began: Instant::now(), env });
    match caught(run.live(plan)).await {
        Ok(end) => end,
        Err(payload) => run.judge_panic(text(&*payload)),
    }
}

impl Run {
    async fn live(self: &Arc<Self>, plan: &'static Services) -> End {
        let mut owner = plan.stacked.then(|| Owner::Stack(Stack::new(&self.env.ctx)));
        let mut started = 0;
        for service in &plan.services {
            match caught(self.start(&mut owner, started, service)).await {
                Ok(Ok(())) => {
                    assert!(service.start.1 == End::Succeeded, "SVC-2: a failed start is `Ok`");
                    started += 1;
                    continue;
                }
                Ok(Err(error)) => self.judge_failure(&error.to_string(), End::Failed),
                Err(payload) => _ = self.judge_panic(text(&*payload)),
            }
            break;
        }
        let Some(owner) = owner else { return End::Failed };
        self.env.pause(plan.lifetime).await;
        self.close(owner, plan.close, started).await
    }

    async fn start(
        self: &Arc<Self>,
        owner: &mut Option<Owner>,
        number: usize,
        service: &Service,
    ) -> Result<(), Error> {
        let ((is_async, end), parent) = (service.start, &self.env.ctx);
        let start = |tasks: &Tasks<Error>| {
            service.stop_timeout.inspect(|&timeout| tasks.set_stop_timeout(timeout));
            for (index, (of, job)) in self.jobs.iter().enumerate().rev() {
                if *of == number && job.role != Role::Successor {
                    self.add(tasks, index);
                }
            }
            act(START, end, parent).map(drop)
        };
        let start_async = |tasks| future::ready(start(&tasks));
        let service = match (&mut *owner, is_async) {
            (Some(Owner::Stack(stack)), true) => return stack.start_async(start_async).await,
            (Some(Owner::Stack(stack)), false) => return stack.start(start),
            (_, true) => service::Service::start_async(parent, start_async).await?,
            (_, false) => service::Service::start(parent, start)?,
        };
        *owner = Some(Owner::Service(service));
        Ok(())
    }

    /// Gives job number `index` to its service, with that number for a name.
    fn add(self: &Arc<Self>, tasks: &Tasks<Error>, index: usize) {
        let (job, named) = (self.jobs[index].1, tasks.named(index.to_string()));
        let task =
            self.ledger.task(index, &job.step, &Env { is_async: job.is_async, ..self.env.clone() });
        let (run, tasks) = (self.clone(), tasks.clone());
        let first = move |records: &mut [Record]| {
            if let Role::CleanUp(_) = job.role {
                records[..index].iter_mut().for_each(|before| before.overtaken |= before.alive);
            }
        };
        let last = move || {
            if run.jobs.get(index + 1).is_some_and(|(_, next)| next.role == Role::Successor) {
                run.add(&tasks, index + 1);
            }
        };
        let future = move |ctx| task.run(ctx, first, last).map_ok(drop);
        match (job.role, job.is_async) {
            (Role::CleanUp(time), true) => named.on_close_async(time, future),
            (Role::CleanUp(time), false) => named.on_close(time, |ctx| now(future(ctx.clone()))),
            (_, true) => named.go_async(future),
            (_, false) => named.go(|ctx| now(future(ctx.clone()))),
        }
    }

    async fn close(&self, owner: Owner, close: Close, started: usize) -> End {
        thread_local!(static KEPT: Cell<Quiet<Owner>> = const { Cell::new(Quiet(None)) });
        let grace = |time| self.env.ctx.without_cancel().with_timeout(time);
        let result = match (close, &owner, self.env.is_async) {
            (Close::Wait, Owner::Service(it), false) => it.close(),
            (Close::Wait, Owner::Service(it), true) => it.close_async().await,
            (Close::Wait, Owner::Stack(it), false) => it.close(),
            (Close::Wait, Owner::Stack(it), true) => it.close_async().await,
            (Close::Until(time), Owner::Service(it), false) => it.close_until(&grace(time)),
            (Close::Until(time), Owner::Service(it), true) => {
                it.close_until_async(&grace(time)).await
            }
            (Close::Until(time), Owner::Stack(it), false) => it.close_until(&grace(time)),
            (Close::Until(time), Owner::Stack(it), true) => {
                it.close_until_async(&grace(time)).await
            }
            (Close::IntoErrors, ..) => {
                let Owner::Service(service) = owner else { unreachable!() };
                let report = match service.into_errors() {
                    Ok(errors) => Report {
                        failures: errors.iter().map(Error::to_string).collect(),
                        unfinished: Vec::new(),
                    },
                    Err(error) => Report::new(Err(error)),
                };
                return self.judge_close(close, started, &report);
            }
            (Close::Drop, _, is_async) => {
                drop(owner);
                // In async code a drop need not wait (SVC-25).
                let judge = || self.judge_close(close, started, &Report::default());
                return if is_async { End::Succeeded } else { judge() };
            }
            (Close::ThreadExit, ..) => {
                let keep = || {
                    KEPT.set(Quiet(Some(owner)));
                    // Tokio's own thread-local is then destroyed first.
                    drop(tokio::runtime::Handle::try_current());
                };
                thread::spawn(keep).join().unwrap();
                return End::Succeeded;
            }
        };
        self.judge_close(close, started, &Report::new(result))
    }

    /// Judges a close that has returned, after so many services had started.
    fn judge_close(&self, close: Close, started: usize, report: &Report) -> End {
        let records = self.ledger.records().clone();
        let require = |holds: bool, complaint: &str| {
            assert!(holds, "{complaint}, in {close:?}\ngave {report:?}\nafter {records:?}");
        };
        let is_lost = self.env.shut_down.load(SeqCst) || refusal::is_possible();
        let may_abandon = self.is_impatient || is_lost || self.began.elapsed() >= ABORT_GRACE;
        // In async code `into_errors` cannot wait, and reports instead (SVC-21).
        let may_hurry = may_abandon || (close == Close::IntoErrors && self.env.is_async);
        require(may_hurry || report.unfinished.is_empty(), "SVC-5: a close gave up too soon");

        let mut is_excused = false;
        for (index, (&(service, job), record)) in self.jobs.iter().zip(&records).enumerate() {
            // A drop has no report in which to name what it abandons, and nor has a failed start.
            let can_name = close != Close::Drop && service < started;
            is_excused = report.unfinished.contains(&index)
                || (may_abandon && !can_name)
                || (is_excused && job.role == Role::Successor);
            if is_excused {
                continue;
            }
            require(!record.alive || service < started, "SVC-2: a job outlived a failed start");
            require(!record.alive, "SVC-5, SVC-8: a job was neither awaited nor named");
            require(!record.overtaken, "SVC-11, SVC-12: a clean-up did not wait for its turn");
            if service < started && close != Close::Drop {
                let is_listed = report.failures.iter().any(|text| culprit(text) == Some(index));
                match record.end {
                    Some(End::Failed | End::Panicked) => {
                        require(is_listed, "SVC-5: a failure was lost")
                    }
                    Some(_) => {}
                    None if job.role == Role::Successor && record.runs == 0 => {}
                    // `into_errors` aborts the tasks as a drop does.
                    None if job.is_async && close == Close::IntoErrors => {}
                    None => require(
                        is_lost && !report.failures.is_empty(),
                        "SVC-11, SVC-26: a job was skipped",
                    ),
                }
            }
        }
        for failure in &report.failures {
            let end = culprit(failure).and_then(|job| records[job].end);
            let is_owed = matches!(end, Some(End::Failed | End::Panicked));
            require(is_owed || may_abandon, "SVC-4: a failure that no job owes");
        }
        if report.failures.is_empty() { End::Succeeded } else { End::Failed }
    }

    /// Judges the error or the panic of a start or a drop.
    fn judge_failure(&self, text: &str, end: End) {
        let ended_so = |job: usize| job == START || self.ledger.records()[job].end == Some(end);
        assert!(
            culprit(text).is_some_and(ended_so) || refusal::explains(text),
            "SVC-2, SVC-9: no job owes this\n{text}"
        );
    }

    fn judge_panic(&self, text: &str) -> End {
        if !(self.env.is_async && names_the_async_call(text)) {
            self.judge_failure(text, End::Panicked);
        }
        End::Panicked
    }
}

/// Whether this is the panic of a blocking call in async code (SVC-25).
pub fn names_the_async_call(text: &str) -> bool {
    text.starts_with("errgroup: ") && text.contains("_async`")
}
