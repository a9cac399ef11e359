//! `first_ok`: alternatives that race, of which the first to succeed wins.
//!
//! The calling thread starts a task for each alternative when the [`Race`] allows it, and sleeps in
//! between. A task enters its result under the lock. A success then cancels the scope's context,
//! and a failure wakes the calling thread. The winner is entered before the cancel, so an
//! alternative that returns a value because it was cancelled cannot win.

use std::fmt::Display;
use std::task::{Poll, Waker};
use std::time::Duration;
use std::{future, mem};

use super::collect::has_more;
use super::failure::{self, attempt};
use super::race::{Race, Start};
use crate::layers::policy::{Builder, Errors, rules};
use crate::layers::scope::Scope;
use crate::seam::{
    Admission, Context, ContextError, Failure, Origin, Outcome,
    sync::{self, Mutex},
    unwind,
};

/// Applies `f` to all the alternatives at once, and returns the first value that any of them gives.
///
/// The others are then cancelled through their context, which is a child of `parent`, and joined.
/// Their values and errors are dropped. [`Builder::first_ok`] can limit how many run at once, and
/// [stagger](Builder::stagger) their starts.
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
    /// already waiting for a thread still runs, with its context cancelled.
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
        let race = Race::new(self.take_item_limit(), self.map.stagger);
        let state = Mutex::new(State { race, starter: None });
        let shared = Shared { state, origin: Origin::here(None) };
        let result = self.scope(parent, |s| {
            let outcome = &s.shared.outcome;
            let unstarted = match unwind::catch(|| shared.start_all(s, alternatives, &f)) {
                Ok(stopped) => stopped.err().map(E::from),
                Err(payload) => shared.catch(Failure::Panic(payload), outcome),
            };
            s.shared.join(false);
            let race = mem::replace(&mut shared.state.lock().race, Race::new(0, Duration::ZERO));
            let filter =
                |errors| failure::filter_race_errors(errors, unstarted, &shared.origin, outcome);
            // This drops the losers' errors, and `catch_panics` does not apply to that.
            let result = unwind::catch(|| race.into_result()).unwrap_or_else(|payload| {
                outcome.record_panic(payload, &shared.origin);
                Err(Vec::new())
            });
            Ok(result.map_err(filter))
        });
        let errors = match result {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(errors)) => errors,
            Err(error) => vec![error],
        };
        let Err(errors) = Errors::join(errors) else {
            panic!("errgroup: `first_ok` needs at least one alternative");
        };
        Err(errors)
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

impl<T: Send, E: Send + 'static> Shared<T, E> {
    /// Starts each alternative in its turn. Fails if the scope's context ends with some left.
    fn start_all<'s, I: Send + 's>(
        &'s self,
        s: &'s Scope<'s, '_, E>,
        alternatives: impl IntoIterator<Item = I>,
        f: &'s (impl Fn(&Context, I) -> Result<T, E> + Sync),
    ) -> Result<(), ContextError> {
        let mut alternatives = alternatives.into_iter();
        loop {
            if let Err(error) = self.wait_for_turn(s.context()) {
                let won = self.state.lock().race.won();
                return if !won && has_more(&mut alternatives) { Err(error) } else { Ok(()) };
            }
            let Some(alternative) = alternatives.next() else { return Ok(()) };
            // The iterator may have been slow. After a success, the caller ignores this error.
            s.context().check()?;
            let now = sync::now();
            let index = self.state.lock().race.start(now);
            let started = s.start(Admission::Try, self.origin.clone(), move |ctx| {
                self.enter(index, attempt(|| f(ctx, alternative)), &s.shared.outcome);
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
            // Second, so that a failure which the context's end caused starts nothing.
            ctx.check()?;
            let one_ends = future::poll_fn(|cx| {
                let mut state = self.state.lock();
                state.starter = Some(cx.waker().clone());
                if state.race.running() < running { Poll::Ready(()) } else { Poll::Pending }
            });
            // Whatever ends the wait, the next round looks again.
            let _ = match start {
                Start::Now => return Ok(()),
                Start::At(time) => ctx.with_deadline(time).block_on(one_ends),
                Start::AfterFailure => ctx.block_on(one_ends),
            };
        }
    }

    /// Enters the result of the alternative at `index`.
    fn enter(&self, index: usize, result: Result<T, Failure<E>>, outcome: &Outcome<E>) {
        match result {
            Ok(value) => {
                let too_late = self.state.lock().race.succeed(value);
                outcome.cancel();
                if let Err(payload) = unwind::catch(|| drop(too_late)) {
                    self.catch(Failure::Panic(payload), outcome); // A loser's error is dropped.
                }
            }
            Err(failure) => {
                let Some(error) = self.catch(failure, outcome) else { return };
                let mut state = self.state.lock();
                state.race.fail(index, error);
                let starter = state.starter.take();
                drop(state);
                starter.into_iter().for_each(Waker::wake);
            }
        }
    }

    /// Applies `catch_panics`. A panic that is not caught goes to the scope, and cancels it.
    fn catch(&self, failure: Failure<E>, outcome: &Outcome<E>) -> Option<E> {
        failure::into_error(rules::convert(failure, &self.origin, outcome), &self.origin, outcome)
    }
}
