//! `stream` and `stream_from`.

use std::ops::ControlFlow::{Break, Continue};
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, mpsc};
use std::{future, iter, thread};

use errgroup::{Context, stream};

use super::{Gauge, builder, push_to};
use crate::support::{Latch, panic_message, until, watched};

/// Checks: STREAM-1.
#[test]
fn values_keep_the_order_of_items_that_end_in_reverse() {
    watched(|| {
        let (turn, mut values) = (AtomicUsize::new(7), Vec::new());
        let f = |_: &Context, n| {
            until(|| turn.load(SeqCst) == n);
            Ok(turn.fetch_sub(1, SeqCst))
        };
        stream(&Context::background(), 8, 0..8, f, push_to(&mut values)).unwrap();
        assert!(values.into_iter().eq(0..8));
    });
}

/// Checks: STREAM-1.
#[test]
fn unordered_values_arrive_as_they_are_finished_on_the_calling_thread() {
    watched(|| {
        let (turn, mut values) = (AtomicUsize::new(7), Vec::new());
        let f = |_: &Context, n| {
            until(|| turn.load(SeqCst) == n);
            Ok(n)
        };
        let caller = Rc::new(thread::current().id());
        let sink = |n| {
            assert_eq!(thread::current().id(), *caller);
            turn.fetch_sub(1, SeqCst);
            Ok(Continue(values.push(n)))
        };
        builder().unordered().stream(&Context::background(), 0..8, f, sink).unwrap();
        assert!(values.into_iter().eq((0..8).rev()));
    });
}

/// Checks: STREAM-2.
#[test]
fn a_slow_item_or_a_slow_sink_lets_the_window_fill_and_no_more() {
    watched(|| {
        for (window, slow_sink) in [(Some(10), false), (Some(10), true), (None, false)] {
            let (gauge, size) = (Gauge::default(), window.unwrap_or(256));
            let stall = |n| until(|| n > 0 || gauge.now.load(SeqCst) >= size);
            let items = (0..).map(|n| (n, gauge.count()));
            let builder = window.into_iter().fold(builder().limit(3), |b, size| b.window(size));
            let result = builder.stream(
                &Context::background(),
                items,
                |_, item| {
                    (!slow_sink).then(|| stall(item.0));
                    Ok(item)
                },
                |(n, _held)| {
                    slow_sink.then(|| stall(n));
                    Ok(if window.is_some() && n < 3 * size { Continue(()) } else { Break(()) })
                },
            );
            assert_eq!((result, gauge.peak.into_inner()), (Ok(()), size));
        }
    });
}

/// Checks: STREAM-2, MAP-2, MAP-3.
#[test]
fn the_limit_is_reached_again_after_the_window_was_full() {
    watched(|| {
        let (taken, running, together) = (AtomicUsize::new(0), Gauge::default(), Barrier::new(6));
        let items = iter::repeat_with(|| taken.fetch_add(1, SeqCst)).take(72);
        let f = |_: &Context, n| {
            let _running = running.count();
            (n >= 12).then(|| together.wait());
            Ok(n)
        };
        let sink = |_| Ok(Continue(until(|| taken.load(SeqCst) >= 12)));
        builder().limit(6).window(12).stream(&Context::background(), items, f, sink).unwrap();
        assert_eq!(running.peak.into_inner(), 6);
    });
}

/// Checks: STREAM-2.
#[test]
fn a_window_of_zero_panics() {
    watched(|| {
        let (ctx, mut values) = (Context::background(), Vec::new());
        let run = || builder().window(0).stream(&ctx, [1], |_, n| Ok(n), push_to(&mut values));
        assert_eq!(panic_message(run), "errgroup: a window of 0 would never start an item");
    });
}

/// Each burst of input comes only after the last has been delivered. The long ones make the calling
/// thread collect batches, which the short ones then fail to fill.
///
/// Checks: STREAM-3.
#[test]
fn values_reach_the_sink_while_the_input_is_idle() {
    watched(|| {
        for limit in [1, 4] {
            let (sender, receiver) = mpsc::channel();
            let mut bursts = [300, 1, 1, 9].into_iter().cycle().take(400);
            let mut sender = Some(sender);
            let mut send_burst = || match bursts.next() {
                Some(size) => {
                    (0..size).rev().for_each(|n| sender.as_ref().unwrap().send(n).unwrap())
                }
                None => sender = None,
            };
            send_burst();
            let mut count = 0;
            let result = stream(
                &Context::background(),
                limit,
                receiver,
                |_, n| Ok::<_, String>(n),
                |n| {
                    (n == 0).then(&mut send_burst);
                    Ok(Continue(count += 1))
                },
            );
            assert_eq!((result, count), (Ok(()), 31_100));
        }
    });
}

/// Item 2 fails first, item 1 fails next, and item 0 ends last. The source reports the failure.
///
/// Checks: STREAM-4, STREAM-8.
#[test]
fn everything_before_the_earliest_bad_item_is_delivered_and_nothing_after() {
    watched(|| {
        let (idle, stopped, mut values) = (Latch::default(), Latch::default(), Vec::new());
        let mut items = 0..4;
        let source = |ctx: &Context| match items.next() {
            None => {
                idle.open();
                let error = ctx.wait();
                stopped.open();
                Err(error.into())
            }
            item => Ok(item),
        };
        let f = |ctx: &Context, n| match n {
            0 => {
                stopped.wait();
                ctx.check()?;
                Ok(n)
            }
            1 => {
                stopped.wait();
                Err("one".into())
            }
            2 => {
                idle.wait();
                Err("two".into())
            }
            _ => Ok(n),
        };
        let result = builder().stream_from(&Context::background(), source, f, push_to(&mut values));
        assert_eq!((result, values), (Err("one".into()), vec![0]));
    });
}

