//! A group's user code may block, panic or call back in.

use std::sync::{Arc, mpsc};
use std::{fmt, panic, thread};

use errgroup::{Context, Group, Spawner};

use super::fixtures::{OnDrop, Pause, Text, cause, on_display, on_drop, settle, with_context};
use crate::support::{panic_message, until, watched};

/// Takes the locks of the group, its context and the pool, and returns once a new task has run.
fn exercise<E: Send + 'static>(spawner: &Spawner<E>, ctx: &Context) {
    let (sender, ran) = mpsc::channel();
    let task = move || {
        sender.send(()).unwrap();
        Ok(())
    };
    spawner.go(task).unwrap();
    ran.recv().unwrap();
    ctx.with_cancel().1.cancel();
}

/// User code that calls back into `group`, and then blocks at `pause`.
fn meddler<E: Send + 'static>(
    group: &Group<E>,
    ctx: &Context,
    pause: &Pause,
) -> impl Fn() + Send + Sync + use<E> {
    let (spawner, ctx, point) = (group.spawner(), ctx.clone(), pause.point());
    move || {
        exercise(&spawner, &ctx);
        point();
    }
}

/// Uses `group` while its user code is blocked at `pause`, and then lets that go on.
fn meanwhile<E: Send + 'static>(group: &Group<E>, ctx: &Context, pause: &Pause) {
    pause.reached.wait();
    exercise(&group.spawner(), ctx);
    group.cancel();
    assert!(ctx.is_done());
    pause.resume.open();
}

/// Checks: PANIC-6.
#[test]
fn the_drop_of_a_capture_may_call_back_in_and_block() {
    watched(|| {
        let ((group, ctx), pause) = (with_context::<Text>(), Pause::default());
        let capture = on_drop(meddler(&group, &ctx, &pause));
        group.go(move || {
            let _borrowed = &capture;
            Ok(())
        });
        meanwhile(&group, &ctx, &pause);
        assert_eq!(group.wait(), Ok(()));
    });
}

/// Checks: PANIC-6.
#[test]
fn the_drop_of_a_later_error_or_payload_may_call_back_in_and_block() {
    watched(|| {
        let endings: [fn(OnDrop) -> Result<(), OnDrop>; 2] =
            [Err, |payload| panic::panic_any(payload)];
        for end in endings {
            let ((group, ctx), pause) = (with_context(), Pause::default());
            group.go(|| Err(on_drop(|| {})));
            group.go(|| panic!("first"));
            settle(&group);
            let later = on_drop(meddler(&group, &ctx, &pause));
            group.go(move || end(later));
            meanwhile(&group, &ctx, &pause);
            assert_eq!(panic_message(|| group.wait()), "first");
        }
    });
}

/// Checks: PANIC-6, ERR-2, ERR-4.
#[test]
fn the_display_of_the_first_error_may_call_back_in_and_block_and_stays_first() {
    watched(|| {
        let ((group, ctx), pause) = (with_context(), Pause::default());
        let meddle = meddler(&group, &ctx, &pause);
        group.go(|| Err(on_display(move || (meddle(), "slow".into()).1)));
        pause.reached.wait();
        group.go(|| Err(on_display(|| "quick".into())));
        until(|| group.active() == 1);
        assert!(!ctx.is_done());
        pause.resume.open();
        ctx.wait();
        assert_eq!(cause(&ctx), "slow");
        assert!(group.wait().is_err());
    });
}

/// An error that calls a closure when cloned.
struct OnClone(Arc<dyn Fn() + Send + Sync>);

impl Clone for OnClone {
    fn clone(&self) -> Self {
        self.0();
        Self(self.0.clone())
    }
}

impl fmt::Display for OnClone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("on clone")
    }
}

/// Checks: PANIC-6.
#[test]
fn the_clone_of_the_error_may_call_back_in_and_block() {
    watched(|| {
        let (with, ctx) = with_context();
        for group in [with, Group::new()] {
            let pause = Pause::default();
            let error = OnClone(Arc::new(meddler(&group, &ctx, &pause)));
            group.go(|| Err(error));
            thread::scope(|threads| {
                let waiter = threads.spawn(|| group.wait_cloned());
                meanwhile(&group, &ctx, &pause);
                assert!(waiter.join().unwrap().is_err());
            });
            assert!(group.wait().is_err());
        }
    });
}

/// Checks: PANIC-5, ERR-8.
#[test]
fn a_panic_in_clone_loses_no_error() {
    watched(|| {
        for group in [with_context().0, Group::new()] {
            group.go(|| Err(OnClone(Arc::new(|| panic!("in clone")))));
            assert_eq!(panic_message(|| group.wait_cloned()), "in clone");
            assert_eq!(panic_message(|| group.wait_cloned()), "in clone");
            group.go(|| Ok(()));
            assert!(group.wait().is_err());
        }
    });
}

/// Checks: PANIC-5, ERR-7.
#[test]
fn a_panic_in_inspect_returns_the_loan() {
    watched(|| {
        let (group, ctx) = with_context();
        group.go(|| Err("boom"));
        ctx.wait();
        let inspect = || ctx.cause().unwrap().inspect(|_: &Text| panic!("in inspect"));
        assert_eq!(panic_message(inspect), "in inspect");
        assert_eq!(group.wait(), Err("boom"));
    });
}

/// Checks: PANIC-6, WAIT-7.
#[test]
fn the_drop_of_a_discarded_error_may_call_back_in() {
    watched(|| {
        let (group, (sender, answer)) = (Group::new(), mpsc::channel());
        let spawner = group.spawner();
        let spawn = move || spawner.try_go(|| Ok(())).map_err(|refused| refused.reason());
        group.go(|| Err(on_drop(move || sender.send(spawn()).unwrap())));
        drop(group);
        assert_eq!(answer.try_recv(), Ok(Err(errgroup::Reason::Closed)));
    });
}
