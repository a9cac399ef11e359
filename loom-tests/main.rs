//! The loom models. Each names the clauses of SPEC.md that it checks.
//!
//! Run them with `RUSTFLAGS="--cfg loom" cargo test`.
#![cfg(loom)]

mod support;

#[cfg(feature = "tokio")]
mod asynchronous;
mod context;
#[cfg(feature = "scope")]
mod gather;
mod group;
#[cfg(feature = "leak")]
mod leak;
#[cfg(feature = "scope")]
mod map;
#[cfg(feature = "policy")]
mod policy;
mod pool;
#[cfg(feature = "scope")]
mod scope;
#[cfg(feature = "service")]
mod service;
#[cfg(feature = "solo")]
mod solo;
#[cfg(feature = "service")]
mod supervise;
#[cfg(feature = "throttle")]
mod throttle;
