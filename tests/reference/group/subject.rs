//! The group under test.

use std::fmt::Debug;
use std::time::Duration;

use errgroup::{Context, Group, Reason, Spawner, TasksActive};

use super::{Failed, Task};

/// Which spawn to call.
pub enum Call {
    Go,
    TryGo,
    GoQueued,
    GoUntil(Context),
    GoChecked(Context),
}

/// The answer of a group's `go_checked`, in the form that the other spawns give.
pub fn checked(started: bool, ctx: &Context) -> Result<(), Reason> {
    if started { Ok(()) } else { Err(Reason::Done(ctx.check().expect_err("only it can refuse"))) }
}

/// A group on the process's executor, with a context if it is given a parent.
pub fn plain(parent: Option<&Context>) -> (Group<Failed>, Option<Context>) {
    let (group, ctx) = parent.map(Group::with_context).unzip();
    (group.unwrap_or_default(), ctx)
}

/// A group, seen through calls that block. The driver makes them from several threads.
///
/// Its `Debug` output must show the length of its line as `waiting: N`.
pub trait Subject: Debug + Send + Sync + Sized + 'static {
    type Spawner: Send + 'static;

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

    fn spawn(&self, call: Call, task: Task) -> Result<(), Reason> {
        let task = move || task.run();
        let answer = match call {
            Call::Go => {
                self.go(task);
                Ok(())
            }
            Call::TryGo => self.try_go(task),
            Call::GoQueued => {
                self.go_queued(task);
                Ok(())
            }
            Call::GoUntil(ctx) => self.go_until(&ctx, task),
            Call::GoChecked(ctx) => return checked(self.go_checked(&ctx, task), &ctx),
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
            Call::GoQueued => spawner.go_queued(task),
            Call::GoUntil(ctx) => spawner.go_until(&ctx, task),
            Call::GoChecked(ctx) => return spawner.go_checked(&ctx, task).map_err(Reason::Done),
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
