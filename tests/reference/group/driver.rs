//! Applies each operation to a real group and to the model, and compares all that can be seen.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use errgroup::{Canceller, Context, Reason};

use super::super::{eventually, panics, pick};
use super::model::{self, Effect, Error, Id, Model, Verdict, Why};
use super::task::{self, Remote};
use super::{Call, Close, Ending, Failed, Op, Spawn, Subject, Via, Watch};

/// A spawn is skipped while this many tasks are active or in line, as each holds a thread.
const MOST_THREADS: usize = 12;

/// How the panic of `go_queued` under a limit of 0 ends.
const NEVER_STARTS: &str = "queued task";

/// Runs `ops` on groups from `new`, and panics where one departs from the model.
///
/// `new` makes a group with no limit, and with a context if it is given a parent.
pub fn run<G: Subject>(
    new: impl Fn(Option<&Context>) -> (G, Option<Context>),
    with_context: bool,
    ops: &[Op],
) {
    let fresh = || Run::new(&new, with_context);
    let mut run = fresh();
    for &op in ops {
        match op {
            Op::Close(Close::Drop, _) if !G::DROP_JOINS => {}
            Op::Close(Close::Detach, _) if G::DETACH.is_none() => {}
            Op::Close(how, last) => mem::replace(&mut run, fresh()).close(how, last),
            op => run.step(op),
        }
    }
    run.close(Close::Wait, Ending::Succeed);
}

/// The life of one group.
struct Run<G: Subject> {
    /// Before the group, so that a failed run releases the tasks that the group's drop joins.
    tasks: Vec<Remote>,
    group: Option<Arc<G>>,
    model: Model,
    calls: BTreeMap<Id, Answer>,
    /// The group's context, or else `parent`'s.
    ctx: Context,
    parent: Canceller,
    stop: (Context, Canceller),
}

enum Answer {
    Given(Result<(), Reason>),
    /// From a thread that blocked in this spawn.
    Awaited(Via, Spawn, JoinHandle<Result<(), Reason>>),
}

/// A wait on a thread of its own: its result, or the text of its panic.
type Waiter = JoinHandle<Result<Result<(), Failed>, String>>;

impl<G: Subject> Run<G> {
    fn new(new: impl Fn(Option<&Context>) -> (G, Option<Context>), with_context: bool) -> Self {
        let (root, parent) = Context::background().with_cancel();
        let (group, ctx) = new(with_context.then_some(&root));
        Self {
            tasks: Vec::new(),
            group: Some(Arc::new(group)),
            model: Model::new(with_context),
            calls: BTreeMap::new(),
            ctx: ctx.unwrap_or(root),
            parent,
            stop: Context::background().with_cancel(),
        }
    }

    fn group(&self) -> &Arc<G> {
        self.group.as_ref().expect("only `close` takes it")
    }

    fn step(&mut self, op: Op) {
        match op {
            Op::SetLimit(limit) => {
                let expected = self.model.set_limit(limit).map_err(misuse);
                let seen = panics::catch(expected.clone().err(), || self.group().set_limit(limit));
                assert_eq!(seen, expected, "set_limit");
            }
            Op::TrySetLimit(limit) => {
                let expected = self.model.set_limit(limit).map_err(|count| (count, misuse(count)));
                let seen = self.group().try_set_limit(limit);
                assert_eq!(seen.map_err(|error| (error.active(), error.to_string())), expected);
            }
            Op::Spawn(via, spawn) => self.spawn(via, spawn),
            Op::SeeStarted => self.model.active.iter().for_each(|&id| self.see_started(id)),
            Op::End(index, ending) => {
                if let Some(id) = pick(self.model.active.iter().copied(), index) {
                    self.end(id, ending);
                }
            }
            Op::Cancel => {
                self.model.cancel(Why::Plain);
                self.group().cancel();
            }
            Op::CancelParent => {
                self.model.cancel(Why::Parent);
                self.parent.cancel_with("parent");
            }
            Op::Stop => {
                self.model.stop();
                let fresh = Context::background().with_cancel();
                mem::replace(&mut self.stop, fresh).1.cancel_with("stop");
            }
            Op::WaitCloned(last) => {
                if let Some(wait_cloned) = G::WAIT_CLONED {
                    let group = self.group().clone();
                    let waiter = self.wait_while_tasks_end(move || wait_cloned(&group), last);
                    let had_error = self.model.error.is_some();
                    let (seen, expected) = (verdict(waiter), self.model.wait());
                    // A `go_checked` that this wait's own cancel refuses races with its return.
                    let raced = !had_error && matches!(expected, Verdict::Error(_));
                    if !(raced && seen == Verdict::Ok) {
                        assert_eq!(seen, expected, "wait_cloned");
                    }
                }
            }
            Op::WaitTimeout => {
                if let Some(wait_timeout) = G::WAIT_TIMEOUT {
                    let idle = wait_timeout(self.group(), Duration::ZERO);
                    assert_eq!(idle, self.model.active.is_empty(), "wait_timeout");
                }
            }
            Op::Close(..) => unreachable!("`run` closes"),
        }
        self.take_answers();
        self.compare();
    }

