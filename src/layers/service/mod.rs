//! Long-lived tasks with an owner, and an orderly, bounded shutdown.
//!
//! A [`Service`] owns tasks until it is closed. A [`Stack`] owns services, and closes them in the
//! reverse order of their start.
//!
//! For a program's `main`, prefer [`Program`](crate::Program), which is the usual shape in one call.
//!
//! ```
//! use errgroup::{Context, service::Service};
//! use std::{io, time::Duration};
//!
//! let root = Context::background();
//! let service = Service::<io::Error>::start(&root, |s| {
//!     s.named("heartbeat").go(|ctx| {
//!         loop {
//!             ctx.sleep(Duration::from_secs(1))?;
//!         }
//!     });
//!     Ok(())
//! })?;
//! service.close_until(&root.without_cancel().with_timeout(Duration::from_secs(30)))?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(feature = "tokio")]
mod asynchronous;
mod close;
mod driver;
mod error;
#[cfg(feature = "tokio")]
mod future;
mod machine;
pub(super) mod member;
#[cfg(feature = "tokio")]
mod on_tokio;
mod owner;
pub(super) mod remote;
pub(super) mod runtime;
mod stack;
mod tasks;
mod threads;
mod unfinished;

use std::fmt::{self, Display};

pub use self::error::CloseError;
use self::owner::Owner;
use self::runtime::Mode;
pub use self::stack::Stack;
pub use self::tasks::Tasks;
pub use self::unfinished::Unfinished;
use crate::context::Context;

/// Tasks that run until their owner closes them.
///
/// Prefer it to a [`Group`](crate::Group) for such tasks, as in a library's client or server type.
///
/// A task's error or panic cancels the other tasks, and each close reports it. An error that only
/// reports the end of the service's context is not a failure, so a task can stop with
/// `ctx.check()?`. [`Context::is_cancellation`] says which errors those are.
///
/// Dropping a service closes it. That discards errors, but resumes a panic that no close has
/// reported, unless the thread is unwinding already. The drop does not wait if
/// [`close_until`](Self::close_until) has run out of time, or if it happens in one of the service's
/// own tasks.
///
/// With the feature `tokio`, tasks and clean-ups may be futures. A drop aborts async tasks, and does
/// not wait on a thread that they may need, so async code should await `close_async` first.
///
/// ```
/// use errgroup::{Context, service::Service};
///
/// let service = Service::start(&Context::background(), |s| Ok(s.go(|ctx| Err(ctx.wait()))))?;
/// let ctx = service.context().clone();
/// drop(service);
/// assert!(ctx.is_done());
/// # Ok::<(), errgroup::ContextError>(())
/// ```
#[must_use = "dropping a service closes it, and discards its errors"]
pub struct Service<E, T = ()> {
    owner: Owner,
    tasks: Tasks<E>,
    /// After the owner, so that it outlives the close.
    value: T,
}

