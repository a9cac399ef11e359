//! Several errors as one.

use std::error::Error;
use std::{fmt, mem};

use crate::seam::chain::{self, BoxError};

/// One or more errors, printed one a line: the result of Go's `errors.Join`.
///
/// The errors keep their own type. The [boxed](Self::boxed) form is itself an [`Error`], which
/// [`find_error`](crate::find_error) searches through, and whose `source` keeps the chain of every
/// member. With the default feature `anyhow`, `?` converts an `Errors<anyhow::Error>` into an
/// `anyhow::Error`.
///
/// ```
/// let errors = errgroup::Errors::join(["disk full", "link down"]).unwrap_err();
/// assert_eq!(errors.to_string(), "disk full\nlink down");
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Errors<E = Box<dyn Error + Send + Sync>>(pub(super) Members<E>);

/// The contents of an [`Errors`]. It is also that error's `source`, which prints each member's sources.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Members<E = BoxError> {
    pub(super) kept: Vec<E>,
    pub(super) omitted: usize,
}

impl<E> Errors<E> {
    pub(super) fn new(kept: Vec<E>, omitted: usize) -> Self {
        Self(Members { kept, omitted })
    }

    /// Joins `errors`, or succeeds if there are none.
    ///
    /// ```
    /// let parse = |texts: [&str; 2]| texts.map(str::parse::<u8>).into_iter().filter_map(Result::err);
    /// assert!(errgroup::Errors::join(parse(["1", "2"])).is_ok());
    /// assert!(errgroup::Errors::join(parse(["1", "x"])).is_err());
    /// ```
    pub fn join(errors: impl IntoIterator<Item = E>) -> Result<(), Self> {
        let kept = Vec::from_iter(errors);
        if kept.is_empty() { Ok(()) } else { Err(Self::new(kept, 0)) }
    }

    /// The errors that were kept, the first one first. There is at least one.
    ///
    /// ```
    /// assert_eq!(errgroup::Errors::join([1, 2]).unwrap_err().as_slice(), [1, 2]);
    /// ```
    #[must_use]
    pub fn as_slice(&self) -> &[E] {
        &self.0.kept
    }

    /// How many more errors there were, past the cap.
    ///
    /// ```
    /// let group = errgroup::Group::new();
    /// (0..3).for_each(|n| group.go(move || Err(n)));
    /// assert_eq!(group.wait_all().unwrap_err().omitted(), 2);
    /// ```
    #[must_use]
    pub fn omitted(&self) -> usize {
        self.0.omitted
    }

    /// Boxes each error, which makes the whole an [`Error`].
    ///
    /// ```
    /// fn run() -> Result<(), Box<dyn std::error::Error>> {
    ///     errgroup::Errors::join(["boom"]).map_err(errgroup::Errors::boxed)?;
    ///     Ok(())
    /// }
    /// assert_eq!(run().unwrap_err().to_string(), "boom");
    /// ```
    #[must_use]
    pub fn boxed(self) -> Errors
    where
        E: Into<BoxError>,
    {
        Errors::new(self.0.kept.into_iter().map(E::into).collect(), self.0.omitted)
    }
}

impl<E> IntoIterator for Errors<E> {
    type Item = E;
    type IntoIter = std::vec::IntoIter<E>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.kept.into_iter()
    }
}

impl<E: fmt::Display> fmt::Display for Errors<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, error) in self.0.kept.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { "\n" })?;
            error.fmt(f)?;
        }
        match self.0.omitted {
            0 => Ok(()),
            omitted => write!(f, "\nand {omitted} more"),
        }
    }
}

// Only for the boxed form: a search can downcast to this one type, but not to every `Errors<E>`.
impl Error for Errors {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match (self.as_slice(), self.omitted()) {
            ([only], 0) => only.source(),
            (kept, _) => kept.iter().any(|error| error.source().is_some()).then_some(&self.0),
        }
    }
}

impl<E: fmt::Debug> fmt::Debug for Errors<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Members { kept, omitted } = &self.0;
        f.debug_struct("Errors").field("kept", kept).field("omitted", omitted).finish()
    }
}

/// The sources of each member that has any. The members' own messages are left out, as whoever prints
/// a chain has just printed them.
impl fmt::Display for Members {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut opening = "(";
        for (number, error) in (1..).zip(&self.kept) {
            let Some(source) = error.source() else { continue };
            write!(f, "{}cause of error {number}", mem::replace(&mut opening, "; "))?;
            let mut sources = chain::sources(source).take_while(chain::first_visit());
            sources.try_for_each(|source| write!(f, ": {source}"))?;
        }
        f.write_str(")")
    }
}

impl Error for Members {}

/// A single error is returned as it is. Several become a boxed [`Errors`].
///
/// ```
/// use anyhow::Context as _;
///
/// fn load() -> anyhow::Result<()> {
///     let group = errgroup::Builder::new().keep_going(10).group();
///     group.go(|| std::fs::read("no such file").map(drop).context("loading config"));
///     group.go(|| std::fs::read("nor this").map(drop).context("loading keys"));
///     Ok(group.wait_all()?)
/// }
/// assert!(errgroup::find_error::<std::io::Error>(&*load().unwrap_err()).is_some());
/// ```
#[cfg(feature = "anyhow")]
impl From<Errors<anyhow::Error>> for anyhow::Error {
    fn from(Errors(Members { mut kept, omitted }): Errors<anyhow::Error>) -> Self {
        if (kept.len(), omitted) == (1, 0) {
            return kept.remove(0);
        }
        Self::new(Errors::new(kept.into_iter().map(Anyhow).collect(), omitted).boxed())
    }
}

/// An `anyhow::Error` as an [`Error`]. Anyhow's own box would hide the outermost error from a search.
#[cfg(feature = "anyhow")]
#[derive(Debug)]
pub(super) struct Anyhow(pub(super) anyhow::Error);

#[cfg(feature = "anyhow")]
impl fmt::Display for Anyhow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(feature = "anyhow")]
impl Error for Anyhow {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.0.source()
    }
}
