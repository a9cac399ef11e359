//! `first_ok`: alternatives that race, of which the first to succeed wins.
//!
//! The calling thread starts a task for each alternative when the [`Race`] allows it, and sleeps in
//! between. A task enters its result under the lock. A success then cancels the scope's context
//! and the losers', and a failure wakes the calling thread. The winner is entered before the cancel,
//! so an alternative that returns a value because it was cancelled cannot win.
//!
//! Whoever cancels the scope's context then cancels the contexts that the race lists. The calling
//! thread lists an alternative's context before it checks the scope's, so none that runs is missed.

use std::fmt::Display;
use std::task::{Poll, Waker};
use std::time::Duration;
use std::{future, mem, panic};

use super::ending::{self, Ending};
use super::failure::attempt;
use super::input::Input;
use super::options::assert_room;
use super::race::{Race, Start};
use super::workers;
use crate::context::{Context, ContextError};
use crate::group::outcome::Failure;
use crate::group::shared::Admission;
use crate::layers::policy::{Builder, Errors};
use crate::layers::scope::Scope;
use crate::protocol::task::Origin;
use crate::protocol::unwind;
use crate::sync::{self, Mutex};

/// Applies `f` to all the alternatives at once, and returns the first value that any of them gives.
///
/// Prefer it to [`map`](crate::map()) when one success is enough. It waits for the losers, so wrap a
/// call that ignores its context in [`Context::run_or_abandon`]: see the
/// [recipe](crate::recipes#hedged-requests).
///
/// Each alternative has a child of `parent` as its context. The losers are cancelled through theirs,
/// and joined, and their values and errors are dropped. The winner's context goes on following
/// `parent`, so its value may be a response whose body is read later. [`Builder::first_ok`] can limit
/// how many run at once, and [stagger](Builder::stagger) their starts.
///
/// It fails only if no alternative succeeds, and then returns every error, in the order of the
/// alternatives. If `parent` is done before they have all started, the rest are not started, and
/// the last error is the [`ContextError`]. With an error type of your own, add
/// `.map_err(Errors::boxed)?` to pass the list on as one error; see [`Errors::boxed`].
///
/// # Panics
///
/// If there is no alternative, as there is then neither a value nor an error to return. Also if the
/// pool has no thread and the OS refuses one. Resumes the first panic of `f` or the iterator, even
/// if an alternative succeeded.
///
/// # Examples
///
/// ```
/// use errgroup::{Context, first_ok};
/// use std::time::Duration;
///
/// let ask = |ctx: &Context, mirror| match mirror {
///     "down" => Err(format!("{mirror}: refused")),
///     "slow" => Ok(ctx.sleep(Duration::from_secs(3600)).map(|()| mirror)?),
///     _ => Ok(mirror),
/// };
/// let ctx = Context::background();
/// assert_eq!(first_ok(&ctx, ["down", "slow", "quick"], ask), Ok("quick"));
/// let errors = first_ok(&ctx, ["down", "down"], ask).unwrap_err();
/// assert_eq!(errors.to_string(), "down: refused\ndown: refused");
/// ```
#[track_caller]
pub fn first_ok<I, T, E>(
    parent: &Context,
    alternatives: I,
    f: impl Fn(&Context, I::Item) -> Result<T, E> + Sync,
) -> Result<T, Errors<E>>
where
    I: IntoIterator<Item: Send>,
    T: Send,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    Builder::new().first_ok(parent, alternatives, f)
}

impl<E: From<ContextError> + Display + Send + Sync + 'static> Builder<E> {
    /// As [`first_ok`], with these options.
    ///
    /// The alternatives start in order, as the [limit](Self::limit) and the
    /// [stagger](Self::stagger) allow. No more are started after a success, although one that was
    /// already waiting for a thread still runs, with its context cancelled. Once `parent` is done, none
    /// that is waiting does.
    ///
    /// The [filter](Self::filter) sees the errors only if every alternative fails. If it drops all
    /// the others, it does not see the last, since there would be nothing left to return.
    ///
    /// # Panics
    ///
    /// As [`first_ok`], and if the limit is 0. Under [`catch_panics`](Self::catch_panics), an
    /// alternative's panic is that alternative's error.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Builder, Context};
    /// use std::time::Duration;
    ///
    /// // Ask a second replica if the first has not answered within 10 ms.
    /// let hedged = Builder::<String>::new().stagger(Duration::from_millis(10));
    /// let answer = hedged.first_ok(&Context::background(), [3600, 0], |ctx, seconds| {
    ///     ctx.sleep(Duration::from_secs(seconds))?;
    ///     Ok(seconds)
    /// });
    /// assert_eq!(answer, Ok(0));
    /// ```
    #[track_caller]
    pub fn first_ok<I, T>(
        mut self,
        parent: &Context,
        alternatives: I,
        f: impl Fn(&Context, I::Item) -> Result<T, E> + Sync,
    ) -> Result<T, Errors<E>>
    where
        I: IntoIterator<Item: Send>,
        T: Send,
    {
        let limit = self.take_item_limit();
        assert_room(limit, usize::MAX);
        let state = Mutex::new(State { race: Race::new(limit, self.map.stagger), starter: None });
        let shared = Shared { state, origin: Origin::here(None) };
        ending::after_race(self.scope(parent, |s| {
            let (mut input, ending) = (Input::new(alternatives.into_iter()), shared.ending(s));
            let started = unwind::catch(|| shared.start_all(s, parent, &mut input, &f));
            let broken = started.err().and_then(|payload| ending.catch(Failure::Panic(payload)));
            shared.cancel_losers_if_over(s.context());
            workers::join(s, parent);
            let race = mem::replace(&mut shared.state.lock().race, Race::new(0, Duration::ZERO));
            Ok(ending.race(race, broken, || input.has_more(s.context())))
        }))
    }
}

