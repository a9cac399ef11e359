//! The builder's error policies, joined errors, and the search through them.

mod panics;
mod properties;
mod rules;
mod search;
