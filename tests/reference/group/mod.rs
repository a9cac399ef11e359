//! Operations on a group whose tasks end only when told to, so that a sequence has one right trace.

mod driver;
mod model;
mod subject;
mod task;

use errgroup::Executor;

pub use self::driver::{run, waiting};
pub use self::subject::{Call, Subject, checked, plain};
pub use self::task::{Failed, Task};

pub const EXECUTORS: [Executor; 3] = [Executor::Pool, Executor::ThreadPerTask, Executor::Helping];

/// One step of a sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    SetLimit(Option<usize>),
    TrySetLimit(Option<usize>),
    /// A spawn that must block does so on a thread of its own, and the sequence goes on.
    Spawn(Via, Spawn),
    /// Sees every active task start. Until then, or until its end, a task may still be on its way to
    /// a thread, which is where a wait that helps can find it.
    SeeStarted,
    /// Ends the active task that the index picks.
    End(u8, Ending),
    Cancel,
    CancelParent,
    /// Cancels the context of [`Watch::Stop`]. The spawns that follow get a fresh one.
    Stop,
    /// Waits while the tasks end, the last of them as given and the others well.
    WaitCloned(Ending),
    WaitTimeout,
    /// Consumes the group while its tasks end likewise. The sequence goes on with a new group.
    Close(Close, Ending),
}

/// What a spawn is called on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    Group,
    Spawner,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spawn {
    Go,
    TryGo,
    Queued,
    Until(Watch),
    Checked(Watch),
}

impl Spawn {
    /// The property tests and the fuzz target both draw from this.
    pub const ALL: [Self; 9] = [
        Self::Go,
        Self::TryGo,
        Self::Queued,
        Self::Until(Watch::Own),
        Self::Until(Watch::Stop),
        Self::Until(Watch::Expired),
        Self::Checked(Watch::Own),
        Self::Checked(Watch::Stop),
        Self::Checked(Watch::Expired),
    ];
}

/// The context that a spawn is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Watch {
    /// The group's context, or its would-be parent if it has none.
    Own,
    /// A context that only [`Op::Stop`] ends.
    Stop,
    /// A context whose deadline has passed.
    Expired,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Succeed,
    Fail,
    Panic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Close {
    Wait,
    Drop,
    Detach,
}
