//! The group for async Rust, on tokio. `docs/async.md` lists what it assumes of tokio.

mod group;
mod race;
pub(super) mod runtime;
mod spawner;
mod task;
mod token;
mod tracker;

pub use self::group::AsyncGroup;
pub use self::spawner::AsyncSpawner;
