//! Tasks that panic, and user code that calls back in.

use std::fmt;
use std::sync::{Arc, Weak};

use errgroup::Context;
use loom::thread;

use super::{Group, limited, with_context};
use crate::support::aids::{OnDrop, Tally, assert_saw, catch_message, cause_of, saw, with};
use crate::support::{Plain, catch_boom, exhaustive, explode};

/// Checks: PANIC-1, PANIC-2.
#[test]
fn a_panic_cancels_before_any_wait() {
    exhaustive(|| {
        let (group, ctx) = with_context();
        let place = format!("task spawned at {}:{}:", file!(), line!() + 1);
        group.go(|| explode(1));
        ctx.wait();
        assert!(cause_of(&ctx).starts_with(&place));
        assert_eq!(catch_boom(|| group.wait()), Err(1));
    });
}

/// Checks: PANIC-1, PANIC-2, LIM-9.
#[test]
fn a_panic_frees_its_slot_and_is_resumed_after_the_last_task() {
    exhaustive(|| {
        let (group, data) = (limited(1), Plain::default());
        group.go(|| explode(1));
        group.go(with!(data => move || Ok(data.add(1))));
        assert_eq!((catch_boom(|| group.wait()), data.get()), (Err(1), 1));
    });
}

/// Checks: PANIC-2.
#[test]
fn a_panic_outranks_a_racing_error() {
    exhaustive(|| {
        let group = Group::new();
        group.go(|| Err(1));
        group.go(|| explode(2));
        assert_eq!(catch_boom(|| group.wait()), Err(2));
    });
}

/// Checks: PANIC-1, PANIC-2.
#[test]
fn a_panic_caused_by_a_panic_is_never_first() {
    exhaustive(|| {
        let (group, ctx) = with_context();
        group.go(move || {
            saw(ctx.is_done());
            ctx.check().map_err(|_| explode(2))
        });
        group.go(|| explode(1));
        assert_eq!(catch_boom(|| group.wait()), Err(1));
    });
    assert_saw([false, true]);
}

/// Checks: PANIC-3, WAIT-7.
#[test]
fn drop_resumes_a_panic() {
    exhaustive(|| {
        let group = Group::new();
        group.go(|| explode(1));
        assert_eq!(catch_boom(|| drop(group)), Err(1));
    });
}

/// A second panic would abort the process.
///
/// Checks: PANIC-3.
#[test]
fn a_drop_on_an_unwinding_thread_resumes_nothing() {
    exhaustive(|| {
        let group = Group::new();
        group.go(|| explode(1));
        // Loom's threads share one flag for unwinding, so the task must have ended first.
        assert!(group.wait_timeout(std::time::Duration::MAX));
        let unwinding = move || {
            let _group = group;
            explode(2)
        };
        assert_eq!(catch_boom::<()>(unwinding), Err(2));
    });
}

/// Checks: PANIC-1.
#[test]
fn the_cause_of_a_panic_has_its_message() {
    exhaustive(|| {
        let (group, ctx) = with_context();
        group.go(|| std::panic::resume_unwind(Box::new("out of range")));
        ctx.wait();
        assert!(cause_of(&ctx).ends_with(" panicked: out of range"));
        assert_eq!(catch_message("out of range", || group.wait()), None);
    });
}

/// Checks: PANIC-4, ERR-4.
#[test]
fn a_panic_in_the_drop_of_the_later_error_is_resumed() {
    exhaustive(|| {
        let (group, drops) = (errgroup::Group::new(), Tally::default());
        for id in [1, 2] {
            let drops = drops.clone();
            group.go(move || Err(OnDrop(move || _ = (drops.bump() == 0).then(|| explode(id)))));
        }
        saw(catch_boom(|| group.wait().is_ok()));
        assert_eq!(drops.get(), 2);
    });
    assert_saw([Err::<bool, _>(1), Err(2)]);
}

/// Checks: PANIC-4, ERR-6.
#[test]
fn a_panic_in_the_display_of_the_first_error_cancels_and_is_resumed() {
    struct Unprintable;
    impl fmt::Display for Unprintable {
        fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
            explode(1)
        }
    }
    exhaustive(|| {
        let (group, ctx) = errgroup::Group::with_context(&Context::background());
        group.go(|| Err(Unprintable));
        ctx.wait();
        assert_eq!(cause_of(&ctx), "an error whose Display panicked");
        assert_eq!(catch_boom(|| group.wait().is_ok()), Err(1));
    });
}

/// Checks: PANIC-5, ERR-8, WAIT-5.
#[test]
fn a_panic_in_clone_leaves_the_error_for_the_next_wait() {
    struct Fragile(Tally);
    impl Clone for Fragile {
        fn clone(&self) -> Self {
            if self.0.bump() == 0 { explode(1) } else { Self(self.0.clone()) }
        }
    }
    exhaustive(|| {
        let group = errgroup::Group::new();
        group.go(|| Err(Fragile(Tally::default())));
        assert_eq!(catch_boom(|| group.wait_cloned().is_ok()), Err(1));
        assert_eq!(group.wait_cloned().map_err(|error| error.0.get()), Err(2));
    });
}

/// Checks: PANIC-2, PANIC-3, WAIT-5.
#[test]
fn one_of_two_waits_gets_the_payload_and_the_other_a_description() {
    exhaustive(|| {
        let group = Arc::new(Group::new());
        group.go(|| explode(1));
        assert!(group.wait_timeout(std::time::Duration::MAX));
        let wait = with!(group => move || {
            catch_message("errgroup: task spawned at", || catch_boom(|| group.wait_cloned()))
        });
        let other = thread::spawn(wait.clone());
        saw([wait(), other.join().unwrap()]);
    });
    assert_saw([[Some(Err::<(), _>(1)), None], [None, Some(Err(1))]]);
}

/// An error that takes the locks of its group and context whenever the library runs its code.
struct Nosy {
    group: Weak<errgroup::Group<Nosy>>,
    ctx: Context,
    calls: Tally,
}

impl Nosy {
    fn call_back(&self) {
        if let Some(group) = self.group.upgrade() {
            let _ = group.active();
            group.cancel();
            assert!(self.ctx.cause().is_some());
            self.calls.bump();
        }
    }

    fn copy(&self) -> Self {
        Self { group: self.group.clone(), ctx: self.ctx.clone(), calls: self.calls.clone() }
    }
}

impl fmt::Display for Nosy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.call_back();
        f.write_str("nosy")
    }
}

impl Clone for Nosy {
    fn clone(&self) -> Self {
        self.call_back();
        self.copy()
    }
}

impl Drop for Nosy {
    fn drop(&mut self) {
        self.call_back();
    }
}

/// A lock held across any of these calls would deadlock.
///
/// Checks: PANIC-6.
#[test]
fn display_drop_and_clone_may_call_back_in() {
    exhaustive(|| {
        let (group, ctx) = errgroup::Group::with_context(&Context::background());
        group.set_limit(1);
        let (group, calls) = (Arc::new(group), Tally::default());
        let nosy = Nosy { group: Arc::downgrade(&group), ctx, calls: calls.clone() };
        for error in [nosy.copy(), nosy] {
            group.go(move || Err(error));
        }
        let _clone = group.wait_cloned().unwrap_err();
        assert_eq!(calls.get(), 3, "the first is rendered and cloned, and the second dropped");
    });
}
