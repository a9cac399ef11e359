//! The mutex of the protocols that `scripts/prove` reasons about.
//!
//! In the library that ships, this is the shim's ordinary mutex. Under loom it can also report the
//! state before and after each critical section. See `docs/results/proof.md`.

#[cfg(loom)]
mod recorder;

#[cfg(loom)]
pub(crate) use self::recorder::{Guard, Mutex, Snapshot, note};
#[cfg(not(loom))]
pub(crate) use super::{Guard, Mutex};
