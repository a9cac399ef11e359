//! Waiting on a context in async code.

use std::future;
use std::pin::{Pin, pin};
use std::task::{self, Poll, ready};

use crate::context::{Budget, Context, ContextError, Done};

impl Context {
    /// Polls `f` until it is ready or the context is done: [`block_on`](Self::block_on) for async
    /// code, on any executor. Needs the feature `tokio`.
    ///
    /// Prefer it to a `select!` on [`done`](Self::done) for one future that does not take a context.
    ///
    /// The context is checked before each poll, so a done context wins over a ready future. `f` is
    /// moved to the heap, so the returned future is small however large `f` is. To run a whole task
    /// this way, use [`AsyncGroup::go_cancellable`](crate::AsyncGroup::go_cancellable).
    ///
    /// # Panics
    ///
    /// When polled, if the context has a deadline and the OS refuses the timer a thread.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use errgroup::{Context, ContextError};
    /// use std::time::Duration;
    ///
    /// let ctx = Context::background().with_timeout(Duration::from_millis(1));
    /// let slow = tokio::time::sleep(Duration::from_secs(3600));
    /// assert_eq!(ctx.run(slow).await, Err(ContextError::DeadlineExceeded));
    /// # }
    /// ```
    pub fn run<F: IntoFuture>(
        &self,
        f: F,
    ) -> impl Future<Output = Result<F::Output, ContextError>> + use<F> {
        let (ctx, mut done, mut future) = (self.clone(), self.done(), Box::pin(f.into_future()));
        let (mut budget, mut spent) = (Budget::default(), false);
        future::poll_fn(move |cx| {
            if !spent {
                ready!(budget.poll_spend(cx));
                spent = true;
            }
            poll_race(&ctx, &mut done, future.as_mut(), cx)
        })
    }

    /// A future of `()` that is ready once the context is done. Needs the feature `tokio`.
    ///
    /// Prefer [`done`](Self::done), unless an API asks for a future of `()`.
    ///
    /// It is [`done`](Self::done) without the reason, for APIs that take a shutdown signal, such as
    /// axum's `with_graceful_shutdown`. It borrows nothing.
    ///
    /// # Panics
    ///
    /// As [`Done`].
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let (ctx, canceller) = errgroup::Context::background().with_cancel();
    /// let server = tokio::spawn(ctx.cancelled());
    /// canceller.cancel();
    /// let () = server.await.unwrap();
    /// # }
    /// ```
    pub fn cancelled(&self) -> impl Future<Output = ()> + Send + Sync + Unpin + use<> {
        let mut done = self.done();
        future::poll_fn(move |cx| Pin::new(&mut done).poll(cx).map(drop))
    }
}

/// As [`Context::run`], for the crate's own small futures: it allocates nothing.
pub(super) async fn race<F: Future>(ctx: &Context, future: F) -> Result<F::Output, ContextError> {
    let (mut done, mut future) = (ctx.done(), pin!(future));
    future::poll_fn(|cx| poll_race(ctx, &mut done, future.as_mut(), cx)).await
}

fn poll_race<F: Future>(
    ctx: &Context,
    done: &mut Done,
    future: Pin<&mut F>,
    cx: &mut task::Context<'_>,
) -> Poll<Result<F::Output, ContextError>> {
    ctx.check()?;
    match future.poll(cx) {
        Poll::Ready(output) => Poll::Ready(Ok(output)),
        Poll::Pending => Pin::new(done).poll(cx).map(Err),
    }
}
