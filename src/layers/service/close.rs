//! Closing and dropping a service, from a thread or from a future.
//!
//! The machine takes a close through its stages, and says whether a caller is to wait. So a caller
//! only sends its event, waits, and takes the report. That is written once, as an `async fn`, and
//! `Mode` says how it waits.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll};

use super::driver::{Event, Inner, Task};
use super::error::Fault;
use super::machine::{self, ABORT_TIMEOUT, Holds, Verdict, Wait};
use super::remote::block_unless_stalled;
use super::runtime::{self, Mode, Place};
use super::{CloseError, Unfinished};
use crate::context::Context;
use crate::protocol::waitlist::Key;

pub(super) type Report = machine::Report<Task, Fault>;

/// The time limit of one call of `close_until`, which all the services of a stack share.
pub(super) struct Bound<'a> {
    ctx: &'a Context,
    /// Ends the wait for aborted futures. It is made when the first ones are aborted.
    overtime: Option<Context>,
}

impl<'a> Bound<'a> {
    fn new(ctx: &'a Context) -> Self {
        Self { ctx, overtime: None }
    }

    fn overtime(&mut self) -> &Context {
        self.overtime.get_or_insert_with(|| self.ctx.without_cancel().with_timeout(ABORT_TIMEOUT))
    }
}

/// Closes `services` in turn, waits until `bound` is done at the latest, and reports. A task cannot
/// wait for its own service, so its close stops there.
pub(super) async fn close_all(
    services: &[Arc<Inner>],
    bound: Option<&Context>,
    mode: Mode,
) -> Result<(), CloseError> {
    let own = services.iter().position(|service| service.caller().is_some());
    let is_async = mode == Mode::Blocking && Place::here() == Place::Async;
    // Blocking work above may need the futures below, so this must not wait for its turn.
    if is_async && services[..own.unwrap_or(services.len())].iter().any(|it| it.needs_runtime()) {
        runtime::deadlock();
    }
    let (mut faults, mut receipts, mut bound) = (Vec::new(), Vec::new(), bound.map(Bound::new));
    for service in services.iter().take(own.map_or(usize::MAX, |own| own + 1)) {
        service.close_and_wait(bound.as_mut(), mode, is_async).await;
        let report = service.report(None, mode, bound.is_none() && mode == Mode::Blocking).await;
        if !report.failures.is_empty() || !report.unfinished.is_empty() {
            receipts.push((service, report.receipt));
            faults.extend(service.publish(report.failures, report.unfinished));
        }
    }
    if mode != Mode::Blocking && faults.iter().any(|fault| matches!(fault, Fault::Lost(_))) {
        // A caller on the runtime that is shutting down is dropped here, and sees no error.
        runtime::yield_to_shutdown().await;
    }
    // Only now, as a close that is dropped or panics has told its caller nothing.
    for (service, receipt) in receipts {
        service.step(Event::Reported(receipt));
    }
    CloseError::check(faults)
}

impl Inner {
    fn needs_runtime(&self) -> bool {
        self.state.lock().machine.verdict(self.id, Wait::Close, Holds::Runtime) == Verdict::Deadlock
    }

    /// `is_async` says that a blocking caller is in async code.
    pub(super) async fn close_and_wait(
        &self,
        bound: Option<&mut Bound<'_>>,
        mode: Mode,
        is_async: bool,
    ) {
        let holds = self.holds(|| is_async);
        let (verdict, uses_async) = self.transact(|steps| {
            if mode != Mode::Blocking {
                steps.take(Event::UseAsync);
            }
            steps.take(Event::Close);
            (steps.machine.verdict(self.id, Wait::Close, holds), steps.machine.uses_async(self.id))
        });
        let ctx = bound.as_ref().map_or_else(Context::background, |bound| bound.ctx.clone());
        let verdict = match verdict {
            Verdict::Wait => self.wait(Wait::Close, holds, &ctx, mode, uses_async).await,
            decided => decided,
        };
        match (verdict, bound) {
            (Verdict::Deadlock, _) => runtime::deadlock(),
            (Verdict::Wait, Some(bound)) => {
                let verdict = self.transact(|steps| {
                    steps.take(Event::GiveUp);
                    steps.machine.verdict(self.id, Wait::Aborts, holds)
                });
                if verdict == Verdict::Wait {
                    self.wait(Wait::Aborts, holds, bound.overtime(), mode, false).await;
                }
            }
            _ => {}
        }
    }