struct Shared<T, E> {
    state: Mutex<State<T, E>>,
    origin: Origin,
}

struct State<T, E> {
    race: Race<T, E>,
    /// The calling thread, while it waits to start the next alternative.
    starter: Option<Waker>,
}

impl<T: Send, E: From<ContextError> + Send + 'static> Shared<T, E> {
    fn ending<'s>(&'s self, s: &'s Scope<'s, '_, E>) -> Ending<'s, E> {
        Ending { ctx: s.context(), origin: &self.origin, outcome: &s.shared.outcome }
    }

    /// Starts each alternative in its turn, until the input or the scope's context ends. Panics if
    /// the input does, or if no thread can be had.
    fn start_all<'s, I: Iterator<Item: Send + 's>>(
        &'s self,
        s: &'s Scope<'s, '_, E>,
        parent: &Context,
        input: &mut Input<I>,
        f: &'s (impl Fn(&Context, I::Item) -> Result<T, E> + Sync),
    ) {
        while self.wait_for_turn(s.context()).is_ok() {
            let next =
                input.next(s.context()).unwrap_or_else(|payload| panic::resume_unwind(payload));
            let Some(alternative) = next else { return };
            let ((ctx, canceller), now) = (parent.with_cancel(), sync::now());
            let index = self.state.lock().race.start(now, canceller);
            // The iterator may have been slow. The race then counts an alternative that never ran.
            if ending::check(s.context()).is_err() {
                return;
            }
            let started = s.start(Admission::Try, self.origin.clone(), move |_| {
                self.enter(index, attempt(|| f(&ctx, alternative)), &self.ending(s));
                self.cancel_losers_if_over(s.context());
                Ok(())
            });
            started.expect("the scope is open and has no limit");
        }
    }

    /// Blocks until the next alternative may start.
    fn wait_for_turn(&self, ctx: &Context) -> Result<(), ContextError> {
        loop {
            let now = sync::now();
            let state = self.state.lock();
            let (start, running) = (state.race.next_start(now), state.race.running());
            drop(state);
            // Second, so that a failure which the parent's end caused starts nothing.
            ending::check(ctx)?;
            let one_ends = future::poll_fn(|cx| {
                let mut state = self.state.lock();
                state.starter = Some(cx.waker().clone());
                if state.race.running() < running { Poll::Ready(()) } else { Poll::Pending }
            });
            // Whatever ends the wait, the next round looks again.
            let _ = match start {
                Start::Now => return Ok(()),
                // Not `ctx.with_deadline`, which may follow another clock than `now` does.
                Start::At(time) => {
                    ctx.merge(&Context::background().with_deadline(time)).block_on(one_ends)
                }
                Start::AfterFailure => ctx.block_on(one_ends),
            };
        }
    }

    /// Enters the result of the alternative at `index`.
    fn enter(&self, index: usize, result: Result<T, Failure<E>>, ending: &Ending<E>) {
        match result {
            Ok(value) => {
                let too_late = self.state.lock().race.succeed(index, value);
                ending.outcome.cancel();
                ending.discard(too_late);
            }
            Err(failure) => {
                let Some(error) = ending.catch(failure) else { return };
                let mut state = self.state.lock();
                state.race.fail(index, error);
                let starter = state.starter.take();
                drop(state);
                starter.into_iter().for_each(Waker::wake);
            }
        }
    }

    /// Follows each step that may have cancelled `ctx`, the scope's context.
    fn cancel_losers_if_over(&self, ctx: &Context) {
        if ctx.is_done() {
            let losers = self.state.lock().race.take_losers();
            losers.cancel_like(ctx);
        }
    }
}
