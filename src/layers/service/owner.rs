//! The two ends of a service's life, whatever its error type: its start and its drop.

use std::fmt::Display;
use std::panic;
use std::sync::Arc;

use super::Tasks;
use super::error::Fault;
use super::ledger::Ledger;
use crate::layers::policy::Panicked;
use crate::seam::{
    Context, Origin,
    unwind::{self, Payload, ignore_panic},
};

/// Closes its service when dropped.
pub(super) struct Owner(pub(super) Arc<Ledger>);

impl Owner {
    /// Runs `start`, whose failure counts like a task's. After one, nothing is left running.
    #[track_caller]
    pub(super) fn start<T, E: Display + Send + Sync + 'static>(
        parent: &Context,
        start: impl FnOnce(&Tasks<E>) -> Result<T, E>,
    ) -> Result<(Self, T), E> {
        let (ledger, origin) = (Ledger::new(parent), Origin::here(None));
        match unwind::catch(|| start(&Tasks::new(&ledger))) {
            Ok(Ok(value)) => return Ok((Self(ledger), value)),
            Ok(Err(error)) => ledger.record_error(error, &origin),
            Err(payload) => ledger.record_panic(payload, &origin),
        }
        let (failures, _) = ledger.release();
        let first = first_panic(&failures)
            .map_or_else(|| Ok(failures[0].cause().expect("a failure has a cause").reclaim()), Err);
        discard(failures);
        Err(first.unwrap_or_else(|payload| panic::resume_unwind(payload)))
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        let (failures, reported) = self.0.release();
        let unseen = if std::thread::panicking() { &[] } else { &failures[reported..] };
        let payload = first_panic(unseen);
        discard(failures);
        if let Some(payload) = payload {
            panic::resume_unwind(payload);
        }
    }
}

/// Takes back the payload of the first panic, for the caller to resume.
fn first_panic(failures: &[Fault]) -> Option<Payload> {
    failures.iter().find_map(|failure| match failure {
        Fault::Panic(cause) => {
            unwind::report(format_args!("resuming here: {cause}"));
            Some(cause.reclaim::<Panicked>().into_payload())
        }
        Fault::Error(..) | Fault::Unfinished(_) => None,
    })
}

fn discard(failures: Vec<Fault>) {
    failures.into_iter().for_each(|failure| ignore_panic(|| drop(failure)));
}
