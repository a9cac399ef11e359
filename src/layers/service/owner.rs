//! The two ends of a service's life, whatever its error type: its start and its drop.

use std::fmt::Display;
use std::panic;
use std::sync::Arc;

use super::error::Fault;
use super::inner::Inner;
use super::runtime::Mode;
use super::timeout::when_done;
use super::{CloseError, Tasks};
use crate::layers::policy::Panicked;
use crate::seam::{
    Cause, Context, Done, Origin,
    unwind::{self, Payload, ignore_panic},
};

/// Closes its service when dropped.
pub(super) struct Owner {
    pub(super) service: Arc<Inner>,
    /// During the start of a stack's service, passes the end of the stack's context on to it.
    interrupt: Option<Done>,
    released: bool,
}

impl Owner {
    pub(super) fn new(parent: &Context) -> Self {
        Self { service: Inner::new(parent), interrupt: None, released: false }
    }

    /// A service that the end of `stack` cancels only until its start has returned.
    pub(super) fn in_stack(stack: &Context) -> Self {
        let mut owner = Self::new(&stack.without_cancel());
        let (source, canceller) = (stack.clone(), owner.service.canceller.clone());
        let pass_on = move || source.cause().iter().for_each(|why| canceller.cancel_because(why));
        owner.interrupt = Some(when_done(stack, pass_on));
        owner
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
            Ok(Ok(value)) => return Ok((self, value)),
            Ok(Err(error)) => self.service.record_error(error, &origin),
            Err(payload) => self.service.record_panic(payload, &origin),
        }
        if mode != Mode::Blocking {
            self.service.begin_close(mode);
            self.service.join(None, mode).await;
        }
        let (failures, _) = self.release();
        let first = |all: &[Fault]| Some(all.iter().find_map(Fault::error)?.1.take_error());
        Err(finish(failures, 0, first).expect("the start has failed"))
    }

    /// Closes as a drop does, and takes the errors back from the causes that share them.
    pub(super) fn into_errors<E>(mut self) -> Result<Vec<E>, CloseError>
    where
        E: Display + Send + Sync + 'static,
    {
        let (failures, reported) = self.release();
        let taken: Vec<_> = finish(failures, reported, |all| {
            let take = |(origin, cause): (&Origin, &Cause)| {
                (origin.clone(), cause.try_take_error::<E>().ok_or_else(|| cause.clone()))
            };
            all.iter().filter_map(Fault::error).map(take).collect()
        });
        if taken.iter().all(|(_, error)| error.is_ok()) {
            return Ok(taken.into_iter().flat_map(|(_, error)| error).collect());
        }
        let view = self.service.state.lock().view;
        let put_back = |(origin, error): (_, Result<E, Cause>)| {
            let cause = error.map_or_else(|cause| cause, |error| Cause::from_error(error).0);
            Fault::Error(origin, cause).share(view)
        };
        CloseError::check(taken.into_iter().map(put_back)).map(|()| Vec::new())
    }

    fn release(&mut self) -> (Vec<Fault>, usize) {
        self.released = true;
        self.service.release()
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if !self.released {
            let (failures, reported) = self.release();
            finish(failures, if std::thread::panicking() { usize::MAX } else { reported }, |_| ());
        }
    }
}

/// Resumes the first panic that follows the `reported` failures, or else returns what `take` takes.
/// Either way it drops the failures first.
fn finish<T>(failures: Vec<Fault>, reported: usize, take: impl FnOnce(&[Fault]) -> T) -> T {
    let panic = failures.iter().skip(reported).find_map(|failure| match failure {
        Fault::Panic(cause) => {
            unwind::report(format_args!("resuming here: {cause}"));
            Some(cause.take_error::<Panicked>().into_payload())
        }
        _ => None,
    });
    let taken = panic.map_or_else(|| Ok(take(&failures)), Err);
    failures.into_iter().for_each(|failure| ignore_panic(|| drop(failure)));
    taken.unwrap_or_else(|payload| panic::resume_unwind(payload))
}
