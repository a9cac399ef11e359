//! The builder, and what a failure does under its options.

mod builder;
pub(crate) mod cancellation;
mod errors;
mod panicked;
pub(crate) mod rules;
mod search;

pub use self::builder::Builder;
pub use self::errors::Errors;
pub use self::panicked::Panicked;
pub use self::search::{contains_error, find_error};
