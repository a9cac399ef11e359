#![cfg(not(all(doctest, loom)))]
//! Go's `errgroup` and `context` for Rust: start tasks, bound how many run, get the first error back
//! as it was, have the siblings cancelled, and know that none outlives the wait.
//!
//! ```
//! use errgroup::{Context, Group};
//! use std::{io, time::Duration};
//!
//! let deadline = Context::background().with_timeout(Duration::from_secs(30));
//! let (group, ctx) = Group::<io::Error>::with_context(&deadline);
//! group.set_limit(8);
//! group.go(move || Ok(ctx.sleep(Duration::from_secs(3600))?)); // Ends when its sibling fails.
//! group.go(|| std::fs::read("no such file").map(drop));
//! assert_eq!(group.wait().unwrap_err().kind(), io::ErrorKind::NotFound);
//! ```
//!
//! | To | Use | Feature |
//! | --- | --- | --- |
//! | Run tasks and get the first error | [`Group`] | |
//! | Cancel, set a deadline, or carry a value | [`Context`] | |
//! | Start tasks from tasks | [`Spawner`] | |
//! | Tune the threads | [`PoolConfig`] | |
//! | Let tasks borrow, and get their values | `scope` | `scope` |
//! | Do one job for each item | `map`, `for_each` | `scope` |
//! | Pass values from many tasks to one function | `Gatherer` | `scope` |
//! | Filter or collect errors, or catch panics | `Builder` | `policy` |
//! | Run one task in the background | `Solo` | `solo` |
//! | Share a weighted limit among groups | `Throttle` | `throttle` |
//! | Own long-lived tasks, and restart them | `service`, `supervise` | `service` |
//! | Run futures on tokio | `AsyncGroup` | `tokio`, opt-in |
//! | Fail a test that leaves tasks running | `leak` | `leak`, opt-in |
//! | Run each task in its spawner's span | | `tracing`, opt-in |
//!
//! `SPEC.md` in the repository states each guarantee, and `docs/verification.md` the evidence.
#![cfg_attr(not(feature = "scope"), forbid(unsafe_code))]
#![deny(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]
#![deny(clippy::disallowed_types, clippy::disallowed_methods)]

// The unit tests share `tests/it/support.rs`, which names the crate.
#[cfg(all(test, feature = "leak"))]
extern crate self as errgroup;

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
pub use solo::Solo;
#[cfg(feature = "throttle")]
pub use throttle::{AcquireError, Permit, Throttle};
#[cfg(feature = "scope")]
pub use {
    gather::Gatherer,
    map::{for_each, map},
    scope::{Scope, TaskFailed, TaskHandle, scope},
};

/// The Rust blocks of the manual, as doctests.
#[cfg(doctest)]
mod manual {
    #[cfg(feature = "scope")]
    #[doc = include_str!("../README.md")]
    struct Readme;

    #[cfg(feature = "service")]
    #[doc = include_str!("../docs/services.md")]
    struct Services;

    #[cfg(feature = "scope")]
    #[doc = include_str!("../docs/from-go.md")]
    struct FromGo;

    #[cfg(feature = "tokio")]
    #[doc = include_str!("../docs/async.md")]
    struct Async;
}
