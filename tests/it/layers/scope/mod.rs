//! Scopes.

mod borrows;
mod deadlocks;
mod failures;
mod handles;
mod limits;
mod misuse;
