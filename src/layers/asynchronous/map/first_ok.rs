//! `first_ok_async`: alternatives that race, of which the first to succeed wins.
//!
//! The driver starts a task for each alternative when the [`Race`] allows it, and enters the results in
//! the order in which they arrive. It cancels the others only after it has entered the winner.

use std::fmt::Display;
use std::future;
use std::task::Poll;

use super::tasks::{Ended, OnFailure, Tasks};
use crate::context::{Budget, Context, ContextError};
use crate::group::outcome::Failure;
use crate::layers::asynchronous::context;
use crate::layers::map::input::Input;
use crate::layers::map::options::assert_room;
use crate::layers::map::race::{Race, Start};
use crate::layers::map::{ending, failure};
use crate::layers::policy::{Builder, Errors};

/// Runs `f` on all the alternatives at once, as tokio tasks, and returns the first value that any of
/// them gives: [`first_ok`](crate::first_ok()) for async code.
/// Needs the features `tokio` and `scope`.
///
/// Prefer it to [`map_async`](crate::map_async) when one success is enough.
///
/// Each alternative has a child of `parent` as its context. The losers' are cancelled, and their futures
/// are dropped before it returns. The winner's context goes on following `parent`.
///
/// It fails only if no alternative succeeds, and then
/// returns every error, in the order of the alternatives. If `parent` ends, each running alternative
/// fails with the [`ContextError`], and one more such error stands for those that never started.
///
/// # Panics
///
/// When polled, if there is no alternative or no tokio runtime. Resumes the first panic of a task, `f`
/// or the iterator, even if an alternative succeeded.
///
/// # Examples
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// use errgroup::{Context, first_ok_async};
///
/// let ask = async |_, mirror| match mirror {
///     "down" => Err(format!("{mirror}: refused")),
///     "slow" => std::future::pending().await,
///     _ => Ok(mirror),
/// };
/// let ctx = Context::background();
/// assert_eq!(first_ok_async(&ctx, ["down", "slow", "quick"], ask).await, Ok("quick"));
/// # }
/// ```
#[track_caller]
pub fn first_ok_async<I, F, Fut, T, E>(
    parent: &Context,
    alternatives: I,
    f: F,
) -> impl Future<Output = Result<T, Errors<E>>> + use<I, F, Fut, T, E>
where
    I: IntoIterator,
    F: FnMut(Context, I::Item) -> Fut,
    Fut: Future<Output = Result<T, E>> + Send + 'static,
    T: Send + 'static,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    Builder::new().first_ok_async(parent, alternatives, f)
}

impl<E: From<ContextError> + Display + Send + Sync + 'static> Builder<E> {
    /// As [`first_ok_async`], with these options, which act as they do in [`first_ok`](Self::first_ok).
    ///
    /// # Panics
    ///
    /// As [`first_ok_async`], and if the limit is 0.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{Builder, Context};
    /// use std::time::Duration;
    ///
    /// // Ask a second replica if the first has not answered within 10 ms.
    /// let hedged = Builder::new().stagger(Duration::from_millis(10));
    /// let ask = async |ctx: Context, s| ctx.sleep_async(Duration::from_secs(s)).await.map(|()| s);
    /// assert_eq!(hedged.first_ok_async(&Context::background(), [3600, 0], ask).await, Ok(0));
    /// # }
    /// ```
    #[track_caller]
    pub fn first_ok_async<I, F, Fut, T>(
        mut self,
        parent: &Context,
        alternatives: I,
        f: F,
    ) -> impl Future<Output = Result<T, Errors<E>>> + use<I, F, Fut, T, E>
    where
        I: IntoIterator,
        F: FnMut(Context, I::Item) -> Fut,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
    {
        let limit = self.take_item_limit();
        assert_room(limit, usize::MAX);
        let race = Race::new(limit, self.map.stagger);
        let driver = Driver { race, tasks: Tasks::new(self, parent, OnFailure::Hold) };
        driver.run(parent.clone(), Input::new(alternatives.into_iter()), f)
    }
}

struct Driver<T, E> {
    /// First, so that a drop cancels the alternatives' contexts before it aborts their tasks.
    race: Race<T, E>,
    tasks: Tasks<T, E>,
}

impl<T, E> Driver<T, E>
where
    T: Send + 'static,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    async fn run<I: Iterator, Fut>(
        mut self,
        parent: Context,
        mut input: Input<I>,
        mut f: impl FnMut(Context, I::Item) -> Fut,
    ) -> Result<T, Errors<E>>
    where
        Fut: Future<Output = Result<T, E>> + Send + 'static,
    {
        let mut broken = None;
        loop {
            let Self { race, tasks } = &mut self;
            let over = ending::check(&tasks.ctx).is_err();
            if over {
                race.take_losers().cancel_like(&tasks.ctx);
            }
            let start = (!over && !input.has_ended()).then(|| race.next_start(parent.now()));
            if start.is_none() && tasks.running == 0 {
                break;
            }
            if let Some((index, ended)) = result_before(start, tasks).await {
                self.enter(index, ended);
            } else if let Some(Start::Now) = start {
                match input.next(&tasks.ctx) {
                    Ok(Some(alternative)) => {
                        let (ctx, canceller) = parent.with_cancel();
                        tasks.start(race.start(parent.now(), canceller), |_| f(ctx, alternative));
                    }
                    Ok(None) => {}
                    Err(payload) => broken = tasks.ending().catch(Failure::Panic(payload)),
                }
            }
        }
        let Self { race, tasks } = self;
        let result = tasks.ending().race(race, broken, || input.has_more(&tasks.ctx));
        ending::after_race(tasks.wait().await.map(|()| result))
    }

    fn enter(&mut self, index: usize, ended: Ended<T, E>) {
        let ending = self.tasks.ending();
        let error = match ended {
            Ended::Value(value) => {
                let too_late = self.race.succeed(index, value);
                // Before the tasks are stopped, so that a loser's `Drop` finds its context done.
                drop(self.race.take_losers());
                ending.outcome.cancel();
                return ending.discard(too_late);
            }
            Ended::Held(failure) => failure::into_error(failure, ending.origin, ending.outcome),
            Ended::Reported | Ended::Skipped => ending.undone().map(|undone| undone.error),
        };
        // Without an error there has been a panic, which the wait resumes.
        error.into_iter().for_each(|error| self.race.fail(index, error));
    }
}

/// The next result, or `None` if there is none by the time that `start` says.
async fn result_before<T: Send + 'static, E: Display + Send + Sync + 'static>(
    start: Option<Start>,
    tasks: &mut Tasks<T, E>,
) -> Option<(usize, Ended<T, E>)> {
    Budget::spend().await;
    match start {
        Some(Start::Now) => {
            let poll_once = future::poll_fn(|cx| Poll::Ready(tasks.poll_next(cx)));
            if let Poll::Ready(result) = poll_once.await { Some(result) } else { None }
        }
        Some(Start::At(time)) => {
            let until = tasks.ctx.with_deadline(time);
            context::race(&until, future::poll_fn(|cx| tasks.poll_next(cx))).await.ok()
        }
        Some(Start::AfterFailure) | None => Some(future::poll_fn(|cx| tasks.poll_next(cx)).await),
    }
}
