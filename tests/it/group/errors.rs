//! Which error a group returns, as what, and who sees it meanwhile.

use std::error::Error;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::{fmt, io, thread};

use errgroup::{Context, ContextError, Group};

use super::fixtures::{DAY, watch, with_context};
use super::fixtures::{Pause, Text, assert_blocked, cause, hold, on_display, on_drop, settle};
use crate::support::{until, watched};

#[derive(Debug, PartialEq)]
enum Fetch {
    Status(u16),
    Stopped(ContextError),
}

impl fmt::Display for Fetch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

impl Error for Fetch {}

impl From<ContextError> for Fetch {
    fn from(error: ContextError) -> Self {
        Self::Stopped(error)
    }
}

/// The error of a group in which one task fails and another stops on that, with `?` on both sides.
fn through_a_group<E>(fail: fn() -> Result<(), E>) -> E
where
    E: From<ContextError> + fmt::Display + Send + Sync + 'static,
{
    let caller = || -> Result<(), E> {
        let (group, ctx) = with_context();
        group.go(move || Ok(ctx.sleep(DAY)?));
        group.go(fail);
        group.wait()?;
        Ok(())
    };
    caller().expect_err("a task failed")
}

/// Checks: ERR-1.
#[test]
fn a_wait_is_ok_only_if_every_task_is() {
    watched(|| {
        for failing in [None, Some(0), Some(17), Some(49)] {
            let group = Group::new();
            for number in 0..50 {
                group.go(move || if Some(number) == failing { Err(number) } else { Ok(()) });
            }
            assert_eq!(group.wait().err(), failing);
        }
    });
}

/// Checks: ERR-2.
#[test]
fn the_first_to_fail_wins_whatever_the_order_of_spawns() {
    watched(|| {
        for order in [[0, 1, 2], [1, 2, 0], [2, 1, 0]] {
            for group in [Group::new(), with_context().0] {
                let tasks = [0, 1, 2].map(|number| hold(&group, Err(number)));
                for (ended, &number) in order.iter().enumerate() {
                    tasks[number].open();
                    until(|| group.active() == 2 - ended);
                }
                assert_eq!(group.wait(), Err(order[0]));
            }
        }
    });
}

/// Checks: ERR-2, ERR-6.
#[test]
fn of_racing_errors_the_wait_and_the_cause_name_the_same() {
    watched(|| {
        for _ in 0..50 {
            let (group, ctx) = with_context();
            let together = Arc::new(Barrier::new(4));
            for number in 0..4 {
                let together = together.clone();
                group.go(move || {
                    together.wait();
                    Err(number)
                });
            }
            assert_eq!(group.wait().unwrap_err().to_string(), cause(&ctx));
        }
    });
}

/// Checks: ERR-3.
#[test]
fn wait_returns_the_very_value() {
    watched(|| {
        for group in [Group::new(), with_context().0] {
            let error = String::from("boom");
            let address = error.as_ptr();
            group.go(move || Err(error));
            let returned = group.wait().unwrap_err();
            assert_eq!(returned.as_ptr(), address);
        }
    });
}

/// Checks: ERR-3, ERR-5.
#[test]
fn an_anyhow_error_keeps_its_chain_and_downcasts() {
    watched(|| {
        let error = through_a_group(|| Err(anyhow::Error::new(Fetch::Status(404)).context("page")));
        assert_eq!(format!("{error:#}"), "page: Status(404)");
        assert_eq!(error.downcast::<Fetch>().unwrap(), Fetch::Status(404));
    });
}

/// Checks: ERR-3, ERR-5.
#[test]
fn an_io_error_keeps_its_code() {
    watched(|| {
        let error = through_a_group(|| Err(io::Error::from_raw_os_error(2)));
        assert_eq!(error.raw_os_error(), Some(2));
    });
}

/// Checks: ERR-3, ERR-5.
#[test]
fn a_boxed_error_downcasts() {
    watched(|| {
        let error: Box<dyn Error + Send + Sync> = through_a_group(|| Err(Fetch::Status(500))?);
        assert_eq!(error.downcast_ref(), Some(&Fetch::Status(500)));
    });
}

