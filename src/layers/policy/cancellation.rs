//! The crate's one definition of an error that only reports the end of a context.
//!
//! Such an error is called a *cancellation*. The test uses the best evidence that it can reach:
//!
//! 1. The user's predicate, if there is one, decides alone.
//! 2. If the error can be viewed as a `dyn Error`, the test follows `source` to the root causes.
//!    Joined errors have several, and each must be the context's error or its cause.
//! 3. The type of a user's enum cannot be named here, so its `source` is out of reach, but its
//!    `Display` usually prints the error that it wraps. `ContextError` and [`Cause`] print from
//!    memory of their own, so the writer in [`Probe`] can tell by the address that it is being
//!    handed one of those values, and not a string that reads the same. What was printed before
//!    that value must look like a label, as in "polling: ", and not like another error.
//! 4. Last, the whole message may be one that this crate gives to the context's end.

use std::any::Any;
use std::error::Error;
use std::fmt::{self, Display, Write};
use std::sync::Arc;

use super::errors::{Errors, Omitted};
use crate::context::{Cause, Context};
use crate::group::{Reason, Refused};
use crate::layers::chain::{self, Children, children};

impl Context {
    /// Whether this context is done and `error` reports nothing but that. Needs the feature
    /// `policy`.
    ///
    /// That is so if the error's root cause is this context's [`ContextError`](crate::ContextError) or its [`Cause`],
    /// however it was wrapped. Among joined errors it must be so for each one. The other kind of
    /// `ContextError` does not count, since it comes from another context, such as an inner timeout.
    ///
    /// The [`source`](Error::source) chain is followed for an `anyhow::Error`, an `io::Error`, a
    /// boxed error and this crate's errors. A type of your own counts if its `Display` prints the
    /// `ContextError` or `Cause` that it holds, alone or last after `": "`, as
    /// `#[error("stopped: {0}")]` and `#[error(transparent)]` do. That misses `#[error("stopped")]`,
    /// and takes another error that is printed in the label's place for a label. If your type is an
    /// [`Error`], [`is_cancellation_by_source`](Self::is_cancellation_by_source) has neither flaw. A
    /// `String` counts only if it is exactly what the context's error converts to. See the
    /// [recipe](crate::recipes#an-error-enum-that-hides-its-source).
    ///
    /// ```
    /// use anyhow::Context as _;
    ///
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// canceller.cancel();
    /// assert!(ctx.is_cancellation(&ctx.check().context("polling").unwrap_err()));
    /// assert!(!ctx.is_cancellation(&anyhow::anyhow!("flush failed")));
    /// ```
    #[must_use]
    pub fn is_cancellation<E: Display + 'static>(&self, error: &E) -> bool {
        let Some(cause) = self.cause() else { return false };
        if let Some(Children { errors, other_failures }) = Errors::typed_members_of(error) {
            return !other_failures
                && errors.into_iter().all(|error| all_roots_report(error, &cause));
        }
        match chain::as_error(error as &dyn Any) {
            Some(error) => all_roots_report(error, &cause),
            None => Probe::reports(error, &cause, Labels::Allowed),
        }
    }

    /// As [`is_cancellation`](Self::is_cancellation), but follows the [`source`](Error::source) chain
    /// of any error type, such as a `thiserror` enum. Needs the feature `policy`.
    ///
    /// Prefer it whenever the error has a type of your own that implements [`Error`].
    ///
    /// ```
    /// #[derive(Debug, thiserror::Error)]
    /// #[error("stopped")]
    /// struct Stopped(#[from] errgroup::ContextError);
    ///
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// canceller.cancel();
    /// assert!(ctx.is_cancellation_by_source(&Stopped(ctx.wait())));
    /// ```
    #[must_use]
    pub fn is_cancellation_by_source(&self, error: &(dyn Error + 'static)) -> bool {
        self.cause().is_some_and(|cause| all_roots_report(error, &cause))
    }
}

/// The test for a cancellation that a group, a service or a supervisor was given.
pub(crate) enum Classifier<E> {
    Builtin(fn(&Context, &E) -> bool),
    Predicate(Predicate<E>),
}

pub(crate) type Predicate<E> = Arc<dyn Fn(&E) -> bool + Send + Sync>;

impl<E> Classifier<E> {
    /// The user's predicate, or else [`Context::is_cancellation`].
    pub(crate) fn new(predicate: Option<Predicate<E>>) -> Self
    where
        E: Display + 'static,
    {
        predicate.map_or(Self::Builtin(Context::is_cancellation), Self::Predicate)
    }

    /// [`Context::is_cancellation_by_source`].
    pub(crate) fn by_source() -> Self
    where
        E: Error + 'static,
    {
        Self::Builtin(|ctx, error| ctx.is_cancellation_by_source(error))
    }

