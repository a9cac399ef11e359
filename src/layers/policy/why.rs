//! What a handle knows of its task's failure.

use crate::context::{Cause, ContextError};

#[derive(Clone, Debug)]
pub(crate) enum Why {
    Unknown,
    /// The task only reported this end of its context.
    Stopped(ContextError),
    /// A description of its error or panic.
    Failed(Cause),
}
