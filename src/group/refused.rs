//! The errors that a group's methods return when they cannot do what was asked.

use std::{error, fmt};

use crate::context::ContextError;
use crate::protocol::{Refusal, Semaphore};

/// A task that was not started, and why.
///
/// It holds the task, so `?` cannot turn it into an error type that must be `'static` or `Sync`
/// unless the task is. To return a refusal with `?`, spawn with `go_checked`, as in
/// [`Spawner::go_checked`](crate::Spawner::go_checked).
///
/// ```
/// let group = errgroup::Group::<String>::new();
/// group.set_limit(0);
/// let refused = group.try_go(|| Ok(())).unwrap_err();
/// assert_eq!(refused.to_string(), "task refused: the group is full");
/// ```
pub struct Refused<F> {
    reason: Reason,
    /// Not boxed: a task that is refused and then started must still cost one allocation (RES-1).
    task: F,
}

/// Why a task was [refused](Refused).
///
/// ```
/// use errgroup::{Group, Reason};
///
/// let spawner = Group::<String>::new().spawner(); // The group is dropped here.
/// assert_eq!(spawner.go(|| Ok(())).unwrap_err().reason(), Reason::Closed);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// No slot was free, or others were waiting for one.
    Full,
    /// The group has been closed, by a wait that consumes it, a drop or `detach`.
    Closed,
    /// The context given to `go_until` is done. For a service's `go_if_live`, it is the service's
    /// own context.
    Done(ContextError),
}

impl From<Refusal> for Reason {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Full => Self::Full,
            Refusal::Closed => Self::Closed,
        }
    }
}

impl Reason {
    /// For `go_checked`, to which a closed group matters more than a context that is done.
    pub(crate) fn or_closed<J>(self, group: &Semaphore<J>) -> Self {
        if group.is_closed() { Self::Closed } else { self }
    }
}

impl<F> Refused<F> {
    pub(crate) fn new(reason: Reason, task: F) -> Self {
        Self { reason, task }
    }

    /// Why the task was refused.
    ///
    /// ```
    /// let group = errgroup::Group::<String>::new();
    /// group.set_limit(0);
    /// assert_eq!(group.try_go(|| Ok(())).unwrap_err().reason(), errgroup::Reason::Full);
    /// ```
    #[must_use]
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// The task, untouched.
    ///
    /// ```
    /// let group = errgroup::Group::new();
    /// group.set_limit(0);
    /// let task = group.try_go(|| Err("ran here")).unwrap_err().into_task();
    /// assert_eq!(task(), Err("ran here"));
    /// ```
    #[must_use]
    pub fn into_task(self) -> F {
        self.task
    }
}

impl<F> fmt::Debug for Refused<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refused").field("reason", &self.reason).finish_non_exhaustive()
    }
}

impl<F> fmt::Display for Refused<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.reason {
            Reason::Full => f.write_str("task refused: the group is full"),
            Reason::Closed => f.write_str("task refused: the group is closed"),
            Reason::Done(error) => write!(f, "task refused: {error}"),
        }
    }
}

impl<F> error::Error for Refused<F> {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        if let Reason::Done(error) = &self.reason { Some(error) } else { None }
    }
}

/// The limit was not changed, because tasks were active.
///
/// ```
/// let (group, ctx) = errgroup::Group::with_context(&errgroup::Context::background());
/// group.go(move || Err(ctx.wait()));
/// assert_eq!(
///     group.try_set_limit(4).unwrap_err().to_string(),
///     "errgroup: modify limit while 1 goroutines in the group are still active",
/// );
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TasksActive(pub(crate) usize);

impl TasksActive {
    /// How many tasks were active.
    ///
    /// ```
    /// let (group, ctx) = errgroup::Group::with_context(&errgroup::Context::background());
    /// group.go(move || Err(ctx.wait()));
    /// assert_eq!(group.try_set_limit(4).unwrap_err().active(), 1);
    /// ```
    #[must_use]
    pub fn active(&self) -> usize {
        self.0
    }
}

impl fmt::Display for TasksActive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "errgroup: modify limit while {} goroutines in the group are still active",
            self.0
        )
    }
}

impl error::Error for TasksActive {}
