//! Reaching the [`source`](Error::source) chain of an error whose type is only known to be `Display`.
//!
//! Groups and services accept any printable error type, so they cannot call `source` on it.
//! [`as_error`] recovers a `dyn Error` by downcasting to the types that this crate can name.
//! [`children`] gives the errors below one, and [`copy_of`] copies them for a [`Cause`].

use std::any::Any;
use std::error::Error;
use std::rc::Rc;
use std::sync::Arc;
use std::{fmt, io, iter};

use crate::Layers;
pub(crate) use crate::context::chain::{BoxError, View};
use crate::context::{Cause, ContextError};

/// What this file needs to know of the error types of the layers above it, for which [`Layers`]
/// implements this. Each function gives `None` for any other type.
pub(crate) trait OwnErrors {
    /// Their [`View`].
    fn view(error: &dyn Any) -> Option<&(dyn Error + 'static)>;

    /// The errors that `error` joins or reports, which its `source` does not lead to.
    fn members<'a>(error: &'a (dyn Error + 'static)) -> Option<Children<'a>>;

    /// A copy of an error that holds nothing of the user's.
    fn clone_of(error: &(dyn Error + 'static)) -> Option<BoxError>;
}

/// The [`View`] of one error type.
pub(crate) fn view_of<E: Error + 'static>(error: &dyn Any) -> Option<&(dyn Error + 'static)> {
    error.downcast_ref::<E>().map(|error| error as _)
}

/// The [`View`] of every error type that this crate can name.
pub(crate) fn as_error(error: &dyn Any) -> Option<&(dyn Error + 'static)> {
    const VIEWS: &[View] = &[
        #[cfg(feature = "anyhow")]
        |error| error.downcast_ref::<anyhow::Error>().map(|error| &**error as _),
        |error| error.downcast_ref::<BoxError>().map(|error| &**error as _),
        |error| error.downcast_ref::<Box<dyn Error + Send>>().map(|error| &**error as _),
        |error| error.downcast_ref::<Box<dyn Error>>().map(|error| &**error),
        |error| error.downcast_ref::<Arc<dyn Error + Send + Sync>>().map(|error| &**error as _),
        |error| error.downcast_ref::<Arc<dyn Error>>().map(|error| &**error),
        |error| error.downcast_ref::<Rc<dyn Error>>().map(|error| &**error),
        |error| error.downcast_ref::<Arc<io::Error>>().map(|error| &**error as _),
        #[cfg(feature = "anyhow")]
        |error| error.downcast_ref::<Arc<anyhow::Error>>().map(|error| &***error as _),
        view_of::<io::Error>,
        view_of::<ContextError>,
        view_of::<Cause>,
        Layers::view,
    ];
    VIEWS.iter().find_map(|view| view(error))
}

/// The text of an error whose type is not known to be `Display`, or else the name of that type.
pub(crate) fn describe<E: 'static>(error: &E) -> String {
    let error = error as &dyn Any;
    let text =
        || error.downcast_ref::<String>().map(String::as_str).or(error.downcast_ref().copied());
    let known = as_error(error).map(ToString::to_string).or_else(|| text().map(str::to_owned));
    known.unwrap_or_else(|| format!("an error of type {}", std::any::type_name::<E>()))
}

/// `error`, its source, that error's source, and so on.
pub(crate) fn sources<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error), |&error| error.source())
}

/// What one error wraps or joins.
pub(crate) struct Children<'a> {
    pub(crate) errors: Vec<&'a (dyn Error + 'static)>,
    /// Whether the error may report a failure that is not among `errors`.
    pub(crate) other_failures: bool,
}

