//! Groups, maps and contexts for async Rust, on tokio. `docs/async.md` lists what this layer
//! assumes of tokio.
//!
//! A spawn (`spawner`) takes a slot from the group's shared state (`tracker`), and wraps the future
//! in a task (`task`) that it hands to tokio (`runtime`). The task passes its result to a `sink`.

mod context;
mod group;
pub(crate) mod nested;
pub(crate) mod runtime;
mod sink;
mod spawner;
mod staged;
mod task;
mod token;
mod tracker;

pub use self::group::AsyncGroup;
pub use self::spawner::AsyncSpawner;
