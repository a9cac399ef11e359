//! The loom models. Each names the clauses of SPEC.md that it checks.
//!
//! Run them with `RUSTFLAGS="--cfg loom" cargo test`.
#![cfg(loom)]

mod support;

mod context;
mod group;
mod layers;
mod opening;
mod runtime;
