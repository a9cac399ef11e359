//! The builder's error policies, joined errors, and the search through them.

#[cfg(feature = "anyhow")]
mod cancellation;
#[cfg(feature = "anyhow")]
mod chains;
mod checked;
mod panics;
mod properties;
mod rules;
mod search;
