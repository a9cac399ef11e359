//! Operations on a tree of contexts.
//!
//! A deadline is either past or a day away, so that a sequence has one right trace. Contexts are
//! looked at only by [`Op::Observe`] and at the end, because a look acts on a passed deadline and
//! would hide what happens without one.

mod driver;
mod model;

pub use self::driver::run;

/// One step of a sequence. Its first index picks among the things that have not been dropped,
/// counting from the newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Derive(u8, Child),
    Cancel(u8, Cancel),
    Observe(u8),
    DropContext(u8),
    DropCanceller(u8),
    After(u8),
    Stop(u8),
    DropAfter(u8),
    /// Makes a `Done` of a context, and polls it.
    Watch(u8),
    /// Polls a `Done` again, with a new waker.
    Poll(u8),
    DropDone(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Child {
    WithCancel,
    /// A deadline that has passed if the number is negative. Deadlines sort as their numbers do.
    WithDeadline(i8),
    /// A timeout too long for the clock.
    WithEndlessTimeout,
    /// A value of one of three types.
    WithValue(u8),
    WithoutCancel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cancel {
    Plain,
    WithCause,
    ByGuard,
}

/// How many types of value there are.
const TYPES: usize = 3;
