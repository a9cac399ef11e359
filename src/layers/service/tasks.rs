//! [`Tasks`]: starting a service's tasks and registering its clean-ups.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::driver::{Event, Inner, Launch, Task};
use super::member::Admitted;
use super::remote::Remote;
use crate::context::Context;
use crate::group::Refused;
use crate::layers::chain;
use crate::layers::policy::cancellation::Classifier;
use crate::protocol::task::Origin;

/// Starts tasks in a [`Service`](super::Service), and registers its clean-ups.
///
/// A clone can be moved into a task, or kept. It does not keep the service open.
///
/// ```
/// use errgroup::{Context, service::Service};
///
/// let service = Service::start(&Context::background(), |s| {
///     let handlers = s.named("handler");
///     s.go(move |_| Ok(handlers.go(|_| Err("from the inner task"))));
///     Ok(())
/// })?;
/// assert_eq!(service.close().unwrap_err().failures().count(), 1);
/// # Ok::<(), &str>(())
/// ```
pub struct Tasks<E> {
    pub(super) service: Arc<Inner>,
    name: Option<Arc<str>>,
    errors: PhantomData<fn(E)>,
}

const CLOSED: &str = "errgroup: the service has closed";

#[track_caller]
pub(super) fn closed(instead: &str) -> ! {
    panic!("{CLOSED}; outside its start and its own tasks, call `{instead}`")
}