/// The errors directly below `error`. Unlike `source`, this skips none that it can reach.
pub(crate) fn children<'a>(error: &'a (dyn Error + 'static)) -> Children<'a> {
    members(error).unwrap_or_else(|| {
        let errors = Vec::from_iter(wrapped(error).or(error.source()));
        Children { errors, other_failures: false }
    })
}

fn members<'a>(error: &'a (dyn Error + 'static)) -> Option<Children<'a>> {
    let Some(Message { members, .. }) = error.downcast_ref() else { return Layers::members(error) };
    members.as_ref().map(|(errors, other_failures)| Children {
        errors: errors.iter().map(|member| &**member as _).collect(),
        other_failures: *other_failures,
    })
}

/// The error inside a transparent wrapper, whose `source` skips it.
fn wrapped<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    #[cfg(feature = "anyhow")]
    if let Some(Anyhow(inner)) = error.downcast_ref() {
        return Some(&**inner);
    }
    let in_io = || Some(error.downcast_ref::<io::Error>()?.get_ref()? as _);
    let in_arc = || Some(&**error.downcast_ref::<Arc<dyn Error + Send + Sync>>()? as _);
    let in_io_arc = || Some(&**error.downcast_ref::<Arc<io::Error>>()? as _);
    error.downcast_ref().and_then(Cause::as_error).or_else(in_io).or_else(in_arc).or_else(in_io_arc)
}

/// An `anyhow::Error` as an [`Error`]. Anyhow's own box would hide the outermost error from a search.
#[cfg(feature = "anyhow")]
#[derive(Debug)]
pub(crate) struct Anyhow(pub(crate) anyhow::Error);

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

/// A test that passes each error once, so that a walk ends even if the sources form a cycle.
pub(crate) fn first_visit() -> impl FnMut(&&(dyn Error + 'static)) -> bool {
    // A pointer includes its vtable, which tells a wrapper from an error at the same address.
    let mut seen = std::collections::HashSet::new();
    move |&error| seen.insert(std::ptr::from_ref(error))
}

/// Copies the tree of `error`, which prints as `message`. This calls its sources' `Display`.
pub(crate) fn copy_of(error: &dyn Any, message: &str) -> Option<BoxError> {
    copy(as_error(error)?, Some(message), &mut { LONGEST_COPY })
}

/// A chain may be a cycle, so a copy stops after this many errors.
const LONGEST_COPY: usize = 64;

/// Copies `error` and those below it, while there is `room`. `text` is its message, if that is known.
///
/// A [`ContextError`], a signal and an `io::Error` keep their type. The others keep their message.
fn copy(error: &(dyn Error + 'static), text: Option<&str>, room: &mut usize) -> Option<BoxError> {
    *room = room.checked_sub(1)?;
    let io = error.downcast_ref::<io::Error>();
    let os = || Some(io::Error::from_raw_os_error(io?.raw_os_error()?).into());
    let context = error.downcast_ref::<ContextError>().map(|&error| error.into());
    if let Some(clone) = context.or_else(os).or_else(|| Layers::clone_of(error)) {
        return Some(clone);
    }
    let copy = match wrapped(error) {
        Some(inner) => copy(inner, text, room)?,
        None => Box::new(Message::copy(error, text, room)),
    };
    Some(match io {
        Some(io) => io::Error::new(io.kind(), copy).into(),
        None => copy,
    })
}

/// One error of a copied tree.
struct Message {
    text: String,
    source: Option<BoxError>,
    /// The [`Children`] of an error that has members.
    members: Option<(Vec<BoxError>, bool)>,
}

impl Message {
    fn copy(error: &(dyn Error + 'static), text: Option<&str>, room: &mut usize) -> Self {
        let text = text.map_or_else(|| error.to_string(), str::to_owned);
        let Some(Children { errors, other_failures }) = members(error) else {
            let source = error.source().and_then(|source| copy(source, None, room));
            return Self { text, source, members: None };
        };
        let copies = Vec::from_iter(errors.iter().map_while(|&member| copy(member, None, room)));
        let other_failures = other_failures || copies.len() < errors.len();
        // A search follows the members, so the sources are only ever printed.
        let printed = Vec::from_iter(sources(error).take(LONGEST_COPY).skip(1));
        let source = printed.into_iter().rev().fold(None, |source, link| {
            Some(Self { text: link.to_string(), source, members: None }.into())
        });
        Self { text, source, members: Some((copies, other_failures)) }
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message").field("text", &self.text).field("source", &self.source).finish()
    }
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl Error for Message {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}
