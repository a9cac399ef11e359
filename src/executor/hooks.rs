//! What the layers add to every task, callback and thread. `crate::Layers` supplies it.

use crate::Layers;
use crate::protocol::task::{self, Body, Inherit, Origin};

pub(crate) type Inherited = <Layers as Hooks>::Inherited;
pub(crate) type Job = task::Job<Inherited>;
pub(crate) type Callback = <Layers as Hooks>::Callback;

/// Without the features that need them, these do nothing.
pub(crate) trait Hooks {
    type Inherited: Inherit;
    type Callback: Send;

    /// What a task takes from the calling thread. `scoped` says that the code which made the task's
    /// group joins it before it returns. It never panics.
    fn inherit(origin: &Origin, scoped: bool) -> Self::Inherited;

    /// Wraps a context's callback when it is registered.
    #[track_caller]
    fn callback(f: impl FnOnce() + Send + 'static) -> Self::Callback;

    /// Unwraps a callback whose context is done.
    fn fall_due(callback: Self::Callback) -> Body<'static>;

    /// Wraps the body of each thread that the library starts.
    fn thread_body(main: impl FnOnce() + Send) -> impl FnOnce() + Send;

    /// Spends one unit of the async runtime's budget for the current poll, if any is left.
    fn try_spend() -> bool;

    /// Calls `poll` with no such budget, as nothing refills it while a thread blocks.
    fn unconstrained<T>(poll: impl FnOnce() -> T) -> T;
}