impl<E: Display + Send + Sync + 'static> Tasks<E> {
    pub(super) fn new(service: &Arc<Inner>) -> Self {
        Self { service: service.clone(), name: None, errors: PhantomData }
    }

    #[track_caller]
    pub(super) fn origin(&self) -> Origin {
        Origin::here(self.name.clone())
    }

    /// Starts `task` with the service's context, even if that is done.
    ///
    /// An error enum whose text omits its source needs [`keep_sources`](Self::keep_sources), or a clean
    /// stop looks like a failure: see the [recipe](crate::recipes#an-error-enum-that-hides-its-source).
    ///
    /// # Panics
    ///
    /// If the service has closed. That cannot happen during its start or in one of its own tasks;
    /// anywhere else, use [`go_if_live`](Self::go_if_live). Also panics if the pool has no thread and
    /// the OS refuses one. In either case the task is not run.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    ///
    /// let service = Service::start(&Context::background(), |s| Ok(s.go(|ctx| Err(ctx.wait()))))?;
    /// service.close()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn go<F>(&self, task: F)
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'static,
    {
        match self.service.admit(self.origin(), None, false) {
            Ok(admitted) => self.launch(admitted, task),
            Err(_) => closed("go_if_live"),
        }
    }

    /// As [`go`](Self::go), but refuses the task once the service's context is done.
    ///
    /// Prefer it to `go` outside the service's start and its own tasks, where the service may have closed.
    ///
    /// # Panics
    ///
    /// If the pool has no thread and the OS refuses one. The task is not run.
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    ///
    /// let service = Service::<String>::start(&Context::background(), |_| Ok(()))?;
    /// assert!(service.tasks().go_if_live(|_| Ok(())).is_ok());
    /// service.close()?;
    /// assert!(service.tasks().go_if_live(|_| Ok(())).is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn go_if_live<F>(&self, task: F) -> Result<(), Refused<F>>
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'static,
    {
        match self.service.admit(self.origin(), None, true) {
            Ok(admitted) => self.launch(admitted, task),
            Err(reason) => return Err(Refused::new(reason, task)),
        }
        Ok(())
    }

    #[track_caller]
    fn launch<F>(&self, admitted: Admitted, task: F)
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'static,
    {
        let launched = self.service.launch(admitted, None, move |service, origin| {
            if let Err(error) = task(&service.ctx) {
                service.record_unless_cancellation(error, origin);
            }
        });
        if let Err(message) = launched {
            panic!("{message}");
        }
    }

    /// Runs `cleanup` when the service closes or its start fails, once the tasks have ended.
    ///
    /// Clean-ups run on the pool, one at a time, the last registered first. Each gets a fresh
    /// context, with the service's values, that is done `timeout` after the clean-up starts. Its
    /// error or panic is reported like a task's, and stops no other clean-up.
    ///
    /// A clean-up that ignores its context delays the ones after it. Call
    /// [`set_stop_timeout`](Self::set_stop_timeout) to have the close go on without it.
    ///
    /// # Panics
    ///
    /// If the service has closed, as for [`go`](Self::go).
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    /// use std::time::Duration;
    ///
    /// let service = Service::start(&Context::background().with_value(7_u8), |s| {
    ///     s.on_close(Duration::from_secs(60), |ctx| {
    ///         assert_eq!(ctx.value(), Some(&7_u8));
    ///         ctx.check()
    ///     });
    ///     Ok(())
    /// })?;
    /// service.close()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn on_close<F>(&self, timeout: Duration, cleanup: F)
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'static,
    {
        let launch: Launch = Box::new(|service, admitted, turn| {
            let origin = admitted.origin.clone();
            let launched = service.launch(admitted, Some(turn), move |service, origin| {
                let ctx = service.begin_cleanup(turn);
                cleanup(&ctx).unwrap_or_else(|error| service.record_error(error, origin));
            });
            launched.unwrap_or_else(|message| service.record_panic(Box::new(message), &origin));
        });
        self.register(None, timeout, launch);
    }

    #[track_caller]
    pub(super) fn register(&self, remote: Option<Remote>, timeout: Duration, launch: Launch) {
        let task = Task { origin: self.origin(), inside: None, remote };
        assert!(self.service.register(task, timeout, launch), "{CLOSED}");
    }

    /// Limits how long a close waits for work that has been told to stop. By default it waits for ever.
    ///
    /// The tasks get `timeout` from the beginning of the service's close. Each clean-up gets its own
    /// timeout, and then `timeout` more. After that the close reports the work as
    /// [unfinished](super::CloseError::unfinished), and goes on to the next clean-up and the next
    /// service of the stack. A future is aborted. A thread cannot be stopped, so a blocking task
    /// keeps running beside the clean-ups, and neither a later close nor a drop waits for it.
    ///
    /// Such tasks may fill the pool. So each blocking clean-up of this service, and of the services
    /// below it in a stack, gets a new thread, which does not count against
    /// [`max_threads`](crate::PoolConfig::max_threads). If the OS refuses it, the pool is used.
    ///
    /// Call this during the start. It does not affect a wait that has already begun.
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    /// use std::{sync::mpsc, thread, time::Duration};
    ///
    /// let (sender, flushed) = mpsc::channel();
    /// let service = Service::start(&Context::background(), |s| {
    ///     s.set_stop_timeout(Duration::from_millis(10));
    ///     s.named("stuck").go(|_| Ok(thread::sleep(Duration::from_secs(3600))));
    ///     s.on_close(Duration::from_secs(60), move |_| sender.send(()));
    ///     Ok(())
    /// })?;
    /// let error = service.close().unwrap_err();
    /// assert!(error.unfinished().map(|task| task.name()).eq([Some("stuck")]));
    /// assert!(flushed.try_recv().is_ok());
    /// # Ok::<(), mpsc::SendError<()>>(())
    /// ```
    pub fn set_stop_timeout(&self, timeout: Duration) {
        self.service.step(Event::SetStopTimeout(timeout));
    }

    /// Says which errors of tasks only report that the service's context is done, in place of
    /// [`Context::is_cancellation`]. Those errors are not failures.
    ///
    /// `is_cancellation` is called only once the context is done. If it panics, the task has failed.
    /// A supervisor with the same error type that then starts inside one of the service's tasks uses
    /// it too, unless it has a test of its own.
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    ///
    /// let service = Service::start(&Context::background(), |s| {
    ///     s.cancellation_if(|status| *status == 499);
    ///     s.go(|ctx| {
    ///         ctx.wait();
    ///         Err(499)
    ///     });
    ///     Ok(())
    /// });
    /// assert!(service.unwrap().close().is_ok());
    /// ```
    pub fn cancellation_if(&self, is_cancellation: impl Fn(&E) -> bool + Send + Sync + 'static) {
        let classifier = Arc::new(Classifier::<E>::new(Some(Arc::new(is_cancellation))));
        let _replaced = self.service.settings.lock().classifier.replace(classifier);
    }

    /// Has the service follow the [`source`](std::error::Error::source) of your own error type, such
    /// as a `thiserror` enum. Call it before you start any task.
    ///
    /// An error enum whose text omits its source needs this call, or a clean
    /// stop looks like a failure: see the [recipe](crate::recipes#an-error-enum-that-hides-its-source).
    ///
    /// A [`CloseError`](super::CloseError) then keeps each error's chain. Unless you give a
    /// [predicate](Self::cancellation_if), the service and the supervisors inside its tasks also
    /// recognise a cancellation by [`Context::is_cancellation_by_source`].
    ///
    /// A service's errors need only be `Display`, so it cannot find that out by itself. There is no
    /// need to call this for an `anyhow::Error`, an `io::Error` or a boxed error.
    ///
    /// ```
    /// use errgroup::{Context, find_error, service::Service};
    /// use std::io;
    ///
    /// #[derive(Debug, thiserror::Error)]
    /// #[error("cannot load the config")]
    /// struct Config(#[from] io::Error);
    ///
    /// let service = Service::<Config>::start(&Context::background(), |s| {
    ///     s.keep_sources();
    ///     s.go(|_| Ok(std::fs::read("no such file").map(drop)?));
    ///     Ok(())
    /// })?;
    /// assert!(find_error::<io::Error>(&service.close().unwrap_err()).is_some());
    /// # Ok::<(), Config>(())
    /// ```
    pub fn keep_sources(&self)
    where
        E: std::error::Error,
    {
        let mut settings = self.service.settings.lock();
        settings.view = Some(chain::view_of::<E>);
        settings.classifier.get_or_insert_with(|| Arc::new(Classifier::<E>::by_source()));
    }

    /// A handle to the same service, whose tasks and clean-ups are called `name` in reports.
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    ///
    /// let service = Service::start(&Context::background(), |s| Ok(s.named("dns").go(|_| Err(53))));
    /// assert!(service.unwrap().close().unwrap_err().to_string().starts_with("task 'dns'"));
    /// ```
    #[must_use]
    pub fn named(&self, name: impl Into<Arc<str>>) -> Self {
        Self { name: Some(name.into()), ..Self::new(&self.service) }
    }

    /// The context that tasks get, as [`Service::context`](super::Service::context).
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    /// use std::time::Duration;
    ///
    /// let expired = Context::background().with_timeout(Duration::ZERO);
    /// assert!(Service::start(&expired, |s| s.context().check()).is_err());
    /// ```
    #[must_use]
    pub fn context(&self) -> &Context {
        &self.service.ctx
    }
}

impl<E> Clone for Tasks<E> {
    fn clone(&self) -> Self {
        Self { service: self.service.clone(), name: self.name.clone(), errors: PhantomData }
    }
}

impl<E> fmt::Debug for Tasks<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tasks").field("name", &self.name).finish_non_exhaustive()
    }
}
