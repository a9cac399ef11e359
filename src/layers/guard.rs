//! A context's callback that is unregistered on drop.

use crate::context::{After, Context};

impl Context {
    /// Runs `f` on the pool if the context becomes done while the returned guard is alive. Needs the
    /// feature `policy`.
    ///
    /// Prefer it to [`after`](Self::after) for a callback that belongs to one request, such as one
    /// that shuts down a socket to end a blocked read. Every way out of the function, an early `?`
    /// included, then unregisters `f` and drops what it holds. On Windows such a read needs a timeout
    /// too: see the [recipe](crate::recipes#a-blocking-socket-read).
    ///
    /// Bind the guard to a name such as `_guard`: `let _ =` drops it at once. The drop is
    /// [`After::stop`], so it does not wait for a callback that is due or running.
    ///
    /// # Panics
    ///
    /// As [`after`](Self::after).
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::Context;
    /// use std::io::{self, Read};
    /// use std::net::{Shutdown, TcpListener, TcpStream};
    ///
    /// fn read_all(ctx: &Context, mut socket: TcpStream) -> io::Result<Vec<u8>> {
    ///     let clone = socket.try_clone()?;
    ///     let _guard = ctx.after_guarded(move || drop(clone.shutdown(Shutdown::Both)));
    ///     let mut bytes = Vec::new();
    ///     let read = socket.read_to_end(&mut bytes);
    ///     ctx.check()?; // A socket that was shut down looks like the end of the stream.
    ///     read.map(|_| bytes)
    /// }
    ///
    /// # #[cfg(unix)] {
    /// let silent = TcpListener::bind("127.0.0.1:0")?;
    /// let ctx = Context::background().with_timeout(std::time::Duration::from_millis(10));
    /// assert!(read_all(&ctx, TcpStream::connect(silent.local_addr()?)?).is_err());
    /// # }
    /// # Ok::<(), io::Error>(())
    /// ```
    #[track_caller]
    pub fn after_guarded(&self, f: impl FnOnce() + Send + 'static) -> AfterGuard {
        AfterGuard(Some(self.after(f)))
    }
}

/// Unregisters a callback when dropped. Made by [`Context::after_guarded`].
///
/// ```
/// let (ctx, canceller) = errgroup::Context::background().with_cancel();
/// {
///     let _guard: errgroup::AfterGuard = ctx.after_guarded(|| unreachable!());
/// }
/// canceller.cancel();
/// ```
#[derive(Debug)]
#[must_use = "dropping the guard unregisters the callback"]
pub struct AfterGuard(Option<After>);

impl Drop for AfterGuard {
    fn drop(&mut self) {
        self.0.take().map(After::stop);
    }
}
