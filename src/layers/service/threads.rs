//! A service's blocking work: getting it onto a thread, also when the pool is full.

use std::convert::Infallible;
use std::future;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use super::driver::{Guard, Inner, Turn};
use super::member::Admitted;
use super::runtime::when_done;
use crate::Executor;
use crate::Layers;
use crate::context::Context;
use crate::executor::Hooks;
use crate::executor::current::serving;
use crate::group::outcome::Outcome;
use crate::group::shared::{Options, Shared};
use crate::protocol::task::{self, Origin};
use crate::protocol::unwind::{self, ignore_panic};
use crate::sync;

/// How long a close waits for blocking work before it suspects that the pool is full.
const PATIENCE: Duration = Duration::from_millis(100);

/// The groups that run a service's blocking work. They have no limit, and their tasks never fail.
pub(super) struct Threads {
    pub(super) pool: Arc<Shared<Infallible>>,
    /// Gives each task a new thread.
    off_pool: Arc<Shared<Infallible>>,
}

impl Threads {
    pub(super) fn new() -> Self {
        let group =
            |executor| Shared::new(Options { executor, ..Options::default() }, Outcome::new(None));
        Self { pool: group(None), off_pool: group(Some(Executor::ThreadPerTask)) }
    }

    /// Waits for the threads that tasks had to themselves to exit.
    pub(super) fn join(&self) {
        self.pool.join_threads();
        self.off_pool.join_threads();
    }
}

impl Inner {
    /// Waits for the library's last steps after each task's end, such as telling the leak checks.
    pub(super) async fn idle(&self) {
        for group in [&self.threads.pool, &self.threads.off_pool] {
            let (mut idle, mut hold) = (group.semaphore().idle(false), None);
            future::poll_fn(|cx| {
                let polled = Pin::new(&mut idle).poll(cx);
                if polled.is_pending() && hold.is_none() {
                    hold = self.host.hold_paused_clock();
                }
                polled
            })
            .await;
        }
    }

    /// Hands a task, or a clean-up whose `turn` it is, to a thread. `work` records its own error.
    ///
    /// If there is no thread to be had, this drops the work and returns the message of a panic.
    pub(super) fn launch(
        self: &Arc<Self>,
        admitted: Admitted,
        turn: Option<Turn>,
        work: impl FnOnce(&Arc<Self>, &Origin) + Send + 'static,
    ) -> Result<(), String> {
        let (origin, inherited) = admitted.into_parts();
        let (service, own) = (self.clone(), origin.clone());
        let body = task::body(move || {
            if let Err(payload) = unwind::catch(|| work(&service, &own)) {
                service.record_panic(payload, &own);
            }
            Ok::<_, Infallible>(())
        });
        let Threads { pool, off_pool } = &self.threads;
        let submitted = match turn.filter(|turn| turn.off_pool) {
            None => pool.launch(origin, inherited, body),
            Some(turn) => match off_pool.launch(origin.clone(), inherited, body) {
                Ok(()) => Ok(()),
                Err((inherited, body, _)) => {
                    // It may never get a worker, so its time starts now.
                    ignore_panic(|| drop(self.begin_cleanup(turn)));
                    pool.launch(origin, inherited, body)
                }
            },
        };
        submitted.map_err(|(inherited, body, error)| {
            inherited.enter(|| ignore_panic(|| drop(body)));
            format!("errgroup: cannot start a thread to run the task: {error}")
        })
    }

    /// What a close needs for as long as it waits for blocking work, if it needs anything.
    ///
    /// A paused clock must not jump ahead meanwhile. And the services below keep their threads until
    /// this one has closed, so the pool must let that work start, even past its ceiling.
    pub(super) fn escort(self: &Arc<Self>) -> Option<Guard> {
        let hold = self.host.hold_paused_clock();
        let is_above = self.stack.is_some() && self.state.lock().machine.holds_up_another(self.id);
        let sponsor = is_above.then(|| unwind::catch(|| self.sponsor()).ok()).flatten();
        (hold.is_some() || sponsor.is_some()).then(|| Box::new((hold, sponsor)) as Guard)
    }

    /// Soon has a thread wait for the service's tasks on behalf of the pool's workers, until the
    /// result is dropped. The pool starts such tasks if it stalls.
    fn sponsor(&self) -> Guard {
        let (needed, canceller) = Context::background().with_cancel();
        let pool = self.threads.pool.clone();
        let start = move || {
            let (needed, pool) = (needed.clone(), pool.clone());
            let wait = move || _ = serving(|| pool.waiting(|| needed.wait()));
            // If the OS refuses this thread, it would refuse the pool one too.
            drop(sync::spawn("errgroup-close", None, Layers::thread_body(wait)));
        };
        let timer = when_done(&Context::background().with_timeout(PATIENCE), start);
        Box::new((timer, canceller.on_drop()))
    }
}
