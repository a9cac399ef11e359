//! Contexts, on real threads.

mod blocking;
mod callbacks;
#[cfg(feature = "policy")]
mod causes;
mod deadlines;
mod depth;
mod formatting;
#[cfg(feature = "policy")]
mod merge;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod retention;
mod tree;
mod user_code;
