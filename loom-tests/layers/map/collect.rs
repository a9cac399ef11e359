//! `map`, `for_each` and `map_all`. The models see one core, so a worker that has finished an item
//! ends whenever there is a spare one.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use errgroup::{Builder, Context, ContextError, Executor, for_each, map, model};
use loom::sync::mpsc;
use loom::thread;

use crate::support::aids::{SECOND, Tally, catch_message};
use crate::support::{Plain, bounded, catch_boom, exhaustive, explode};

/// Checks: MAP-1.
#[test]
fn each_item_runs_once_and_values_keep_their_order() {
    exhaustive(|| {
        let runs: [Plain; 2] = Default::default();
        let values = map(&Context::background(), 2, 0..2, |_, n| {
            runs[n].add(1);
            Ok::<_, ContextError>(n)
        });
        assert_eq!((values, runs.map(|runs| runs.get())), (Ok(vec![0, 1]), [1, 1]));
    });
}

/// Checks: MAP-1, MAP-2.
#[test]
fn no_more_items_are_taken_than_the_limit() {
    bounded(4, || {
        // Loom runs one thread at a time, so std's atomic counts exactly and orders nothing.
        let (out, switch) = (AtomicUsize::new(0), loom::sync::atomic::AtomicUsize::new(0));
        let items = (0..3).inspect(|_| assert!(out.fetch_add(1, Relaxed) < 2));
        let values = map(&Context::background(), 2, items, |_, n| {
            switch.fetch_add(1, Relaxed);
            out.fetch_sub(1, Relaxed);
            Ok::<_, ContextError>(n)
        });
        assert_eq!(values, Ok(vec![0, 1, 2]));
    });
}

/// The second item blocks until the third has run, whichever worker ended after the first.
///
/// Checks: MAP-3.
#[test]
fn a_blocked_item_holds_up_no_other() {
    exhaustive(|| {
        let (sender, receiver) = mpsc::channel();
        let items = [(None, None), (Some(receiver), None), (None, Some(sender))];
        let result = for_each(&Context::background(), 2, items, |_, (receiver, sender)| {
            receiver.inspect(|receiver| receiver.recv().unwrap());
            sender.inspect(|sender| sender.send(()).unwrap());
            Ok::<_, ContextError>(())
        });
        assert_eq!(result, Ok(()));
    });
}

/// Checks: MAP-4.
#[test]
fn an_error_cancels_the_running_item_and_stops_the_rest() {
    exhaustive(|| {
        let result = for_each(&Context::background(), 2, 0.., |ctx, n| match n {
            0 => ctx.sleep(Duration::MAX).or(Ok(())),
            1 => Err("boom".to_owned()),
            _ => panic!("an item was taken after the error"),
        });
        assert_eq!(result, Err("boom".into()));
    });
}

/// Checks: MAP-4, MAP-7.
#[test]
fn a_panic_of_the_iterator_reaches_the_caller() {
    exhaustive(|| {
        let items = (0..).inspect(|&n| match n {
            0 => {}
            1 => explode(7),
            _ => panic!("the iterator was called after its panic"),
        });
        let run = || for_each(&Context::background(), 2, items, |_, _| Ok::<_, ContextError>(()));
        assert_eq!(catch_boom(run), Err(7));
    });
}

/// Checks: MAP-5.
#[test]
fn a_racing_cancel_is_an_error_exactly_if_an_item_is_left() {
    bounded(2, || {
        let ((parent, canceller), runs) = (Context::background().with_cancel(), Plain::default());
        let cancel = thread::spawn(move || canceller.cancel());
        let result = for_each(&parent, 1, 0..1, |_, _| Ok(runs.add(1)));
        assert_eq!(result, if runs.get() == 1 { Ok(()) } else { Err(ContextError::Canceled) });
        cancel.join().unwrap();
    });
}

/// Checks: MAP-9.
#[test]
fn map_all_keeps_the_value_beside_the_error() {
    exhaustive(|| {
        let f = |ctx: &Context, n| if n == 0 { Err("boom".to_owned()) } else { Ok(ctx.is_done()) };
        let results = Builder::new().limit(2).map_all(&Context::background(), 0..2, f);
        assert_eq!(results, (vec![(1, false)], vec![(0, "boom".into())]));
    });
}

