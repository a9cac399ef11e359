//! Periodic ticks that end with their context.

use std::iter::FusedIterator;
use std::time::{Duration, Instant};

use crate::context::Context;

impl Context {
    /// Ticks once each `period` from now, until the context is done: Go's `time.NewTicker`. Needs
    /// the feature `policy`.
    ///
    /// Prefer it to a loop around [`sleep`](Self::sleep), which drifts by the time that the work
    /// takes. The first tick is one period from now. If the work overruns, one tick comes at once,
    /// and the others that were missed are skipped.
    ///
    /// It follows the context's clock, which is tokio's below `with_tokio_clock`. It has no thread
    /// or timer of its own, so there is nothing to stop.
    ///
    /// # Panics
    ///
    /// If `period` is zero.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::Context;
    /// use std::{io::{self, Write}, time::Duration};
    ///
    /// fn keep_flushing(ctx: &Context, mut log: impl Write) -> io::Result<()> {
    ///     for _ in ctx.ticker(Duration::from_millis(2)) {
    ///         log.flush()?;
    ///     }
    ///     log.flush() // The context is done. Add `ctx.check()?` if that is an error here.
    /// }
    ///
    /// keep_flushing(&Context::background().with_timeout(Duration::from_millis(10)), io::stdout())?;
    /// # Ok::<(), io::Error>(())
    /// ```
    #[track_caller]
    pub fn ticker(&self, period: Duration) -> Ticker {
        assert!(!period.is_zero(), "errgroup: a ticker's period must not be zero");
        Ticker { ctx: self.clone(), period, due: self.now().checked_add(period) }
    }
}

/// An iterator that blocks until each tick, and ends when its context is done. Made by
/// [`Context::ticker`].
///
/// Each item is the time at which the tick was due. In async code, call `next_async`.
///
/// ```
/// let period = std::time::Duration::from_millis(1);
/// let mut ticker: errgroup::Ticker = errgroup::Context::background().ticker(period);
/// let (first, second) = (ticker.next().unwrap(), ticker.next().unwrap());
/// assert_eq!((second - first).as_nanos() % period.as_nanos(), 0);
/// ```
#[derive(Debug)]
#[must_use = "a ticker does nothing until it is asked for a tick"]
pub struct Ticker {
    ctx: Context,
    period: Duration,
    /// The next tick, unless it is too far off for the clock to represent.
    due: Option<Instant>,
}

impl Ticker {
    /// As `next`, for async code, on any executor. Needs the feature `tokio`.
    ///
    /// Dropping the future loses no tick, so it can be a branch of `select!`.
    ///
    /// # Panics
    ///
    /// As [`Done`](crate::Done).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// use std::time::Duration;
    ///
    /// let ctx = errgroup::Context::background().with_tokio_clock();
    /// let mut ticker = ctx.with_timeout(Duration::from_secs(150)).ticker(Duration::from_secs(60));
    /// let mut ticks = 0;
    /// while ticker.next_async().await.is_some() {
    ///     ticks += 1;
    /// }
    /// assert_eq!(ticks, 2);
    /// # }
    /// ```
    #[cfg(feature = "tokio")]
    pub async fn next_async(&mut self) -> Option<Instant> {
        self.alarm().done().await;
        self.take_tick()
    }

    /// A context that is done at the next tick, or when the ticker's is.
    fn alarm(&self) -> Context {
        self.due.map_or_else(|| self.ctx.clone(), |due| self.ctx.with_deadline(due))
    }

    /// After the alarm: gives the latest tick that is due, and moves on to the one after it.
    fn take_tick(&mut self) -> Option<Instant> {
        self.ctx.check().ok()?;
        let due = self.due?;
        let now = self.ctx.now().max(due);
        let since_tick = (now - due).as_nanos() % self.period.as_nanos();
        let tick = now - Duration::from_nanos(since_tick.try_into().unwrap_or(u64::MAX));
        self.due = tick.checked_add(self.period);
        Some(tick)
    }
}

impl Iterator for Ticker {
    type Item = Instant;

    fn next(&mut self) -> Option<Instant> {
        self.alarm().wait();
        self.take_tick()
    }
}

impl FusedIterator for Ticker {}
