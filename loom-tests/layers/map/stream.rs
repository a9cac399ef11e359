//! `stream`. Each start of a worker takes one of loom's five threads, so the inputs are short.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use errgroup::{Builder, Context, model, stream};
use loom::sync::mpsc;
use loom::thread;

use crate::support::{Plain, bounded, catch_boom, exhaustive, explode};

fn push_to<T>(values: &mut Vec<T>) -> impl FnMut(T) -> Result<ControlFlow<()>, String> {
    |value| Ok(Continue(values.push(value)))
}

/// Checks: STREAM-1.
#[test]
fn values_arrive_once_in_order_and_after_their_items() {
    bounded(2, || {
        let (runs, mut values) = (<[Plain; 2]>::default(), Vec::new());
        let f = |_: &Context, n: usize| Ok::<_, String>((n, runs[n].add(1)));
        let sink = |(n, ()): (usize, ())| Ok(Continue(values.push((n, runs[n].get()))));
        assert_eq!(stream(&Context::background(), 2, 0..2, f, sink), Ok(()));
        assert_eq!(values, [(0, 1), (1, 1)]);
    });
}

/// The worker is suspended and started again, or finds that room was made just in time.
///
/// Checks: STREAM-1, STREAM-2.
#[test]
fn a_full_window_holds_the_input_back_until_the_sink_makes_room() {
    bounded(4, || {
        // Loom runs one thread at a time, so std's atomic counts exactly and orders nothing.
        let (held, mut values) = (AtomicUsize::new(0), Vec::new());
        let items = (0..2).inspect(|_| assert_eq!(held.fetch_add(1, Relaxed), 0));
        let sink = |n| {
            held.fetch_sub(1, Relaxed);
            Ok(Continue(values.push(n)))
        };
        let builder = Builder::<String>::new().limit(1).window(1);
        assert_eq!(builder.stream(&Context::background(), items, |_, n| Ok(n), sink), Ok(()));
        assert_eq!(values, [0, 1]);
    });
}

/// The input ends only once the sink has had the first value.
///
/// Checks: STREAM-3.
#[test]
fn a_value_is_delivered_while_the_input_is_blocked() {
    bounded(2, || {
        let (sender, receiver) = mpsc::channel();
        let items = (0..2).filter(move |&n| n == 0 || receiver.recv().unwrap());
        let sink = |_| Ok(Continue(sender.send(false).unwrap()));
        let result = stream(&Context::background(), 2, items, |_, n| Ok::<_, String>(n), sink);
        assert_eq!(result, Ok(()));
    });
}

/// With a clock, the calling thread lingers for a whole batch, which never comes.
///
/// Checks: STREAM-3.
#[test]
fn a_value_is_delivered_when_the_wait_for_a_batch_runs_out() {
    exhaustive(|| {
        model::with_clock(|| {
            let (sender, receiver) = mpsc::channel();
            let items = (0..2).filter(move |&n| {
                n == 0 || {
                    model::time_out();
                    receiver.recv().unwrap()
                }
            });
            let sink = |_| Ok(Continue(sender.send(false).unwrap()));
            let result = stream(&Context::background(), 1, items, |_, n| Ok::<_, String>(n), sink);
            assert_eq!(result, Ok(()));
        });
    });
}

/// Checks: STREAM-4.
#[test]
fn a_failure_neither_cancels_nor_overtakes_the_item_before_it() {
    bounded(2, || {
        let mut values = Vec::new();
        let f = |ctx: &Context, n| if n == 0 { Ok(ctx.is_done()) } else { Err("boom".to_owned()) };
        let result = stream(&Context::background(), 2, 0..2, f, push_to(&mut values));
        assert_eq!((result, values), (Err("boom".into()), vec![false]));
    });
}

/// Checks: STREAM-5.
#[test]
fn an_unordered_failure_cancels_at_once_and_loses_no_value() {
    bounded(2, || {
        let mut values = Vec::new();
        let f = |ctx: &Context, n| if n == 0 { Ok(ctx.wait()) } else { Err("boom".to_owned()) };
        let builder = Builder::new().limit(2).unordered();
        let result = builder.stream(&Context::background(), 0.., f, push_to(&mut values));
        assert_eq!((result, values.len()), (Err("boom".into()), 1));
    });
}

/// Checks: STREAM-6.
#[test]
fn the_errors_that_a_break_causes_are_dropped() {
    for builder in [|| Builder::new(), || Builder::new().unordered()] {
        bounded(3, move || {
            let f = |ctx: &Context, n| if n == 0 { Ok(()) } else { Err(ctx.wait().to_string()) };
            let result =
                builder().limit(1).stream(&Context::background(), 0..2, f, |()| Ok(Break(())));
            assert_eq!(result, Ok(()));
        });
    }
}

/// Checks: STREAM-6.
#[test]
fn a_panic_after_the_break_is_resumed() {
    bounded(3, || {
        let ran = AtomicUsize::new(0);
        let f = |_: &Context, n| {
            ran.fetch_add(1, Relaxed);
            if n == 0 { Ok::<_, String>(()) } else { explode(7) }
        };
        let ended = catch_boom(|| stream(&Context::background(), 1, 0..2, f, |()| Ok(Break(()))));
        assert_eq!(ended, if ran.into_inner() == 2 { Err(7) } else { Ok(Ok(())) });
    });
}

/// Checks: STREAM-7.
#[test]
fn a_racing_cancel_never_looks_like_the_end_of_the_input() {
    bounded(2, || {
        let ((parent, canceller), mut values) = (Context::background().with_cancel(), Vec::new());
        let cancel = thread::spawn(move || canceller.cancel());
        let result = stream(&parent, 1, 0..1, |_, n| Ok(n), push_to(&mut values));
        assert!(result == Err("context canceled".into()) || (result.is_ok() && values == [0]));
        cancel.join().unwrap();
    });
}

/// Checks: STREAM-8.
#[test]
fn a_failure_ends_an_idle_source_and_is_not_displaced_by_it() {
    for builder in [|| Builder::new(), || Builder::new().unordered()] {
        bounded(2, move || {
            let mut first = Some(());
            let source =
                |ctx: &Context| first.take().map(Some).ok_or_else(|| ctx.wait().to_string());
            let f = |_: &Context, ()| Err::<(), _>("boom".to_owned());
            let result =
                builder().limit(2).stream_from(&Context::background(), source, f, |()| panic!());
            assert_eq!(result, Err("boom".into()));
        });
    }
}
