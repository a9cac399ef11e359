//! The two ways in which a context ends.

use std::{error, fmt, io};

/// Why a context is done.
///
/// It converts into an [`io::Error`] that holds it: of kind `TimedOut` for a deadline, and `Other`
/// for a cancellation. `Interrupted` would be wrong, as std's read and write loops retry that.
/// It converts into a [`String`] too.
///
/// ```
/// use errgroup::{Context, ContextError};
/// use std::{io, time::Duration};
///
/// let ctx = Context::background().with_timeout(Duration::ZERO);
/// assert_eq!(ctx.check(), Err(ContextError::DeadlineExceeded));
/// assert_eq!(io::Error::from(ctx.wait()).kind(), io::ErrorKind::TimedOut);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ContextError {
    /// The context or one of its ancestors was cancelled. The name is spelt as in Go.
    Canceled,
    /// The context's deadline passed.
    DeadlineExceeded,
}

impl ContextError {
    /// The text that `Display` writes. No other string has its address, so a writer can recognise
    /// this error inside the `Display` of a type that wraps it.
    pub(crate) fn message(self) -> &'static str {
        static MESSAGES: [u8; 41] = *b"context canceledcontext deadline exceeded";
        let (canceled, expired) = MESSAGES.split_at("context canceled".len());
        std::str::from_utf8(if self == Self::Canceled { canceled } else { expired }).expect("ASCII")
    }

    /// The `Display` of an error that prints only `text`, and has this one as its source. The marks
    /// around the text let it be recognised inside a type whose `source` is out of reach.
    pub(crate) fn print_as(
        self,
        text: impl fmt::Display,
        f: &mut fmt::Formatter<'_>,
    ) -> fmt::Result {
        let [opening, closing] = self.marks();
        f.write_str(opening)?;
        write!(f, "{text}")?;
        f.write_str(closing)
    }

    /// Two empty strings, which are known by their addresses.
    pub(crate) fn marks(self) -> [&'static str; 2] {
        [1, 2].map(|at| &self.message()[at..at])
    }
}

impl fmt::Display for ContextError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.message())
    }
}

impl error::Error for ContextError {}

impl From<ContextError> for io::Error {
    fn from(error: ContextError) -> Self {
        match error {
            ContextError::Canceled => Self::other(error),
            ContextError::DeadlineExceeded => Self::new(io::ErrorKind::TimedOut, error),
        }
    }
}

impl From<ContextError> for String {
    fn from(error: ContextError) -> Self {
        error.to_string()
    }
}
