//! The one model runner, and what the models share.

pub mod aids;

use std::io::Write;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use loom::cell::UnsafeCell;

/// An execution that takes more steps than this fails, as it has probably run into a loop.
const STEPS: usize = 5_000;

/// Checks every interleaving of `model`, with no preemption bound.
pub fn exhaustive(model: impl Fn() + Send + Sync + 'static) {
    check(None, STEPS, model);
}

/// Checks every interleaving of `model` that has at most `preemptions` preemptions.
pub fn bounded(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    check(Some(preemptions), STEPS, model);
}

/// As [`bounded`], for a model that runs about a thousand tasks.
pub fn long(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    check(Some(preemptions), 10 * STEPS, model);
}

/// Appends the model's name, bound and executions to the file `ERRGROUP_MODEL_LOG`, if it is set.
fn check(bound: Option<usize>, steps: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    // The environment must not narrow the search: a cap that is reached passes silently.
    builder.preemption_bound = bound;
    (builder.max_duration, builder.max_permutations, builder.checkpoint_file) = (None, None, None);
    builder.max_branches = steps;

    let executions = Arc::new(AtomicUsize::new(0));
    let counter = executions.clone();
    let model = Arc::new(move || {
        counter.fetch_add(1, Relaxed);
        model();
    });
    errgroup::model::explore_spins(|| {
        let model = model.clone();
        builder.check(move || model());
    });
    let executions = executions.load(Relaxed);
    assert!(executions > 1, "the model has one execution, so it checks no concurrency");

    if let Some(path) = std::env::var_os("ERRGROUP_MODEL_LOG") {
        let bound = bound.map_or("none".into(), |bound| bound.to_string());
        let line = format!("{} {bound} {executions}\n", std::thread::current().name().unwrap());
        let mut log = std::fs::File::options().create(true).append(true).open(path).unwrap();
        log.write_all(line.as_bytes()).unwrap();
    }
}

/// Plain data. Loom fails the model if two accesses, one a write, have no happens-before order.
#[derive(Clone, Default)]
pub struct Plain(Arc<Racy>);

#[derive(Default)]
struct Racy(UnsafeCell<usize>);

// SAFETY: loom runs one thread at a time, and panics before it allows an access that would race.
unsafe impl Sync for Racy {}

impl Plain {
    #[track_caller]
    pub fn get(&self) -> usize {
        // SAFETY: as for `Sync`.
        self.0.0.with(|value| unsafe { *value })
    }

    #[track_caller]
    pub fn add(&self, amount: usize) {
        // SAFETY: as for `Sync`.
        self.0.0.with_mut(|value| unsafe { *value += amount });
    }
}

/// The payload of [`explode`].
pub struct Boom(pub u8);

/// Panics without running the hook, which would print in every execution.
pub fn explode(id: u8) -> ! {
    panic::resume_unwind(Box::new(Boom(id)))
}

/// Catches an [`explode`] and gives its id. Any other panic goes on to fail the model.
pub fn catch_boom<T>(f: impl FnOnce() -> T) -> Result<T, u8> {
    panic::catch_unwind(AssertUnwindSafe(f)).map_err(|payload| match payload.downcast::<Boom>() {
        Ok(boom) => boom.0,
        Err(other) => panic::resume_unwind(other),
    })
}
