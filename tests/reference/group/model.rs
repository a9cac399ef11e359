//! What SPEC.md says a group does, with no thread and no lock.

use std::collections::VecDeque;

use errgroup::{ContextError, Reason};

use super::{Ending, Spawn};

/// Tasks are numbered in the order of their spawns.
pub(super) type Id = usize;

const DONE: Reason = Reason::Done(ContextError::Canceled);

/// What cancelled a context.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Why {
    Plain,
    Parent,
    Error(Id),
    Panic(Id),
}

/// How a wait ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Ok,
    Error(Id),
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
    pub(super) line: VecDeque<(Id, Spawn)>,
    /// Spawns that have been answered, for the driver to take.
    pub(super) answers: Vec<(Id, Result<(), Reason>)>,
    pub(super) error: Option<Id>,
    panic: Option<Id>,
    resumed: bool,
    /// The state of the context of `Spawn::UntilDone`.
    pub(super) cause: Option<Why>,
}

impl Model {
    pub(super) fn new(has_context: bool) -> Self {
        Self { has_context, ..Self::default() }
    }

    fn has_room(&self) -> bool {
        self.limit.is_none_or(|limit| self.active.len() < limit)
    }

    fn advance_line(&mut self) {
        while self.has_room()
            && let Some((id, _)) = self.line.pop_front()
        {
            self.active.push(id);
            self.answers.push((id, Ok(())));
        }
    }

    fn refuse(&mut self, reason: Reason, concerned: impl Fn(Spawn) -> bool) {
        let refused = self.line.iter().filter(|&&(_, spawn)| concerned(spawn));
        self.answers.extend(refused.map(|&(id, _)| (id, Err(reason))));
        self.line.retain(|&(_, spawn)| !concerned(spawn));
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

    /// LIM-1 to LIM-5, RUN-5. Says whether the spawn blocks.
    pub(super) fn spawn(&mut self, id: Id, spawn: Spawn) -> bool {
        if spawn == Spawn::UntilDone && self.cause.is_some() {
            self.answers.push((id, Err(DONE)));
        } else if spawn == Spawn::TryGo && !(self.has_room() && self.line.is_empty()) {
            self.answers.push((id, Err(Reason::Full)));
        } else {
            self.line.push_back((id, spawn));
            self.advance_line();
        }
        self.line.back() == Some(&(id, spawn))
    }

    /// ERR-2, ERR-6, PANIC-1, LIM-9.
    pub(super) fn end(&mut self, id: Id, ending: Ending) {
        if ending == Ending::Fail && self.error.is_none() {
            self.error = Some(id);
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
            self.cause.get_or_insert(why);
            self.refuse(DONE, |spawn| spawn == Spawn::UntilDone);
        }
    }

    /// LIM-5.
    pub(super) fn stop(&mut self) {
        self.refuse(DONE, |spawn| spawn == Spawn::UntilStopped);
    }

    /// WAIT-3.
    pub(super) fn close(&mut self) {
        self.refuse(Reason::Closed, |_| true);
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
            (None, Some(id)) => Verdict::Error(id),
            (None, None) => Verdict::Ok,
        }
    }
}
