//! A proof of the library's own gate, backlog and outcome, for any limit and any number of tasks.
//!
//! The three files below are the ones that ship. Here they are compiled with symbolic types for
//! their counts and lists. Each test begins in *any* state that keeps the invariants, makes one
//! transition, and follows every path through it. The program `z3` must then find that no path can
//! break a claim, overflow, panic or drop what it was given. By induction, the claims hold after any
//! sequence of transitions.
//!
//! Run `cargo test -p errgroup-proof` with `z3` on the `PATH`, or `.ci/run prove`, which installs it.
#![cfg(test)]

#[path = "../../src/protocol/backlog.rs"]
mod backlog;
#[path = "../../src/protocol/gate.rs"]
mod gate;
#[path = "../../src/protocol/outcome.rs"]
mod outcome;

mod claims {
    mod backlog;
    mod gate;
    mod outcome;
}
mod count;
mod list;
mod paths;

use self::count::Count;
use self::list::{Key, List as Deque, List as WaitList};
