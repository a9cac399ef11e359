//! Contexts, on real threads.

mod blocking;
mod callbacks;
mod deadlines;
mod depth;
mod formatting;
mod tree;
mod user_code;
