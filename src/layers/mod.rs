//! Everything that is built on the core. The core reaches it only through `hooks`.

#[cfg(feature = "scope")]
pub(crate) mod abandon;
#[cfg(feature = "tokio")]
pub(crate) mod asynchronous;
pub(crate) mod chain;
#[cfg(feature = "tokio")]
mod coop;
#[cfg(feature = "scope")]
pub(crate) mod gather;
#[cfg(feature = "policy")]
pub(crate) mod guard;
pub(crate) mod hooks;
pub(crate) mod inherited;
#[cfg(feature = "scope")]
pub(crate) mod intake;
#[cfg(feature = "leak")]
pub mod leak;
#[cfg(feature = "scope")]
pub(crate) mod map;
#[cfg(feature = "service")]
mod membership;
#[cfg(loom)]
pub mod model;
#[cfg(feature = "policy")]
pub(crate) mod policy;
#[cfg(feature = "service")]
pub(crate) mod program;
#[cfg(feature = "scope")]
pub(crate) mod scope;
#[cfg(feature = "service")]
pub mod service;
#[cfg(feature = "signal")]
pub(crate) mod signal;
#[cfg(feature = "solo")]
pub(crate) mod solo;
#[cfg(feature = "service")]
pub mod supervise;
#[cfg(feature = "throttle")]
pub(crate) mod throttle;
#[cfg(feature = "policy")]
pub(crate) mod ticker;
#[cfg(feature = "tracing")]
mod tracing;
