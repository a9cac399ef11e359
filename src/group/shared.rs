//! A task's way through a group: admitted by the gate, run on the pool, reported, released.

use std::cell::Cell;
use std::sync::Arc;

use super::gate::{Gate, IDLE, ROOM};
use super::outcome::Outcome;
use super::{Reason, Refused};
use crate::ambient::{Ambient, Origin};
use crate::block;
use crate::context::Context;
use crate::pool;
use crate::sync;
use crate::task::{self, Body, Job, Owner, Task};
use crate::unwind::{self, contain};

sync::local! {
    /// The address of the group whose task this thread is running, or 0.
    static RUNNING: Cell<usize> = const { Cell::new(0) };
}

/// What a group shares with its tasks and spawners.
#[repr(C)] // The gate shares a cache line with the reference count.
pub(crate) struct Shared<E> {
    pub(crate) gate: Gate,
    pub(crate) outcome: Outcome<E>,
}

/// How long a spawn waits for a slot.
#[derive(Clone, Copy)]
pub(crate) enum Patience<'a> {
    None,
    Until(&'a Context),
    Endless,
}

impl<E> Shared<E> {
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Whether the caller is one of this group's tasks.
    pub(crate) fn is_own_task(&self) -> bool {
        RUNNING.try_with(Cell::get).is_ok_and(|running| running == self.address())
    }

    /// Takes a slot, which the caller must hand to `launch`.
    #[inline]
    #[track_caller]
    pub(crate) fn admit(&self, patience: Patience<'_>) -> Result<(), Reason> {
        match patience {
            Patience::None => self.gate.try_enter(1),
            Patience::Until(ctx) => self.admit_until(ctx),
            Patience::Endless if self.admit_soon() => Ok(()),
            Patience::Endless => self.admit_in_turn(),
        }
    }

    /// Takes a slot without queuing, if one is free now or within a spin.
    #[inline]
    fn admit_soon(&self) -> bool {
        self.gate.try_enter(1).is_ok() || (self.gate.spin(ROOM) && self.gate.try_enter(1).is_ok())
    }

    #[track_caller]
    fn admit_in_turn(&self) -> Result<(), Reason> {
        let entered = block::on(self.gate.enter(1, self.is_own_task()));
        assert!(
            entered != Err(Reason::Full),
            "errgroup: deadlock: every slot is held by a task that is blocked in `go` on its own \
             group; call `try_go` there, and run a refused task in place with `into_task`"
        );
        entered
    }

    fn admit_until(&self, ctx: &Context) -> Result<(), Reason> {
        ctx.check().map_err(Reason::Done)?;
        if !self.admit_soon() {
            ctx.block_on(self.gate.enter(1, false)).map_err(Reason::Done)??;
        }
        // The slot may be that of a task which cancelled `ctx` by failing.
        ctx.check().map_err(Reason::Done).inspect_err(|_| self.gate.leave(1))
    }

    /// Blocks until no task is active and, if told to, closes in the same step.
    #[track_caller]
    pub(crate) fn join(&self, close: bool) {
        assert!(!self.is_own_task(), "errgroup: deadlock: a task cannot wait for its own group");
        self.gate.spin(IDLE);
        block::on(self.gate.idle(close));
    }
}

impl<E: Send + 'static> Shared<E> {
    #[inline]
    #[track_caller]
    pub(crate) fn go<F>(
        self: &Arc<Self>,
        patience: Patience<'_>,
        origin: Origin,
        task: F,
    ) -> Result<(), Refused<F>>
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        if let Err(reason) = self.admit(patience) {
            return Err(Refused::new(reason, task));
        }
        self.launch(origin, task::body(task));
        Ok(())
    }

    /// Hands an admitted task to the pool. With no thread to run it, undoes the admission and panics.
    #[inline]
    #[track_caller]
    pub(crate) fn launch(self: &Arc<Self>, origin: Origin, body: Body<'static>) {
        let ambient = Ambient::capture(&origin);
        let job = Job::Task(self.clone(), Task { body, origin, ambient });
        if let Err((job, error)) = pool::submit(job) {
            contain(|| drop(job));
            self.gate.leave(1);
            panic!("errgroup: cannot start a thread to run the task: {error}");
        }
    }
}

impl<E: Send + 'static> Owner for Shared<E> {
    fn run(&self, Task { body, origin, ambient }: Task) {
        RUNNING.with(|running| running.set(self.address()));
        let typed = || body().map_err(|error| *error.downcast().expect("boxed as an `E`"));
        // The call drops the captures, and `report` drops an error that is not the first.
        contain(move || ambient.enter(|| self.outcome.report(unwind::catch(typed), &origin)));
        RUNNING.with(|running| running.set(0));
        self.gate.leave(1);
    }
}
