//! Maps, streams and `first_ok`.

mod collect;
mod first_ok;
mod stream;
