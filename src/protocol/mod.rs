//! First error, once, limit and wait, and nothing else.
//!
//! `gate`, `backlog` and `outcome` are plain data. Each of their methods is one transition, and
//! returns what to do next. The crate in `proof/` compiles those three files as they are, with
//! symbolic types for the names that they import from here, and proves them for any count.
//!
//! `semaphore` is the shell: it locks, makes a transition, unlocks and wakes. `slot` and `task`
//! turn its counts into values whose drop gives them back. `handle` is all that an executor sees.

mod backlog;
mod blocked;
mod gate;
mod handle;
pub(crate) mod outcome;
mod semaphore;
mod slot;
pub(crate) mod task;
pub(crate) mod unwind;
pub(crate) mod waitlist;

pub(crate) use self::gate::Refusal;
pub(crate) use self::handle::{Execute, Handle, Task, TaskSet, Unstarted, no_thread};
pub(crate) use self::semaphore::{ACTIVE, IDLE, ROOM, Semaphore};
pub(crate) use self::slot::{Admit, Gated, Request, Slot};
use self::waitlist::{Key, WaitList};

type Count = usize;
type Deque<T> = std::collections::VecDeque<T>;

/// Tells a task from the others that are active in its group. It is the address of something that
/// the task owns.
pub(crate) type TaskId = usize;
