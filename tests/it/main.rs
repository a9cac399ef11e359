//! The tests on real threads. Each names the clauses of SPEC.md that it checks.
#![cfg(not(loom))]

#[allow(dead_code, reason = "which helpers are used depends on the features")]
mod support;

#[cfg(feature = "tokio")]
mod asynchronous;
mod context;
#[cfg(feature = "scope")]
mod examples;
#[cfg(feature = "scope")]
mod gather;
mod group;
mod hash_tree;
#[cfg(feature = "leak")]
mod leak;
#[cfg(feature = "scope")]
mod map;
#[cfg(feature = "policy")]
mod policy;
mod pool;
mod properties;
#[cfg(feature = "scope")]
mod scope;
#[cfg(feature = "service")]
mod service;
#[cfg(feature = "solo")]
mod solo;
mod stress;
#[cfg(feature = "service")]
mod supervise;
#[cfg(feature = "throttle")]
mod throttle;
mod traceability;
#[cfg(feature = "tracing")]
mod tracing;
