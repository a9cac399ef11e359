//! Contexts, on real threads.

mod blocking;
mod callbacks;
mod causes;
mod deadlines;
mod depth;
mod formatting;
mod merge;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod retention;
mod tree;
mod user_code;
