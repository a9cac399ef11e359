//! [`Builder`] and its error policies, joined errors, and the ways to examine an error.

mod builder;
pub(crate) mod cancellation;
mod causes;
mod errors;
mod panicked;
pub(crate) mod rules;
mod search;

pub use self::builder::Builder;
pub use self::errors::Errors;
pub use self::panicked::Panicked;
pub use self::search::{contains_error, find_error};
