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

use super::driver::{Event, Inner};
use super::error::Fault;
use super::member::Admitted;
use super::remote::Remote;
use crate::context::{Cause, ContextError};
use crate::layers::asynchronous::{nested::Nested, runtime::Runtime};
use crate::protocol::unwind;

pub(super) struct Tracked<F: Future> {
    service: Arc<Inner>,
    /// `None` once the task has ended.
    task: Option<Admitted>,
    /// Boxed, so that moving this never copies a large future.
    future: Option<Pin<Box<F>>>,
    /// Kept here from the drop of the future until the end of the task.
    output: Option<F::Output>,
    nested: Nested,
    remote: Remote,
    /// The service spawned it, and so reports its panic or its loss. Otherwise its owner does.
    spawned: bool,
}

// The output is never pinned.
impl<F: Future> Unpin for Tracked<F> {}

impl<F: Future> Tracked<F> {
    pub(super) fn new(
        service: &Arc<Inner>,
        task: Admitted,
        remote: Remote,
        future: Pin<Box<F>>,
    ) -> Self {
        Self {
            service: service.clone(),
            task: Some(task),
            future: Some(future),
            output: None,
            nested: Nested::default(),
            remote,
            spawned: false,
        }
    }

    pub(super) fn spawn(mut self, runtime: &Runtime)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.spawned = true;
        runtime.spawn(async move { _ = self.await });
    }

    /// Polls the future, if it is still there. This is ready once the future should be dropped.
    fn poll_future(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        let (Some(future), Some(task)) = (&mut self.future, &self.task) else {
            return Poll::Ready(());
        };
        let waker = cx.waker();
        let poll = || task.inherited.enter(|| unwind::catch(|| future.as_mut().poll(cx)));
        let (polled, aborted) = self.remote.poll(waker, || self.nested.enter(poll));
        match polled {
            Ok(Poll::Ready(output)) => self.output = Some(output),
            Ok(Poll::Pending) if !aborted => return Poll::Pending,
            Ok(Poll::Pending) => _ = task.member.id.map(|id| self.service.step(Event::CutOff(id))),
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
        self.remote.end();
        let dropped = self.nested.enter(|| task.inherited.enter(|| unwind::catch(|| drop(future))));
        if let Err(payload) = dropped {
            self.service.record_panic(payload, &task.origin);
        }
    }

    fn end(&mut self) {
        self.drop_future();
        self.nested.hand_on();
        self.task = None;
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
            self.service
                .step(Event::Fail(Fault::Lost(Cause::new(message, ContextError::Canceled))));
        }
        self.end();
    }
}
