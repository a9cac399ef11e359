//! What the spec says of a call, given only what its tasks did and what it returned. Each complaint
//! names its clause. `services` and `workers` have the rules for their own calls.

use std::thread;

use errgroup::{Errors, ShutdownError};

use crate::ledger::{Error, Record, culprit, text};
use crate::program::{Call, End, Kind, Policy};
use crate::refusal;
use crate::steps::Env;

type Indexed<T> = Vec<(usize, T)>;

/// What a call returned. A task's value is its number.
#[derive(Debug, Default)]
pub struct Report {
    pub values: Vec<usize>,
    pub errors: Vec<Error>,
}

impl Report {
    pub fn first(result: Result<Vec<usize>, Error>) -> Self {
        Self::all(result.map_err(|error| Errors::join([error]).unwrap_err()))
    }

    pub fn all(result: Result<Vec<usize>, Errors<Error>>) -> Self {
        match result {
            Ok(values) => Self { values, errors: Vec::new() },
            Err(errors) => Self { values: Vec::new(), errors: errors.into_iter().collect() },
        }
    }

    pub fn indexed((values, errors): (Indexed<usize>, Indexed<Error>)) -> Self {
        assert!(values.iter().all(|(index, value)| index == value), "MAP-9: a wrong index");
        Self {
            values: values.into_iter().map(|(_, value)| value).collect(),
            errors: errors.into_iter().map(|(_, error)| error).collect(),
        }
    }

    /// A shutdown that fails and has no error to give counts as cancelled.
    pub fn shutdown(result: Result<(), ShutdownError<Error>>) -> Self {
        let cancelled = errgroup::ContextError::Canceled.into();
        Self::first(result.map(|()| Vec::new()).map_err(|it| it.into_error().unwrap_or(cancelled)))
    }
}

/// Judges the start of task number `index`.
pub fn start(call: &Call, records: &[Record], index: usize) {
    assert!(records[index].runs == 1, "RUN-1, MAP-1: a task ran twice");
    let tasks = &records[usize::from(call.kind == Kind::Scope)..];
    let running = tasks.iter().filter(|task| task.alive && task.runs > 0).count();
    assert!(call.limit.is_none_or(|limit| running <= limit), "LIM-1, MAP-2: a limit was passed");
}

