//! Several errors as one.

use std::error::Error;
use std::fmt;

pub(super) type BoxError = Box<dyn Error + Send + Sync>;

/// One or more errors, printed one a line: the result of Go's `errors.Join`.
///
/// The errors keep their own type. The [boxed](Self::boxed) form is itself an [`Error`], which
/// [`find_error`](crate::find_error) searches through.
///
/// ```
/// let errors = errgroup::Errors::join(["disk full", "link down"]).unwrap_err();
/// assert_eq!(errors.to_string(), "disk full\nlink down");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Errors<E = BoxError> {
    kept: Vec<E>,
    omitted: usize,
}

impl<E> Errors<E> {
    pub(super) fn new(kept: Vec<E>, omitted: usize) -> Self {
        Self { kept, omitted }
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
        &self.kept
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
        self.omitted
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
        Errors::new(self.kept.into_iter().map(E::into).collect(), self.omitted)
    }
}

impl<E> IntoIterator for Errors<E> {
    type Item = E;
    type IntoIter = std::vec::IntoIter<E>;

    fn into_iter(self) -> Self::IntoIter {
        self.kept.into_iter()
    }
}

impl<E: fmt::Display> fmt::Display for Errors<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, error) in self.kept.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { "\n" })?;
            error.fmt(f)?;
        }
        match self.omitted {
            0 => Ok(()),
            omitted => write!(f, "\nand {omitted} more"),
        }
    }
}

// Only for the boxed form: a search can downcast to this one type, but not to every `Errors<E>`.
impl Error for Errors {}
