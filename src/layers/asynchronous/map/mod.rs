//! The async twins of the maps, `stream` and `first_ok`.
//!
//! The caller's future or stream is the *driver*. It takes the items, starts one cancellable task of a
//! private group for each, and receives their results. The tasks share nothing else, so the input and
//! the closure need be neither `Send` nor `'static`.
//!
//! | File | Job |
//! | --- | --- |
//! | `tasks` | The private group, and the channel that brings its results to the driver |
//! | `intake` | Taking items while the limit and the window allow |
//! | `collect` | `map_async`, `for_each_async` and `map_all_async` |
//! | `stream` | `stream_async` and `stream_from_async` |
//! | `first_ok` | `first_ok_async` |

mod collect;
mod first_ok;
mod intake;
mod stream;
mod tasks;

pub use self::collect::{for_each_async, map_async};
pub use self::first_ok::first_ok_async;
pub use self::stream::stream_async;
