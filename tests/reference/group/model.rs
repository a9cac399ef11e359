//! What SPEC.md says a group does, with no thread and no lock.

use std::collections::VecDeque;

use errgroup::{ContextError, Reason};

use super::{Ending, Spawn, Watch};

/// Tasks are numbered in the order of their spawns.
pub(super) type Id = usize;

/// A group's error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Error {
    Task(Id),
    /// Recorded by `go_checked`.
    Refusal(ContextError),
}

/// What cancelled a context.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Why {
    Plain,
    Parent,
    Stop,
    Deadline,
    Error(Id),
    Panic(Id),
}

impl Why {
    pub(super) fn error(self) -> ContextError {
        if self == Self::Deadline { ContextError::DeadlineExceeded } else { ContextError::Canceled }
    }
}

/// What a spawn does at first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Effect {
    Returns,
    Blocks,
    Panics,
}

/// How a wait ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Ok,
    Error(Error),
    /// With the task's own payload.
    Resumed(Id),
    /// With a description, as an earlier wait has resumed the payload.
    Described(Id),
}

#[derive(Default)]
pub(super) struct Model {
    has_context: bool,
    limit: Option<usize>,
    pub(super) active: Vec<Id>,
    /// Blocked spawns and queued tasks, in one order.
    pub(super) line: VecDeque<(Id, Spawn)>,
    /// Spawns that have been answered, for the driver to take.
    pub(super) answers: Vec<(Id, Result<(), Reason>)>,
    pub(super) error: Option<Error>,
    panic: Option<Id>,
    resumed: bool,
    /// The state of the context of `Watch::Own`.
    pub(super) cause: Option<Why>,
}

impl Model {
    pub(super) fn new(has_context: bool) -> Self {
        Self { has_context, ..Self::default() }
    }

    fn has_room(&self) -> bool {
        self.limit.is_none_or(|limit| self.active.len() < limit)
    }

    /// LIM-4, LIM-11.
    fn advance_line(&mut self) {
        while self.has_room() {
            let Some((id, spawn)) = self.line.pop_front() else { break };
            self.active.push(id);
            if spawn != Spawn::Queued {
                self.answers.push((id, Ok(())));
            }
        }
    }

    /// Takes the spawns that are `concerned` out of the line.
    fn leave_line(&mut self, concerned: impl Fn(Spawn) -> bool) -> VecDeque<(Id, Spawn)> {
        let left;
        (left, self.line) = self.line.iter().partition(|&&(_, spawn)| concerned(spawn));
        left
    }

    /// LIM-5, ERR-9. The spawn's context has ended for that reason.
    fn refuse(&mut self, id: Id, spawn: Spawn, why: Why) {
        self.answers.push((id, Err(Reason::Done(why.error()))));
        if let Spawn::Checked(_) = spawn {
            self.error.get_or_insert(Error::Refusal(why.error()));
            self.cancel(why);
        }
    }

    fn refuse_watchers(&mut self, watch: Watch, why: Why) {
        let watchers = [Spawn::Until(watch), Spawn::Checked(watch)];
        for (id, spawn) in self.leave_line(|spawn| watchers.contains(&spawn)) {
            self.refuse(id, spawn, why);
        }
    }

    /// LIM-6, LIM-7, LIM-8.
    pub(super) fn set_limit(&mut self, limit: Option<usize>) -> Result<(), usize> {
        if !self.active.is_empty() {
            return Err(self.active.len());
        }
        self.limit = limit;
        self.advance_line();
        Ok(())
    }

    /// LIM-1 to LIM-5, LIM-11, RUN-5.
    pub(super) fn spawn(&mut self, id: Id, spawn: Spawn) -> Effect {
        let ended = match spawn {
            Spawn::Until(Watch::Own) | Spawn::Checked(Watch::Own) => self.cause,
            Spawn::Until(Watch::Expired) | Spawn::Checked(Watch::Expired) => Some(Why::Deadline),
            _ => None,
        };
        if let Some(why) = ended {
            self.refuse(id, spawn, why);
        } else if self.has_room() && self.line.is_empty() {
            self.active.push(id);
            self.answers.push((id, Ok(())));
        } else if spawn == Spawn::TryGo {
            self.answers.push((id, Err(Reason::Full)));
        } else if spawn != Spawn::Queued {
            self.line.push_back((id, spawn));
            return Effect::Blocks;
        } else if self.limit == Some(0) {
            return Effect::Panics;
        } else {
            self.line.push_back((id, spawn));
            self.answers.push((id, Ok(())));
        }
        Effect::Returns
    }

    /// ERR-2, ERR-6, PANIC-1, LIM-9.
    pub(super) fn end(&mut self, id: Id, ending: Ending) {
        if ending == Ending::Fail && self.error.is_none() {
            self.error = Some(Error::Task(id));
            self.cancel(Why::Error(id));
        } else if ending == Ending::Panic && self.panic.is_none() {
            self.panic = Some(id);
            self.cancel(Why::Panic(id));
        }
        self.active.retain(|&other| other != id);
        self.advance_line();
    }

    /// CTX-3, WAIT-9, LIM-5.
    pub(super) fn cancel(&mut self, why: Why) {
        if self.has_context || why == Why::Parent {
            let why = *self.cause.get_or_insert(why);
            self.refuse_watchers(Watch::Own, why);
        }
    }

    /// LIM-5.
    pub(super) fn stop(&mut self) {
        self.refuse_watchers(Watch::Stop, Why::Stop);
    }

    /// WAIT-3, LIM-12.
    pub(super) fn close(&mut self) {
        let refused = self.leave_line(|spawn| spawn != Spawn::Queued);
        self.answers.extend(refused.into_iter().map(|(id, spawn)| (id, Err(closed(spawn)))));
    }

    /// The task whose panic the next wait can only describe.
    pub(super) fn described(&self) -> Option<Id> {
        self.panic.filter(|_| self.resumed)
    }

    /// ERR-1, PANIC-2, PANIC-3, WAIT-4. No task is active.
    pub(super) fn wait(&mut self) -> Verdict {
        self.cancel(Why::Plain);
        match (self.panic, self.error) {
            (Some(id), _) if self.resumed => Verdict::Described(id),
            (Some(id), _) => {
                self.resumed = true;
                Verdict::Resumed(id)
            }
            (None, Some(error)) => Verdict::Error(error),
            (None, None) => Verdict::Ok,
        }
    }
}

/// How a closed group refuses a spawn: WAIT-3, ERR-9.
pub(super) fn closed(spawn: Spawn) -> Reason {
    match spawn {
        Spawn::Checked(_) => Reason::Done(ContextError::Canceled),
        _ => Reason::Closed,
    }
}
