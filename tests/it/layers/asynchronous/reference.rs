//! The reference model, against the async group on each runtime.

use std::pin::pin;
use std::sync::OnceLock;
use std::time::Duration;
use std::{future, thread};

use errgroup::{AsyncGroup, AsyncSpawner, Context, Reason, TasksActive};
use tokio::runtime::Handle;

use super::RUNTIMES;
use crate::properties::reference::group::{self, Call, Failed, Subject, Task, checked};
use crate::properties::{check, strategies};

/// A group on `RUNTIMES[R]`, which a thread of its own drives.
#[derive(Debug)]
struct On<const R: usize>(AsyncGroup<Failed>);

impl<const R: usize> On<R> {
    fn new(parent: Option<&Context>) -> (Self, Option<Context>) {
        let (group, ctx) = parent.map(AsyncGroup::with_context).unzip();
        (Self(group.unwrap_or_default()), ctx)
    }

    fn block_on<F: Future>(future: F) -> F::Output {
        static HANDLES: [OnceLock<Handle>; 2] = [const { OnceLock::new() }; 2];
        let start = || {
            let runtime = RUNTIMES[R]();
            let handle = runtime.handle().clone();
            thread::spawn(move || runtime.block_on(future::pending::<()>()));
            handle
        };
        HANDLES[R].get_or_init(start).block_on(future)
    }
}

impl<const R: usize> Subject for On<R> {
    type Spawner = AsyncSpawner<Failed>;

    fn spawn(&self, call: Call, task: Task) -> Result<(), Reason> {
        Self::block_on(async {
            let answer = match call {
                Call::Go => Ok(self.0.go(task).await),
                Call::TryGo => self.0.try_go(task),
                Call::GoQueued => Ok(self.0.go_queued(task)),
                Call::GoUntil(ctx) => self.0.go_until(&ctx, task).await,
                Call::GoChecked(ctx) => return checked(self.0.go_checked(&ctx, task).await, &ctx),
            };
            answer.map_err(|refused| refused.reason())
        })
    }

    fn spawner(&self) -> Self::Spawner {
        self.0.spawner()
    }

    fn spawn_through(spawner: &Self::Spawner, call: Call, task: Task) -> Result<(), Reason> {
        Self::block_on(async {
            let answer = match call {
                Call::Go => spawner.go(task).await,
                Call::TryGo => spawner.try_go(task),
                Call::GoQueued => spawner.go_queued(task),
                Call::GoUntil(ctx) => spawner.go_until(&ctx, task).await,
                Call::GoChecked(ctx) => {
                    return spawner.go_checked(&ctx, task).await.map_err(Reason::Done);
                }
            };
            answer.map_err(|refused| refused.reason())
        })
    }

    fn set_limit(&self, limit: Option<usize>) {
        self.0.set_limit(limit);
    }

    fn try_set_limit(&self, limit: Option<usize>) -> Result<(), TasksActive> {
        self.0.try_set_limit(limit)
    }

    fn active(&self) -> usize {
        self.0.active()
    }

    fn cancel(&self) {
        self.0.cancel();
    }

    fn wait(self) -> Result<(), Failed> {
        Self::block_on(self.0.wait())
    }

    /// The driver's only timeout is zero, which is one poll.
    const WAIT_TIMEOUT: Option<fn(&Self, Duration) -> bool> = Some(|group, _| {
        std::sync::Arc::<super::Wakes>::default().poll(pin!(group.0.idle())).is_ready()
    });
}

fn run_on_both((with_context, ops): strategies::Sequence) {
    group::run(On::<0>::new, with_context, &ops);
    group::run(On::<1>::new, with_context, &ops);
}

/// Checks: ASYNC-1, ASYNC-7.
#[test]
fn errors_follow_the_model() {
    check(200, strategies::errors, run_on_both);
}

/// Checks: ASYNC-1, ASYNC-18, ASYNC-26.
#[test]
fn limits_follow_the_model() {
    check(200, strategies::limits, run_on_both);
}

/// Checks: ASYNC-1.
#[test]
fn raising_a_limit_of_zero_follows_the_model() {
    check(40, strategies::raised, run_on_both);
}

/// Checks: ASYNC-1, ASYNC-4.
#[test]
fn whole_lives_of_groups_follow_the_model() {
    check(200, strategies::lives, run_on_both);
}
