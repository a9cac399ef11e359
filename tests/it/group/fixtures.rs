//! Tasks, values and wakers that do as a test says.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll, Wake, Waker};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use errgroup::{Context, ContextError, Done, Group, Reason, Spawner};

use crate::properties::reference::group::waiting;
use crate::support::{Latch, until};

/// Longer than any test.
pub const DAY: Duration = Duration::from_secs(86_400);
/// Long enough for a thread that wrongly fails to block to show it, on most runs.
pub const MOMENT: Duration = Duration::from_millis(10);

/// The error of most tests.
pub type Text = &'static str;

pub fn with_context<E: fmt::Display + Send + Sync + 'static>() -> (Group<E>, Context) {
    Group::with_context(&Context::background())
}

pub fn limited(limit: usize) -> Group<Text> {
    let group = Group::new();
    group.set_limit(limit);
    group
}

/// Starts a task that returns `result` once the latch is opened.
pub fn hold<E: Send + 'static>(group: &Group<E>, result: Result<(), E>) -> Latch {
    let latch = Latch::default();
    let gate = latch.clone();
    group.go(move || {
        gate.wait();
        result
    });
    latch
}

/// Waits until no task is active, and changes nothing.
pub fn settle<E: Send + 'static>(group: &Group<E>) {
    assert!(group.wait_timeout(DAY));
}

/// Runs `spawn` on a new thread, and returns once it has begun to wait for a slot.
pub fn queue<E: Send + 'static, F>(
    group: &Group<E>,
    spawn: impl FnOnce(Spawner<E>) -> Result<(), errgroup::Refused<F>> + Send + 'static,
) -> JoinHandle<Result<(), Reason>> {
    let (spawner, ahead) = (group.spawner(), waiting(group));
    let thread = thread::spawn(move || spawn(spawner).map_err(|refused| refused.reason()));
    until(|| {
        assert!(!thread.is_finished(), "the spawn did not block");
        waiting(group) > ahead
    });
    thread
}

/// The message of a done context's cause.
#[track_caller]
pub fn cause(ctx: &Context) -> String {
    ctx.cause().expect("the context is live").to_string()
}

/// Calls a closure when dropped.
pub struct OnDrop(Option<Box<dyn FnOnce() + Send + Sync>>);

pub fn on_drop(action: impl FnOnce() + Send + Sync + 'static) -> OnDrop {
    OnDrop(Some(Box::new(action)))
}

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

impl fmt::Display for OnDrop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("on drop")
    }
}

/// An error whose message comes from a closure.
pub struct OnDisplay(Box<dyn Fn() -> String + Send + Sync>);

pub fn on_display(render: impl Fn() -> String + Send + Sync + 'static) -> OnDisplay {
    OnDisplay(Box::new(render))
}

impl fmt::Display for OnDisplay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0())
    }
}

/// A waker that calls `action`.
pub fn on_wake(action: impl Fn() + Send + Sync + 'static) -> Waker {
    struct OnWake<F>(F);
    impl<F: Fn()> Wake for OnWake<F> {
        fn wake(self: Arc<Self>) {
            self.0();
        }
    }
    Arc::new(OnWake(action)).into()
}

pub fn poll(done: &mut Done, waker: &Waker) -> Poll<ContextError> {
    Pin::new(done).poll(&mut task::Context::from_waker(waker))
}

/// A pending `Done` of `ctx`, whose waker calls `action`.
#[track_caller]
pub fn watch(ctx: &Context, action: impl Fn() + Send + Sync + 'static) -> Done {
    let mut done = ctx.done();
    assert_eq!(poll(&mut done, &on_wake(action)), Poll::Pending);
    done
}

/// Stops user code at a point, so that a test can act while it is there.
#[derive(Clone, Default)]
pub struct Pause {
    pub reached: Latch,
    pub resume: Latch,
}

impl Pause {
    /// A closure that stops here.
    pub fn point(&self) -> impl Fn() + Send + Sync + use<> {
        let Self { reached, resume } = self.clone();
        move || {
            reached.open();
            resume.wait();
        }
    }
}

/// Fails if `thread` ends within a moment.
#[track_caller]
pub fn assert_blocked<T>(thread: &JoinHandle<T>) {
    thread::sleep(MOMENT);
    assert!(!thread.is_finished(), "the call did not block");
}
