//! The first error, the cancel that it causes, and reading it through the cause.

use std::fmt;
use std::time::Duration;

use errgroup::{Context, ContextError};
use loom::thread;

use super::{Group, with_context};
use crate::support::aids::{OnDrop, Tally, assert_saw, catch_message, cause_of, latch, saw, with};
use crate::support::{Plain, bounded, catch_boom, exhaustive, explode};

/// Checks: RUN-1, ERR-2, ERR-4.
#[test]
fn one_of_two_errors_is_kept_and_the_other_dropped() {
    exhaustive(|| {
        let group = errgroup::Group::new();
        let drops = [Plain::default(), Plain::default()];
        for (id, drops) in drops.clone().into_iter().enumerate() {
            group.go(move || Err((id, OnDrop(move || drops.add(1)))));
        }
        // This joins and takes nothing, so the semaphore alone orders the drop before the reads.
        assert!(group.wait_timeout(Duration::MAX));
        let dropped = drops.each_ref().map(Plain::get);
        saw((group.wait().unwrap_err().0, dropped));
    });
    assert_saw([(0, [0, 1]), (1, [1, 0])]);
}

/// Checks: ERR-2, ERR-6.
#[test]
fn the_first_of_two_errors_is_the_cause() {
    exhaustive(|| {
        let (group, ctx) = with_context();
        group.go(|| Err(1));
        group.go(|| Err(2));
        saw((group.wait(), cause_of(&ctx)));
    });
    assert_saw([(Err::<(), _>(1), "1"), (Err(2), "2")]);
}

/// Checks: ERR-5, ERR-6, LIVE-2.
#[test]
fn an_error_wakes_a_sibling_that_then_fails_second() {
    exhaustive(|| {
        let (group, ctx) = with_context();
        let (failed, await_failure) = latch();
        group.go(move || {
            ctx.wait();
            failed();
            Err(2)
        });
        group.go(|| Err(1));
        await_failure();
        assert_eq!(group.wait(), Err(1));
    });
}

/// Checks: ERR-6.
#[test]
fn the_context_is_done_before_the_failed_task_ends() {
    exhaustive(|| {
        let (group, ctx) = with_context();
        group.go(|| Err(1));
        saw((group.active() == 0).then(|| cause_of(&ctx)));
        assert_eq!(group.wait(), Err(1));
    });
    assert_saw([None, Some("1")]);
}

/// Checks: ERR-2, ERR-6, CTX-3.
#[test]
fn an_error_against_a_cancel_of_the_parent() {
    exhaustive(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let (group, ctx) = Group::with_context(&parent);
        group.go(|| Err(1));
        canceller.cancel_with("parent");
        let cause = cause_of(&ctx);
        assert_eq!(group.wait(), Err(1));
        assert_eq!(cause_of(&ctx), cause);
        saw(cause);
    });
    assert_saw(["1", "parent"]);
}

/// Checks: ERR-2, ERR-4, PANIC-6.
#[test]
fn an_error_that_comes_while_the_first_is_rendered_is_dropped() {
    struct Slow(u8, std::sync::Mutex<Option<Box<dyn FnOnce() + Send>>>);
    impl fmt::Display for Slow {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            let pause = self.1.lock().unwrap().take();
            pause.into_iter().for_each(|pause| pause());
            self.0.fmt(f)
        }
    }
    exhaustive(|| {
        let (group, ctx) = errgroup::Group::with_context(&Context::background());
        let ((rendering, await_rendering), (dropped, await_drop)) = (latch(), latch());
        let pause = move || {
            rendering();
            await_drop();
        };
        group.go(move || Err(Slow(1, Some(Box::new(pause) as _).into())));
        await_rendering();
        let dropped = OnDrop(dropped);
        group.go(move || Err(Slow(2, Some(Box::new(move || drop(dropped)) as _).into())));
        assert_eq!((group.wait().unwrap_err().0, &*cause_of(&ctx)), (1, "1"));
    });
}

/// An error whose `Display` reads nothing.
struct Data(Plain);

impl fmt::Display for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("data")
    }
}

/// `inspectors` threads read the error while `wait` takes it back and writes to it.
fn inspect_against_wait(inspectors: usize) {
    let (group, ctx) = errgroup::Group::with_context(&Context::background());
    group.go(|| Err(Data(Plain::default())));
    assert!(group.wait_timeout(Duration::MAX));
    let cause = ctx.cause().unwrap();
    let looks = Tally::default();
    let inspect = with!(cause, looks => move || cause.inspect(|error: &Data| {
        looks.bump();
        error.0.get()
    }));
    let inspectors: Vec<_> = (0..inspectors).map(|_| thread::spawn(inspect.clone())).collect();
    group.wait().unwrap_err().0.add(1);
    let looked = looks.get();
    assert_eq!(inspect(), None);
    let seen = inspectors.into_iter().filter_map(|inspector| inspector.join().unwrap());
    assert_eq!(seen.collect::<Vec<_>>(), vec![0; looked]);
    saw(looked);
}

