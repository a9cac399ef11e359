//! The two ends of a service's life, whatever its error type: its start and its drop.

use std::fmt::Display;
use std::sync::Arc;
use std::{mem, panic, slice};

use super::close::{Report, close_all};
use super::driver::{Event, Inner, State};
use super::error::Fault;
use super::runtime::Mode;
use super::{CloseError, Tasks};
use crate::context::{Cause, Context, Done};
use crate::executor;
use crate::layers::policy::Panicked;
use crate::protocol::task::Origin;
use crate::protocol::unwind::{self, Payload, ignore_panic};

/// Closes its service when dropped.
pub(super) struct Owner {
    pub(super) service: Arc<Inner>,
    /// During the start of a stack's service, passes the end of the stack's context on to it.
    pub(super) interrupt: Option<Done>,
    released: bool,
}

impl Owner {
    pub(super) fn new(service: Arc<Inner>) -> Self {
        Self { service, interrupt: None, released: false }
    }

    /// A service that is in no stack.
    pub(super) fn alone(parent: &Context) -> Self {
        Self::new(Inner::open(State::shared(), 0, parent, None))
    }

    /// Runs `start`, whose failure counts like a task's. After one, the service is closed.
    #[track_caller]
    pub(super) fn start<T, E: Display + Send + Sync + 'static>(
        self,
        start: impl FnOnce(&Tasks<E>) -> Result<T, E>,
    ) -> Result<(Self, T), E> {
        let started = unwind::catch(|| start(&Tasks::new(&self.service)));
        Mode::block(self.finish_start(started, Origin::here(None), Mode::Blocking))
    }

    pub(super) async fn finish_start<T, E: Display + Send + Sync + 'static>(
        mut self,
        started: Result<Result<T, E>, Payload>,
        origin: Origin,
        mode: Mode,
    ) -> Result<(Self, T), E> {
        self.interrupt = None;
        match started {
            Ok(Ok(value)) => {
                self.service.step(Event::Started);
                return Ok((self, value));
            }
            Ok(Err(error)) => self.service.record_error(error, &origin),
            Err(payload) => self.service.record_panic(payload, &origin),
        }
        if mode != Mode::Blocking {
            self.service.close_and_wait(None, mode, false).await;
        }
        let first = |all: &[Fault]| Some(all.iter().find_map(Fault::error)?.1.take_error());
        Err(finish(self.release(), first).expect("the start has failed"))
    }

    pub(super) async fn close(
        &self,
        bound: Option<&Context>,
        mode: Mode,
    ) -> Result<(), CloseError> {
        close_all(slice::from_ref(&self.service), bound, mode).await
    }

    /// Leaves a service that has started to its stack.
    pub(super) fn hand_over(mut self) {
        self.released = true;
    }

    /// Closes as a drop does, and takes the errors back from the causes that share them.
    pub(super) fn into_errors<E>(mut self) -> Result<Vec<E>, CloseError>
    where
        E: Display + Send + Sync + 'static,
    {
        let mut report = self.release();
        // No list of errors can say that work was lost, or is not done.
        let unseen = report.failures[report.seen..].iter();
        let lost = Vec::from_iter(unseen.filter(|it| matches!(it, Fault::Lost(_))).cloned());
        let unfinished = mem::take(&mut report.unfinished);
        let is_done = lost.is_empty() && (unfinished.is_empty() || report.excused);
        let taken: Vec<_> = finish(report, |all| {
            let take = |(origin, cause): (&Origin, &Cause)| {
                (origin.clone(), cause.try_take_error::<E>().ok_or_else(|| cause.clone()))
            };
            all.iter().filter_map(Fault::error).map(take).collect()
        });
        if is_done && taken.iter().all(|(_, error)| error.is_ok()) {
            return Ok(taken.into_iter().flat_map(|(_, error)| error).collect());
        }
        let put_back = |(origin, error): (_, Result<E, Cause>)| {
            Fault::Error(origin, error.map_or_else(|cause| cause, |it| Cause::from_error(it).0))
        };
        let failures = taken.into_iter().map(put_back).chain(lost).collect();
        CloseError::check(self.service.publish(failures, unfinished)).map(|()| Vec::new())
    }

    fn release(&mut self) -> Report {
        self.released = true;
        self.service.release(self.service.stack.is_some())
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if !self.released {
            discard(self.release());
        }
    }
}

/// Ends a drop: resumes the first panic that no close has reported, unless the thread is unwinding.
pub(super) fn discard(report: Report) {
    let seen = if std::thread::panicking() { usize::MAX } else { report.seen };
    finish(Report { seen, ..report }, |_| ());
}

/// Resumes the first panic that no close has reported, or else returns what `take` takes. Either
/// way it drops the failures first.
fn finish<T>(Report { failures, seen, .. }: Report, take: impl FnOnce(&[Fault]) -> T) -> T {
    let panic = failures.iter().skip(seen).find_map(|failure| match failure {
        Fault::Panic(cause) => {
            executor::report(format_args!("resuming here: {cause}"));
            Some(cause.take_error::<Panicked>().into_payload())
        }
        _ => None,
    });
    let taken = panic.map_or_else(|| Ok(take(&failures)), Err);
    failures.into_iter().for_each(|failure| ignore_panic(|| drop(failure)));
    taken.unwrap_or_else(|payload| panic::resume_unwind(payload))
}