    /// The owner's last call. Closes, aborts the futures, and waits if this thread may. `remains`
    /// says that the service's stack lives on.
    pub(super) fn release(&self, remains: bool) -> Report {
        let holds = self.holds(|| Place::here() != Place::Free);
        let (given_up, uses_async) = self.transact(|steps| {
            steps.take(Event::Drop);
            (steps.machine.is_given_up(self.id), steps.machine.uses_async(self.id))
        });
        Mode::block(async {
            self.wait(Wait::Drop, holds, &Context::background(), Mode::Blocking, uses_async).await;
            self.report(Some(Event::Leave { remains }), Mode::Blocking, !given_up).await
        })
    }

    /// The lines of a report, for a caller to keep.
    pub(super) fn publish(
        &self,
        failures: Vec<Fault>,
        unfinished: Vec<(Task, machine::Status)>,
    ) -> Vec<Fault> {
        let view = self.settings.lock().view;
        let unfinished = unfinished.into_iter().map(Unfinished::new).map(Fault::Unfinished);
        failures.into_iter().map(|fault| fault.share(view)).chain(unfinished).collect()
    }

    /// Takes the report. A thread's exit runs user code, so a caller with a bound must not `join`.
    async fn report(&self, taken: Option<Event>, mode: Mode, join: bool) -> Report {
        let report = self.transact(|steps| {
            let report = steps.machine.report(self.id);
            taken.into_iter().for_each(|event| steps.take(event));
            report
        });
        if report.idle {
            _ = mode.wait(&Context::background(), self.idle()).await;
            if join {
                self.threads.join();
            }
        }
        report
    }

    fn holds(&self, may_hold_runtime: impl FnOnce() -> bool) -> Holds {
        match self.caller() {
            Some(_) => Holds::Task,
            None if may_hold_runtime() => Holds::Runtime,
            None => Holds::Nothing,
        }
    }

    /// Waits for a verdict other than `Wait`, or until `bound` is done. With `watch`, a blocking
    /// wait looks out for futures that nothing polls.
    async fn wait(
        &self,
        wait: Wait,
        holds: Holds,
        bound: &Context,
        mode: Mode,
        watch: bool,
    ) -> Verdict {
        let mut decided = Decided { service: self, wait, holds, key: None };
        if mode != Mode::Blocking {
            return mode.wait(bound, decided).await.unwrap_or(Verdict::Wait);
        }
        // Blocking work may need the futures of a service below, which this thread may be holding up.
        let is_holding = holds == Holds::Runtime;
        let ids = if is_holding { 0 } else { self.id }..=self.id;
        let futures = || {
            let named = |task: &Task| {
                Some((
                    task.origin.clone(),
                    task.remote.clone().filter(|remote| is_holding || remote.may_stall)?,
                ))
            };
            self.state.lock().machine.awaited(ids.clone()).filter_map(named).collect()
        };
        let verdict = self.threads.pool.waiting(|| {
            if watch || is_holding || self.host.may_stall() {
                match block_unless_stalled(bound, &mut decided, futures) {
                    Some(verdict) => return verdict,
                    None if wait == Wait::Drop => return Ok(Verdict::Return),
                    None => {} // It has said why it waits, and some thread may yet drive them.
                }
            }
            bound.block_on(decided)
        });
        verdict.unwrap_or(Verdict::Wait)
    }
}

/// A wait for a verdict other than `Wait`.
struct Decided<'a> {
    service: &'a Inner,
    wait: Wait,
    holds: Holds,
    key: Option<Key>,
}

impl Future for Decided<'_> {
    type Output = Verdict;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Verdict> {
        let Decided { service, wait, holds, key } = self.get_mut();
        let waker = cx.waker().clone();
        let mut state = service.state.lock();
        let verdict = state.machine.verdict(service.id, *wait, *holds);
        let Some(slot) = state.slots.get_mut(&service.id) else { return Poll::Ready(verdict) };
        let (polled, _stale) = match verdict {
            Verdict::Wait => (Poll::Pending, slot.waiters.put(key, waker)),
            _ => (Poll::Ready(verdict), key.take().and_then(|key| slot.waiters.remove(key))),
        };
        drop(state);
        polled
    }
}

impl Drop for Decided<'_> {
    fn drop(&mut self) {
        let Some(key) = self.key else { return };
        let mut state = self.service.state.lock();
        let _waker = state.slots.get_mut(&self.service.id).map(|slot| slot.waiters.remove(key));
        drop(state);
    }
}
