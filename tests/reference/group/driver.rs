//! Applies each operation to a real group and to the model, and compares all that can be seen.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use errgroup::{Canceller, Context, ContextError, Reason};

use super::super::{eventually, panics, pick};
use super::model::{Id, Model, Verdict, Why};
use super::task::{self, Remote};
use super::{Call, Close, Ending, Failed, Op, Spawn, Subject};

/// A spawn is skipped while this many tasks are active or in line, as each holds a thread.
const MOST_THREADS: usize = 12;

/// Runs `ops` on groups of type `G`, and panics where one departs from the model.
pub fn run<G: Subject>(with_context: bool, ops: &[Op]) {
    let mut run = Run::<G>::new(with_context);
    for &op in ops {
        match op {
            Op::Close(Close::Drop, _) if !G::DROP_JOINS => {}
            Op::Close(Close::Detach, _) if G::DETACH.is_none() => {}
            Op::Close(how, last) => mem::replace(&mut run, Run::new(with_context)).close(how, last),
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
    Awaited(Spawn, JoinHandle<Result<(), Reason>>),
}

/// A wait on a thread of its own: its result, or the text of its panic.
type Waiter = JoinHandle<Result<Result<(), Failed>, String>>;

impl<G: Subject> Run<G> {
    fn new(with_context: bool) -> Self {
        let (root, parent) = Context::background().with_cancel();
        let (group, ctx) = G::new(with_context.then_some(&root));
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
            Op::Spawn(spawn) => self.spawn(spawn),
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
                mem::replace(&mut self.stop, Context::background().with_cancel()).1.cancel();
            }
            Op::WaitCloned(last) => {
                if let Some(wait_cloned) = G::WAIT_CLONED {
                    let group = self.group().clone();
                    let waiter = self.wait_while_tasks_end(move || wait_cloned(&group), last);
                    assert_eq!(verdict(waiter), self.model.wait(), "wait_cloned");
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

    fn spawn(&mut self, spawn: Spawn) {
        if self.model.active.len() + self.model.line.len() >= MOST_THREADS {
            return;
        }
        let id = self.tasks.len();
        let (task, remote) = task::gated(id);
        self.tasks.push(remote);
        let call = match spawn {
            Spawn::Go => Call::Go,
            Spawn::TryGo => Call::TryGo,
            Spawn::UntilDone => Call::GoUntil(self.ctx.clone()),
            Spawn::UntilStopped => Call::GoUntil(self.stop.0.clone()),
        };
        let (group, spawner) = (self.group().clone(), self.group().spawner());
        let answer = if self.model.spawn(id, spawn) {
            let thread = thread::spawn(move || G::spawn_through(&spawner, call, task));
            let length = self.model.line.len();
            eventually("the spawn waits for a slot", || {
                assert!(!thread.is_finished(), "spawn {id} did not block");
                waiting(&*group) == length
            });
            Answer::Awaited(spawn, thread)
        } else if id & 1 == 0 {
            Answer::Given(group.spawn(call, task))
        } else {
            Answer::Given(G::spawn_through(&spawner, call, task))
        };
        self.calls.insert(id, answer);
    }

    fn end(&mut self, id: Id, ending: Ending) {
        self.model.end(id, ending);
        self.tasks[id].end(ending);
        self.take_answers();
        eventually("the task is dropped", || !self.tasks[id].task_exists());
        if let Some(group) = &self.group {
            eventually("the task ends", || group.active() <= self.model.active.len());
        }
    }

    /// Sees that each spawn which the model has answered gets that answer.
    fn take_answers(&mut self) {
        for (id, expected) in mem::take(&mut self.model.answers) {
            let seen = match self.calls.remove(&id).expect("answered once") {
                Answer::Given(answer) => answer,
                Answer::Awaited(spawn, thread) => {
                    eventually("a blocked spawn returns", || thread.is_finished());
                    match (spawn, thread.join().unwrap(), expected) {
                        // A close also cancels, and either reason is then true.
                        (Spawn::UntilDone, Err(Reason::Done(_)), Err(Reason::Closed)) => {
                            assert!(self.ctx.is_done());
                            expected
                        }
                        (_, answer, _) => answer,
                    }
                }
            };
            assert_eq!(seen, expected, "the answer to spawn {id}");
            let task = &self.tasks[id];
            match seen {
                Ok(()) => eventually("an admitted task starts", || task.started()),
                Err(_) => assert!(!task.started() && !task.task_exists(), "refused task {id}"),
            }
        }
    }

    /// Compares everything, at a moment when nothing moves.
    fn compare(&self) {
        let Model { active, line, error, .. } = &self.model;
        assert_eq!(self.group().active(), active.len(), "active");
        assert_eq!(waiting(&**self.group()), line.len(), "the length of the line");
        for (id, task) in self.tasks.iter().enumerate() {
            let in_line = line.iter().any(|&(other, _)| other == id);
            assert!(!(in_line && task.started()), "task {id} started before its turn");
            assert_eq!(task.task_exists(), in_line || active.contains(&id), "task {id} exists");
            assert_eq!(task.error_exists(), *error == Some(id), "error {id} exists");
        }
        self.compare_context(true);
    }

    fn compare_context(&self, error_is_lent: bool) {
        let why = self.model.cause;
        assert_eq!(self.ctx.check().err(), why.map(|_| ContextError::Canceled), "{why:?}");
        let cause = self.ctx.cause();
        let Some((why, cause)) = why.zip(cause.as_ref()) else {
            return assert!(why.is_none() && cause.is_none(), "{why:?} but {cause:?}");
        };
        let (message, lent) = (cause.to_string(), cause.inspect(|error: &Failed| error.id));
        let agrees = match why {
            Why::Plain => message == "context canceled" && lent.is_none(),
            Why::Parent => message == "parent" && lent.is_none(),
            Why::Error(id) => {
                message == format!("error {id}") && lent == error_is_lent.then_some(id)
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

    fn close(mut self, how: Close, last: Ending) {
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
        self.compare_context(!matches!(seen, Verdict::Error(_)));
        for (id, task) in self.tasks.iter().enumerate() {
            assert_eq!(task.task_exists(), self.model.active.contains(&id), "task {id} exists");
        }
        for call in [Call::Go, Call::TryGo, Call::GoUntil(Context::background())] {
            let late = G::spawn_through(&spawner, call, task::gated(Id::MAX).0);
            assert_eq!(late, Err(Reason::Closed), "a spawn after {how:?}");
        }
        // What a detached group's tasks do changes nothing.
        for id in self.model.active.clone() {
            self.tasks[id].end(last);
            eventually("a detached task runs on", || !self.tasks[id].task_exists());
        }
        self.compare_context(!matches!(seen, Verdict::Error(_)));
    }
}

fn verdict(waiter: Waiter) -> Verdict {
    eventually("the wait returns", || waiter.is_finished());
    match waiter.join().unwrap() {
        Ok(Ok(())) => Verdict::Ok,
        Ok(Err(error)) => Verdict::Error(error.id),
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
