//! `stream`. Each start of a worker takes one of loom's five threads, so the inputs are short.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use errgroup::{Builder, Context, Executor, model, stream};
use loom::sync::mpsc;
use loom::thread;

use crate::support::aids::{catch_message, latch};
use crate::support::{Plain, bounded, catch_boom, explode};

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

/// The first value makes the stream old enough to linger for a whole batch, which never comes.
///
/// Checks: STREAM-3.
#[test]
fn a_value_is_delivered_when_the_wait_for_a_batch_runs_out() {
    bounded(3, || {
        model::with_clock(|| {
            let (delivered, receiver) = mpsc::channel();
            let items = (0..3).filter(move |&n| {
                (n == 2).then(model::time_out);
                n == 0 || receiver.recv().unwrap()
            });
            let late = Context::background().with_timeout(Duration::from_micros(1501));
            let sink = |n| {
                (n == 0).then(|| model::advance(Duration::from_millis(1)));
                assert!(!late.is_done(), "the calling thread slept for more than 0.5 ms");
                Ok(Continue(delivered.send(n == 0).unwrap()))
            };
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

/// The OS would refuse the worker a second thread, so it must keep its first while the window is full.
///
/// Checks: MAP-10, STREAM-2.
#[test]
fn a_worker_with_its_own_thread_waits_for_room() {
    for last in [Continue(()), Break(())] {
        bounded(2, move || {
            model::with_clock(|| {
                model::allow_threads(1);
                let (held, mut values) = (AtomicUsize::new(0), Vec::new());
                let items = (0..2).inspect(|_| assert_eq!(held.fetch_add(1, Relaxed), 0));
                let sink = |n| {
                    thread::yield_now(); // The worker must find no room during the call.
                    held.fetch_sub(1, Relaxed);
                    values.push(n);
                    Ok(if n == 0 { Continue(()) } else { last })
                };
                let builder = Builder::<String>::new().executor(Executor::ThreadPerTask);
                let builder = builder.limit(1).window(1);
                let result = builder.stream(&Context::background(), items, |_, n| Ok(n), sink);
                assert_eq!((result, values), (Ok(()), vec![0, 1]));
            });
        });
    }
}

/// Item 0 ends only once the sink has had the value of item 1.
///
/// Checks: STREAM-1.
#[test]
fn unordered_values_arrive_as_they_are_finished() {
    bounded(1, || {
        let ((open, wait), mut values) = (latch(), Vec::new());
        let f =
            |_: &Context, wait: Option<_>| Ok(wait.map(|wait: Box<dyn FnOnce() + Send>| wait()));
        let sink = |waited: Option<()>| {
            waited.is_none().then(&open);
            Ok(Continue(values.push(waited.is_some())))
        };
        let items = [Some(Box::new(wait) as Box<dyn FnOnce() + Send>), None];
        let builder = Builder::<String>::new().limit(2).unordered();
        assert_eq!(builder.stream(&Context::background(), items, f, sink), Ok(()));
        assert_eq!(values, [false, true]);
    });
}

/// With a window of 2, a batch is one entry. So item 2 is taken while item 1 is being delivered.
///
/// Checks: STREAM-2.
#[test]
fn room_is_given_back_a_batch_at_a_time() {
    bounded(1, || {
        let (taken, taken_seen) = mpsc::channel();
        let items = (0..3).inspect(move |&n| {
            if n == 2 {
                taken.send(()).unwrap();
            }
        });
        let sink = |n| match n {
            1 => Ok(Break(taken_seen.recv().unwrap())),
            _ => Ok(Continue(())),
        };
        let builder = Builder::<String>::new().limit(1).window(2);
        assert_eq!(builder.stream(&Context::background(), items, |_, n| Ok(n), sink), Ok(()));
    });
}

/// Checks: STREAM-4.
#[test]
fn no_value_is_delivered_after_a_failure() {
    bounded(1, || {
        let f = |_: &Context, n| if n == 0 { Err("boom".to_owned()) } else { Ok(()) };
        let result = stream(&Context::background(), 2, 0..2, f, |()| panic!("it was delivered"));
        assert_eq!(result, Err("boom".into()));
    });
}

/// Checks: STREAM-4.
#[test]
fn a_failure_stops_the_taking_of_items_before_its_turn() {
    bounded(1, || {
        let items = (0..).inspect(|&n| assert_eq!(n, 0, "an item was taken after the failure"));
        let f = |_: &Context, _| Err::<(), _>("boom".to_owned());
        let result = stream(&Context::background(), 1, items, f, |()| panic!());
        assert_eq!(result, Err("boom".into()));
    });
}

/// Checks: STREAM-4.
#[test]
fn a_failure_of_the_source_takes_its_turn() {
    for builder in [|| Builder::new(), || Builder::new().keep_going(1)] {
        bounded(1, move || {
            let (mut first, mut values) = (Some(()), Vec::new());
            let source = |_: &Context| first.take().map(Some).ok_or_else(|| "boom".to_owned());
            let switch = loom::sync::atomic::AtomicUsize::new(0);
            let f = |ctx: &Context, ()| {
                switch.fetch_add(1, Relaxed);
                thread::yield_now();
                Ok(ctx.is_done())
            };
            let builder = builder().limit(2);
            let result =
                builder.stream_from(&Context::background(), source, f, push_to(&mut values));
            assert_eq!((result, values), (Err("boom".into()), vec![false]));
        });
    }
}

/// Checks: STREAM-6, STREAM-8.
#[test]
fn a_sink_that_stops_ends_an_idle_source_and_is_not_displaced_by_it() {
    for stop in [Ok(Break(())), Err("boom")] {
        bounded(2, move || {
            let mut first = Some(());
            let source =
                |ctx: &Context| first.take().map(Some).ok_or_else(|| ctx.wait().to_string());
            let (builder, sink) = (Builder::new().limit(1).unordered(), |()| Ok(stop?));
            let result = builder.stream_from(&Context::background(), source, |_, ()| Ok(()), sink);
            assert_eq!(result, stop.map(drop).map_err(String::from));
        });
    }
}

/// Checks: STREAM-6.
#[test]
fn an_error_of_the_sink_is_not_displaced_by_the_item_that_it_cancels() {
    bounded(2, || {
        let f = |ctx: &Context, n| if n == 0 { Ok(()) } else { Err(ctx.wait().to_string()) };
        let builder = Builder::new().limit(1).unordered();
        let result = builder.stream(&Context::background(), 0..2, f, |()| Err("boom".into()));
        assert_eq!(result, Err("boom".into()));
    });
}

/// Checks: STREAM-7.
#[test]
fn a_cancel_stops_the_delivery_and_yields_to_an_error() {
    bounded(1, || {
        let ((parent, canceller), ran) = (Context::background().with_cancel(), AtomicUsize::new(0));
        let f = |_: &Context, n| {
            ran.fetch_add(1, Relaxed);
            if n < 2 { Ok(n) } else { Err("boom".to_owned()) }
        };
        let sink = |n| {
            assert_eq!(n, 0, "a value was delivered after the cancel");
            Ok(Continue(canceller.cancel()))
        };
        let result = stream(&parent, 1, 0..3, f, sink);
        let expected = if ran.into_inner() == 3 { "boom" } else { "context canceled" };
        assert_eq!(result, Err(expected.into()));
    });
}

/// Checks: STREAM-7.
#[test]
fn an_input_that_ends_after_a_cancel_is_not_complete() {
    bounded(2, || {
        let (parent, canceller) = Context::background().with_cancel();
        let source = |_: &Context| {
            canceller.cancel();
            Ok::<Option<()>, String>(None)
        };
        let result = Builder::new().stream_from(&parent, source, |_, ()| Ok(()), |()| panic!());
        assert_eq!(result, Err("context canceled".into()));
    });
}

/// Checks: STREAM-2.
#[test]
fn the_smallest_window_is_one() {
    bounded(1, || {
        let run = |window| {
            let builder = Builder::<String>::new().limit(1).window(window);
            builder.stream(&Context::background(), 0..1, |_, _| Ok(()), |()| Ok(Break(())))
        };
        assert_eq!(catch_message("errgroup: a window of 0", || run(0)), None);
        assert_eq!(run(1), Ok(()));
    });
}

/// Checks: STREAM-4.
#[test]
fn of_two_racing_failures_the_earlier_item_is_returned() {
    bounded(1, || {
        let f = |_: &Context, n: u8| Err::<(), _>(n.to_string());
        assert_eq!(stream(&Context::background(), 2, 0..2, f, |()| panic!()), Err("0".into()));
    });
}

/// The sink returns only once the items' context is done.
///
/// Checks: STREAM-5.
#[test]
fn an_unordered_failure_cancels_while_the_sink_is_busy() {
    bounded(1, || {
        let f = |ctx: &Context, n| if n == 0 { Ok(ctx.clone()) } else { Err("boom".to_owned()) };
        let sink = |ctx: Context| Ok(Continue(_ = ctx.wait()));
        let result =
            Builder::new().limit(1).unordered().stream(&Context::background(), 0..2, f, sink);
        assert_eq!(result, Err("boom".into()));
    });
}

/// A value and an error may be waiting behind the first value by the time of the `Break`.
///
/// Checks: STREAM-6.
#[test]
fn nothing_that_follows_a_break_is_delivered_or_returned() {
    bounded(1, || {
        let mut values = Vec::new();
        let f = |_: &Context, n| if n < 2 { Ok(n) } else { Err("boom".to_owned()) };
        let result = stream(&Context::background(), 1, 0..3, f, |n| Ok(Break(values.push(n))));
        assert_eq!((result, values), (Ok(()), vec![0]));
    });
}

/// Checks: STREAM-7, STREAM-8.
#[test]
fn a_source_that_the_parent_ends_does_not_displace_the_parents_error() {
    for builder in [|| Builder::new(), || Builder::new().unordered()] {
        bounded(1, move || {
            let (parent, canceller) = Context::background().with_cancel();
            let other = thread::spawn(move || canceller.cancel());
            let source = |ctx: &Context| Err((ctx.wait(), "interrupted".to_owned()).1);
            let result = builder().stream_from(&parent, source, |_, ()| Ok(()), |()| panic!());
            assert_eq!(result, Err("context canceled".into()));
            other.join().unwrap();
        });
    }
}

/// The calling thread may see the parent done before the cancel has reached the items' context.
///
/// Checks: STREAM-7.
#[test]
fn the_items_get_the_cause_of_a_racing_cancel() {
    bounded(2, || {
        let (parent, canceller) = Context::background().with_cancel();
        let cancel = thread::spawn(move || canceller.cancel_with("told to stop"));
        let f = |ctx: &Context, ()| {
            ctx.wait();
            assert_eq!(ctx.cause().unwrap().to_string(), "told to stop");
            Ok(())
        };
        let result = stream(&parent, 1, [()], f, push_to(&mut Vec::new()));
        assert_eq!(result, Err("context canceled".into()));
        cancel.join().unwrap();
    });
}
