//! Contexts. Each callback gets a loom thread; `pool` has the timer and the real pool.

pub mod aids;

mod after;
mod cancel;
mod deadline;
mod memory;
mod waiting;
