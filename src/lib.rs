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
//! | Start tasks from tasks, also under a limit | [`Spawner::go_queued`] | |
//! | Stop spawning after a failure, and fail if work was skipped | [`Group::go_checked`] | |
//! | Choose and tune the threads | [`Executor`], [`PoolConfig`] | |
//! | Let tasks borrow, and get their values | `scope` | `scope` |
//! | Do one job for each item | `map`, `for_each` | `scope` |
//! | Take each result as it comes, in constant memory | `stream` | `scope` |
//! | Take the first of several alternatives that succeeds | `first_ok` | `scope` |
//! | Pass values from many tasks to one function | `Gatherer` | `scope` |
//! | Filter or collect errors, or catch panics | `Builder` | `policy` |
//! | Run one task in the background | `Solo` | `solo` |
//! | Share a weighted limit among groups | `Throttle` | `throttle` |
//! | Own long-lived tasks, and restart them | `service`, `supervise` | `service` |
//! | Run futures on tokio | `AsyncGroup`, `map_async` | `tokio`, opt-in |
//! | Cancel on Ctrl-C or SIGTERM | `Context::with_signals` | `signal`, opt-in |
//! | Fail a test that leaves tasks running | `leak` | `leak`, opt-in |
//! | Run each task in its spawner's span | | `tracing`, opt-in |
//!
//! In the repository, `docs/recipes.md` has complete programs, `SPEC.md` states each guarantee, and
//! `docs/verification.md` gives the evidence.
#![cfg_attr(not(any(feature = "scope", feature = "signal")), forbid(unsafe_code))]
#![deny(unsafe_code)]
// The core names no layer's feature, so some of it goes unused in a build without them all.
#![cfg_attr(
    not(all(feature = "scope", feature = "service", feature = "throttle", feature = "tokio")),
    allow(dead_code)
)]
#![warn(missing_docs, missing_debug_implementations)]
#![deny(clippy::disallowed_types, clippy::disallowed_methods)]

// The unit tests share `tests/it/support.rs`, which names the crate.
#[cfg(all(test, feature = "leak"))]
extern crate self as errgroup;

// The core, from the bottom up.
mod sync;

mod protocol;

mod executor;

mod context;

mod group;

// What is built on it.
mod layers;
#[allow(unused_imports, reason = "each export serves some layer, whose feature may be off")]
mod seam;

/// Supplies the hooks that the core declares. This is the core's only way up.
type Layers = layers::hooks::Layers;

pub use context::*;
pub use executor::{Executor, PoolConfig, Stuck};
pub use group::{Group, Reason, Refused, Spawner, TasksActive};
#[cfg(feature = "tokio")]
pub use layers::asynchronous::*;
#[cfg(feature = "leak")]
pub use layers::leak;
#[cfg(loom)]
pub use layers::model;
#[cfg(feature = "policy")]
pub use layers::policy::*;
#[cfg(feature = "service")]
pub use layers::program::Program;
#[cfg(feature = "signal")]
pub use layers::signal::*;
#[cfg(feature = "solo")]
pub use layers::solo::Solo;
#[cfg(feature = "throttle")]
pub use layers::throttle::{AcquireError, Permit, Throttle};
#[cfg(feature = "scope")]
pub use layers::{abandon::Abandonable, gather::Gatherer, map::*, scope::*};
#[cfg(feature = "policy")]
pub use layers::{guard::AfterGuard, ticker::Ticker};
#[cfg(feature = "service")]
pub use layers::{service, supervise};

// A page of the manual that the API's docs link to. No build of the library has this module, and its
// programs are run when every feature is on.
#[cfg(any(
    all(doc, not(doctest)),
    all(doctest, feature = "scope", feature = "service", feature = "solo"),
))]
#[cfg(any(not(doctest), all(feature = "signal", feature = "throttle", feature = "tokio")))]
#[doc = include_str!("../docs/recipes.md")]
pub mod recipes {}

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

    #[cfg(feature = "service")]
    #[doc = include_str!("../docs/errors.md")]
    struct Errors;

    #[cfg(feature = "scope")]
    #[doc = include_str!("../docs/executors.md")]
    struct Executors;
}
