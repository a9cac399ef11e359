//! The choice of where tasks run.

/// Where the tasks of a group, a scope or a map run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Executor {
    /// On the process's pool of reused threads.
    #[default]
    Pool,
    /// Each on a new thread, which the spawner starts and the wait joins.
    ThreadPerTask,
    /// On the pool, and on a thread that waits for the group.
    Helping,
}
