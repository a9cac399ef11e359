//! Calling one function for each item of an input, several items at a time.
//!
//! | File | Job |
//! | --- | --- |
//! | `options` | The options of [`Builder`](crate::Builder) that only these calls read |
//! | `workers` | The tasks that take items from the input, for maps and streams alike |
//! | `collect`, `values` | `map`, `for_each` and `map_all`, and the store for a map's values |
//! | `stream`, `window`, `reorder`, `pacing` | `stream`, and the buffer between its workers and its sink |
//! | `first_ok`, `race` | `first_ok`, and the rule for when its next alternative starts |
//! | `input` | The user's iterator, which may panic |
//! | `ending` | Why a call ended, and which errors it lists |
//! | `failure` | The error policies, for a failure that is held instead of recorded at once |
//!
//! `values`, `reorder`, `race`, `input`, `ending` and `failure` use no thread and no clock, so the async
//! layer shares them.

mod collect;
pub(crate) mod ending;
pub(crate) mod failure;
mod first_ok;
pub(crate) mod input;
pub(crate) mod options;
mod pacing;
pub(crate) mod race;
pub(crate) mod reorder;
mod stream;
pub(crate) mod values;
mod window;
mod workers;

pub use self::collect::{for_each, map};
pub use self::first_ok::first_ok;
pub use self::stream::stream;
