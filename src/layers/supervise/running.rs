//! A supervisor whose workers have been started.
//!
//! The blocking workers are the tasks of a scoped `Group`, and the async ones those of an
//! `AsyncGroup`. All of them get the first group's context and record their failures in its outcome.

use std::fmt::Display;
use std::panic;
use std::sync::Arc;

use super::Supervisor;
#[cfg(feature = "tokio")]
use super::asynchronous::AsyncWorkers;
use super::clock::Clock;
use super::worker::{Config, Exit, Run};
use crate::context::Context;
use crate::group::Group;
use crate::group::outcome::Outcome;
use crate::group::shared::{Admission, Options};
use crate::layers::service::{member, runtime::Mode};
use crate::protocol::unwind::ignore_panic;

pub(super) struct Running<E, C> {
    /// First, so that a drop aborts them before it joins the blocking workers.
    #[cfg(feature = "tokio")]
    pub(super) futures: Option<AsyncWorkers>,
    pub(super) group: Group<E>,
    common: Arc<(Config<E>, C)>,
}

impl<E: Display + Send + Sync + 'static, C: Clock> Running<E, C> {
    /// `movable` says that the caller is a future.
    #[track_caller]
    pub(super) fn start(
        mut supervisor: Supervisor<E>,
        parent: &Context,
        clock: C,
        movable: bool,
    ) -> Self {
        supervisor.config.classifier = supervisor.config.classifier.or_else(member::classifier);
        #[cfg(feature = "tokio")]
        let futures = supervisor.has_async_worker().then(|| AsyncWorkers::new(parent));
        #[cfg(feature = "tokio")]
        let parent = futures.as_ref().map_or(parent, |futures| &futures.ctx);
        let mut outcome = Outcome::new(None);
        let ctx = outcome.derive_context(parent);
        #[allow(unused_mut, reason = "only async workers change it")]
        let mut running = Self {
            #[cfg(feature = "tokio")]
            futures,
            group: Group::from_parts(
                Options { scoped: true, movable, ..Options::default() },
                outcome,
            ),
            common: Arc::new((supervisor.config, clock)),
        };
        for mut worker in supervisor.workers {
            let (origin, shared) = (worker.origin.clone(), running.group.shared.clone());
            let (common, ctx) = (running.common.clone(), ctx.clone());
            let runtime = match &worker.run {
                Run::Blocking(_) => None,
                #[cfg(feature = "tokio")]
                Run::Async(run) => Some(run.host.runtime()),
            };
            let task =
                async move { worker.supervise(&ctx, &common.0, &common.1, &shared.outcome).await };
            match runtime {
                None => {
                    let task = move || {
                        Mode::block(task);
                        Ok(())
                    };
                    running.group.shared.go(Admission::Block, origin, task).expect("it is open");
                }
                #[cfg(feature = "tokio")]
                Some(runtime) => {
                    running.futures.as_mut().expect("made above").spawn(
                        &runtime,
                        origin,
                        Box::pin(task),
                    );
                }
                #[cfg(not(feature = "tokio"))]
                Some(()) => unreachable!("every worker is blocking"),
            }
        }
        running
    }

    /// Joins the blocking workers, and gives the result. The async workers must have ended.
    #[track_caller]
    pub(super) fn finish(self) -> Result<(), E> {
        let result = self.group.wait();
        match self.common.0.unrecovered.as_ref().and_then(|first| first.lock().take()) {
            Some(Exit::Failed(error)) if result.is_ok() => Err(error),
            Some(Exit::Panicked(panicked)) if result.is_ok() => {
                panic::resume_unwind(panicked.into_payload())
            }
            outranked => {
                ignore_panic(|| drop(outranked));
                result
            }
        }
    }
}
