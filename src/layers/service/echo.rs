//! Telling plain cancellation from a failure.

use std::fmt::Display;

use crate::seam::Context;

/// Whether `error` only repeats that `ctx` is done.
///
/// The message is all that `io::Error`, `anyhow::Error`, a `String` and a user's enum have in common.
pub(crate) fn is_echo(error: &impl Display, ctx: &Context) -> bool {
    ctx.check().is_err_and(|done| error.to_string() == done.to_string())
}
