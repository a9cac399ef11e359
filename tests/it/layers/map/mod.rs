//! Maps, streams and `first_ok`.

mod collect;
#[cfg(feature = "tokio")]
mod endings;
mod executors;
mod first_ok;
mod policies;
mod properties;
mod stream;

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use errgroup::{Builder, Executor};

const EXECUTORS: [Executor; 3] = [Executor::Pool, Executor::ThreadPerTask, Executor::Helping];

fn builder() -> Builder<String> {
    Builder::new()
}

/// A sink that takes every value.
fn push_to<T>(values: &mut Vec<T>) -> impl FnMut(T) -> Result<ControlFlow<()>, String> {
    |value| Ok(ControlFlow::Continue(values.push(value)))
}

/// Counts what is alive, and remembers the most.
#[derive(Default)]
struct Gauge {
    now: AtomicUsize,
    peak: AtomicUsize,
}

struct Counted<'a>(&'a Gauge);

impl Gauge {
    fn count(&self) -> Counted<'_> {
        self.peak.fetch_max(self.now.fetch_add(1, SeqCst) + 1, SeqCst);
        Counted(self)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.now.fetch_sub(1, SeqCst);
    }
}
