//! The group for async Rust, on tokio. `docs/async.md` lists what it assumes of tokio.

mod group;
mod race;
mod runtime;
mod spawner;
mod task;
mod token;
mod tracker;

pub use self::group::AsyncGroup;
#[cfg(loom)]
pub use self::runtime::host_next_task;
pub use self::spawner::AsyncSpawner;
