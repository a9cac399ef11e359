//! A future that is one of a service's tasks: polled, aborted, dropped and reported.
//!
//! `Tracked` holds the future's entry in the service until the future has been dropped, whether it
//! finished, was aborted, or was dropped from outside. An aborted future is polled one last time,
//! after the service's context is done, so one that stops at once is not reported. If the future
//! drops an `AsyncGroup`, the entry is also held until that group's tasks have been dropped.

use std::panic;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll};

use super::error::Fault;
use super::inner::{Admitted, Inner};
use super::runtime::{self, Runtime};
use crate::layers::asynchronous::{self, nested::Nested};
use crate::seam::{Cause, Context, ContextError, Done, unwind};

pub(super) struct Tracked<F: Future> {
    service: Arc<Inner>,
    /// `None` once the task has ended.
    task: Option<Admitted>,
    /// Boxed, so that moving this never copies a large future.
    future: Option<Pin<Box<F>>>,
    /// Kept here from the drop of the future until the end of the task.
    output: Option<F::Output>,
    nested: Nested,
    aborted: Done,
    /// The service spawned it, and so reports its panic or its loss. Otherwise its owner does.
    spawned: bool,
}

// The output is never pinned.
impl<F: Future> Unpin for Tracked<F> {}

impl<F: Future> Tracked<F> {
    pub(super) fn new(
        service: &Arc<Inner>,
        task: Admitted,
        aborted: &Context,
        future: Pin<Box<F>>,
    ) -> Self {
        Self {
            service: service.clone(),
            task: Some(task),
            future: Some(future),
            output: None,
            nested: Nested::default(),
            aborted: aborted.done(),
            spawned: false,
        }
    }

    pub(super) fn spawn(mut self, runtime: &Runtime)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.spawned = true;
        let _entered = runtime.enter();
        asynchronous::runtime::spawn(async move { _ = self.await });
    }

    /// Polls the future, if it is still there. This is ready once the future should be dropped.
    fn poll_future(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        let (Some(future), Some(task)) = (&mut self.future, &self.task) else {
            return Poll::Ready(());
        };
        let aborted = Pin::new(&mut runtime::unconstrained(&mut self.aborted)).poll(cx).is_ready();
        let poll = || task.inherited.enter(|| unwind::catch(|| future.as_mut().poll(cx)));
        match self.nested.enter(poll) {
            Ok(Poll::Ready(output)) => self.output = Some(output),
            Ok(Poll::Pending) if !aborted => return Poll::Pending,
            Ok(Poll::Pending) => self.service.state.lock().record_abort(task.id),
            Err(payload) if self.spawned => self.service.record_panic(payload, &task.origin),
            Err(payload) => {
                self.end();
                panic::resume_unwind(payload)
            }
        }
        Poll::Ready(())
    }

    fn drop_future(&mut self) {
        let (Some(future), Some(task)) = (self.future.take(), &self.task) else { return };
        let dropped = self.nested.enter(|| task.inherited.enter(|| unwind::catch(|| drop(future))));
        if let Err(payload) = dropped {
            self.service.record_panic(payload, &task.origin);
        }
    }

    /// Removes the task from the service, and only then frees its permit.
    fn end(&mut self) {
        self.drop_future();
        self.nested.hand_on();
        if let Some(task) = self.task.take() {
            drop(task);
            drop(self.service.take_slot());
        }
    }
}

impl<F: Future> Future for Tracked<F> {
    type Output = Result<F::Output, ContextError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        task::ready!(self.poll_future(cx));
        self.drop_future();
        task::ready!(self.nested.poll_idle(cx));
        self.end();
        Poll::Ready(self.output.take().ok_or(ContextError::Canceled))
    }
}

impl<F: Future> Drop for Tracked<F> {
    fn drop(&mut self) {
        if let (true, Some(_), Some(task)) = (self.spawned, &self.future, &self.task) {
            let message = format!("{} was dropped by its runtime before it finished", task.origin);
            self.service.record(Fault::Lost(Cause::new(message, ContextError::Canceled)));
        }
        self.end();
    }
}
