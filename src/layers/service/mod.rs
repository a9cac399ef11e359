//! Long-lived tasks with an owner, and an orderly, bounded shutdown.
//!
//! A [`Service`] owns tasks until it is closed. A [`Stack`] owns services, and closes them in the
//! reverse order of their start.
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

pub(crate) mod echo;
mod error;
mod ledger;
mod owner;
mod stack;
mod tasks;
mod unfinished;

use std::fmt::{self, Display};

pub use self::error::CloseError;
use self::owner::Owner;
pub use self::stack::Stack;
pub use self::tasks::Tasks;
pub use self::unfinished::Unfinished;
use crate::seam::Context;

/// Tasks that run until their owner closes them.
///
/// A task's error or panic cancels the others, and each close reports it. *Plain cancellation* is
/// no failure, so tasks can leave through `ctx.check()?`. It is an error that is returned once the
/// context is done, and that prints exactly as the context's [`ContextError`](crate::ContextError).
///
/// Dropping a service closes it. That discards errors, but resumes a panic that no close has
/// reported, unless the thread is unwinding already. It does not wait for tasks that
/// [`close_until`](Self::close_until) has given up on, nor in one of the service's own tasks.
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
        let (owner, value) = Owner::start(parent, start)?;
        Ok(Self { tasks: Tasks::new(&owner.0), owner, value })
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

    /// The means to start more tasks.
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
    /// One of the service's own tasks cannot wait, and is told what is running, itself included.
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
        self.close_until(&Context::background())
    }

    /// As [`close`](Self::close), but stops waiting once `ctx` is done, and names what is
    /// [unfinished](CloseError::unfinished). A later close waits again; a later drop does not.
    ///
    /// A child of a cancelled context is born done, and allows no time at all. Derive `ctx` through
    /// [`without_cancel`](Context::without_cancel).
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
        CloseError::check(self.owner.0.close(ctx))
    }
}

impl<E, T> fmt::Debug for Service<E, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service").field("running", &self.owner.0.running()).finish_non_exhaustive()
    }
}
