//! Scopes. `scripts/asan` builds each file here but `misuse.rs` with no dev-dependency.

mod borrows;
mod deadlocks;
mod failures;
mod handles;
mod limits;
mod misuse;