/// Checks: MAP-10.
#[test]
fn the_first_worker_finishes_the_items_if_a_second_is_refused() {
    exhaustive(|| {
        model::with_clock(|| {
            model::allow_threads(1);
            let builder = Builder::<String>::new().executor(Executor::ThreadPerTask).limit(2);
            assert_eq!(builder.map(&Context::background(), 0..3, |_, n| Ok(n)), Ok(vec![0, 1, 2]));
        });
    });
}

/// Checks: MAP-4.
#[test]
fn an_error_is_not_displaced_by_the_item_that_it_cancels() {
    bounded(2, || {
        let result = for_each(&Context::background(), 2, 0..2, |ctx, n| match n {
            0 => Err(ctx.wait().to_string()),
            _ => Err("boom".to_owned()),
        });
        assert_eq!(result, Err("boom".into()));
    });
}

/// Checks: MAP-5.
#[test]
fn an_error_takes_precedence_over_a_racing_cancel() {
    bounded(2, || {
        let ((parent, canceller), runs) = (Context::background().with_cancel(), Plain::default());
        let cancel = thread::spawn(move || canceller.cancel());
        let result = for_each(&parent, 1, 0..2, |_, _| {
            runs.add(1);
            Err("boom".to_owned())
        });
        assert_eq!(result, Err(if runs.get() == 1 { "boom" } else { "context canceled" }.into()));
        cancel.join().unwrap();
    });
}

/// Checks: MAP-9.
#[test]
fn map_all_sorts_its_values_and_its_errors() {
    for result in [Ok(()), Err(ContextError::Canceled)] {
        bounded(2, move || {
            let builder = Builder::new().limit(2);
            let (values, errors) = builder.map_all(&Context::background(), 0..2, |_, _| result);
            let indices =
                values.iter().map(|value| value.0).chain(errors.iter().map(|error| error.0));
            assert_eq!(indices.collect::<Vec<_>>(), [0, 1]);
        });
    }
}

/// Checks: MAP-9.
#[test]
fn map_all_says_where_it_stopped() {
    exhaustive(|| {
        let builder = Builder::new().limit(1).collect_errors(9);
        let f = |_: &Context, _| Err::<(), _>("boom".to_owned());
        let (_, errors) = builder.map_all(&Context::background(), 0..2, f);
        assert_eq!(errors, [(0, "boom".into()), (1, "context canceled".into())]);
    });
}

/// Checks: MAP-2.
#[test]
fn the_smallest_limit_is_one() {
    bounded(2, || {
        let run = |limit| map(&Context::background(), limit, 0..1, |_, n| Ok::<_, String>(n));
        assert_eq!(catch_message("errgroup: a limit of 0", || run(0)), None);
        assert_eq!(run(1), Ok(vec![0]));
    });
}

/// The deadline passes during the first item. The iterator's `size_hint` tells nothing.
///
/// Checks: MAP-4, MAP-5.
#[test]
fn one_more_item_tells_whether_a_deadline_has_left_any_undone() {
    for (count, expected) in [(1, Ok(())), (3, Err(ContextError::DeadlineExceeded))] {
        bounded(2, move || {
            model::with_clock(|| {
                let (parent, taken) =
                    (Context::background().with_timeout(SECOND), Tally::default());
                let items = (0..count).filter(|&n| taken.bump() == n);
                assert_eq!(
                    for_each(&parent, 1, items, |_, _| Ok(model::advance(SECOND))),
                    expected
                );
                assert!(taken.get() <= 2);
            });
        });
    }
}

/// Checks: MAP-9.
#[test]
fn map_all_returns_the_errors_as_the_filter_leaves_them() {
    bounded(2, || {
        let builder =
            Builder::new().limit(1).filter(|error: String| (error == "1").then(|| error + "!"));
        let f = |_: &Context, n: u8| Err::<(), _>(n.to_string());
        assert_eq!(builder.map_all(&Context::background(), 0..2, f).1, [(1, "1!".into())]);
    });
}