/// Judges a call that has returned, and says how the task that made it ends.
pub fn call(call: &Call, records: &[Record], env: &Env, report: thread::Result<Report>) -> End {
    let (parent_is_done, kind) = (env.ctx.is_done(), call.kind);
    let report = report.map_err(|payload| text(&*payload).to_owned());
    let told = &records[call.padding..];
    let require = |holds: bool, complaint: &str| {
        assert!(holds, "{complaint}\n{call:?}\nreturned {report:?}\nafter {told:?}");
    };
    let ended = |task: usize, end| records.get(task).is_some_and(|task| task.end == Some(end));
    let is_body = |task| kind == Kind::Scope && task == 0;
    let panicked = |task| ended(task, End::Panicked) && !call.catch_panics;
    let erred =
        |task| ended(task, End::Failed) || (ended(task, End::Panicked) && call.catch_panics);
    let filtered = |task| erred(task) && call.policy == Policy::DropFailures && !is_body(task);
    let failed = |task| erred(task) && !filtered(task);
    let tasks = || 0..records.len();

    let is_dropped = kind == Kind::DroppedGroup
        || matches!((kind, &report), (Kind::Stream { wanted, .. }, Ok(it)) if it.values.len() == wanted);
    // The drop of an async call does not wait, and resumes no panic (ASYNC-5).
    if !(is_dropped && env.is_async) {
        require(
            records.iter().all(|task| !task.alive),
            "WAIT-1, ASYNC-22: a task outlived its owner",
        );
        require(report.is_err() || !tasks().any(panicked), "PANIC-2: a panic was lost");
    }
    let Report { values, errors } = match &report {
        Ok(report) => report,
        Err(panic) => {
            require(
                culprit(panic).is_some_and(panicked) || refusal::explains(panic),
                "PANIC-2, POL-1: a panic that no task owes",
            );
            return End::Panicked;
        }
    };

    require(values.iter().all(|&task| ended(task, End::Succeeded)), "a value that no task made");
    let is_ordered = !matches!(kind, Kind::Stream { ordered: false, .. });
    require(!is_ordered || values.is_sorted(), "MAP-1, STREAM-1: values out of order");
    let count = |task| values.iter().filter(|&&value| value == task).count();
    require(tasks().all(|task| count(task) <= 1), "STREAM-1: a value came twice");
    let is_race = matches!(kind, Kind::Race { .. });
    for error in errors {
        let is_owed = match *error {
            Error::Failure(task) => failed(task) || (is_race && erred(task)),
            Error::Cancellation(_) => true,
            Error::Other(ref text) => refusal::explains(text),
        };
        require(is_owed, "ERR-3, POL-2: an error that no task owes");
    }

    let Some(first) = errors.first() else {
        let has_values = !matches!(kind, Kind::Group(_) | Kind::ForEach);
        let is_done = |task| ended(task, End::Succeeded) && (!has_values || count(task) == 1);
        let is_complete = match kind {
            _ if is_dropped => true,
            Kind::Race { .. } => values.len() == 1,
            Kind::Shutdown(_) => tasks().all(|task| records[task].end.is_some() && !failed(task)),
            _ => tasks().all(|task| is_done(task) || filtered(task)),
        };
        require(is_complete, "ERR-1, MAP-5, STREAM-7: skipped or failed work looks like success");
        return End::Succeeded;
    };

    let is_listed = |task| errors.contains(&Error::Failure(task));
    let lists_all = match kind {
        Kind::MapAll => true,
        Kind::Race { .. } => call.policy != Policy::DropFailures,
        Kind::Scope if env.is_async => false,
        Kind::Group(_) | Kind::Scope => {
            matches!(call.policy, Policy::CollectErrors | Policy::KeepGoing)
        }
        _ => false,
    };
    require(
        !lists_all || tasks().filter(|&task| failed(task)).all(is_listed),
        "POL-3, MAP-9: an error was lost",
    );
    if (call.policy == Policy::PreferFailures && !is_race) || (kind == Kind::Scope && env.is_async)
    {
        let is_hidden = matches!(first, Error::Cancellation(_)) && tasks().any(failed);
        require(!is_hidden, "POL-7: a cancellation hides a failure");
    }
    if !parent_is_done && !errors.iter().any(|error| matches!(error, Error::Other(_))) {
        match (kind, first) {
            (Kind::Race { .. }, _) => {
                require(
                    tasks().all(erred),
                    "FIRST-2: a race failed, and not every alternative did",
                );
            }
            (Kind::Shutdown(_), _) | (_, Error::Other(_)) => {}
            (Kind::MapAll, _) => require(tasks().any(is_listed), "MAP-9: cancelled for no reason"),
            (_, Error::Cancellation(_)) => require(false, "ERR-5: a cancellation came first"),
            (Kind::Stream { ordered: true, .. }, &Error::Failure(task)) => {
                let is_earliest = (0..task).all(|task| count(task) == 1 || filtered(task));
                let keeps_going = call.policy == Policy::KeepGoing;
                let stops = values.iter().all(|&value| value < task) || keeps_going;
                require(is_earliest && stops, "STREAM-4: not the error of the earliest item");
            }
            (_, &Error::Failure(task)) => {
                require(!records[task].late, "ERR-2: a later error came first")
            }
        }
    }
    let only_cancelled = errors.iter().all(|error| matches!(error, Error::Cancellation(_)));
    if only_cancelled && parent_is_done { End::Cancelled } else { End::Failed }
}
