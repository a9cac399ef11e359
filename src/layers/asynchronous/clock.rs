//! Deadlines and sleeps that can follow tokio's clock.

use std::sync::Arc;
use std::task::{self, Wake, Waker};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::runtime::within;
use crate::context::{Clock, Context, ContextError};
use crate::protocol::unwind;
use crate::sync::Mutex;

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
    /// The runtime fires these deadlines, so they pass only while something drives it. Once it has
    /// shut down, the time that is left of each passes on the real clock.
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
        let (runtime, running) = (Handle::current(), Arc::new(Mutex::new(true)));
        let canary = Canary(running.clone());
        let canary = runtime.spawn(async move {
            let _canary = canary;
            std::future::pending().await
        });
        self.with_clock(Arc::new(TokioClock { runtime, running, canary }))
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
    /// Whether the runtime's timers may be polled. They panic once it has shut down.
    running: Arc<Mutex<bool>>,
    /// The task that holds the `Canary`.
    canary: JoinHandle<()>,
}

/// Clears `running` when dropped. A runtime drops its tasks before it stops its timers, and tokio
/// has no other way to ask.
struct Canary(Arc<Mutex<bool>>);

impl Drop for Canary {
    fn drop(&mut self) {
        *self.0.lock() = false;
    }
}

impl Drop for TokioClock {
    fn drop(&mut self) {
        self.canary.abort();
    }
}

impl Clock for TokioClock {
    fn now(&self) -> Instant {
        now(&self.runtime)
    }

    /// Registers with tokio's timer directly, so that a deadline needs no task.
    fn set_alarm(&self, deadline: Instant, waker: &Waker) -> Box<dyn Send + Sync> {
        if deadline.checked_add(Duration::from_secs(1)).is_none() {
            return Box::new(()); // It never passes, and tokio would overflow as it rounds up.
        }
        let (runtime, waker) = (self.runtime.clone(), waker.clone());
        let alarm = Arc::new(Alarm { runtime, deadline, waker, state: Mutex::default() });
        let sleep = within(&self.runtime, || {
            let (running, relay) = (self.running.lock(), alarm.clone().into());
            running.then(|| wake_after(tokio::time::sleep_until(deadline.into()), &relay))
        });
        let sleep = sleep.ok().flatten();
        alarm.update(|state| (state.set, state.rung) = (true, state.rung || sleep.is_none()));
        Box::new((sleep, alarm))
    }
}

/// The time by the runtime's clock, or by the real one where tokio cannot be asked.
fn now(runtime: &Handle) -> Instant {
    let now = within(runtime, || tokio::time::Instant::now().into_std());
    now.unwrap_or_else(|_| Context::background().now())
}

/// Passes the wake-up of tokio's timer on to `waker`. A runtime that shuts down wakes its timers
/// early, so any time that is left passes on the real clock first.
struct Alarm {
    runtime: Handle,
    deadline: Instant,
    waker: Waker,
    state: Mutex<AlarmState>,
}

#[derive(Default)]
struct AlarmState {
    /// `set_alarm` has released its lock, under which `waker` must not run.
    set: bool,
    /// Tokio's timer has ended, or there is none.
    rung: bool,
    rest: Option<Box<dyn Send + Sync>>,
}

impl Alarm {
    /// Applies `change`. The call that leaves the alarm both set and rung acts on that.
    fn update(&self, change: impl FnOnce(&mut AlarmState)) {
        let mut state = self.state.lock();
        let was_due = state.set && state.rung;
        change(&mut state);
        if was_due || !(state.set && state.rung) {
            return;
        }
        drop(state);
        let left = self.deadline.saturating_duration_since(now(&self.runtime));
        let rest = Context::background().with_timeout(left).cancelled();
        match unwind::catch(|| wake_after(rest, &self.waker)) {
            Ok(rest) => self.state.lock().rest = Some(rest),
            Err(_) => self.waker.wake_by_ref(), // The timer has no thread. Early is better than never.
        }
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.update(|state| state.rung = true);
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
