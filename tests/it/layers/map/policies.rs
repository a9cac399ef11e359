//! Maps under the error policies, where the property tests do not reach.

use std::cell::Cell;
use std::sync::{Mutex, mpsc};

use errgroup::{Context, ContextError, Executor};

use super::{builder, push_to};
use crate::support::{Latch, panic_message, watched};

/// Checks: MAP-8, MAP-9.
#[test]
fn the_filter_cannot_drop_the_panic_of_the_iterator() {
    watched(|| {
        let ctx = Context::background();
        let lenient = || builder().catch_panics(|panic| panic.message().into()).filter(|_| None);
        let items = || (0..).inspect(|&n| assert!(n < 2, "iterator"));
        let f = |_: &Context, n| Ok(n);
        assert_eq!(lenient().map(&ctx, items(), f), Err("iterator".into()));
        assert_eq!(
            lenient().map_all(&ctx, items(), f),
            (vec![(0, 0), (1, 1)], vec![(2, "iterator".into())])
        );
        for builder in [lenient(), lenient().unordered()] {
            assert_eq!(
                builder.stream(&ctx, items(), f, push_to(&mut Vec::new())),
                Err("iterator".into())
            );
        }
    });
}

/// Checks: MAP-4, MAP-8.
#[test]
fn a_panic_that_is_not_caught_stops_a_map_that_keeps_going() {
    watched(|| {
        let ctx = Context::background();
        let f =
            |_: &Context, n: u64| if n == 5 { panic!("five") } else { Err::<(), _>("no".into()) };
        let going = || builder().limit(2).keep_going(1);
        assert_eq!(panic_message(|| going().map_all(&ctx, 0.., f)), "five");
        assert_eq!(panic_message(|| going().for_each(&ctx, 0.., f)), "five");
        for builder in [going(), going().unordered()] {
            assert_eq!(
                panic_message(|| builder.stream(&ctx, 0.., f, push_to(&mut Vec::new()))),
                "five"
            );
        }
    });
}

/// Checks: MAP-8.
#[test]
fn a_panic_of_the_filter_is_resumed() {
    watched(|| {
        let ctx = Context::background();
        let broken = || builder().catch_panics(|_| "caught".into()).filter(|_| panic!("filter"));
        let f = |_: &Context, ()| Err::<(), _>("no".into());
        assert_eq!(panic_message(|| broken().map_all(&ctx, [()], f)), "filter");
        assert_eq!(
            panic_message(|| broken().stream(&ctx, [()], f, push_to(&mut Vec::new()))),
            "filter"
        );
        assert_eq!(panic_message(|| broken().first_ok(&ctx, [(); 2], f)), "filter");
    });
}

/// Checks: MAP-9.
#[test]
fn map_all_keeps_what_it_has_when_the_parent_is_cancelled() {
    watched(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let (values, errors) = builder().limit(1).map_all(&parent, 0.., |_, n| {
            (n == 2).then(|| canceller.cancel());
            if n == 1 { Err("one".into()) } else { Ok(n * 10) }
        });
        assert_eq!(values, [(0, 0), (2, 20)]);
        assert_eq!(errors, [(1, "one".into()), (3, "context canceled".into())]);
    });
}

/// Checks: MAP-9.
#[test]
fn map_all_cancels_on_an_error_if_told_to_collect_errors() {
    watched(|| {
        let f = |ctx: &Context, n| if n == 0 { Ok(ctx.wait()) } else { Err("one".into()) };
        let builder = builder().limit(2).collect_errors(9);
        let (values, errors) = builder.map_all(&Context::background(), 0..9, f);
        assert_eq!(values, [(0, ContextError::Canceled)]);
        assert_eq!(errors, [(1, "one".into()), (2, "context canceled".into())]);
    });
}

/// Item 0 only reports the parent's cancel, which item 1 causes before it fails in earnest.
///
/// Checks: MAP-8, STREAM-7.
#[test]
fn prefer_failures_lets_a_real_error_displace_a_cancellation() {
    watched(|| {
        for call in 0..3 {
            let ((parent, canceller), seen) =
                (Context::background().with_cancel(), Latch::default());
            let f = |ctx: &Context, n| -> Result<(), String> {
                if n == 0 {
                    let error = ctx.wait();
                    seen.open();
                    return Err(error.into());
                }
                canceller.cancel();
                seen.wait();
                Err("flush failed".into())
            };
            let builder = builder().prefer_failures();
            let result = match call {
                0 => builder.for_each(&parent, 0..2, f),
                1 => builder.stream(&parent, 0..2, f, push_to(&mut Vec::new())),
                _ => builder.unordered().stream(&parent, 0..2, f, push_to(&mut Vec::new())),
            };
            assert_eq!(result, Err("flush failed".into()));
        }
    });
}

/// A cancelled map calls the iterator once more, to find out whether an item is left.
///
/// Checks: MAP-5, MAP-8.
#[test]
fn a_panic_in_the_search_for_an_item_left_is_caught() {
    watched(|| {
        let (parent, canceller) = Context::background().with_cancel();
        canceller.cancel();
        let lenient = || builder().catch_panics(|panic| panic.message().into()).filter(|_| None);
        let items = || std::iter::from_fn(|| -> Option<()> { panic!("iterator") });
        let f = |_: &Context, ()| Ok(());
        assert_eq!(lenient().map(&parent, items(), f), Err("iterator".into()));
        assert_eq!(lenient().for_each(&parent, items(), f), Err("iterator".into()));
        assert_eq!(lenient().map_all(&parent, items(), f), (vec![], vec![(0, "iterator".into())]));
        assert_eq!(lenient().first_ok(&parent, items(), f).unwrap_err().as_slice(), ["iterator"]);
        assert_eq!(panic_message(|| builder().map(&parent, items(), f)), "iterator");
    });
}

/// The worker that met the panic ends its task, and so its thread, before item 0 goes on.
///
/// Checks: MAP-9.
#[test]
fn a_caught_panic_of_the_iterator_cancels_no_item_of_map_all() {
    struct Exit(#[allow(dead_code, reason = "it is only dropped")] mpsc::Sender<()>);
    thread_local!(static EXIT: Cell<Option<Exit>> = const { Cell::new(None) });
    watched(|| {
        let (exit, exited) = mpsc::channel();
        let (mut exit, exited) = (Some(Exit(exit)), Mutex::new(exited));
        let items = (0..).inspect(|&n| {
            if n == 1 {
                EXIT.set(exit.take());
                panic!("iterator");
            }
        });
        let builder = builder().limit(2).executor(Executor::ThreadPerTask);
        let builder = builder.catch_panics(|panic| panic.message().into());
        let result = builder.map_all(&Context::background(), items, |ctx, _| {
            exited.lock().unwrap().recv().unwrap_err();
            Ok(ctx.check()?)
        });
        assert_eq!(result, (vec![(0, ())], vec![(1, "iterator".into())]));
    });
}
