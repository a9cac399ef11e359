//! The async group on real runtimes.

#[cfg(feature = "scope")]
mod budget;
mod clock;
mod contexts;
mod drops;
mod failures;
#[cfg(feature = "scope")]
mod handles;
#[cfg(feature = "scope")]
mod maps;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod memory;
mod reference;
#[cfg(feature = "scope")]
mod shutdown;
mod spawns;
#[cfg(feature = "scope")]
mod stack;
mod variants;

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{self, Poll, Wake};

use errgroup::{AsyncGroup, Context};
use tokio::runtime::{self, Runtime};

use crate::support::watched;

type Outcome = Result<(), &'static str>;
type Tasks = AsyncGroup<&'static str>;

const RUNTIMES: [fn() -> Runtime; 2] = [current_thread, multi_thread];

fn current_thread() -> Runtime {
    runtime::Builder::new_current_thread().enable_time().build().unwrap()
}

fn multi_thread() -> Runtime {
    runtime::Builder::new_multi_thread().worker_threads(2).enable_time().build().unwrap()
}

fn on_both(test: impl AsyncFn() + Send + 'static) {
    watched(move || RUNTIMES.iter().for_each(|runtime| runtime().block_on(test())));
}

fn with_context() -> (Tasks, Context) {
    AsyncGroup::with_context(&Context::background())
}

/// A task that succeeds once `ctx` is done.
fn until_done(ctx: &Context) -> impl Future<Output = Outcome> + use<> {
    let done = ctx.done();
    async {
        done.await;
        Ok(())
    }
}

/// A task that never finishes, and holds `capture`.
async fn holding<T>(capture: T) -> Outcome {
    let _capture = capture;
    std::future::pending().await
}

/// Lets other tasks run until a state is reached that no event announces.
async fn yield_until(mut reached: impl FnMut() -> bool) {
    while !reached() {
        tokio::task::yield_now().await;
        std::thread::yield_now();
    }
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// A waker that counts.
#[derive(Default)]
struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl Wakes {
    fn poll<F: Future>(self: &Arc<Self>, future: Pin<&mut F>) -> Poll<F::Output> {
        future.poll(&mut task::Context::from_waker(&self.clone().into()))
    }

    fn count(&self) -> usize {
        self.0.load(SeqCst)
    }
}

/// Polls `future` once, which must leave it pending, and gives the waker that it now has.
#[track_caller]
fn park<F: Future>(future: Pin<&mut F>) -> Arc<Wakes> {
    let wakes = Arc::<Wakes>::default();
    assert!(wakes.poll(future).is_pending());
    wakes
}

/// Runs `test` under a paused clock, with a context that follows that clock.
fn paused(test: impl AsyncFnOnce(Context) + Send + 'static) {
    watched(move || {
        let mut runtime = runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async { test(Context::background().with_tokio_clock()).await });
    });
}

/// A group whose error type can hold a context's error.
fn with_strings(parent: &Context) -> (AsyncGroup<String>, Context) {
    AsyncGroup::with_context(parent)
}

/// As `holding`, for any result.
async fn stuck<T, R>(capture: T) -> R {
    let _capture = capture;
    std::future::pending().await
}

fn seconds(count: u64) -> std::time::Duration {
    std::time::Duration::from_secs(count)
}
