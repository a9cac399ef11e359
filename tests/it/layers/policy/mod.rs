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

use std::error::Error;
use std::fmt;

/// An error that is its own source.
#[derive(Debug)]
struct Cycle;

impl fmt::Display for Cycle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("cycle")
    }
}

impl Error for Cycle {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self)
    }
}
