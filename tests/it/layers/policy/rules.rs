//! The filter, and keeping going.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use errgroup::{Builder, Context, Group};

use crate::support::{Latch, panic_message, watched};

/// Checks: POL-2.
#[test]
fn a_dropped_error_cancels_nothing_and_a_replaced_one_is_the_cause() {
    watched(|| {
        let builder = Builder::new().filter(|code: u16| (code >= 500).then_some(500));
        let (group, ctx) = builder.group_with_context(&Context::background());
        group.go(|| Err(404));
        assert!(group.wait_timeout(Duration::MAX) && !ctx.is_done());
        group.go(|| Err(503));
        ctx.wait();
        assert_eq!((ctx.cause().unwrap().to_string(), group.wait()), ("500".into(), Err(500)));
    });
}

/// Checks: POL-2, PANIC-6.
#[test]
fn a_task_is_active_while_the_filter_has_its_error_and_others_run() {
    watched(|| {
        let ((entered, seen), release) = (mpsc::channel(), Latch::default());
        let held = release.clone();
        let group = Builder::new().filter(move |error| {
            entered.send(error).unwrap();
            held.wait();
            None
        });
        let group = group.group();
        group.go(|| Err("held"));
        assert_eq!(seen.recv(), Ok("held"));
        assert_eq!(group.active(), 1);
        group.go(move || {
            release.open();
            Ok(())
        });
        assert_eq!(group.wait(), Ok(()));
        assert_eq!(seen.try_recv(), Err(mpsc::TryRecvError::Disconnected), "the wait frees it");
    });
}

/// Checks: POL-2, PANIC-5.
#[test]
fn a_filter_that_panics_cancels_and_still_sees_later_errors() {
    watched(|| {
        let (sender, seen) = mpsc::channel();
        let builder = Builder::new().filter(move |error: u8| {
            sender.send(error).unwrap();
            assert!(error != 1, "filter");
            None
        });
        let (group, ctx) = builder.group_with_context(&Context::background());
        group.go(|| Err(1));
        ctx.wait();
        group.go(|| Err(2));
        assert_eq!(panic_message(|| group.wait()), "filter");
        assert_eq!(Vec::from_iter(seen), [1, 2]);
    });
}

/// Checks: POL-2, SCOPE-3.
#[cfg(feature = "scope")]
#[test]
fn the_filter_does_not_see_the_bodys_error() {
    watched(|| {
        let result = Builder::new().filter(|_| None).scope_all::<()>(&Context::background(), |s| {
            s.go(|_| Err("task"));
            Err("body")
        });
        assert_eq!(result.map_err(|errors| errors.to_string()), Err("body".into()));
    });
}

/// Checks: POL-3, ERR-4.
#[test]
fn errors_past_the_cap_are_counted_and_freed_at_once_and_none_cancels() {
    watched(|| {
        let error = Arc::new("boom");
        let (group, ctx) = Builder::new().keep_going(3).group_with_context(&Context::background());
        for error in vec![error.clone(); 100] {
            group.go(|| Err(error));
        }
        assert!(group.wait_timeout(Duration::MAX) && !ctx.is_done());
        assert_eq!(Arc::strong_count(&error), 1 + 3);
        let errors = group.wait_all().unwrap_err();
        assert_eq!(errors.to_string(), "boom\nboom\nboom\nand 97 more");
        assert!(ctx.is_done());
    });
}

/// Checks: POL-3, PANIC-1, PANIC-2.
#[test]
fn an_uncaught_panic_still_cancels_and_outranks_the_collection() {
    watched(|| {
        let error = Arc::new("boom");
        let builder = Builder::new().limit(1).keep_going(9);
        let (group, ctx) = builder.group_with_context(&Context::background());
        for error in vec![error.clone(); 3] {
            group.go(|| Err(error));
        }
        group.go(|| panic!("task"));
        ctx.wait();
        assert_eq!(panic_message(|| group.wait_all()), "task");
        assert_eq!(Arc::strong_count(&error), 1);
    });
}

/// Checks: POL-3.
#[test]
fn wait_gives_the_first_of_a_collection_and_wait_all_counts_without_one() {
    watched(|| {
        let [collecting, plain] =
            [Builder::new().keep_going(9).group(), Group::new()].map(|group| {
                group.set_limit(1);
                (1..=3).for_each(|n| group.go(move || Err(n)));
                group
            });
        assert_eq!(collecting.wait(), Err(1));
        let errors = plain.wait_all().unwrap_err();
        assert_eq!((errors.as_slice(), errors.omitted()), (&[1][..], 2));
    });
}

/// Checks: POL-3, SCOPE-3.
#[cfg(feature = "scope")]
#[test]
fn a_scope_collects_the_bodys_error_among_the_tasks() {
    watched(|| {
        let mut cancelled = None;
        let result = Builder::new().keep_going(9).scope_all::<()>(&Context::background(), |s| {
            s.spawn::<(), _>(|_| Err("task")).join().unwrap_err();
            s.go(|ctx| {
                cancelled = Some(ctx.sleep(Duration::from_millis(5)).is_err());
                Ok(())
            });
            Err("body")
        });
        assert_eq!(Vec::from_iter(result.unwrap_err()), ["task", "body"]);
        assert_eq!(cancelled, Some(false));
    });
}

/// Checks: POL-3, PANIC-5.
#[test]
fn kept_errors_that_panic_on_drop_do_not_displace_the_first() {
    struct Fragile(bool);
    impl Drop for Fragile {
        fn drop(&mut self) {
            assert!(!self.0, "a later error's drop");
        }
    }
    watched(|| {
        let group = Builder::new().limit(1).keep_going(3).group();
        for later in [false, true, true] {
            group.go(move || Err(Fragile(later)));
        }
        assert!(matches!(group.wait(), Err(Fragile(false))));
    });
}
