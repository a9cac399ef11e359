//! The group under test.

use std::fmt::Debug;
use std::time::Duration;

use errgroup::{Context, Group, Reason, Spawner, TasksActive};

use super::{Failed, Task};

/// Which of the three spawns to call.
pub enum Call {
    Go,
    TryGo,
    GoUntil(Context),
}

/// A group, seen through calls that block. The driver makes them from several threads.
///
/// Its `Debug` output must show the length of its line as `waiting: N`.
pub trait Subject: Debug + Send + Sync + Sized + 'static {
    /// What a spawn that blocks goes through, as the group may be consumed meanwhile.
    type Spawner: Send + 'static;

    /// A group with no limit, and with a context if it is given a parent.
    fn new(parent: Option<&Context>) -> (Self, Option<Context>);
    fn spawn(&self, call: Call, task: Task) -> Result<(), Reason>;
    fn spawner(&self) -> Self::Spawner;
    fn spawn_through(spawner: &Self::Spawner, call: Call, task: Task) -> Result<(), Reason>;
    fn set_limit(&self, limit: Option<usize>);
    fn try_set_limit(&self, limit: Option<usize>) -> Result<(), TasksActive>;
    fn active(&self) -> usize;
    fn cancel(&self);
    fn wait(self) -> Result<(), Failed>;

    /// A group that lacks one of these three leaves it `None`, and its operation is skipped.
    const WAIT_CLONED: Option<WaitCloned<Self>> = None;
    const WAIT_TIMEOUT: Option<fn(&Self, Duration) -> bool> = None;
    const DETACH: Option<fn(Self)> = None;
    /// Whether a drop cancels and joins. If not, [`Close::Drop`](super::Close::Drop) is skipped.
    const DROP_JOINS: bool = false;
}

type WaitCloned<G> = fn(&G) -> Result<(), Failed>;

impl Subject for Group<Failed> {
    type Spawner = Spawner<Failed>;

    fn new(parent: Option<&Context>) -> (Self, Option<Context>) {
        match parent.map(Group::with_context) {
            Some((group, ctx)) => (group, Some(ctx)),
            None => (Group::new(), None),
        }
    }

    fn spawn(&self, call: Call, task: Task) -> Result<(), Reason> {
        let task = move || task.run();
        let answer = match call {
            Call::Go => {
                self.go(task);
                Ok(())
            }
            Call::TryGo => self.try_go(task),
            Call::GoUntil(ctx) => self.go_until(&ctx, task),
        };
        answer.map_err(|refused| refused.reason())
    }

    fn spawner(&self) -> Self::Spawner {
        self.spawner()
    }

    fn spawn_through(spawner: &Self::Spawner, call: Call, task: Task) -> Result<(), Reason> {
        let task = move || task.run();
        let answer = match call {
            Call::Go => spawner.go(task),
            Call::TryGo => spawner.try_go(task),
            Call::GoUntil(ctx) => spawner.go_until(&ctx, task),
        };
        answer.map_err(|refused| refused.reason())
    }

    fn set_limit(&self, limit: Option<usize>) {
        self.set_limit(limit);
    }

    fn try_set_limit(&self, limit: Option<usize>) -> Result<(), TasksActive> {
        self.try_set_limit(limit)
    }

    fn active(&self) -> usize {
        self.active()
    }

    fn cancel(&self) {
        self.cancel();
    }

    fn wait(self) -> Result<(), Failed> {
        self.wait()
    }

    const WAIT_CLONED: Option<WaitCloned<Self>> = Some(Group::wait_cloned);
    const WAIT_TIMEOUT: Option<fn(&Self, Duration) -> bool> = Some(Group::wait_timeout);
    const DETACH: Option<fn(Self)> = Some(Group::detach);
    const DROP_JOINS: bool = true;
}
