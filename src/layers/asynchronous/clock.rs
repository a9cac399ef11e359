//! Deadlines and sleeps that can follow tokio's clock.

use std::panic;
use std::sync::Arc;
use std::task::{self, Waker};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use crate::seam::{Clock, Context, ContextError, unwind};

impl Context {
    /// A child under which deadlines follow the clock of the current tokio runtime, which a test can
    /// pause and advance. Needs the feature `tokio`.
    ///
    /// That covers the timeouts and deadlines of every descendant, also through
    /// [`without_cancel`](Self::without_cancel), and what the crate times with them in async code:
    /// [`sleep_async`](Self::sleep_async), a shutdown's grace, a stagger and a supervisor's back-off.
    /// A deadline of this context or an ancestor stays on the real clock, as does the blocking
    /// [`sleep`](Self::sleep).
    ///
    /// The runtime fires these deadlines, so they pass only while it is running. One that is set after
    /// the runtime has shut down passes in real time.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime. Setting a deadline below this context panics if the runtime has no
    /// time driver.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// use errgroup::{Context, ContextError};
    /// use std::time::Duration;
    ///
    /// // The runtime's clock is paused, so this takes no time.
    /// let ctx = Context::background().with_tokio_clock().with_timeout(Duration::from_secs(3600));
    /// assert_eq!(ctx.done().await, ContextError::DeadlineExceeded);
    /// # }
    /// ```
    #[must_use]
    #[track_caller]
    pub fn with_tokio_clock(&self) -> Context {
        let runtime = Handle::current();
        let canary = runtime.spawn(std::future::pending());
        self.with_clock(Arc::new(TokioClock { runtime, canary }))
    }

    /// Sleeps for `duration`, or fails as soon as the context is done: [`sleep`](Self::sleep) for
    /// async code, on any executor. Needs the feature `tokio`.
    ///
    /// The time counts from this call, on the real clock or [tokio's](Self::with_tokio_clock).
    ///
    /// # Panics
    ///
    /// When polled, if the OS refuses the timer a thread.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// use std::time::Duration;
    ///
    /// let ctx = errgroup::Context::background().with_timeout(Duration::from_millis(1));
    /// assert!(ctx.sleep_async(Duration::from_secs(3600)).await.is_err());
    /// # }
    /// ```
    pub fn sleep_async(
        &self,
        duration: Duration,
    ) -> impl Future<Output = Result<(), ContextError>> + Send + use<> {
        let (ctx, end) = (self.clone(), self.with_timeout(duration).done());
        async move {
            end.await;
            ctx.check()
        }
    }
}

struct TokioClock {
    runtime: Handle,
    /// A task that ends only with the runtime, whose timers then panic. Tokio has no other way to ask.
    canary: JoinHandle<()>,
}

impl Drop for TokioClock {
    fn drop(&mut self) {
        self.canary.abort();
    }
}

impl Clock for TokioClock {
    fn now(&self) -> Instant {
        let _runtime = self.runtime.enter();
        tokio::time::Instant::now().into_std()
    }

    /// Registers `waker` with tokio's timer directly, so that a deadline needs no task.
    fn set_alarm(&self, deadline: Instant, waker: &Waker) -> Box<dyn Send + Sync> {
        let _runtime = self.runtime.enter();
        if !self.canary.is_finished() {
            match unwind::catch(|| wake_after(tokio::time::sleep_until(deadline.into()), waker)) {
                Ok(alarm) => return alarm,
                Err(payload) if !self.canary.is_finished() => panic::resume_unwind(payload),
                Err(_) => {} // The runtime has shut down since the first look.
            }
        }
        let left = deadline.saturating_duration_since(self.now());
        wake_after(Context::background().with_timeout(left).cancelled(), waker)
    }
}

/// Has `sleep` wake `waker` when it ends, unless the result has been dropped by then.
fn wake_after(sleep: impl Future + Send + Sync + 'static, waker: &Waker) -> Box<dyn Send + Sync> {
    // A wake-up must mean the deadline, and never that the caller's budget has run out.
    let mut sleep = Box::pin(tokio::task::unconstrained(sleep));
    if sleep.as_mut().poll(&mut task::Context::from_waker(waker)).is_ready() {
        waker.wake_by_ref();
    }
    Box::new(sleep)
}
