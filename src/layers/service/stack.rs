//! Services that close in the reverse order of their start.

use std::fmt::{self, Display};
use std::panic;
use std::sync::Arc;

use super::close;
use super::driver::{Inner, State};
use super::machine::ServiceId;
use super::owner::{Owner, discard};
use super::runtime::{Mode, when_done};
use super::{CloseError, Tasks};
use crate::context::{Canceller, Context};
use crate::protocol::unwind::{self, ignore_panic};
use crate::sync::Mutex;

/// Services that close in the reverse order of their start, so each outlives those that use it.
///
/// Prefer it to [`Program`](crate::Program) when a part has many tasks, clean-ups, or an error type of
/// its own.
///
/// Cancelling the parent does not cancel the running services, as that would stop them all at once.
/// It ends the stack's [context](Self::context) instead. Wait for that context, and then close or
/// drop the stack. The services do get the parent's values.
///
/// A drop goes in the same order, and treats each service as the drop of a
/// [`Service`](super::Service) does. It resumes the first panic once all have been closed. Where
/// it cannot wait for a service, as in one of that service's tasks, it returns early, and the
/// services below close in the background once that service has ended.
///
/// ```
/// use errgroup::{Context, service::Stack};
/// use std::sync::mpsc;
///
/// let (log, closed) = mpsc::channel();
/// let mut stack = Stack::new(&Context::background());
/// for name in ["database", "cache", "api"] {
///     let log = log.clone();
///     stack.start(|s| Ok(s.go(move |ctx| log.send((name, ctx.wait())))))?;
/// }
/// stack.close()?;
/// assert!(closed.try_iter().map(|(name, _)| name).eq(["api", "cache", "database"]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "dropping a stack closes its services, and discards their errors"]
pub struct Stack {
    ctx: Context,
    canceller: Canceller,
    state: Arc<Mutex<State>>,
    /// How many starts have begun, and how many of those have succeeded.
    begun: ServiceId,
    started: usize,
}

impl Stack {
    /// An empty stack under `parent`.
    ///
    /// ```
    /// assert!(errgroup::service::Stack::new(&errgroup::Context::background()).close().is_ok());
    /// ```
    pub fn new(parent: &Context) -> Self {
        let (ctx, canceller) = parent.with_cancel();
        Self { ctx, canceller, state: State::shared(), begun: 0, started: 0 }
    }

    /// Starts a service on top of the stack, as [`Service::start`](super::Service::start) does, and
    /// returns what `start` made. Each service has an error type of its own.
    ///
    /// Until `start` returns, the new service's context also ends when the stack's
    /// [context](Self::context) does, with the same cause. So a start that waits on `s.context()`
    /// gives up when the parent is cancelled or a service below fails; the stack's close then has the
    /// root error. A start that fails leaves the stack as it was. If it cannot wait for the work that
    /// it has started, as in async code, the stack's close does.
    ///
    /// # Panics
    ///
    /// As [`Service::start`](super::Service::start), and if the parent has a deadline and the OS
    /// refuses the timer a thread.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, service::Stack};
    ///
    /// let mut stack = Stack::new(&Context::background());
    /// assert_eq!(stack.start(|_| "8080".parse::<u16>()), Ok(8080));
    /// ```
    #[track_caller]
    pub fn start<T, E: Display + Send + Sync + 'static>(
        &mut self,
        start: impl FnOnce(&Tasks<E>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.open().start(start).map(|started| self.push(started))
    }

    /// A new service, which the end of the stack's context cancels until its start has returned.
    pub(super) fn open(&mut self) -> Owner {
        self.begun += 1;
        let (parent, stack) = (self.ctx.without_cancel(), Some(self.canceller.clone()));
        let mut owner = Owner::new(Inner::open(self.state.clone(), self.begun, &parent, stack));
        let (source, canceller) = (self.ctx.clone(), owner.service.canceller.clone());
        let pass_on = move || source.cause().iter().for_each(|why| canceller.cancel_because(why));
        owner.interrupt = Some(when_done(&self.ctx, pass_on));
        owner
    }

    pub(super) fn push<T>(&mut self, (owner, value): (Owner, T)) -> T {
        owner.hand_over();
        self.started += 1;
        value
    }

    /// The services in the order of closing, with those whose failed start has left work behind.
    fn services(&self) -> Vec<Arc<Inner>> {
        self.state.lock().slots.values().rev().map(|slot| slot.service.clone()).collect()
    }

    /// A context that is done once it is time to close: the parent is done, a service has failed,
    /// or a close has begun.
    ///
    /// ```
    /// use errgroup::{Context, service::Stack};
    ///
    /// let mut stack = Stack::new(&Context::background());
    /// stack.start(|s| Ok(s.go(|_| Err("link down"))))?;
    /// stack.context().wait();
    /// assert_eq!(stack.context().cause().unwrap().to_string(), "link down");
    /// # Ok::<(), &str>(())
    /// ```
    #[must_use]
    pub fn context(&self) -> &Context {
        &self.ctx
    }

    /// Closes each service in turn, as [`Service::close`](super::Service::close) does, and reports
    /// the failures of all.
    ///
    /// A task of one of the services cannot wait for that service, so its call stops there, and
    /// leaves those below to a later close.
    ///
    /// # Panics
    ///
    /// As [`Service::close`](super::Service::close).
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, service::Stack};
    ///
    /// let mut stack = Stack::new(&Context::background());
    /// stack.start(|s| Ok(s.go(|_| Err("disk full")))).unwrap();
    /// stack.start(|s| Ok(s.go(|_| Err(503)))).unwrap();
    /// let error = stack.close().unwrap_err();
    /// assert!(error.failures().map(ToString::to_string).eq(["503", "disk full"]));
    /// ```
    pub fn close(&self) -> Result<(), CloseError> {
        Mode::block(self.close_all(None, Mode::Blocking))
    }

    /// As [`close`](Self::close), with one bound for the whole stack. Once `ctx` is done, the
    /// services that remain are cancelled in order, but get no time: even a healthy one may be
    /// reported as unfinished. To keep one service from using up the bound, give it a
    /// [stop timeout](Tasks::set_stop_timeout).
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
    /// use errgroup::{Context, service::Stack};
    /// use std::time::Duration;
    ///
    /// let root = Context::background();
    /// let mut stack = Stack::new(&root);
    /// stack.start(|s| Ok(s.go(|ctx| Err(ctx.wait()))))?;
    /// stack.close_until(&root.without_cancel().with_timeout(Duration::from_secs(30)))?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn close_until(&self, ctx: &Context) -> Result<(), CloseError> {
        Mode::block(self.close_all(Some(ctx), Mode::Blocking))
    }

    pub(super) async fn close_all(
        &self,
        bound: Option<&Context>,
        mode: Mode,
    ) -> Result<(), CloseError> {
        self.canceller.cancel();
        close::close_all(&self.services(), bound, mode).await
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        self.canceller.cancel();
        let mut first = None;
        for service in self.services() {
            match unwind::catch(move || discard(service.release(false))) {
                Err(payload) if first.is_none() => first = Some(payload),
                later => ignore_panic(|| drop(later)),
            }
        }
        if let Some(payload) = first {
            panic::resume_unwind(payload);
        }
    }
}

impl fmt::Debug for Stack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stack").field("services", &self.started).finish_non_exhaustive()
    }
}
