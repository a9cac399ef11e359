//! Groups, maps and contexts for async Rust, on tokio. `docs/async.md` lists what this layer
//! assumes of tokio.
//!
//! A spawn (`spawner`) takes a slot from the group's shared state (`tracker`), and wraps the future
//! in a task (`task`) that it hands to tokio (`runtime`). The task passes its result to a `sink`.
//!
//! Handles, scopes and maps share code with their blocking forms, so they also need the feature `scope`.

mod checked;
mod clock;
mod context;
mod failures;
mod group;
#[cfg(feature = "scope")]
mod handle;
#[cfg(feature = "scope")]
mod map;
pub(crate) mod nested;
pub(crate) mod runtime;
#[cfg(feature = "scope")]
mod scope;
mod shutdown;
mod sink;
mod spawner;
mod staged;
mod task;
mod token;
mod tracker;

pub use self::group::AsyncGroup;
#[cfg(feature = "scope")]
pub use self::handle::AsyncTaskHandle;
#[cfg(feature = "scope")]
pub use self::map::{first_ok_async, for_each_async, map_async, stream_async};
#[cfg(feature = "scope")]
pub use self::scope::{AsyncScope, scope_async};
pub use self::shutdown::{ShutdownError, UnfinishedTask};
pub use self::spawner::AsyncSpawner;