impl<E: Display + Send + Sync + 'static, T> Service<E, T> {
    /// Runs `start` on this thread, to set up a service under `parent`.
    ///
    /// If `start` fails, its tasks are cancelled and joined, and its clean-ups run. The first error
    /// is then returned, which is a task's if that came before the error of `start`.
    ///
    /// # Panics
    ///
    /// If `start` fails or panics, resumes the first panic of it, a task or a clean-up.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    /// use std::io;
    ///
    /// let started = Service::<io::Error>::start(&Context::background(), |s| {
    ///     s.go(|ctx| Err(ctx.wait().into()));
    ///     std::fs::read("no such file").map(drop)
    /// });
    /// assert_eq!(started.unwrap_err().kind(), io::ErrorKind::NotFound);
    /// ```
    #[track_caller]
    pub fn start(
        parent: &Context,
        start: impl FnOnce(&Tasks<E>) -> Result<T, E>,
    ) -> Result<Self, E> {
        Owner::alone(parent).start(start).map(Self::new)
    }

    fn new((owner, value): (Owner, T)) -> Self {
        Self { tasks: Tasks::new(&owner.service), owner, value }
    }

    /// What the start returned, such as an address or a client.
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    ///
    /// let service = Service::start(&Context::background(), |_| "8080".parse::<u16>())?;
    /// assert_eq!(*service.value(), 8080);
    /// # Ok::<(), std::num::ParseIntError>(())
    /// ```
    #[must_use]
    pub fn value(&self) -> &T {
        &self.value
    }

    /// The handle that starts more tasks and registers more clean-ups.
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    ///
    /// let service = Service::start(&Context::background(), |_| Ok(()))?;
    /// service.tasks().go_if_live(|_| Err("boom")).unwrap();
    /// assert!(service.close().is_err());
    /// # Ok::<(), &str>(())
    /// ```
    #[must_use]
    pub fn tasks(&self) -> &Tasks<E> {
        &self.tasks
    }

    /// The context that tasks get. It is done once the parent is, a task fails, or a close begins.
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    ///
    /// let service = Service::start(&Context::background(), |s| Ok(s.go(|_| Err("boom"))))?;
    /// service.context().wait();
    /// assert_eq!(service.context().cause().unwrap().to_string(), "boom");
    /// # Ok::<(), &str>(())
    /// ```
    #[must_use]
    pub fn context(&self) -> &Context {
        self.tasks.context()
    }

    /// Cancels the tasks, waits for them and for the clean-ups, and reports every failure.
    ///
    /// It may be called again, and from several threads: each call waits, and gets the same report.
    ///
    /// A task cannot wait for itself. So in one of the service's own tasks, or in a scope or a
    /// supervisor inside one, this cancels and returns at once. The error then lists what is still
    /// running, the caller included.
    ///
    /// # Panics
    ///
    /// In async code, if the service has async work that may need the calling thread.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    ///
    /// let service = Service::start(&Context::background(), |s| {
    ///     s.go(|ctx| {
    ///         ctx.wait();
    ///         Err("cannot flush")
    ///     });
    ///     Ok(())
    /// })?;
    /// assert!(service.close().is_err());
    /// assert!(service.close().is_err());
    /// # Ok::<(), &str>(())
    /// ```
    pub fn close(&self) -> Result<(), CloseError> {
        Mode::block(self.owner.close(None, Mode::Blocking))
    }

    /// As [`close`](Self::close), but stops waiting once `ctx` is done, and names what is
    /// [unfinished](CloseError::unfinished). Async tasks are then aborted, and get up to half a
    /// second to be dropped. Blocking tasks keep running: a later close waits for them again, and a
    /// later drop does not.
    ///
    /// A child of a cancelled context is done from the start, and allows no time at all. Derive
    /// `ctx` through [`without_cancel`](Context::without_cancel).
    ///
    /// # Panics
    ///
    /// As [`close`](Self::close).
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    /// use std::{sync::mpsc, time::Duration};
    ///
    /// let (root, (sender, receiver)) = (Context::background(), mpsc::channel());
    /// let service = Service::start(&root, |s| Ok(s.go(move |_| receiver.recv())))?;
    /// let late = service.close_until(&root.with_timeout(Duration::from_millis(1))).unwrap_err();
    /// assert_eq!(late.unfinished().count(), 1);
    /// sender.send(())?;
    /// service.close()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn close_until(&self, ctx: &Context) -> Result<(), CloseError> {
        Mode::block(self.owner.close(Some(ctx), Mode::Blocking))
    }

    /// Closes the service as a drop does, and returns the errors of its tasks and clean-ups by
    /// value, in the order in which they were recorded.
    ///
    /// To bound the wait, or to learn of panics too, call one of the close methods first,
    /// and drop the [`CloseError`] that it returns.
    ///
    /// # Errors
    ///
    /// The errors are returned as a report in two cases. One is that work is unfinished or was lost,
    /// and no earlier close has said so: a drop cannot wait in async code, for instance, so await
    /// `close_async` there first. The other is that an earlier `CloseError`, or a clone of one of its
    /// causes, still shares an error.
    ///
    /// # Panics
    ///
    /// Resumes the first panic that no close has reported. Also panics inside
    /// [`Cause::inspect`](crate::Cause::inspect) of one of the errors.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    /// use std::io;
    ///
    /// let service = Service::start(&Context::background(), |s| {
    ///     s.go(|_| std::fs::read("no such file").map(drop));
    ///     Ok(())
    /// })?;
    /// let errors: Vec<io::Error> = service.into_errors()?;
    /// assert_eq!(errors[0].kind(), io::ErrorKind::NotFound);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn into_errors(self) -> Result<Vec<E>, CloseError> {
        let errors = self.owner.into_errors();
        drop(self.value);
        errors
    }
}

impl<E, T> fmt::Debug for Service<E, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let running = self.owner.service.state.lock().machine.roots(self.owner.service.id);
        f.debug_struct("Service").field("running", &running).finish_non_exhaustive()
    }
}
