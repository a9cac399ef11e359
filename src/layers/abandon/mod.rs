//! Blocking calls and inputs that ignore their context, and are left behind when it is done.

mod feed;

use std::task::{Poll, Waker};
use std::{fmt, future, iter};

use self::feed::Feed;
use super::intake;
use crate::context::{Context, ContextError};

impl Context {
    /// Runs `call` on a new thread, and returns its value, or fails as soon as the context is done.
    /// Needs the feature `scope`.
    ///
    /// Prefer it only for a blocking call that cannot be interrupted, such as a name lookup. A read
    /// from a socket can be: see [`after_guarded`](Self::after_guarded). In async code, pass tokio's
    /// `spawn_blocking` to `run` instead.
    ///
    /// If the context ends first, the call is *abandoned*: it runs on, nobody waits for it, and its
    /// value or panic is dropped. It holds no thread of the pool and does not delay the exit of the
    /// process. Nothing limits how many such threads there are. A leak check sees each as a task
    /// named `abandonable`. If the context is done already, `call` is not run.
    ///
    /// # Panics
    ///
    /// If the OS refuses a thread. Resumes the panic of `call`, unless it has been abandoned.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, ContextError};
    /// use std::{thread, time::Duration};
    ///
    /// // The first `?` is for the context, and the second for the call.
    /// let text = Context::background().run_or_abandon(|| std::fs::read_to_string("Cargo.toml"))??;
    /// assert!(text.contains("errgroup"));
    ///
    /// let soon = Context::background().with_timeout(Duration::from_millis(10));
    /// let stuck = soon.run_or_abandon(|| thread::sleep(Duration::from_secs(3600)));
    /// assert_eq!(stuck, Err(ContextError::DeadlineExceeded));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    pub fn run_or_abandon<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, ContextError> {
        self.check()?;
        let feed = Feed::start(|| iter::once(call()));
        Ok(wait_for_next(self, &feed)?.expect("the input has one item"))
    }

    /// Runs the iterator that `make` returns on a new thread, and yields its items until the context
    /// is done. Needs the feature `scope`.
    ///
    /// Prefer it for an input that can stay idle, such as stdin or a channel. The iterator is made on
    /// its thread, so it need not be `Send`.
    ///
    /// Each item comes as `Ok`. If the context ends before the input does, the last item is the
    /// context's error, so apply `?` to each. As the input of [`map`](crate::map),
    /// [`for_each`](crate::for_each) or [`stream`](crate::stream), it also stops waiting as soon as
    /// the call wants no more items, as when an item has failed. If the call only borrowed it, it can
    /// be read on afterwards.
    ///
    /// It reads up to 64 items ahead. After its error or its drop, those are lost, and the thread is
    /// abandoned as by [`run_or_abandon`](Self::run_or_abandon). That thread drops the input once the
    /// read in progress has returned, so it takes one more item at most.
    ///
    /// # Panics
    ///
    /// If the OS refuses a thread. A panic of `make` or the iterator is resumed by `next`, after the
    /// items before it.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, for_each};
    ///
    /// let (sender, receiver) = std::sync::mpsc::channel();
    /// sender.send("not a number")?;
    ///
    /// // For stdin, pass `|| std::io::stdin().lines()`, and take each line with `??`.
    /// let ctx = Context::background();
    /// let result = for_each(&ctx, 1, ctx.iter_or_abandon(|| receiver), |_, text| {
    ///     println!("{}", text?.parse::<u8>()?);
    ///     anyhow::Ok(())
    /// });
    /// assert!(result.is_err()); // The channel is still open.
    /// # anyhow::Ok(())
    /// ```
    #[track_caller]
    pub fn iter_or_abandon<I: IntoIterator<Item: Send + 'static>>(
        &self,
        make: impl FnOnce() -> I + Send + 'static,
    ) -> Abandonable<I::Item> {
        let input = match self.check() {
            Ok(()) => Ok(Feed::start(make)),
            Err(error) => Err(error),
        };
        Abandonable { ctx: self.clone(), input: Some(input) }
    }
}

/// An iterator that can be left behind while it blocks. Made by [`Context::iter_or_abandon`].
///
/// ```
/// let numbers: errgroup::Abandonable<u8> = errgroup::Context::background().iter_or_abandon(|| 1..=3);
/// assert_eq!(numbers.sum::<Result<u8, _>>(), Ok(6));
/// ```
#[must_use = "dropping it abandons the input, and loses the items that were read ahead"]
pub struct Abandonable<T> {
    ctx: Context,
    /// An error if the input was never started, and `None` after the last item.
    input: Option<Result<Feed<T>, ContextError>>,
}

impl<T> Iterator for Abandonable<T> {
    type Item = Result<T, ContextError>;

    fn next(&mut self) -> Option<Self::Item> {
        let feed = match self.input.take()? {
            Ok(feed) => feed,
            Err(error) => return Some(Err(error)),
        };
        let (item, goes_on) = match self.poll(&feed) {
            Poll::Ready(read) => {
                let goes_on = matches!(read, Ok(Some(_)));
                (read.transpose(), goes_on)
            }
            Poll::Pending => self.wait(&feed),
        };
        if let Some(Err(_)) = item {
            intake::note_interruption();
        }
        self.input = goes_on.then_some(Ok(feed));
        item
    }
}

impl<T> Abandonable<T> {
    fn poll(&self, feed: &Feed<T>) -> Poll<Result<Option<T>, ContextError>> {
        self.ctx.check()?;
        feed.poll_next(Waker::noop()).map(Ok)
    }

    /// Waits for the next item, and says whether more may follow. The wait also ends with the map
    /// that is asking, which leaves the input as it was.
    fn wait(&self, feed: &Feed<T>) -> (Option<Result<T, ContextError>>, bool) {
        let ctx = match intake::current() {
            // An adaptor has skipped the error, and would go on doing so for ever.
            Some(call) if call.interrupted => return (None, true),
            Some(call) => self.ctx.merge(&call.ctx),
            None => self.ctx.clone(),
        };
        match wait_for_next(&ctx, feed) {
            Ok(None) => (None, false),
            Ok(Some(item)) => (Some(Ok(item)), true),
            Err(error) => (Some(Err(error)), !self.ctx.is_done()),
        }
    }
}

impl<T> fmt::Debug for Abandonable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Abandonable").field("ended", &self.input.is_none()).finish_non_exhaustive()
    }
}

fn wait_for_next<T>(ctx: &Context, feed: &Feed<T>) -> Result<Option<T>, ContextError> {
    ctx.block_on(future::poll_fn(|cx| feed.poll_next(cx.waker())))
}
