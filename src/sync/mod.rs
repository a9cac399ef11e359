//! The shim: every lock, atomic, thread, clock and timed wait that the library uses.
//!
//! `native` builds them on std. Under `--cfg loom`, `model` builds them on loom behind the same
//! names, and `world` simulates the clock and the OS. `clippy.toml` forbids the originals everywhere
//! else in the library.
//!
//! The crate in `loom-tests/shuttle` sets `errgroup_shuttle` as well as `loom`. That puts `shuttle` in the
//! place of `model`, and the rest of the library cannot tell the difference.
//!
//! `Arc` and `Weak` are std's in every build, as loom has no `Weak` and no unsized coercion. No
//! guarantee rests on the ordering of a reference count.

#![allow(clippy::disallowed_types, clippy::disallowed_methods)]

#[cfg(all(loom, not(errgroup_shuttle)))]
pub(crate) mod choice;
#[cfg(all(loom, not(errgroup_shuttle)))]
pub(crate) mod model;
#[cfg(not(loom))]
mod native;
#[cfg(errgroup_shuttle)]
mod shuttle;
#[cfg(not(loom))]
mod spin;
#[cfg(not(loom))]
mod stderr;
#[cfg(loom)]
mod world;

#[cfg(all(loom, not(errgroup_shuttle)))]
use self::model as checker;
#[cfg(errgroup_shuttle)]
use self::shuttle as checker;

#[cfg(loom)]
pub(crate) use {checker::*, world::*};
#[cfg(not(loom))]
pub(crate) use {native::*, spin::Hint, stderr::print};
