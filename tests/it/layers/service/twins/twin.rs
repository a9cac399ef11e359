//! One cell of the table: each call in its blocking or its async form.

use std::panic::{self, AssertUnwindSafe};

use errgroup::supervise::{Restart, Supervisor};
use tokio::runtime::Handle;

use super::places::Place;
use super::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Form {
    Blocking,
    Async,
}

pub(super) type Done = Result<(), String>;

/// A task or a clean-up. In its blocking form, a thread blocks on the future.
pub(super) trait Job: Send + 'static {
    fn start(self, ctx: Context) -> impl Future<Output = Done> + Send + 'static;
}

impl<F, Fut> Job for F
where
    F: FnOnce(Context) -> Fut + Send + 'static,
    Fut: Future<Output = Done> + Send + 'static,
{
    fn start(self, ctx: Context) -> impl Future<Output = Done> + Send + 'static {
        self(ctx)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Twin {
    /// The form of the calls that start, close and run.
    pub(super) calls: Form,
    /// The form of the tasks, clean-ups and workers.
    pub(super) work: Form,
    pub(super) place: Place,
    runtime: Handle,
}

/// Runs `row` with each form of call, each form of work, and in each place.
pub(super) fn each<F: Future<Output = ()> + Send + 'static>(row: impl Fn(Twin) -> F) {
    for place in Place::ALL {
        for calls in [Form::Blocking, Form::Async] {
            for work in [Form::Blocking, Form::Async] {
                println!("{calls:?} calls, {work:?} work, in {place:?}");
                let runtime = place.runtime();
                let row =
                    Box::pin(row(Twin { calls, work, place, runtime: runtime.handle().clone() }));
                watched(move || place.run(&runtime, row));
            }
        }
    }
}

pub(super) fn block<F: Future>(future: F) -> F::Output {
    Context::background().block_on(future).unwrap()
}

pub(super) async fn catch<F: Future>(future: F) -> thread::Result<F::Output> {
    let mut future = std::pin::pin!(future);
    std::future::poll_fn(|cx| {
        let polled = panic::catch_unwind(AssertUnwindSafe(|| future.as_mut().poll(cx)));
        polled.map_or_else(|payload| Err(payload).into(), |polled| polled.map(Ok))
    })
    .await
}

impl Twin {
    /// Calls `blocking`, or awaits `other`, which needs a current runtime.
    #[cfg(feature = "scope")]
    pub(super) async fn call<T: Send + 'static>(
        &self,
        blocking: impl FnOnce() -> T,
        other: impl Future<Output = T> + Send + 'static,
    ) -> T {
        match self.calls {
            Form::Blocking => blocking(),
            Form::Async if Handle::try_current().is_ok() => other.await,
            Form::Async => self.runtime.spawn(other).await.unwrap(),
        }
    }

    /// Whether the work can go on while this thread blocks.
    pub(super) fn may_block(&self) -> bool {
        self.work == Form::Blocking || !self.place.is_async()
    }

    /// Calls `f` with the runtime current, on another thread if this one has none.
    pub(super) fn with_runtime<T: Send>(&self, f: impl FnOnce() -> T + Send) -> T {
        if Handle::try_current().is_ok() {
            return f();
        }
        let entered = || {
            let _entered = self.runtime.enter();
            f()
        };
        let joined = thread::scope(|threads| threads.spawn(entered).join());
        joined.unwrap_or_else(|payload| panic::resume_unwind(payload))
    }

    pub(super) fn go(&self, s: &Tasks<String>, name: &str, job: impl Job) {
        match self.work {
            Form::Blocking => s.named(name).go(|ctx| block(job.start(ctx.clone()))),
            Form::Async => self.with_runtime(|| s.named(name).go_async(|ctx| job.start(ctx))),
        }
    }

    pub(super) fn go_if_live(&self, s: &Tasks<String>) -> Result<(), Reason> {
        match self.work {
            Form::Blocking => s.go_if_live(|_| Ok(())).map_err(|refused| refused.reason()),
            Form::Async => self.with_runtime(|| {
                s.go_if_live_async(async |_| Ok(())).map_err(|refused| refused.reason())
            }),
        }
    }

    pub(super) fn on_close(&self, s: &Tasks<String>, name: &str, time: Duration, job: impl Job) {
        let s = s.named(name);
        match self.work {
            Form::Blocking => s.on_close(time, |ctx| block(job.start(ctx.clone()))),
            Form::Async => self.with_runtime(|| s.on_close_async(time, |ctx| job.start(ctx))),
        }
    }

    pub(super) async fn start<T, F: Future<Output = Result<T, String>>>(
        &self,
        stack: &mut Stack,
        start: impl FnOnce(Tasks<String>) -> F,
    ) -> Result<T, String> {
        match self.calls {
            Form::Blocking => stack.start(|s| block(start(s.clone()))),
            Form::Async => stack.start_async(start).await,
        }
    }

    /// Starts a service that has no work yet.
    pub(super) async fn push(&self, stack: &mut Stack) -> Tasks<String> {
        self.start(stack, async |s| Ok(s)).await.unwrap()
    }

    /// Makes the `blocking` call, or awaits `other`. Where blocking would starve the work, the call
    /// may panic and name its async form, which must then give the same result.
    pub(super) async fn either<T>(
        &self,
        blocking: impl FnOnce() -> T,
        other: impl Future<Output = T>,
    ) -> T {
        if self.calls == Form::Blocking {
            match panic::catch_unwind(AssertUnwindSafe(blocking)) {
                Ok(output) => return output,
                Err(payload) if !self.may_block() => {
                    assert!(payload.downcast_ref::<&str>().unwrap().contains("`close_async`"));
                }
                Err(payload) => panic::resume_unwind(payload),
            }
        }
        other.await
    }

    pub(super) async fn close(&self, service: &Service<String>) -> Result<(), CloseError> {
        self.either(|| service.close(), service.close_async()).await
    }

    pub(super) async fn close_stack(&self, stack: &Stack) -> Result<(), CloseError> {
        self.either(|| stack.close(), stack.close_async()).await
    }

    pub(super) async fn close_until(
        &self,
        stack: &Stack,
        bound: &Context,
    ) -> Result<(), CloseError> {
        self.either(|| stack.close_until(bound), stack.close_until_async(bound)).await
    }

    pub(super) fn worker<J: Job + Clone>(
        &self,
        supervisor: Supervisor<String>,
        restart: Restart,
        job: J,
    ) -> Supervisor<String> {
        let start = move |ctx| job.clone().start(ctx);
        match self.work {
            Form::Blocking => supervisor.worker("w", restart, move |ctx| block(start(ctx.clone()))),
            Form::Async => self.with_runtime(|| supervisor.worker_async("w", restart, start)),
        }
    }
}
