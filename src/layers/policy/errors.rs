//! Several errors as one.

use std::any::Any;
use std::error::Error;
use std::{fmt, io, mem};

use crate::layers::chain::{self, BoxError, Children};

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
pub struct Errors<E = Box<dyn Error + Send + Sync>>(Members<E>);

/// The contents of an [`Errors`]. It is also that error's `source`, which prints each member's sources.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Members<E = BoxError> {
    kept: Vec<E>,
    omitted: Omitted,
}

/// The errors past a group's cap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Omitted {
    count: usize,
    /// There are some, and the group has not found all its errors to be cancellations.
    may_be_failures: bool,
}

impl Omitted {
    pub(super) fn new(count: usize, only_cancellations: bool) -> Self {
        Self { count, may_be_failures: count > 0 && !only_cancellations }
    }

    /// Ends the line "and 2 more" if those are cancellations. It is empty, and known by its address.
    pub(super) fn mark() -> &'static str {
        static PLACE: [u8; 2] = *b"  ";
        std::str::from_utf8(&PLACE[1..1]).expect("it is empty")
    }
}

impl Errors {
    /// The members of `error`, if it is a boxed list or the source of one.
    pub(crate) fn members_of<'a>(error: &'a (dyn Error + 'static)) -> Option<Children<'a>> {
        let list = error.downcast_ref::<Self>().map(|errors| &errors.0);
        Some(list.or_else(|| error.downcast_ref())?.children(|member| &**member))
    }

    /// The members of `error`, if it is a list of errors of a type whose sources can be reached.
    pub(super) fn typed_members_of(error: &dyn Any) -> Option<Children<'_>> {
        fn of<E: 'static>(
            error: &dyn Any,
            view: fn(&E) -> &(dyn Error + 'static),
        ) -> Option<Children<'_>> {
            Some(error.downcast_ref::<Errors<E>>()?.0.children(view))
        }
        #[cfg(feature = "anyhow")]
        if let Some(members) = of::<anyhow::Error>(error, |member| &**member) {
            return Some(members);
        }
        of::<io::Error>(error, |member| member)
            .or_else(|| of::<Box<dyn Error>>(error, |member| &**member))
    }
}

impl<E> Members<E> {
    fn children(&self, view: fn(&E) -> &(dyn Error + 'static)) -> Children<'_> {
        let errors = self.kept.iter().map(view).collect();
        Children { errors, other_failures: self.omitted.may_be_failures }
    }
}

impl<E> Errors<E> {
    pub(super) fn new(kept: Vec<E>, omitted: Omitted) -> Self {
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
        if kept.is_empty() { Ok(()) } else { Err(Self::new(kept, Omitted::new(0, false))) }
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
        self.0.omitted.count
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
        let Omitted { count: count @ 1.., may_be_failures } = self.0.omitted else { return Ok(()) };
        write!(f, "\nand {count} more")?;
        if may_be_failures { Ok(()) } else { f.write_str(Omitted::mark()) }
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
        f.debug_struct("Errors").field("kept", kept).field("omitted", &omitted.count).finish()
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
        if (kept.len(), omitted.count) == (1, 0) {
            return kept.remove(0);
        }
        Self::new(Errors::new(kept.into_iter().map(chain::Anyhow).collect(), omitted).boxed())
    }
}
