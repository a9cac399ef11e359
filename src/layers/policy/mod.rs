//! [`Builder`] and its error policies, joined errors, and the ways to examine an error.

mod builder;
pub(crate) mod cancellation;
mod causes;
mod errors;
mod panicked;
pub(crate) mod rules;
mod search;
mod sites;
#[cfg(feature = "scope")]
pub(crate) mod why;

pub use self::builder::Builder;
#[cfg(feature = "scope")]
pub(crate) use self::builder::MapOptions;
pub use self::errors::Errors;
pub use self::panicked::Panicked;
#[cfg(feature = "anyhow")]
pub use self::search::find_context;
pub use self::search::{contains_error, find_error};