    fn call(&self, spawn: Spawn) -> Call {
        let ctx = |watch| match watch {
            Watch::Own => self.ctx.clone(),
            Watch::Stop => self.stop.0.clone(),
            Watch::Expired => Context::background().with_timeout(Duration::ZERO),
        };
        match spawn {
            Spawn::Go => Call::Go,
            Spawn::TryGo => Call::TryGo,
            Spawn::Queued => Call::GoQueued,
            Spawn::Until(watch) => Call::GoUntil(ctx(watch)),
            Spawn::Checked(watch) => Call::GoChecked(ctx(watch)),
        }
    }

    fn spawn(&mut self, via: Via, spawn: Spawn) {
        if self.model.active.len() + self.model.line.len() >= MOST_THREADS {
            return;
        }
        let id = self.tasks.len();
        let (task, remote) = task::gated(id);
        self.tasks.push(remote);
        let (call, spawner) = (self.call(spawn), self.group().spawner());
        let group = (via == Via::Group).then(|| self.group().clone());
        let make_call = move || match group {
            Some(group) => group.spawn(call, task),
            None => G::spawn_through(&spawner, call, task),
        };
        match self.model.spawn(id, spawn) {
            Effect::Returns => drop(self.calls.insert(id, Answer::Given(make_call()))),
            Effect::Blocks => {
                let thread = thread::spawn(make_call);
                eventually("the spawn waits for a slot", || {
                    assert!(!thread.is_finished(), "spawn {id} did not block");
                    waiting(&**self.group()) == self.model.line.len()
                });
                self.calls.insert(id, Answer::Awaited(via, spawn, thread));
            }
            Effect::Panics => {
                let seen = panics::catch(Some(NEVER_STARTS.into()), make_call);
                assert!(seen.as_ref().is_err_and(|text| text.ends_with(NEVER_STARTS)), "{seen:?}");
                assert!(!self.tasks[id].started(), "task {id} ran under a limit of 0");
            }
        }
    }

    fn see_started(&self, id: Id) {
        eventually("an admitted task starts", || self.tasks[id].started());
    }

    fn end(&mut self, id: Id, ending: Ending) {
        self.see_started(id);
        self.model.end(id, ending);
        self.tasks[id].end(ending);
        self.take_answers();
        eventually("the task is dropped", || !self.tasks[id].task_exists());
        if let Some(group) = &self.group {
            eventually("the task ends, and its slot passes on", || {
                group.active() <= self.model.active.len()
                    && waiting(&**group) <= self.model.line.len()
            });
        }
    }

    /// Sees that each spawn which the model has answered gets that answer.
    fn take_answers(&mut self) {
        for (id, expected) in mem::take(&mut self.model.answers) {
            let seen = match self.calls.remove(&id).expect("answered once") {
                Answer::Given(answer) => answer,
                Answer::Awaited(_, spawn, thread) => {
                    eventually("a blocked spawn returns", || thread.is_finished());
                    match (spawn, thread.join().unwrap(), expected) {
                        // A close also cancels, and either reason is then true.
                        (Spawn::Until(Watch::Own), Err(Reason::Done(_)), Err(Reason::Closed)) => {
                            assert!(self.ctx.is_done());
                            expected
                        }
                        (_, answer, _) => answer,
                    }
                }
            };
            assert_eq!(seen, expected, "the answer to spawn {id}");
            let task = &self.tasks[id];
            assert!(seen.is_ok() || !(task.started() || task.task_exists()), "refused task {id}");
        }
    }

    /// Compares everything, at a moment when nothing moves but tasks on their way to a thread.
    fn compare(&self) {
        let Model { active, line, error, .. } = &self.model;
        assert_eq!(self.group().active(), active.len(), "active");
        assert_eq!(waiting(&**self.group()), line.len(), "the length of the line");
        for (id, task) in self.tasks.iter().enumerate() {
            assert_eq!(task.error_exists(), *error == Some(Error::Task(id)), "error {id} exists");
        }
        self.compare_tasks();
        self.compare_context(true);
    }

    fn compare_tasks(&self) {
        let Model { active, line, .. } = &self.model;
        for (id, task) in self.tasks.iter().enumerate() {
            let in_line = line.iter().any(|&(other, _)| other == id);
            assert!(!(in_line && task.started()), "task {id} started before its turn");
            assert_eq!(task.task_exists(), in_line || active.contains(&id), "task {id} exists");
        }
    }

