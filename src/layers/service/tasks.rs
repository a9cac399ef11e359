//! Giving a service its tasks and clean-ups.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::ledger::{Ledger, Work};
use crate::seam::{Context, Key, Origin, Refused};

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
    ledger: Arc<Ledger>,
    name: Option<Arc<str>>,
    errors: PhantomData<fn(E)>,
}

const CLOSED: &str = "errgroup: the service has closed";

impl<E: Display + Send + Sync + 'static> Tasks<E> {
    pub(super) fn new(ledger: &Arc<Ledger>) -> Self {
        Self { ledger: ledger.clone(), name: None, errors: PhantomData }
    }

    /// Starts `task` with the service's context, even if that is done.
    ///
    /// # Panics
    ///
    /// If the service has closed, which it cannot have during its start or in one of its own tasks:
    /// anywhere else, use [`go_if_live`](Self::go_if_live). Also if the pool has no thread and the OS refuses
    /// one. The task is not run.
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
        let origin = Origin::here(self.name.clone());
        let Ok(key) = self.ledger.admit(&origin) else {
            panic!("{CLOSED}; outside its start and its own tasks, call `go_if_live`");
        };
        self.launch(key, origin, task);
    }

    /// As [`go`](Self::go), but refuses the task once the service's context is done.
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
        let origin = Origin::here(self.name.clone());
        match self.ledger.admit_while_live(&origin) {
            Ok(key) => self.launch(key, origin, task),
            Err(reason) => return Err(Refused::new(reason, task)),
        }
        Ok(())
    }

    fn launch<F>(&self, key: Key, origin: Origin, task: F)
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'static,
    {
        let work: Work = Box::new(move |ledger, origin| {
            task(&ledger.ctx).unwrap_or_else(|error| ledger.record_unless_echo(error, origin));
        });
        self.ledger.launch(key, origin, work);
    }

    /// Runs `cleanup` when the service closes or its start fails, once the tasks have ended.
    ///
    /// Clean-ups run on the pool, one at a time, the last registered first. Each gets a fresh
    /// context, with the service's values, that is done `timeout` after the clean-up starts. Its
    /// error or panic is reported like a task's, and stops no other clean-up.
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
        let work: Work = Box::new(move |ledger, origin| {
            let fresh = ledger.ctx.without_cancel().with_timeout(timeout);
            cleanup(&fresh).unwrap_or_else(|error| ledger.record_error(error, origin));
        });
        let deferred = self.ledger.defer(Origin::here(self.name.clone()), work);
        assert!(deferred.is_ok(), "{CLOSED}");
    }

    /// The same service, for tasks and clean-ups that go by `name` in reports.
    ///
    /// ```
    /// use errgroup::{Context, service::Service};
    ///
    /// let service = Service::start(&Context::background(), |s| Ok(s.named("dns").go(|_| Err(53))));
    /// assert!(service.unwrap().close().unwrap_err().to_string().starts_with("task 'dns'"));
    /// ```
    #[must_use]
    pub fn named(&self, name: impl Into<Arc<str>>) -> Self {
        Self { name: Some(name.into()), ..Self::new(&self.ledger) }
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
        &self.ledger.ctx
    }
}

impl<E> Clone for Tasks<E> {
    fn clone(&self) -> Self {
        Self { ledger: self.ledger.clone(), name: self.name.clone(), errors: PhantomData }
    }
}

impl<E> fmt::Debug for Tasks<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tasks").field("name", &self.name).finish_non_exhaustive()
    }
}
