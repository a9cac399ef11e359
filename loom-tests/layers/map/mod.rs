//! Maps, streams and `first_ok`.
#![allow(clippy::unit_arg, reason = "`Ok(step())` keeps a one-step task on one line")]

mod collect;
mod first_ok;
mod stream;
