//! The tests of `src/layers`.

#[cfg(feature = "tokio")]
mod asynchronous;
#[cfg(feature = "scope")]
mod gather;
#[cfg(feature = "leak")]
mod leak;
#[cfg(feature = "scope")]
mod map;
#[cfg(feature = "policy")]
mod policy;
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
#[cfg(feature = "tracing")]
mod tracing;
