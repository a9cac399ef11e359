//! The leak check.

use std::panic::{self, AssertUnwindSafe};
use std::time::Duration;

use errgroup::leak::Check;
use errgroup::{Context, Group};

use crate::support::aids::{OnDrop, Tally, with};
use crate::support::{Plain, bounded, catch_boom, exhaustive, explode};

fn detached(task: impl FnOnce() + Send + 'static) {
    let group = Group::<String>::new();
    group.go(|| Ok(task()));
    group.detach();
}

/// A check that returned in a gap between the two tasks would race with the write.
///
/// Checks: LEAK-1, LEAK-2.
#[test]
fn the_check_waits_for_a_task_that_an_ending_task_starts() {
    exhaustive(|| {
        let data = Plain::default();
        let writer = data.clone();
        Check::new().grace(Duration::MAX).run(|| detached(|| detached(move || writer.add(1))));
        assert_eq!(data.get(), 1);
    });
}

/// Checks: LEAK-2.
#[test]
fn joined_tasks_need_no_grace() {
    exhaustive(|| {
        let result = Check::new().grace(Duration::ZERO).run(|| {
            let group = Group::new();
            group.go(|| Err("boom"));
            group.wait()
        });
        assert_eq!(result, Err("boom"));
    });
}

/// Checks: LEAK-2, LEAK-4.
#[test]
fn the_check_waits_for_the_child_of_an_allowed_task_and_not_for_that_task() {
    bounded(4, || {
        let (data, (ctx, canceller)) = (Plain::default(), Context::background().with_cancel());
        let (group, writer) = (Group::new(), data.clone());
        let (sender, receiver) = loom::sync::mpsc::channel();
        let allowed = move || {
            detached(move || writer.add(1));
            sender.send(()).unwrap();
            Err(ctx.wait())
        };
        Check::new().grace(Duration::MAX).allow("allowed").run(|| {
            group.spawner().named("allowed").go(allowed).unwrap();
            receiver.recv().unwrap();
        });
        assert_eq!(data.get(), 1);
        canceller.cancel();
    });
}

/// Checks: LEAK-1.
#[test]
fn the_check_waits_for_a_task_that_an_inner_check_allows() {
    bounded(3, || {
        let data = Plain::default();
        let writer = data.clone();
        let inner = || Check::new().allow_file(file!()).run(|| detached(move || writer.add(1)));
        Check::new().grace(Duration::MAX).run(inner);
        assert_eq!(data.get(), 1);
    });
}

/// Checks: LEAK-1.
#[test]
fn the_check_lists_each_task_that_is_left_and_forgets_the_value() {
    bounded(1, || {
        let ((group, ctx), drops) = (Group::with_context(&Context::background()), Tally::default());
        let body = || {
            for name in ["first", "second"] {
                group.spawner().named(name).go(with!(ctx => move || Err(ctx.wait()))).unwrap();
            }
            OnDrop(|| _ = drops.bump())
        };
        let check = AssertUnwindSafe(|| drop(Check::new().grace(Duration::ZERO).run(body)));
        let message = panic::catch_unwind(check).unwrap_err().downcast::<String>().unwrap();
        for name in ["first", "second"] {
            assert!(message.contains(&format!("'{name}' spawned at {}", file!())), "{message}");
        }
        assert_eq!(drops.get(), 0);
    });
}

/// Checks: LEAK-2.
#[test]
fn the_panic_of_the_body_passes_through_whether_or_not_a_task_is_left() {
    exhaustive(|| {
        let body = || {
            detached(|| {});
            explode(1)
        };
        assert_eq!(catch_boom(|| Check::new().grace(Duration::ZERO).run::<()>(body)), Err(1));
    });
}
