//! Groups, on real threads.

mod errors;
pub mod fixtures;
mod formatting;
mod limit;
mod memory_order;
mod panics;
mod queued;
mod running;
mod user_code;
mod waiting;
