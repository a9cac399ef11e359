//! Runs a step. One interpreter serves both twins: a step that makes only blocking calls is a
//! future that is ready at its first poll.

use std::future::{pending, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Poll;
use std::thread;
use std::time::Duration;

use errgroup::Context;
use futures_util::FutureExt;
use futures_util::future::{Either, select};
use tokio::{runtime, task};

use crate::ledger::Life;
use crate::program::{End, Entry, Flavor, Sleep, Step};
use crate::{calls, services, workers};

#[derive(Clone)]
pub struct Env {
    pub ctx: Context,
    pub is_async: bool,
    /// The task that may not end before the step's own tasks have.
    pub owner: Option<Arc<Life>>,
    /// Set once the step's runtime begins to shut down.
    pub shut_down: Arc<AtomicBool>,
}

impl Env {
    pub fn new(ctx: Context) -> Self {
        Self { ctx, is_async: false, owner: None, shut_down: Arc::default() }
    }

    /// Lets time pass, by the clock of the context.
    pub async fn pause(&self, time: Duration) {
        match self.is_async {
            false => thread::sleep(time),
            true if time.is_zero() => task::yield_now().await,
            true => self.ctx.without_cancel().sleep_async(time).await.unwrap(),
        }
    }
}

pub fn now<T>(blocking: impl Future<Output = T>) -> T {
    blocking.now_or_never().expect("a blocking step awaited")
}

pub fn run(step: &'static Step, env: Env) -> Pin<Box<dyn Future<Output = End> + Send>> {
    Box::pin(async move {
        let ctx = &env.ctx.clone();
        match *step {
            Step::Work(time, end) => env.pause(time).map(|()| end).await,
            Step::Sleep(way, time, end) => {
                if sleep(way, time, &env).await {
                    End::Succeeded
                } else {
                    end
                }
            }
            Step::Serve(end) if env.is_async => ctx.cancelled().map(|()| end).await,
            Step::Serve(end) => (ctx.wait(), end).1,
            Step::Timeout(time, step) => under(ctx.with_timeout(time), step, env).await,
            Step::Guarded(step) => {
                let held = ctx.clone();
                let _guard =
                    ctx.after_guarded(move || assert!(held.is_done(), "CTX-11: called early"));
                run(step, env).await
            }
            Step::Cancel { after, crowd, step } => {
                under(cancel(ctx, after, crowd), step, env).await
            }
            Step::DropAfter(time, step) => within(time, &env, run(step, env.clone())).await,
            Step::Runtime(flavor, entry, step) => on_runtime(flavor, entry, step, env),
            Step::SpawnBlocking(step) => {
                // Tokio's task does not end with the future that awaits it.
                let env = Env { is_async: false, owner: None, ..env };
                match task::spawn_blocking(move || now(run(step, env))).await {
                    Ok(end) => end,
                    Err(_shut_down) => pending().await,
                }
            }
            Step::BlockInPlace(step) => {
                task::block_in_place(|| now(run(step, Env { is_async: false, ..env })))
            }
            Step::OnExecutor(step) => run(step, Env { is_async: false, ..env }).await,
            Step::Call(ref call) => calls::run(call, env).await,
            Step::Supervisor { restarts, ref workers } => {
                workers::supervise(restarts, workers, env).await
            }
            Step::Services(ref services) => services::run(services, env).await,
            Step::Main { lifetime, grace, ref parts } => {
                workers::main(lifetime, grace, parts, env).await
            }
        }
    })
}

/// Gives false if the context ended the sleep.
async fn sleep(way: Sleep, time: Duration, Env { ctx, is_async, .. }: &Env) -> bool {
    let ticker = || ctx.ticker(time.max(Duration::from_nanos(1)));
    match (way, is_async) {
        (Sleep::Plain, false) => ctx.sleep(time).is_ok(),
        (Sleep::Plain, true) => ctx.sleep_async(time).await.is_ok(),
        (Sleep::Ticker, false) => ticker().next().is_some(),
        (Sleep::Ticker, true) => ticker().next_async().await.is_some(),
        (Sleep::Abandonable, _) => ctx.run_or_abandon(move || thread::sleep(time)).is_ok(),
    }
}

/// Runs a step under a child context. The end of that child alone is a failure for the parent.
async fn under(child: Context, step: &'static Step, env: Env) -> End {
    match run(step, Env { ctx: child, ..env.clone() }).await {
        End::Cancelled if !env.ctx.is_done() => End::Failed,
        end => end,
    }
}

/// A child that another thread cancels. A crowd of children of its own makes the cancel slow to
/// reach those of the step.
fn cancel(parent: &Context, after: Duration, crowd: usize) -> Context {
    let (ctx, canceller) = parent.with_cancel();
    let crowd = Vec::from_iter((0..crowd).map(|_| ctx.with_cancel().0));
    thread::spawn(move || {
        thread::sleep(after);
        canceller.cancel();
        assert!(crowd.iter().all(Context::is_done), "CTX-4: a cancel left a child live");
    });
    ctx
}

async fn within(time: Duration, env: &Env, future: impl Future<Output = End>) -> End {
    match select(pin!(future), pin!(env.pause(time))).await {
        Either::Left((end, _)) => end,
        Either::Right(_) => End::Succeeded,
    }
}

fn on_runtime(flavor: Flavor, entry: Entry, step: &'static Step, outer: Env) -> End {
    let mut builder = match flavor {
        Flavor::MultiThread => runtime::Builder::new_multi_thread(),
        _ => runtime::Builder::new_current_thread(),
    };
    let is_paused = flavor == Flavor::PausedClock;
    let runtime = builder.worker_threads(2).enable_time().start_paused(is_paused).build().unwrap();
    let mut env = Env { is_async: true, ..Env::new(outer.ctx) };
    let end = runtime.block_on(async {
        if is_paused {
            env.ctx = env.ctx.with_tokio_clock();
        }
        let step = run(step, env.clone());
        match entry {
            Entry::BlockOn => step.await,
            Entry::Spawn(time) => within(time, &env, task::spawn(step).map(Result::unwrap)).await,
        }
    });
    env.shut_down.store(true, SeqCst);
    drop(runtime);
    end
}

/// Catches a panic in a poll of `future`, and discards one in its drop.
pub async fn caught<T>(future: impl Future<Output = T>) -> thread::Result<T> {
    let mut future = Quiet(Some(Box::pin(future)));
    poll_fn(|cx| {
        let poll = AssertUnwindSafe(|| future.0.as_mut().unwrap().as_mut().poll(cx));
        catch_unwind(poll).map_or_else(|panic| Poll::Ready(Err(panic)), |poll| poll.map(Ok))
    })
    .await
}

/// Discards a panic that the drop of its content resumes.
pub struct Quiet<T>(pub Option<T>);

impl<T> Drop for Quiet<T> {
    fn drop(&mut self) {
        drop(catch_unwind(AssertUnwindSafe(|| drop(self.0.take()))));
    }
}