/// Checks: ERR-3, ERR-5.
#[test]
fn an_enum_comes_back_as_itself() {
    watched(|| assert_eq!(through_a_group(|| Err(Fetch::Status(503))), Fetch::Status(503)));
}

/// Checks: ERR-3, ERR-5, CTX-13.
#[test]
fn a_string_is_an_error_and_a_context_error_converts_into_one() {
    watched(|| {
        assert_eq!(through_a_group(|| Err(String::from("boom"))), "boom");
        assert_eq!(String::from(ContextError::DeadlineExceeded), "context deadline exceeded");
    });
}

/// Checks: ERR-3.
#[test]
fn an_error_needs_no_trait_and_may_be_a_box_of_any() {
    struct Opaque(u8);
    watched(|| {
        let group = Group::<Box<dyn std::any::Any + Send>>::new();
        group.go(|| Err(Box::new(Opaque(7))));
        assert_eq!(group.wait().unwrap_err().downcast::<Opaque>().unwrap().0, 7);
    });
}

/// Checks: ERR-4.
#[test]
fn a_later_error_is_dropped_while_its_task_is_active() {
    watched(|| {
        for group in [Group::new(), with_context().0] {
            let (first, later) = (Arc::new(()), Pause::default());
            let kept = first.clone();
            group.go(|| Err(on_drop(|| drop(kept))));
            settle(&group);
            let point = later.point();
            group.go(|| Err(on_drop(point)));
            later.reached.wait();
            assert_eq!(group.active(), 1);
            later.resume.open();
            let error = group.wait();
            assert_eq!(Arc::strong_count(&first), 2);
            drop(error);
            assert_eq!(Arc::strong_count(&first), 1);
        }
    });
}

/// Checks: ERR-5, ERR-6.
#[test]
fn a_task_that_stops_on_the_cancel_is_not_first_even_if_it_ends_first() {
    watched(|| {
        let (group, ctx) = with_context();
        let sibling = hold(&group, Err("cancelled"));
        // The failing task stays inside its cancel until the sibling has ended.
        let cancelling = Pause::default();
        let _done = watch(&ctx, cancelling.point());
        group.go(|| Err("boom"));
        cancelling.reached.wait();
        assert_eq!((cause(&ctx).as_str(), group.active()), ("boom", 2));
        sibling.open();
        until(|| group.active() == 1);
        cancelling.resume.open();
        assert_eq!(group.wait(), Err("boom"));
    });
}

/// Checks: ERR-6.
#[test]
fn an_error_does_not_replace_an_earlier_cause_or_reach_the_parent() {
    watched(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let (group, ctx) = Group::with_context(&parent);
        group.go(|| Err("boom"));
        settle(&group);
        assert_eq!((ctx.check(), parent.check()), (Err(ContextError::Canceled), Ok(())));

        let (group, ctx) = Group::with_context(&parent);
        canceller.cancel_with("shutting down");
        group.go(|| Err("boom"));
        assert_eq!(group.wait(), Err("boom"));
        assert_eq!(ctx.cause().unwrap().inspect(|text: &Text| *text), Some("shutting down"));
    });
}

/// Checks: ERR-7, CTX-6.
#[test]
fn the_cause_holds_the_error_until_wait_takes_it() {
    watched(|| {
        let (group, ctx) = with_context();
        let (child, _) = ctx.with_cancel();
        let error = String::from("boom");
        let address = error.as_ptr();
        group.go(move || Err(error));
        child.wait();
        let held = child.cause().unwrap();
        assert_eq!(held.inspect(|error: &String| error.as_ptr()), Some(address));
        assert_eq!(held.inspect(|_: &ContextError| ()), None);

        assert_eq!(group.wait(), Err("boom".into()));
        assert_eq!(held.inspect(|_: &String| ()), None);
        assert_eq!((held.to_string(), cause(&ctx)), ("boom".into(), "boom".into()));
    });
}

