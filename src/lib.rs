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
//! # Which call to use
//!
//! | You have | Use | Tasks borrow | You get |
//! | --- | --- | --- | --- |
//! | One job for each item | [`map`], [`for_each`] | Yes | The values in the items' order, or the first error |
//! | An input that is large or endless | [`stream`] | Yes | Each value in order, as it comes, in constant memory |
//! | A few different jobs inside one function | [`scope`] | Yes | A typed handle for each, and the first error |
//! | The same on tokio | [`scope_async`], [`map_async`] | No | The same. A failure drops the other futures |
//! | Tasks that outlive the current function | [`Group`], which is Go's errgroup | No | The first error, from `wait` |
//! | A `main` with a server and workers | [`Program`] | No | A stop in order that lets requests finish, and the root error |
//! | Work to cancel, or to give a deadline | [`Context`] | | `check`, `sleep` and `ticker`, which end when it does |
//!
//! That is all that most programs need. The [`recipes`] are whole programs to start from, and show
//! the traps. Every other call is for a special case, and its docs begin with when to prefer it.
//! [`Builder`] has the options of all groups, scopes and maps.
//!
//! Four features are opt-in: `tokio` for the async calls, `signal` for contexts that Ctrl-C or SIGTERM
//! cancels, `tracing` to run each task in its spawner's span, and `leak` for tests.
//!
//! In the repository, the README lists the specialised calls, `SPEC.md` states each guarantee, and
//! `docs/verification.md` gives the evidence.
// The docs link to items of every feature, and are checked with all of them on.
#![cfg_attr(
    not(all(feature = "scope", feature = "service", feature = "signal", feature = "tokio")),
    allow(rustdoc::broken_intra_doc_links)
)]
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
