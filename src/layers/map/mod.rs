//! A bounded, ordered map over an iterator, whose workers pull the items.
//!
//! A worker is a task of a scope. It is *spare* from its spawn to its first look at the feed.
//! Invariants, under the feed's lock, until the items run out or the context is done:
//!
//! 1. There are at most `limit` workers, and each holds at most one item.
//! 2. There are `limit` workers, or one is spare. So no item waits for a blocked one needlessly.
//!
//! The lock makes the iterator's calls one at a time, and nothing outside one call of `map` can
//! reach it. An item costs one turn of it, which also hands in the worker's previous value.

use std::fmt::Display;
use std::panic;

use crate::layers::scope::{Scope, scope};
use crate::seam::{
    Admission, Context, ContextError, Origin,
    sync::{self, Mutex},
    unwind,
};

/// The options of a [`Builder`](crate::Builder) that only maps read.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MapOptions {}

/// Applies `f` to each item, at most `limit` at once, and returns the values in the items' order.
///
/// Items are taken as workers come free, so the iterator may be endless, and a slow item holds up
/// no other. `None` is no limit. `f` may borrow, and gets a child of `parent`.
///
/// The first error cancels that child, stops the taking of items, and is returned once the running
/// ones have ended. The end of `parent` stops it too, and is an error if any item is left undone.
/// Unless the iterator's size hint settles that, one more item is taken to find out, and dropped.
///
/// That error is why `E` must be `From<ContextError>`, as `io::Error`, `anyhow::Error`,
/// `Box<dyn Error + Send + Sync>` and `String` are. An enum of your own needs a variant for it.
///
/// The workers call the iterator, so it must be `Send`. Collect one that is not, or loop over it in
/// a [`scope`] with [`go_until`](Scope::go_until).
///
/// # Panics
///
/// If `limit` is 0, or the pool has no thread and the OS refuses one. Resumes the first panic of
/// `f` or the iterator, which outranks any error.
///
/// # Examples
///
/// ```
/// use errgroup::{Context, map};
/// use std::io;
///
/// let parse = |_: &Context, text: &str| text.parse::<u8>().map_err(io::Error::other);
/// assert_eq!(map(&Context::background(), 2, ["1", "2", "3"], parse)?, [1, 2, 3]);
/// assert!(map(&Context::background(), 2, ["1", "x", "3"], parse).is_err());
/// # Ok::<(), io::Error>(())
/// ```
#[track_caller]
pub fn map<I, T, E>(
    parent: &Context,
    limit: impl Into<Option<usize>>,
    items: I,
    f: impl Fn(&Context, I::Item) -> Result<T, E> + Sync,
) -> Result<Vec<T>, E>
where
    I: IntoIterator<IntoIter: Send>,
    T: Send,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    let mut values = Vec::new();
    run(parent, limit.into(), items.into_iter(), f, |index, value| {
        if values.len() <= index {
            values.resize_with(index + 1, || None);
        }
        values[index] = Some(value);
    })?;
    Ok(values.into_iter().map(|value| value.expect("every item was finished")).collect())
}

/// As [`map`], with no values to keep, so its memory does not grow with the number of items.
///
/// # Panics
///
/// As [`map`].
///
/// # Examples
///
/// ```
/// use errgroup::{Context, for_each};
///
/// let result = for_each(&Context::background(), 4, 0_u64.., |_, n| match n {
///     1000 => Err(format!("stopped at {n}")),
///     _ => Ok(()),
/// });
/// assert_eq!(result, Err("stopped at 1000".into()));
/// ```
#[track_caller]
pub fn for_each<I, E>(
    parent: &Context,
    limit: impl Into<Option<usize>>,
    items: I,
    f: impl Fn(&Context, I::Item) -> Result<(), E> + Sync,
) -> Result<(), E>
where
    I: IntoIterator<IntoIter: Send>,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    run(parent, limit.into(), items.into_iter(), f, |_, ()| {})
}

