//! The shim: every lock, atomic, thread, clock and timed wait that the library uses.
//!
//! `native` builds them on std and `model` on loom, behind the same names. `clippy.toml` forbids
//! the originals everywhere else in the library.
//!
//! `Arc` and `Weak` are std's in both builds, as loom has no `Weak` and no unsized coercion. No
//! guarantee rests on the ordering of a reference count.

#![allow(clippy::disallowed_types, clippy::disallowed_methods)]

#[cfg(loom)]
pub(crate) mod choice;
#[cfg(loom)]
pub(crate) mod model;
#[cfg(not(loom))]
mod native;
pub(crate) mod observed;
#[cfg(not(loom))]
mod spin;
#[cfg(errgroup_stats)]
pub(crate) mod stats;

#[cfg(loom)]
pub(crate) use model::*;
#[cfg(not(loom))]
pub(crate) use {native::*, spin::Hint};