/// Checks: ERR-7.
#[test]
fn wait_lets_every_running_inspect_finish() {
    watched(|| {
        let (group, ctx) = with_context();
        group.go(|| Err("boom"));
        ctx.wait();
        let held = ctx.cause().unwrap();
        let readers = [(); 2].map(|()| {
            let (pause, held) = (Pause::default(), held.clone());
            let point = pause.point();
            let reader = thread::spawn(move || held.inspect(|text: &Text| (point(), *text).1));
            pause.reached.wait();
            (pause, reader)
        });
        let waiter = thread::spawn(|| group.wait());
        until(|| held.inspect(|_: &Text| ()).is_none());
        for (pause, reader) in readers {
            assert_blocked(&waiter);
            pause.resume.open();
            assert_eq!(reader.join().unwrap(), Some("boom"));
        }
        assert_eq!(waiter.join().unwrap(), Err("boom"));
    });
}

/// Checks: ERR-7, WAIT-10.
#[test]
fn an_inspect_that_has_ended_is_forgotten_while_another_runs() {
    watched(|| {
        let (group, ctx) = with_context();
        group.go(|| Err("boom"));
        ctx.wait();
        let (held, pause) = (ctx.cause().unwrap(), Pause::default());
        let (other, point) = (held.clone(), pause.point());
        let reader = thread::spawn(move || other.inspect(|_: &Text| point()));
        pause.reached.wait();
        assert_eq!(held.inspect(|_: &Text| held.inspect(|text: &Text| *text)), Some(Some("boom")));
        thread::spawn(move || {
            until(|| held.inspect(|_: &Text| ()).is_none());
            pause.resume.open();
        });
        assert_eq!(group.wait(), Err("boom"));
        assert_eq!(reader.join().unwrap(), Some(()));
    });
}

/// Checks: ERR-8, WAIT-5.
#[test]
fn wait_cloned_leaves_the_error_in_place() {
    watched(|| {
        let (with, ctx) = with_context();
        for (group, ctx) in [(Group::new(), None), (with, Some(ctx))] {
            let error = Arc::new("boom");
            hold(&group, Err(error.clone())).open();
            assert!(Arc::ptr_eq(&group.wait_cloned().unwrap_err(), &error));
            group.go(|| Err(Arc::new("later")));
            assert_eq!(group.wait_cloned(), Err(error.clone()));
            if let Some(ctx) = ctx {
                assert_eq!(ctx.cause().unwrap().inspect(|held: &Arc<Text>| **held), Some("boom"));
            }
            assert_eq!(Arc::strong_count(&error), 2);
            assert_eq!(group.wait(), Err(error));
        }
    });
}

/// Checks: CTX-6.
#[test]
fn only_the_first_error_is_rendered_and_only_once() {
    watched(|| {
        let renderings = Arc::new(AtomicUsize::new(0));
        let (group, ctx) = with_context();
        for _ in 0..3 {
            let count = renderings.clone();
            group.go(|| Err(on_display(move || format!("take {}", count.fetch_add(1, Relaxed)))));
        }
        assert!(group.wait().is_err());
        assert_eq!([cause(&ctx), cause(&ctx)], ["take 0", "take 0"]);
        assert_eq!(renderings.load(Relaxed), 1);
    });
}

/// Checks: ERR-8.
#[test]
fn a_clone_that_calls_wait_cloned_panics_and_does_not_hang() {
    /// Calls back the first time that it is cloned.
    struct CallsBack(std::cell::Cell<Option<Arc<Group<CallsBack>>>>);
    impl Clone for CallsBack {
        fn clone(&self) -> Self {
            self.0.take().inspect(|group| _ = group.wait_cloned());
            Self(None.into())
        }
    }
    watched(|| {
        let group = Arc::new(Group::new());
        let error = CallsBack(Some(group.clone()).into());
        group.go(|| Err(error));
        assert!(crate::support::panic_message(|| group.wait_cloned()).contains("deadlock"));
        assert!(group.wait_cloned().is_err());
    });
}
