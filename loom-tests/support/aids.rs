//! Ways to steer and observe models.
//!
//! All the threads of a model take turns on one real thread. What is built on std here is
//! invisible to loom, and so adds no happens-before edge that could hide a race.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt::Debug;
use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{self, Poll, Wake, Waker};
use std::time::Duration;

use errgroup::{Context, ContextError, Done};
use loom::sync::mpsc;

pub const SECOND: Duration = Duration::from_secs(1);

/// The start of the panic of a call that needs the timer, when the OS refuses its thread.
pub const NO_TIMER: &str = "errgroup: cannot start the timer's thread: the model refuses";

thread_local! {
    static SEEN: RefCell<BTreeSet<String>> = const { RefCell::new(BTreeSet::new()) };
}

/// Notes how this execution came out.
pub fn saw(outcome: impl Debug) {
    SEEN.with_borrow_mut(|seen| seen.insert(format!("{outcome:?}")));
}

/// After a model: each of `outcomes` came about, and no other. So the race really was run.
#[track_caller]
pub fn assert_saw<T: Debug>(outcomes: impl IntoIterator<Item = T>) {
    let expected: BTreeSet<_> = outcomes.into_iter().map(|one| format!("{one:?}")).collect();
    assert_eq!(SEEN.take(), expected, "the outcomes of the model");
}

/// A child that its parent lists, so that only a cancel's walk can mark it.
pub fn listed_child(parent: &Context) -> Context {
    let child = parent.with_cancel().0;
    drop(child.with_cancel());
    child
}

/// A counter that loom does not see.
#[derive(Clone, Default)]
pub struct Tally(Arc<AtomicUsize>);

impl Tally {
    /// Counts one, and gives the count before it.
    pub fn bump(&self) -> usize {
        self.0.fetch_add(1, Relaxed)
    }

    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }
}

/// A signal for one use, as a call that gives it and a call that blocks for it.
///
/// The library does not know of the wait. It is a happens-before edge.
pub fn latch() -> (impl Fn() + Send + Sync + 'static, impl FnOnce() + Send + 'static) {
    let (sender, receiver) = mpsc::channel();
    (move || sender.send(()).unwrap(), move || receiver.recv().unwrap())
}

/// Runs a closure when dropped.
pub struct OnDrop<F: Fn()>(pub F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// A waker that calls `f`.
pub fn waker(f: impl Fn() + Send + Sync + 'static) -> Waker {
    struct Call<F>(F);
    impl<F: Fn()> Wake for Call<F> {
        fn wake(self: Arc<Self>) {
            self.0();
        }
    }
    Arc::new(Call(f)).into()
}

pub fn poll(done: &mut Done, waker: &Waker) -> Poll<ContextError> {
    Pin::new(done).poll(&mut task::Context::from_waker(waker))
}

/// The message of the cause of a context that must be done.
#[track_caller]
pub fn cause_of(ctx: &Context) -> String {
    ctx.cause().expect("the context is done").to_string()
}

/// Catches a panic whose message starts with `expected`. Any other goes on to fail the model.
pub fn catch_message<T>(expected: &str, f: impl FnOnce() -> T) -> Option<T> {
    let check = |payload: Box<dyn std::any::Any + Send>| {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        if !text.or(payload.downcast_ref().copied()).is_some_and(|text| text.starts_with(expected))
        {
            panic::resume_unwind(payload);
        }
    };
    panic::catch_unwind(AssertUnwindSafe(f)).map_err(check).ok()
}

/// A closure that owns clones of the variables named: `with!(a, b => move || ..)`.
macro_rules! with {
    ($($name:ident),+ => $closure:expr) => {{
        $(let $name = $name.clone();)+
        $closure
    }};
}
pub(crate) use with;