    fn compare_context(&self, error_is_lent: bool) {
        let why = self.model.cause;
        assert_eq!(self.ctx.check().err(), why.map(Why::error), "{why:?}");
        let cause = self.ctx.cause();
        let Some((why, cause)) = why.zip(cause.as_ref()) else {
            return assert!(why.is_none() && cause.is_none(), "{why:?} but {cause:?}");
        };
        let (message, lent) = (cause.to_string(), cause.inspect(|failed: &Failed| failed.error));
        let agrees = match why {
            Why::Plain | Why::Deadline => message == why.error().to_string() && lent.is_none(),
            Why::Parent => message == "parent" && lent.is_none(),
            Why::Stop => message == "stop" && lent.is_none(),
            Why::Error(id) => {
                message == format!("error {id}") && lent == error_is_lent.then_some(Error::Task(id))
            }
            Why::Panic(id) => message.ends_with(&described(id)) && lent.is_none(),
        };
        assert!(agrees, "{why:?} but {cause:?}, which lends {lent:?}");
    }

    /// Starts `wait`, and sees that it lasts while the tasks end, those now in line included.
    fn wait_while_tasks_end(
        &mut self,
        wait: impl FnOnce() -> Result<(), Failed> + Send + 'static,
        last: Ending,
    ) -> Waiter {
        let expected = self.model.described().map(described);
        let waiter = thread::spawn(move || panics::catch(expected, wait));
        // Only a drop has changed the model by now: it cancels before it joins.
        eventually("a drop cancels", || self.model.cause.is_none() || self.ctx.is_done());
        self.take_answers();
        while let Some(&id) = self.model.active.first() {
            assert!(!waiter.is_finished(), "a wait returned with task {id} active");
            assert_eq!(self.ctx.is_done(), self.model.cause.is_some(), "during a wait");
            let is_last = self.model.active.len() == 1 && self.model.line.is_empty();
            self.end(id, if is_last { last } else { Ending::Succeed });
        }
        waiter
    }

    /// Lets in the spawns that are blocked on the group itself, which cannot be consumed till then.
    fn end_borrows(&mut self) {
        while self.calls.values().any(|answer| matches!(answer, Answer::Awaited(Via::Group, ..))) {
            let idle = self.model.active.is_empty();
            self.step(if idle { Op::SetLimit(Some(1)) } else { Op::End(0, Ending::Succeed) });
        }
    }

    fn close(mut self, how: Close, last: Ending) {
        self.end_borrows();
        let group = self.group.take().and_then(Arc::into_inner).expect("no wait is running");
        let spawner = group.spawner();
        let mut seen = Verdict::Ok;
        match how {
            Close::Wait => {
                seen = verdict(self.wait_while_tasks_end(move || group.wait(), last));
                self.model.close();
                assert_eq!(seen, self.model.wait(), "wait");
            }
            Close::Drop => {
                self.model.cancel(Why::Plain);
                let wait = move || {
                    drop(group);
                    Ok(())
                };
                seen = verdict(self.wait_while_tasks_end(wait, last));
                self.model.close();
                let resumed = Some(self.model.wait()).filter(|v| matches!(v, Verdict::Resumed(_)));
                assert_eq!(seen, resumed.unwrap_or(Verdict::Ok), "drop");
            }
            Close::Detach => {
                self.model.close();
                self.model.cancel(Why::Plain);
                G::DETACH.expect("`run` skips it otherwise")(group);
            }
        }
        self.take_answers();
        for spawn in [Spawn::Go, Spawn::TryGo, Spawn::Queued]
            .into_iter()
            .chain([Spawn::Until(Watch::Stop), Spawn::Checked(Watch::Stop)])
        {
            let late = G::spawn_through(&spawner, self.call(spawn), task::gated(Id::MAX).0);
            assert_eq!(late, Err(model::closed(spawn)), "{spawn:?} after {how:?}");
        }
        // A detached group's tasks run on, queued ones too, and what they do changes nothing.
        loop {
            self.compare_tasks();
            self.compare_context(!matches!(seen, Verdict::Error(_)));
            let Some(&id) = self.model.active.first() else { break };
            self.end(id, last);
        }
    }
}

fn verdict(waiter: Waiter) -> Verdict {
    eventually("the wait returns", || waiter.is_finished());
    match waiter.join().unwrap() {
        Ok(Ok(())) => Verdict::Ok,
        Ok(Err(failed)) => Verdict::Error(failed.error),
        Err(text) => match text.rsplit(' ').next().and_then(|id| id.parse().ok()) {
            Some(id) if text == task::boom(id) => Verdict::Resumed(id),
            Some(id) if text.ends_with(&described(id)) => Verdict::Described(id),
            _ => panic!("a wait panicked with {text:?}"),
        },
    }
}

/// How the description of a task's panic ends.
fn described(id: Id) -> String {
    format!(" panicked: {}", task::boom(id))
}

fn misuse(active: usize) -> String {
    format!("errgroup: modify limit while {active} goroutines in the group are still active")
}

/// The length of a group's line.
pub fn waiting(group: &impl std::fmt::Debug) -> usize {
    let text = format!("{group:?}");
    let (_, rest) = text.split_once("waiting: ").expect("`Debug` shows the line");
    rest.split(|c: char| !c.is_ascii_digit()).next().unwrap().parse().unwrap()
}