    /// Whether `error` only reports that `ctx` is done. It runs user code, unless `ctx` is live.
    pub(crate) fn is_cancellation(&self, error: &E, ctx: &Context) -> bool {
        ctx.catch_up(); // The task may have watched the parent.
        match self {
            Self::Builtin(test) => test(ctx, error),
            Self::Predicate(predicate) => ctx.is_done() && predicate(error),
        }
    }
}

// A scope holds one, and can be shared across `catch_unwind`. The predicate is only ever called.
impl<E> std::panic::RefUnwindSafe for Classifier<E> {}

impl<E> Clone for Classifier<E> {
    fn clone(&self) -> Self {
        match self {
            Self::Builtin(test) => Self::Builtin(*test),
            Self::Predicate(predicate) => Self::Predicate(predicate.clone()),
        }
    }
}

/// A chain that is longer than this is taken to be a cycle, which has no root cause.
const MAX_DEPTH: usize = 10_000;

fn all_roots_report(error: &(dyn Error + 'static), cause: &Cause) -> bool {
    let is_the_cause = |other: &Cause| std::ptr::eq(other.message(), cause.message());
    let mut stack = vec![(error, 0)];
    while let Some((error, depth)) = stack.pop() {
        if error.downcast_ref().is_some_and(is_the_cause) {
            continue;
        }
        let Children { errors, other_failures } = children(error);
        if other_failures || depth > MAX_DEPTH {
            return false;
        }
        // A transparent wrapper has no source of its own, but prints just what it holds.
        if errors.is_empty() && !Probe::reports(error, cause, Labels::Refused) {
            return false;
        }
        stack.extend(errors.into_iter().map(|error| (error, depth + 1)));
    }
    true
}

/// Whether text such as "polling: " may come before the context's error. It may not in an error
/// whose `source` is known to be `None`, as that text is then the root cause.
#[derive(Clone, Copy, PartialEq)]
enum Labels {
    Allowed,
    Refused,
}

/// Collects an error's message as a list of parts, one for each error that it joins. A part that
/// ends in the context's own error or cause is replaced by the plain message of that error.
struct Probe<'a> {
    cause: &'a Cause,
    labels: Labels,
    text: String,
    /// It is between the marks of an error that stands for the context's.
    muted: bool,
}

impl Probe<'_> {
    /// What joined errors are printed with.
    const SEPARATORS: [&'static str; 3] = ["\n", "; ", ", "];

    fn reports(error: &(impl Display + ?Sized), cause: &Cause, labels: Labels) -> bool {
        let mut probe = Probe { cause, labels, text: String::new(), muted: false };
        // The alternate form is the one in which error libraries print their chain.
        if write!(probe, "{error:#}").is_err() {
            return false;
        }
        let plain = cause.kind().message();
        let refused = Refused::new(Reason::Done(cause.kind()), ()).to_string();
        let text = probe.text.replace(&String::from(cause.clone()), plain);
        let lines = Self::SEPARATORS.iter().fold(text, |text, between| text.replace(between, "\n"));
        lines.split('\n').all(|part| part == plain || part == refused)
    }

    fn start_of_last_part(&self) -> usize {
        let after = |separator: &str| Some(self.text.rfind(separator)? + separator.len());
        Self::SEPARATORS.into_iter().filter_map(after).max().unwrap_or(0)
    }

    /// Whether an error that is printed next is a part of its own, or is wrapped by a label.
    fn expects_an_error(&self) -> bool {
        let after_label = self.labels == Labels::Allowed && self.text.ends_with(": ");
        after_label
            || self.text.is_empty()
            || Self::SEPARATORS.iter().any(|s| self.text.ends_with(s))
    }
}

impl Write for Probe<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let plain = self.cause.kind().message();
        let [opens, closes] = self.cause.kind().marks().map(|mark| std::ptr::eq(text, mark));
        if self.muted {
            self.muted = !closes;
            return Ok(());
        }
        let is_value = opens
            || std::ptr::eq(text, plain)
            || (!text.is_empty() && std::ptr::eq(text, self.cause.message()));
        if std::ptr::eq(text, Omitted::mark()) || (is_value && self.expects_an_error()) {
            self.muted = opens;
            self.text.replace_range(self.start_of_last_part().., plain);
            return Ok(());
        }
        // A whole label begins an error's message. In the middle of a part, as in "{0} and {1}", it
        // shows that two errors are being joined.
        let is_label = text.starts_with(char::is_alphanumeric) && text.ends_with(": ");
        if is_label && !self.expects_an_error() {
            self.text.push('\n');
        }
        self.text.write_str(text)
    }
}
