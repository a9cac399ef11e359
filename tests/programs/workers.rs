//! Runs a supervisor or a program's main, in either form, and holds its result to the spec.

use std::future;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use errgroup::Program;
use errgroup::supervise::{Restart, Supervisor};
use futures_util::TryFutureExt;

use crate::ledger::{Error, Ledger, culprit, text};
use crate::program::{End, HOUR, Job, Step};
use crate::refusal;
use crate::steps::{Env, caught, now};

pub async fn supervise(restarts: usize, workers: &'static [Step], env: Env) -> End {
    let (ledger, backoff) = (Ledger::new(workers.len()), Duration::from_micros(100));
    let mut supervisor = Supervisor::new().backoff(backoff, backoff).budget(restarts, HOUR);
    for (index, step) in workers.iter().enumerate() {
        let (ledger, inner) = (ledger.clone(), env.clone());
        let run = move |ctx| ledger.task(index, step, &inner).run(ctx, |_| {}, || {}).map_ok(drop);
        supervisor = match env.is_async {
            true => supervisor.worker_async("name", Restart::OnFailure, run),
            false => supervisor.worker("name", Restart::OnFailure, move |it| now(run(it.clone()))),
        };
    }
    let result = match env.is_async {
        true => caught(supervisor.run_async(&env.ctx)).await,
        false => caught(async { supervisor.run(&env.ctx) }).await,
    };

    let workers = ledger.records();
    assert!(workers.iter().all(|worker| !worker.alive), "SUP-9: a worker outlived its supervisor");
    let restarted: usize = workers.iter().map(|worker| worker.runs.saturating_sub(1)).sum();
    assert!(restarted <= restarts, "SUP-5: the budget was passed");
    let (text, end) = match result {
        Ok(Ok(())) => {
            let all_succeeded = workers.iter().all(|worker| worker.end == Some(End::Succeeded));
            assert!(all_succeeded || env.ctx.is_done(), "SUP-2: a worker was not restarted");
            return End::Succeeded;
        }
        Ok(Err(error)) => (error.to_string(), End::Failed),
        Err(payload) => (text(&*payload).to_owned(), End::Panicked),
    };
    let is_owed = culprit(&text).is_some_and(|worker| workers[worker].end == Some(end));
    assert!(is_owed || refusal::explains(&text), "SUP-3: no worker owes this\n{text}\n{workers:?}");
    end
}

pub async fn main(lifetime: Duration, grace: Duration, parts: &'static [Job], env: Env) -> End {
    let (ledger, parent) = (Ledger::new(parts.len()), env.ctx.with_timeout(lifetime));
    let started_in_time = Arc::new(AtomicBool::new(false));
    let start = |program: &mut Program<Error>, _work| {
        for (index, part) in parts.iter().enumerate() {
            // As a service may, a program may leave its parts behind.
            let env = Env { is_async: part.is_async, owner: None, ..env.clone() };
            let task = ledger.task(index, &part.step, &env);
            let (ledger, in_time) = (ledger.clone(), started_in_time.clone());
            let last = move || {
                let is_in_turn = ledger.records()[index + 1..].iter().all(|above| !above.alive);
                let must_be = matches!(part.step, Step::Serve(_)) && in_time.load(SeqCst);
                let may_be_abandoned = grace < HOUR || env.shut_down.load(SeqCst);
                assert!(
                    is_in_turn || !must_be || may_be_abandoned,
                    "MAIN-2: told to stop too soon"
                );
            };
            let run = move |stop| task.run(stop, |_| {}, last).map_ok(drop);
            match part.is_async {
                true => program.go_async("name", run),
                false => program.go("name", |stop| now(run(stop.clone()))),
            }
        }
        Ok(started_in_time.store(!program.stopping().is_done(), SeqCst))
    };
    let result = match env.is_async {
        true => {
            let start = async |program: &mut _, work| future::ready(start(program, work)).await;
            caught(Program::run_async(&parent, grace, start)).await
        }
        false => caught(async { Program::run(&parent, grace, start) }).await,
    };

    let parts = ledger.records();
    let require = |holds: bool, complaint: &str| {
        assert!(holds, "{complaint}\nreturned {result:?}\nafter {parts:?}");
    };
    let any = |end| parts.iter().any(|part| part.end == Some(end));
    let may_fail = grace < HOUR || refusal::is_possible() || env.shut_down.load(SeqCst);
    let all_ended = parts.iter().all(|part| !part.alive);
    require(
        all_ended || (may_fail && !matches!(result, Ok(Ok(())))),
        "MAIN-2: a part outlived `run`",
    );
    match &result {
        Ok(Ok(())) => {
            require(!any(End::Failed) && !any(End::Panicked), "MAIN-4: a failure was lost")
        }
        Ok(Err(Error::Failure(part))) => {
            require(parts[*part].end == Some(End::Failed), "MAIN-4: no part owes this");
            require(!any(End::Panicked) || !all_ended, "MAIN-6: an error outranks a panic");
        }
        Ok(Err(Error::Other(_))) => {
            require(any(End::Panicked) || may_fail, "MAIN-5: no cause to fail")
        }
        Ok(Err(Error::Cancellation(_))) => require(false, "MAIN-4: a cancellation is no failure"),
        Err(payload) => require(refusal::explains(text(&**payload)), "MAIN-6: `run` panicked"),
    }
    if matches!(result, Ok(Ok(()))) { End::Succeeded } else { End::Failed }
}
