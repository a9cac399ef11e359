//! The options of a [`Builder`] that only streams and `first_ok` read.

use std::time::Duration;

use crate::layers::policy::{Builder, MapOptions};

/// Enough items to keep the workers busy behind a slow one, and few enough for large values.
const DEFAULT_WINDOW: usize = 256;

impl MapOptions {
    /// The size of the window of a stream that has this `limit`.
    pub(crate) fn window(&self, limit: Option<usize>) -> usize {
        self.window.unwrap_or(limit.unwrap_or(0).saturating_mul(4).max(DEFAULT_WINDOW))
    }
}

/// For a call that has found an item to run. A map's window is `usize::MAX`.
#[track_caller]
pub(crate) fn assert_room(limit: usize, window: usize) {
    assert!(window > 0, "errgroup: a window of 0 would never start an item");
    assert!(limit > 0, "errgroup: a limit of 0 would never start an item");
}

impl<E> Builder<E> {
    /// The most items that a [`stream`](Self::stream) may have taken from its input and not yet
    /// delivered to its sink. While that many are running or waiting, it takes no more.
    ///
    /// Only `stream`, `stream_from` and their async twins obey it.
    ///
    /// A window below the [limit](Self::limit) lowers the limit. The default is 256 or four times
    /// the limit, whichever is more. A blocking stream widens that default, up to 32,768, if it
    /// finds that items are made and consumed within microseconds. A window that you set is exact.
    ///
    /// ```
    /// use errgroup::{Builder, Context};
    /// use std::ops::ControlFlow;
    ///
    /// let render = |_: &Context, shade| anyhow::Ok(vec![shade; 1 << 20]);
    /// let mut bytes = 0;
    /// // At most 8 of these frames are in memory at once.
    /// Builder::new().limit(4).window(8).stream(&Context::background(), 0..20_u8, render, |frame| {
    ///     bytes += frame.len();
    ///     Ok(ControlFlow::Continue(()))
    /// })?;
    /// assert_eq!(bytes, 20 << 20);
    /// # anyhow::Ok(())
    /// ```
    pub fn window(mut self, items: usize) -> Self {
        self.map.window = Some(items);
        self
    }

    /// Makes a [`stream`](Self::stream) deliver its values in the order in which they are finished,
    /// so that a slow item delays no other.
    ///
    /// Only `stream`, `stream_from` and their async twins obey it.
    ///
    /// A failure then cancels the running items at once. Values that are finished all the same
    /// still reach the sink.
    ///
    /// ```
    /// use errgroup::{Builder, Context};
    /// use std::{ops::ControlFlow, time::Duration};
    ///
    /// let nap = |ctx: &Context, seconds| anyhow::Ok(ctx.sleep(Duration::from_secs(seconds)).map(|()| seconds)?);
    /// Builder::new().unordered().stream(&Context::background(), [3600, 0], nap, |seconds| {
    ///     assert_eq!(seconds, 0);
    ///     Ok(ControlFlow::Break(()))
    /// })?;
    /// # anyhow::Ok(())
    /// ```
    pub fn unordered(mut self) -> Self {
        self.map.unordered = true;
        self
    }

    /// Makes [`first_ok`](Self::first_ok) wait for `delay` between starting one alternative and the
    /// next. A failure cuts the wait short.
    ///
    /// Only `first_ok` and `first_ok_async` obey it. The first waits by the real clock, and the second
    /// by the clock of its parent context.
    ///
    /// With `Duration::MAX`, each alternative starts only when the one before it has failed.
    ///
    /// ```
    /// use errgroup::{Builder, Context};
    /// use std::time::Duration;
    ///
    /// let builder = Builder::new().stagger(Duration::from_secs(3600));
    /// let answer = builder.first_ok(&Context::background(), ["x", "1", "2"], |_, text| {
    ///     text.parse::<u8>().map_err(|error| error.to_string())
    /// });
    /// assert_eq!(answer, Ok(1)); // "x" failed at once, and "2" never started.
    /// ```
    pub fn stagger(mut self, delay: Duration) -> Self {
        self.map.stagger = delay;
        self
    }

    /// Takes the limit out of the builder, as the maps count items rather than tasks. No limit is
    /// `usize::MAX`.
    pub(crate) fn take_item_limit(&mut self) -> usize {
        self.options.limit.take().unwrap_or(usize::MAX)
    }
}
