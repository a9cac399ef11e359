//! The tests on real threads. Each names the clauses of SPEC.md that it checks.
#![cfg(not(loom))]

#[allow(dead_code, reason = "which helpers are used depends on the features")]
mod support;

mod context;
mod edges;
mod examples;
mod group;
mod layers;
mod properties;
mod runtime;
mod stress;
mod traceability;
