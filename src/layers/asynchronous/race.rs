//! Racing a future against a context.

use std::pin::Pin;
use std::task::{self, Poll};

use pin_project_lite::pin_project;

use crate::seam::{Context, ContextError, Done};

impl Context {
    /// Polls `f` until it is ready or the context is done: [`block_on`](Self::block_on) for async
    /// code, on any executor. Needs the feature `tokio`.
    ///
    /// The context is checked before each poll, so one that is done wins over a ready future.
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
        Race { future: f.into_future(), ctx: self.clone(), done: self.done() }
    }
}

pin_project! {
    struct Race<F> {
        #[pin]
        future: F,
        ctx: Context,
        done: Done,
    }
}

impl<F: Future> Future for Race<F> {
    type Output = Result<F::Output, ContextError>;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.ctx.check()?;
        match this.future.poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => Pin::new(this.done).poll(cx).map(Err),
        }
    }
}
