#![cfg(not(all(doctest, loom)))]
//! Go's `errgroup` and `context` for Rust.
#![cfg_attr(not(feature = "scope"), forbid(unsafe_code))]
#![deny(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]
#![deny(clippy::disallowed_types, clippy::disallowed_methods)]

// The shim.
mod sync;

// The core, from the bottom up.
mod unwind;

mod ambient;
mod park;
mod waitlist;

mod task;
mod timer;

mod pool;

mod block;

mod context;

mod group;

pub use context::{After, CancelGuard, Canceller, Cause, Context, ContextError, Done};
pub use group::{Group, Reason, Refused, Spawner, TasksActive};
pub use pool::{PoolConfig, Stuck};

// The layers.
#[cfg(feature = "tokio")]
mod asynchronous;
#[cfg(feature = "scope")]
mod gather;
#[cfg(feature = "leak")]
pub mod leak;
#[cfg(feature = "scope")]
mod map;
#[cfg(loom)]
pub mod model;
#[cfg(feature = "policy")]
mod policy;
#[cfg(feature = "scope")]
mod scope;
#[cfg(feature = "service")]
pub mod service;
#[cfg(feature = "solo")]
mod solo;
#[cfg(feature = "service")]
pub mod supervise;
#[cfg(feature = "throttle")]
mod throttle;

#[cfg(feature = "tokio")]
pub use asynchronous::{AsyncGroup, AsyncSpawner};
#[cfg(feature = "policy")]
pub use policy::{Builder, Errors, Panicked, contains_error, find_error};
#[cfg(feature = "solo")]
pub use solo::*;
#[cfg(feature = "throttle")]
pub use throttle::*;
#[cfg(feature = "scope")]
pub use {
    gather::*,
    map::*,
    scope::{Handle, Scope, TaskFailed, scope},
};
