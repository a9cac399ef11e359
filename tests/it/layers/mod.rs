//! The tests of `src/layers`.

#[cfg(feature = "scope")]
mod abandon;
#[cfg(all(feature = "scope", feature = "tokio"))]
mod async_scope;
#[cfg(feature = "tokio")]
mod asynchronous;
#[cfg(feature = "scope")]
mod gather;
#[cfg(feature = "policy")]
mod guard;
#[cfg(feature = "leak")]
mod leak;
#[cfg(feature = "scope")]
mod map;
#[cfg(feature = "policy")]
mod policy;
#[cfg(feature = "service")]
mod program;
#[cfg(feature = "scope")]
mod scope;
#[cfg(feature = "service")]
mod service;
#[cfg(feature = "signal")]
mod signal;
#[cfg(feature = "solo")]
mod solo;
#[cfg(feature = "service")]
mod supervise;
#[cfg(feature = "throttle")]
mod throttle;
#[cfg(feature = "policy")]
mod ticker;
#[cfg(feature = "tracing")]
mod tracing;
