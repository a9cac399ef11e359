//! Contexts. Each callback gets a loom thread; `pool` has the timer and the real pool.

mod after;
mod cancel;
mod causes;
mod deadline;
mod derived;
mod leaf;
mod memory;
mod merge;
#[cfg(feature = "tokio")]
mod token;
mod waiting;
