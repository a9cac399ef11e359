//! Operations on a group whose tasks end only when told to, so that a sequence has one right trace.

mod driver;
mod model;
mod subject;
mod task;

pub use self::driver::{run, waiting};
pub use self::subject::{Call, Subject};
pub use self::task::{Failed, Task};

/// One step of a sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    SetLimit(Option<usize>),
    TrySetLimit(Option<usize>),
    /// A spawn that must block does so on a thread of its own, and the sequence goes on.
    Spawn(Spawn),
    /// Ends the active task that the index picks.
    End(u8, Ending),
    Cancel,
    CancelParent,
    /// Cancels the context of [`Spawn::UntilStopped`]. The spawns that follow get a fresh one.
    Stop,
    /// Waits while the tasks end, the last of them as given and the others well.
    WaitCloned(Ending),
    WaitTimeout,
    /// Consumes the group while its tasks end likewise. The sequence goes on with a new group.
    Close(Close, Ending),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spawn {
    Go,
    TryGo,
    /// `go_until` with the group's context, or with its would-be parent if it has none.
    UntilDone,
    /// `go_until` with a context that only [`Op::Stop`] ends.
    UntilStopped,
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
