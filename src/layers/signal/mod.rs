//! Contexts that a signal cancels.

#[cfg(unix)]
mod handler;
#[cfg(unix)]
mod unix;

use std::{error, fmt, io};

use crate::context::Context;

/// A signal that can end a context. It is the [`Cause`](crate::Cause) of a context that it ended.
///
/// ```
/// use errgroup::{Context, Signal};
///
/// fn exit_code(ctx: &Context) -> u8 {
///     match ctx.cause().and_then(|cause| cause.inspect(|signal: &Signal| *signal)) {
///         Some(Signal::Interrupt) => 130,
///         _ => 0,
///     }
/// }
/// assert_eq!(exit_code(&Context::background()), 0);
/// assert_eq!(Signal::Interrupt.to_string(), "received SIGINT");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Signal {
    /// `SIGINT`, which Ctrl-C sends.
    Interrupt,
    /// `SIGTERM`, which service managers send to ask for a shutdown.
    Terminate,
    /// `SIGHUP`, which a closing terminal sends.
    Hangup,
    /// `SIGQUIT`.
    Quit,
    /// `SIGUSR1`.
    User1,
    /// `SIGUSR2`.
    User2,
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Interrupt => "received SIGINT",
            Self::Terminate => "received SIGTERM",
            Self::Hangup => "received SIGHUP",
            Self::Quit => "received SIGQUIT",
            Self::User1 => "received SIGUSR1",
            Self::User2 => "received SIGUSR2",
        })
    }
}

impl error::Error for Signal {}

impl Context {
    /// A child that is cancelled when the process receives one of `signals`: Go's
    /// `signal.NotifyContext`. Its cause is the [`Signal`]. Needs the feature `signal`.
    ///
    /// Do not give this context to work that should finish after the signal:
    /// [`Program`](crate::Program) has a second context for that. For child processes, see the
    /// [recipe](crate::recipes#child-processes).
    ///
    /// The child listens, on a thread of its own, until it is done or it and its descendants are
    /// dropped. While no context listens for one of these signals, that signal ends the process.
    /// So the first Ctrl-C asks for a clean stop, and a second one ends a stop that is stuck. A repeat
    /// within 100 ms counts as the same request.
    ///
    /// `SIGHUP`, `SIGUSR1` and `SIGUSR2` ask for no stop. They never end the process while the context
    /// that they have cancelled is held. To miss none during a reload, make the next listener first.
    ///
    /// A signal that was ignored or had a handler before the first such call, as `SIGHUP` is ignored
    /// under `nohup`, goes back to that instead. Only a second Ctrl-C still ends the process. A handler
    /// that is installed later does not keep the process alive. The child of a `fork` has only the
    /// listeners that it makes itself.
    ///
    /// # Errors
    ///
    /// If the OS refuses the thread, its socket or the handler, or if other code has replaced the
    /// handler, so that no signal would arrive. On a system other than Unix, it
    /// always fails with [`Unsupported`](io::ErrorKind::Unsupported).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[cfg(unix)] {
    /// use errgroup::{Context, Signal};
    ///
    /// let ctx = Context::background().with_signals(&[Signal::Interrupt, Signal::Terminate])?;
    /// for _job in 0..100 {
    ///     ctx.check()?; // After Ctrl-C, this fails, and the cause is "received SIGINT".
    /// }
    /// # }
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn with_signals(&self, signals: &[Signal]) -> io::Result<Context> {
        #[cfg(unix)]
        return unix::listen(self, signals);
        #[cfg(not(unix))]
        Err(io::Error::new(
            io::ErrorKind::Unsupported,
            format!("cannot listen for {signals:?} here"),
        ))
    }
}