/// Checks: ERR-7, LIVE-2.
#[test]
fn wait_lets_a_running_inspect_finish() {
    exhaustive(|| inspect_against_wait(1));
    assert_saw(0..=1);
}

/// Checks: ERR-7, LIVE-2.
#[test]
fn wait_lets_two_running_inspects_finish() {
    bounded(3, || inspect_against_wait(2));
    assert_saw(0..=2);
}

/// Checks: ERR-7, PANIC-5.
#[test]
fn an_inspect_that_panics_lets_the_wait_have_the_error() {
    exhaustive(|| {
        let (group, ctx) = with_context();
        group.go(|| Err(1));
        assert!(group.wait_timeout(Duration::MAX));
        let cause = ctx.cause().unwrap();
        let inspector = thread::spawn(move || catch_boom(|| cause.inspect(|&id| explode(id))));
        assert_eq!(group.wait(), Err(1));
        saw(inspector.join().unwrap());
    });
    assert_saw([Ok(None::<()>), Err(1)]);
}

/// Checks: WAIT-10, ERR-7.
#[test]
fn a_wait_inside_inspect_panics_and_leaves_the_error_to_other_readers() {
    exhaustive(|| {
        let (group, ctx) = with_context();
        group.go(|| Err(1));
        assert!(group.wait_timeout(Duration::MAX));
        let cause = ctx.cause().unwrap();
        let other = thread::spawn(with!(cause => move || cause.inspect(u8::clone)));
        let wait = || cause.inspect(|_: &u8| group.wait());
        assert_eq!(catch_message("errgroup: cannot wait for the group's error", wait), None);
        assert_eq!(other.join().unwrap(), Some(1));
    });
}

/// Checks: ERR-9.
#[test]
fn a_task_is_run_or_its_refusal_is_the_error() {
    exhaustive(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let (group, ctx) = errgroup::Group::<ContextError>::with_context(&parent);
        let other = thread::spawn(move || canceller.cancel());
        let started = group.go_checked(&ctx, || Ok(()));
        assert_eq!(group.wait(), if started { Ok(()) } else { Err(ContextError::Canceled) });
        other.join().unwrap();
        saw(started);
    });
    assert_saw([false, true]);
}

/// The spawner holds no slot, so the wait does not wait for it.
///
/// Checks: ERR-9.
#[test]
fn a_refusal_from_outside_against_the_wait() {
    exhaustive(|| {
        let (group, ctx) = errgroup::Group::<ContextError>::with_context(&Context::background());
        group.cancel();
        let spawner = group.spawner();
        let other = thread::spawn(move || spawner.go_checked(&ctx, || unreachable!()));
        saw(group.wait());
        assert_eq!(other.join().unwrap(), Err(ContextError::Canceled));
    });
    assert_saw([Ok(()), Err(ContextError::Canceled)]);
}

/// Checks: ERR-9.
#[test]
fn a_refusal_wakes_the_group_with_the_cause_of_the_context_that_refused() {
    exhaustive(|| {
        let (other, canceller) = Context::background().with_cancel();
        canceller.cancel_with("no more work");
        let (group, ctx) = errgroup::Group::<ContextError>::with_context(&Context::background());
        let spawner = group.spawner();
        let refused =
            thread::spawn(with!(spawner => move || spawner.go_checked(&other, || Ok(()))));
        ctx.wait();
        assert_eq!(cause_of(&ctx), "no more work");
        assert_eq!(group.wait(), Err(ContextError::Canceled));
        assert_eq!(refused.join().unwrap(), Err(ContextError::Canceled));
        let closed = spawner.go_checked(&Context::background(), || unreachable!());
        assert_eq!(closed, Err(ContextError::Canceled));
    });
}

/// Checks: ERR-9.
#[test]
fn go_checked_says_canceled_on_a_closed_group_even_if_its_context_has_expired() {
    exhaustive(|| {
        let group = errgroup::Group::<errgroup::ContextError>::new();
        let spawner = group.spawner();
        let expired = Context::background().with_timeout(std::time::Duration::ZERO);
        group.go(|| Ok(()));
        assert_eq!(group.wait(), Ok(()));
        assert_eq!(spawner.go_checked(&expired, || Ok(())), Err(errgroup::ContextError::Canceled));
    });
}
