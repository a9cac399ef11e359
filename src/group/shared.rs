//! A task's way through a group: admitted by the gate, run on the pool, reported, released.

use std::cell::Cell;
use std::sync::Arc;

use super::outcome::Outcome;
use super::semaphore::{IDLE, ROOM, Semaphore};
use super::{Reason, Refused};
use crate::context::Context;
use crate::runtime::block;
use crate::runtime::pool;
use crate::runtime::task::Origin;
use crate::runtime::task::{self, Body, Job, Owner, Task};
use crate::runtime::unwind::{self, ignore_panic};
use crate::seam::Inherited;
use crate::sync;

sync::local! {
    /// The address of the group whose task this thread is running, or 0.
    static RUNNING: Cell<usize> = const { Cell::new(0) };
}

/// What a group shares with its tasks and spawners.
#[repr(C)] // The semaphore shares a cache line with the reference count.
pub(crate) struct Shared<E> {
    pub(crate) semaphore: Semaphore,
    pub(crate) outcome: Outcome<E>,
    scoped: bool,
}

/// How a group runs its tasks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Options {
    pub(crate) limit: Option<usize>,
    /// `None` is the process's default.
    pub(crate) executor: Option<crate::runtime::Executor>,
    /// The code that makes the group joins it before it returns, as a scope does.
    pub(crate) scoped: bool,
}

/// How long a spawn waits for a slot.
#[derive(Clone, Copy)]
pub(crate) enum Admission<'a> {
    Try,
    Until(&'a Context),
    Block,
}

impl<E> Shared<E> {
    pub(crate) fn new(options: Options, outcome: Outcome<E>) -> Arc<Self> {
        let Options { limit, executor: _executor, scoped } = options;
        Arc::new(Self { semaphore: Semaphore::new(limit), outcome, scoped })
    }

    /// Runs `wait`, which blocks until tasks of this group have ended, and tells the pool so.
    pub(crate) fn waiting<T>(&self, wait: impl FnOnce() -> T) -> T {
        wait()
    }

    /// Joins the threads of tasks that had one of their own. Call it once no task is active.
    pub(crate) fn join_threads(&self) {}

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
    pub(crate) fn admit(&self, admission: Admission<'_>) -> Result<(), Reason> {
        match admission {
            Admission::Try => self.semaphore.try_acquire(1),
            Admission::Until(ctx) => self.admit_until(ctx),
            Admission::Block if self.admit_soon() => Ok(()),
            Admission::Block => self.admit_in_turn(),
        }
    }

    /// Takes a slot without queuing, if one is free now or within a spin.
    #[inline]
    fn admit_soon(&self) -> bool {
        self.semaphore.try_acquire(1).is_ok()
            || (self.semaphore.spin(ROOM) && self.semaphore.try_acquire(1).is_ok())
    }

    #[track_caller]
    fn admit_in_turn(&self) -> Result<(), Reason> {
        let id = 0_u8;
        let entered = block::on(
            self.semaphore.acquire(1, self.is_own_task().then_some(std::ptr::from_ref(&id).addr())),
        );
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
            ctx.block_on(self.semaphore.acquire(1, None)).map_err(Reason::Done)??;
        }
        // The slot may be that of a task which cancelled `ctx` by failing.
        ctx.check().map_err(Reason::Done).inspect_err(|_| self.semaphore.release(1))
    }

    /// Blocks until no task is active and, if told to, closes in the same step.
    #[track_caller]
    pub(crate) fn join(&self, close: bool) {
        assert!(!self.is_own_task(), "errgroup: deadlock: a task cannot wait for its own group");
        self.semaphore.spin(IDLE);
        self.waiting(|| block::on(self.semaphore.idle(close)));
        self.join_threads();
    }
}

impl<E: Send + 'static> Shared<E> {
    #[inline]
    #[track_caller]
    pub(crate) fn go<F>(
        self: &Arc<Self>,
        admission: Admission<'_>,
        origin: Origin,
        task: F,
    ) -> Result<(), Refused<F>>
    where
        F: FnOnce() -> Result<(), E> + Send + 'static,
    {
        if let Err(reason) = self.admit(admission) {
            return Err(Refused::new(reason, task));
        }
        self.launch(origin, task::body(task));
        Ok(())
    }

    /// Hands an admitted task to the pool. With no thread to run it, undoes the admission and panics.
    #[inline]
    #[track_caller]
    pub(crate) fn launch(self: &Arc<Self>, origin: Origin, body: Body<'static>) {
        let inherited = Inherited::capture(&origin, self.scoped);
        self.launch_with(origin, inherited, body);
    }

    /// As `launch`, with state that was captured earlier.
    #[inline]
    #[track_caller]
    pub(crate) fn launch_with(
        self: &Arc<Self>,
        origin: Origin,
        inherited: Inherited,
        body: Body<'static>,
    ) {
        let job = Job::Task(self.clone(), Task { body, origin, inherited });
        if let Err((job, error)) = pool::submit(job) {
            ignore_panic(|| drop(job));
            self.semaphore.release(1);
            panic!("errgroup: cannot start a thread to run the task: {error}");
        }
    }
}

impl<E: Send + 'static> Owner for Shared<E> {
    fn run(&self, Task { body, origin, inherited }: Task) {
        RUNNING.with(|running| running.set(self.address()));
        let typed = || body().map_err(|error| *error.downcast().expect("boxed as an `E`"));
        // The call drops the captures, and `report` drops an error that is not the first.
        ignore_panic(move || {
            inherited.enter(|| self.outcome.report(unwind::catch(typed), &origin))
        });
        RUNNING.with(|running| running.set(0));
        self.semaphore.release(1);
    }
}
