//! `first_ok_async`: alternatives that race, of which the first to succeed wins.
//!
//! The driver starts a task for each alternative when the [`Race`] allows it, and enters the results in
//! the order in which they arrive. It cancels the others only after it has entered the winner.

use std::fmt::Display;
use std::future;
use std::task::Poll;

use super::tasks::{Ended, OnFailure, Tasks};
use crate::layers::asynchronous::context;
use crate::layers::map::race::{Race, Start};
use crate::layers::map::{failure, has_more};
use crate::layers::policy::{Builder, Errors, rules};
use crate::seam::{Budget, Context, ContextError, Failure, unwind};

/// Runs `f` on all the alternatives at once, as tokio tasks, and returns the first value that any of
/// them gives: [`first_ok`](crate::first_ok()) for async code.
/// Needs the features `tokio` and `scope`.
///
/// The other futures are dropped before it returns. It fails only if no alternative succeeds, and then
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
        mut f: F,
    ) -> impl Future<Output = Result<T, Errors<E>>> + use<I, F, Fut, T, E>
    where
        I: IntoIterator,
        F: FnMut(Context, I::Item) -> Fut,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
    {
        let mut race = Race::new(self.take_item_limit(), self.map.stagger);
        let mut tasks = Tasks::new(self, parent, OnFailure::Hold);
        // `None` once it has ended or panicked.
        let mut alternatives = Some(alternatives.into_iter());
        async move {
            loop {
                let open = alternatives.as_mut().filter(|_| !tasks.ctx.is_done());
                if open.is_none() && tasks.running == 0 {
                    break;
                }
                let start = open.as_ref().map(|_| race.next_start(tasks.ctx.now()));
                if let Some(result) = result_before(start, &mut tasks).await {
                    enter(result, &mut race, &tasks);
                } else if let (Some(Start::Now), Some(open)) = (start, open) {
                    match unwind::catch(|| open.next()) {
                        Ok(Some(next)) => {
                            tasks.start(race.start(tasks.ctx.now()), |ctx| f(ctx, next))
                        }
                        Ok(None) => alternatives = None,
                        Err(payload) => {
                            alternatives = None;
                            tasks.fail_input(race.start(tasks.ctx.now()), payload);
                        }
                    }
                }
            }
            let left = unwind::catch(|| !race.won() && alternatives.as_mut().is_some_and(has_more));
            let unstarted = match left {
                Ok(left) => left.then(|| tasks.stop_reason().into()),
                Err(payload) => {
                    let failure = Failure::Panic(payload);
                    rules::report_unfiltered(failure, &tasks.origin, tasks.outcome());
                    None
                }
            };
            let result = race.into_result().map_err(|errors| {
                failure::filter_race_errors(errors, unstarted, &tasks.origin, tasks.outcome())
            });
            let errors = match (tasks.wait().await, result) {
                (Ok(()), Ok(value)) => return Ok(value),
                (Ok(()), Err(errors)) => errors,
                (Err(error), _) => vec![error],
            };
            Err(Errors::join(errors)
                .expect_err("errgroup: `first_ok` needs at least one alternative"))
        }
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

fn enter<T, E>((index, ended): (usize, Ended<T, E>), race: &mut Race<T, E>, tasks: &Tasks<T, E>)
where
    T: Send + 'static,
    E: From<ContextError> + Display + Send + Sync + 'static,
{
    let error = match ended {
        Ended::Value(value) => {
            let _too_late = race.succeed(value);
            return tasks.outcome().cancel();
        }
        Ended::Held(Failure::Error(error)) => error,
        Ended::Held(Failure::Panic(payload)) => {
            tasks.record_panic(payload);
            tasks.stop_reason().into()
        }
        Ended::Reported | Ended::Skipped => tasks.stop_reason().into(),
    };
    race.fail(index, error);
}