#[track_caller]
fn run<I, T, E>(
    parent: &Context,
    limit: Option<usize>,
    items: I,
    f: impl Fn(&Context, I::Item) -> Result<T, E> + Sync,
    keep: impl FnMut(usize, T) + Send,
) -> Result<(), E>
where
    I: Iterator + Send,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    let limit = limit.unwrap_or(usize::MAX);
    assert!(limit > 0, "errgroup: a limit of 0 would never start an item");
    let feed = Feed { items, keep, taken: 0, ended: false, limit, workers: 1, spare: 1 };
    let mut crew = Crew { feed: Mutex::new(feed), f, origin: Origin::here(None) };
    scope(parent, |s| {
        crew.hire(s);
        Ok(())
    })?;
    let Feed { items, ended, .. } = crew.feed.get_mut();
    if !*ended && (items.size_hint().0 > 0 || items.next().is_some()) {
        return Err(parent.check().expect_err("nothing else stops workers that succeed").into());
    }
    Ok(())
}

struct Crew<I, K, F> {
    feed: Mutex<Feed<I, K>>,
    f: F,
    /// The place of the call, which reports of panics and leaks give for every worker.
    origin: Origin,
}

struct Feed<I, K> {
    items: I,
    /// Takes a value and its item's index.
    keep: K,
    taken: usize,
    /// The iterator has returned `None` or panicked.
    ended: bool,
    limit: usize,
    workers: usize,
    spare: usize,
}

impl<I, K, F, T, E> Crew<I, K, F>
where
    I: Iterator + Send,
    K: FnMut(usize, T) + Send,
    F: Fn(&Context, I::Item) -> Result<T, E> + Sync,
    E: Send + 'static,
{
    /// Starts a worker that has been counted already.
    fn hire<'s>(&'s self, s: &'s Scope<'s, '_, E>) {
        let started = s.start(Admission::Try, self.origin.clone(), move |_| self.work(s));
        started.expect("the scope is open and has no limit");
    }

    fn work<'s>(&'s self, s: &'s Scope<'s, '_, E>) -> Result<(), E> {
        let (ctx, mut finished) = (s.context(), None);
        loop {
            let mut feed = self.feed.lock();
            let turn = unwind::catch(|| feed.turn(ctx, finished));
            drop(feed);
            let Some((index, item, hires)) = turn.unwrap_or_else(|p| panic::resume_unwind(p))
            else {
                return Ok(());
            };
            (0..hires).for_each(|_| self.hire(s));
            finished = Some((index, (self.f)(ctx, item)?));
        }
    }
}

impl<I: Iterator, K> Feed<I, K> {
    /// Keeps a worker's last value. Gives it an index, an item and a number of workers to start,
    /// or `None` if it is to end.
    fn turn<T>(
        &mut self,
        ctx: &Context,
        finished: Option<(usize, T)>,
    ) -> Option<(usize, I::Item, usize)>
    where
        K: FnMut(usize, T),
    {
        if let Some((index, value)) = finished {
            (self.keep)(index, value);
            // Items end faster than workers start. Making way for a spare keeps invariant 2, and
            // stops a high limit from filling up with threads that have no core.
            if self.spare > 0 && self.workers > sync::cores() {
                self.workers -= 1;
                return None;
            }
        } else {
            self.spare -= 1;
        }
        if self.ended || ctx.is_done() {
            return None;
        }
        self.ended = true; // Stays if `next` returns `None` or panics.
        let item = self.items.next()?;
        self.ended = false;
        let index = self.taken;
        self.taken = index.wrapping_add(1);
        // Up to one spare for each running worker, so that their number doubles while items block.
        let running = self.workers - self.spare;
        let hires = running.saturating_sub(self.spare).min(2).min(self.limit - self.workers);
        self.workers += hires; // Invariant 1.
        self.spare += hires; // Invariant 2.
        Some((index, item, hires))
    }
}
