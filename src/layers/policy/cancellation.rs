//! The crate's one definition of an error that only reports the end of a context.
//!
//! Such an error is called a *cancellation*. The test uses the best evidence that it can reach:
//!
//! 1. The user's predicate, if there is one, decides alone.
//! 2. If the error can be viewed as a `dyn Error`, the test follows `source` to the root causes.
//!    Joined errors have several, and each must be the context's error or its cause.
//! 3. The type of a user's enum cannot be named here, so its `source` is out of reach, but its
//!    `Display` usually prints the error that it wraps. [`ContextError`] and [`Cause`] print from
//!    memory of their own, so the writer in [`Probe`] can tell by the address that it is being
//!    handed one of those values, and not a string that reads the same.
//! 4. Last, the whole message may be one that this crate gives to the context's end.

use std::any::Any;
use std::error::Error;
use std::fmt::{self, Display, Write};
use std::sync::Arc;

use super::search::{Children, children};
use crate::seam::{Cause, Context, ContextError, Reason, Refused, chain};

impl Context {
    /// Whether this context is done and `error` reports nothing but that. Needs the feature
    /// `policy`.
    ///
    /// That is so if the error's root cause is this context's [`ContextError`] or its [`Cause`],
    /// however it was wrapped. Among joined errors it must be so for each one. The other kind of
    /// `ContextError` does not count, since it comes from another context, such as an inner timeout.
    ///
    /// The [`source`](Error::source) chain is followed for an `anyhow::Error`, an `io::Error`, a
    /// boxed error and this crate's errors. A type of your own counts if its `Display` prints the
    /// `ContextError` or `Cause` that it holds, alone or last after `": "`, as
    /// `#[error("stopped: {0}")]` and `#[error(transparent)]` do. For a type that does not, give a
    /// predicate to [`Builder::cancellation_if`](crate::Builder::cancellation_if). A `String`
    /// counts only if it is exactly what the context's error converts to.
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
        self.cause().is_some_and(|cause| match chain::as_error(error as &dyn Any) {
            Some(error) => all_roots_report(error, &cause),
            None => Probe::reports(error, &cause),
        })
    }
}

/// [`Context::is_cancellation`], or the user's predicate in its place.
pub(crate) struct Classifier<E> {
    builtin: fn(&Context, &E) -> bool,
    pub(super) predicate: Option<Predicate<E>>,
}

pub(crate) type Predicate<E> = Arc<dyn Fn(&E) -> bool + Send + Sync>;

impl<E> Classifier<E> {
    pub(crate) fn new(predicate: Option<Predicate<E>>) -> Self
    where
        E: Display + 'static,
    {
        Self { builtin: Context::is_cancellation, predicate }
    }

    /// Whether `error` only reports that `ctx` is done. It runs user code, unless `ctx` is live.
    pub(crate) fn is_cancellation(&self, error: &E, ctx: &Context) -> bool {
        match &self.predicate {
            Some(predicate) => ctx.is_done() && predicate(error),
            None => (self.builtin)(ctx, error),
        }
    }
}

impl<E> Clone for Classifier<E> {
    fn clone(&self) -> Self {
        Self { builtin: self.builtin, predicate: self.predicate.clone() }
    }
}

/// Ends the `Display` of an error that has `source` as its source but does not print it. It writes
/// no text. It lets the error be recognised inside a user's enum.
pub(crate) fn mark_cancellation(f: &mut fmt::Formatter<'_>, source: ContextError) -> fmt::Result {
    f.write_str(&source.message()[..0])
}

fn all_roots_report(error: &(dyn Error + 'static), cause: &Cause) -> bool {
    let is_the_cause = |other: &Cause| std::ptr::eq(other.message(), cause.message());
    let mut stack = vec![error];
    while let Some(error) = stack.pop() {
        if error.downcast_ref().is_some_and(is_the_cause) {
            continue;
        }
        let Children { errors, other_failures } = children(error);
        if other_failures || (errors.is_empty() && !Probe::reports(error, cause)) {
            return false;
        }
        stack.extend(errors);
    }
    true
}

/// Collects an error's message as a list of parts, one for each error that it joins. A part that
/// ends in the context's own error or cause is replaced by the plain message of that error.
struct Probe<'a> {
    cause: &'a Cause,
    text: String,
}

impl Probe<'_> {
    /// What joined errors are printed with.
    const SEPARATORS: [&'static str; 2] = ["\n", "; "];

    fn reports(error: &(impl Display + ?Sized), cause: &Cause) -> bool {
        let mut probe = Probe { cause, text: String::new() };
        // The alternate form is the one in which error libraries print their chain.
        if write!(probe, "{error:#}").is_err() {
            return false;
        }
        let plain = cause.kind().message();
        let refused = Refused::new(Reason::Done(cause.kind()), ()).to_string();
        let text = probe.text.replace(&String::from(cause.clone()), plain);
        let mut parts = text.split(Self::SEPARATORS[0]).flat_map(|l| l.split(Self::SEPARATORS[1]));
        parts.all(|part| part == plain || part == refused)
    }

    fn start_of_last_part(&self) -> usize {
        let after = |separator: &str| Some(self.text.rfind(separator)? + separator.len());
        Self::SEPARATORS.into_iter().filter_map(after).max().unwrap_or(0)
    }
}

impl Write for Probe<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let plain = self.cause.kind().message();
        let is_mark = std::ptr::eq(text, &plain[..0]);
        let is_value = std::ptr::eq(text, plain)
            || (!text.is_empty() && std::ptr::eq(text, self.cause.message()));
        if is_mark || is_value {
            let start = self.start_of_last_part();
            if is_mark || start == self.text.len() || self.text.ends_with(": ") {
                self.text.replace_range(start.., plain);
                return Ok(());
            }
        }
        self.text.write_str(text)
    }
}