/// Checks: STREAM-4, MAP-7.
#[test]
fn a_panic_or_a_failure_of_the_input_has_its_place_in_the_order() {
    watched(|| {
        let ctx = Context::background();
        for in_iterator in [false, true] {
            let (reached, mut values) = (Latch::default(), Vec::new());
            let check = |n: u32| {
                if n == 3 {
                    reached.open();
                    panic!("three")
                }
            };
            let items = (0..).inspect(|&n| {
                if in_iterator {
                    assert!(n <= 3);
                    check(n)
                }
            });
            let f = |ctx: &Context, n| {
                check(n);
                reached.wait();
                ctx.check()?;
                Ok(n)
            };
            assert_eq!(panic_message(|| stream(&ctx, 4, items, f, push_to(&mut values))), "three");
            assert_eq!(values, [0, 1, 2]);
        }
        let (mut lines, mut values) =
            ([Ok(Some(0)), Err("unreadable".into())].into_iter(), Vec::new());
        let source = |_: &Context| lines.next().unwrap();
        let result = builder().filter(|_| None).stream_from(
            &ctx,
            source,
            |_, n| Ok(n),
            push_to(&mut values),
        );
        assert_eq!((result, values), (Err("unreadable".into()), vec![0]));
    });
}

/// Checks: STREAM-5.
#[test]
fn an_unordered_failure_cancels_even_while_the_sink_is_busy() {
    watched(|| {
        let (in_sink, cancelled, mut values) = (Latch::default(), Latch::default(), Vec::new());
        let f = |ctx: &Context, n| match n {
            0 => Ok(n),
            1 => {
                ctx.wait();
                cancelled.open();
                Ok(n)
            }
            _ => {
                in_sink.wait();
                Err("boom".into())
            }
        };
        let sink = |n| {
            in_sink.open();
            cancelled.wait();
            Ok(Continue(values.push(n)))
        };
        let result = builder().limit(2).unordered().stream(&Context::background(), 0.., f, sink);
        assert_eq!((result, values), (Err("boom".into()), vec![0, 1]));
    });
}

/// Checks: STREAM-6, STREAM-8.
#[test]
fn the_sink_can_stop_fail_or_panic_while_items_run_and_the_source_is_idle() {
    watched(|| {
        for mode in 0..4 {
            let run = |sink: fn() -> _| {
                let (running, idle, mut items) = (Gauge::default(), Latch::default(), 0..3);
                let source = |ctx: &Context| match items.next() {
                    None => {
                        idle.open();
                        Ok(ctx.block_on(future::pending())?)
                    }
                    item => Ok(item),
                };
                let f = |ctx: &Context, n| match (running.count(), n) {
                    (_, 0) => Ok(idle.wait()),
                    _running => Err(ctx.wait().into()),
                };
                let builder = if mode % 2 == 0 { builder() } else { builder().unordered() };
                let builder = if mode < 2 { builder } else { builder.keep_going(9) };
                let result = builder.stream_from(&Context::background(), source, f, |()| sink());
                assert_eq!(running.now.into_inner(), 0);
                result
            };
            assert_eq!(run(|| Ok(Break(()))), Ok(()));
            assert_eq!(run(|| Err("full".into())), Err("full".into()));
            assert_eq!(panic_message(|| run(|| panic!("in the sink"))), "in the sink");
        }
    });
}

/// Checks: STREAM-6.
#[test]
fn a_break_does_not_hide_the_panic_of_a_later_item() {
    watched(|| {
        let started = Latch::default();
        let f = |ctx: &Context, n| match n {
            0 => Ok::<_, String>(started.wait()),
            _ => {
                started.open();
                panic!("{}", ctx.wait())
            }
        };
        let run = || stream(&Context::background(), 2, 0..2, f, |()| Ok(Break(())));
        assert_eq!(panic_message(run), "context canceled");
    });
}

/// Checks: STREAM-7.
#[test]
fn a_cancel_stops_the_delivery_and_is_an_error() {
    watched(|| {
        for (last, expected) in [(Ok(3), "context canceled"), (Err("last".to_owned()), "last")] {
            let ((parent, canceller), finished) =
                (Context::background().with_cancel(), Latch::default());
            let f = |_: &Context, n| {
                if n < 3 {
                    Ok(n)
                } else {
                    {
                        finished.open();
                        last.clone()
                    }
                }
            };
            let mut values = Vec::new();
            let sink = |n| {
                finished.wait();
                canceller.cancel();
                Ok(Continue(values.push(n)))
            };
            assert_eq!(
                (stream(&parent, 1, 0..4, f, sink), values),
                (Err(expected.into()), vec![0])
            );
        }
    });
}

/// Checks: STREAM-7.
#[test]
fn an_iterator_that_a_cancel_ends_is_no_success() {
    watched(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let items = iter::from_fn(|| {
            canceller.cancel();
            None::<u8>
        });
        let result = stream(&parent, 2, items, |_, n| Ok(n), push_to(&mut Vec::new()));
        assert_eq!(result, Err("context canceled".into()));
    });
}
