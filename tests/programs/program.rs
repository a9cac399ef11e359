//! What a program is. Its `Debug` form is what a failure prints.

use std::ops::Range;
use std::time::Duration;

use errgroup::Executor;

pub const HOUR: Duration = Duration::from_secs(3600);

#[derive(Debug)]
pub struct Program {
    pub ceiling: usize,
    pub executor: Executor,
    pub refuses_threads: bool,
    pub main: Step,
}

/// What a task does. A step makes the async form of each call below a `Runtime`, and the blocking
/// form elsewhere, or again below `SpawnBlocking` and `BlockInPlace`.
#[derive(Debug)]
pub enum Step {
    /// Takes this long, whatever its context says, and then ends in this way.
    Work(Duration, End),
    /// Succeeds after so long. If its context is done first, it ends in this way instead.
    Sleep(Sleep, Duration, End),
    /// Waits until its context is done, and then ends in this way.
    Serve(End),
    Timeout(Duration, &'static Step),
    /// Runs the step while a guarded callback holds its context.
    Guarded(&'static Step),
    /// Another thread cancels the step's context, which has `crowd` other children.
    Cancel {
        after: Duration,
        crowd: usize,
        step: &'static Step,
    },
    /// Drops the step's future, unless it has finished by then.
    DropAfter(Duration, &'static Step),
    /// Runs the step on a new runtime, and shuts that down.
    Runtime(Flavor, Entry, &'static Step),
    SpawnBlocking(&'static Step),
    BlockInPlace(&'static Step),
    /// A blocking task of an async scope.
    OnExecutor(&'static Step),
    Call(Call),
    /// Each worker is restarted after a failure, until the workers have had so many restarts.
    Supervisor {
        restarts: usize,
        workers: Vec<Step>,
    },
    Services(Services),
    /// A `Program`, whose parent is done after `lifetime`.
    Main {
        lifetime: Duration,
        grace: Duration,
        parts: Vec<Job>,
    },
}

#[derive(Clone, Copy, Debug)]
pub enum Sleep {
    Plain,
    Ticker,
    /// In `run_or_abandon`.
    Abandonable,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Succeeded,
    Failed,
    Panicked,
    /// It returned the error of its context, which is done.
    Cancelled,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flavor {
    CurrentThread,
    MultiThread,
    PausedClock,
}

#[derive(Clone, Copy, Debug)]
pub enum Entry {
    BlockOn,
    /// The step is a tokio task, and the runtime waits for it no longer than this.
    Spawn(Duration),
}

/// One call that runs tasks, with the options of its builder.
#[derive(Debug)]
pub struct Call {
    pub kind: Kind,
    pub limit: Option<usize>,
    pub policy: Policy,
    pub catch_panics: bool,
    pub executor: Option<Executor>,
    /// Whether a blocking map, stream or race reads its items through `iter_or_abandon`.
    pub abandons_input: bool,
    /// So many quick successes come first. A cancel among them finds nothing else to blame.
    pub padding: usize,
    pub tasks: Vec<Step>,
}

impl Call {
    pub fn indices(&self) -> Range<usize> {
        0..self.padding + self.tasks.len()
    }

    pub fn step(&self, index: usize) -> &Step {
        static QUICK: Step = Step::Work(Duration::ZERO, End::Succeeded);
        index.checked_sub(self.padding).map_or(&QUICK, |index| &self.tasks[index])
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Group(Spawn),
    DroppedGroup,
    /// An async group that is shut down with this grace.
    Shutdown(Duration),
    /// Task 0 is the body, which spawns the others and joins their handles.
    Scope,
    Map,
    ForEach,
    MapAll,
    /// The consumer stops once it has `wanted` values.
    Stream {
        ordered: bool,
        window: usize,
        wanted: usize,
    },
    Race {
        stagger: Duration,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spawn {
    Go,
    Queued,
    Checked,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Policy {
    FirstError,
    PreferFailures,
    CollectErrors,
    KeepGoing,
    /// The filter drops every error but a cancellation.
    DropFailures,
}

/// One service, or a stack of them, which runs for a `lifetime` and is then closed.
#[derive(Debug)]
pub struct Services {
    pub stacked: bool,
    pub services: Vec<Service>,
    pub lifetime: Duration,
    pub close: Close,
}

#[derive(Debug)]
pub struct Service {
    /// Whether the start is the async one, and how it ends once it has registered the jobs.
    pub start: (bool, End),
    pub stop_timeout: Option<Duration>,
    /// The tasks, and then the clean-ups in the order in which they should run.
    pub jobs: Vec<Job>,
}

#[derive(Debug)]
pub struct Job {
    pub role: Role,
    pub is_async: bool,
    pub step: Step,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Task,
    /// A task that the job before it spawns, as the last thing that it does.
    Successor,
    /// With this timeout.
    CleanUp(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Close {
    Wait,
    Until(Duration),
    IntoErrors,
    Drop,
    /// It is kept in a thread-local of a thread that then exits.
    ThreadExit,
}
