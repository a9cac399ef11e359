//! How a call ends, for each blocking call and its async twin.

use std::ops::ControlFlow::Continue;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex};
use std::time::Duration;

use errgroup::{Builder, Context, ContextError, first_ok};
use futures_util::{StreamExt, stream};

use super::{builder, push_to};
use crate::support::{panic_message, watched};

const CANCELED: &str = "context canceled";

fn block_on<F: Future>(future: F) -> F::Output {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().build().unwrap().block_on(future)
}

/// Every call that has a limit and a result for no items. Each gives how many values it made.
const CALLS: [Call; 8] = [
    |b, ctx, items| b.map(ctx, items, |_, n| Ok(n)).map(|values| values.len()),
    |b, ctx, items| b.for_each(ctx, items, |_, _| Ok(())).map(|()| 0),
    |b, ctx, items| count_all(b.map_all(ctx, items, |_, n| Ok(n))),
    |b, ctx, items| {
        let mut values = Vec::new();
        b.stream(ctx, items, |_, n| Ok(n), push_to(&mut values)).map(|()| values.len())
    },
    |b, ctx, items| block_on(b.map_async(ctx, items, async |_, n| Ok(n))).map(|all| all.len()),
    |b, ctx, items| block_on(b.for_each_async(ctx, items, async |_, _| Ok(()))).map(|()| 0),
    |b, ctx, items| count_all(block_on(b.map_all_async(ctx, items, async |_, n| Ok(n)))),
    |b, ctx, items| {
        let results = b.stream_from_async(ctx, stream::iter(items), async |_, n| Ok(n));
        block_on(results.collect::<Vec<_>>()).into_iter().try_fold(0, |n, r| r.map(|_| n + 1))
    },
];

type Call = fn(Builder<String>, &Context, Box<dyn Iterator<Item = u8> + Send>) -> Count;
type Step = fn(Builder<String>) -> Builder<String>;
type Count = Result<usize, String>;
type Indexed<T> = Vec<(usize, T)>;

fn count_all((values, mut errors): (Indexed<u8>, Indexed<String>)) -> Count {
    errors.pop().map_or(Ok(values.len()), |(_, error)| Err(error))
}

/// Checks: MAP-2, MAP-7, STREAM-2, ASYNC-27, ASYNC-28.
#[test]
fn a_limit_or_a_window_of_zero_panics_only_if_there_is_an_item() {
    watched(|| {
        let ctx = Context::background();
        let catching = || builder().catch_panics(|panic| panic.message().into());
        for (index, call) in CALLS.into_iter().enumerate() {
            // These inputs give no hint of their size.
            let mut calls = 0..1;
            let empty = std::iter::from_fn(move || calls.next().map(|_| None).expect("ended"));
            assert_eq!(call(catching().limit(0), &ctx, Box::new(empty)), Ok(0));
            let broken = std::iter::from_fn(|| panic!("input"));
            assert_eq!(call(catching().limit(0), &ctx, Box::new(broken)), Err("input".into()));
            let one = || Box::new((0..1).filter(|_| true));
            let message = panic_message(|| call(catching().limit(0), &ctx, one()));
            assert_eq!(message, "errgroup: a limit of 0 would never start an item");
            if index % 4 == 3 {
                assert_eq!(call(catching().window(0), &ctx, Box::new(0..0)), Ok(0));
                let message = panic_message(|| call(catching().window(0), &ctx, one()));
                assert_eq!(message, "errgroup: a window of 0 would never start an item");
            }
        }
    });
}

/// Item 0 reports the parent's cancel. Item 1 causes it, and fails to flush if told to. Item 2 is
/// left undone.
///
/// Checks: POL-7, MAP-9, FIRST-2, ASYNC-27, ASYNC-29.
#[test]
fn prefer_failures_lists_no_cancellation_beside_a_real_error() {
    watched(|| {
        for (call, prefers, fails) in (0..16).map(|n| (n % 4, n & 4 > 0, n & 8 > 0)) {
            let (parent, canceller) = Context::background().with_cancel();
            let last = if fails { "flush failed" } else { CANCELED };
            let both = Barrier::new(2);
            let f = |ctx: &Context, n| {
                both.wait();
                (n == 1).then(|| canceller.cancel());
                Err::<u8, String>(if n == 1 { last.into() } else { ctx.wait().into() })
            };
            let g = |ctx: Context, n| {
                let canceller = canceller.clone();
                async move {
                    (n == 1).then(|| canceller.cancel());
                    Err::<u8, String>(if n == 1 { last.into() } else { ctx.done().await.into() })
                }
            };
            let builder = if prefers { builder().prefer_failures() } else { builder() }.limit(2);
            let texts = |(_, errors): (_, Indexed<String>)| errors.into_iter().map(|(_, e)| e);
            let errors: Vec<_> = match call {
                0 => texts(builder.map_all(&parent, 0..3, f)).collect(),
                1 => texts(block_on(builder.map_all_async(&parent, 0..3, g))).collect(),
                2 => Vec::from_iter(builder.first_ok(&parent, 0..3, f).unwrap_err()),
                _ => {
                    Vec::from_iter(block_on(builder.first_ok_async(&parent, 0..3, g)).unwrap_err())
                }
            };
            let expected = if prefers && fails { &[last][..] } else { &[CANCELED, last, CANCELED] };
            assert_eq!(errors, expected, "call {call}");
        }
    });
}

/// Checks: FIRST-1, FIRST-5, ASYNC-29.
#[test]
fn only_the_losers_contexts_are_cancelled() {
    watched(|| {
        for asynchronous in [false, true] {
            let (parent, canceller) = Context::background().with_value(7_u8).with_cancel();
            let (all, together) = (Mutex::new(Vec::new()), Barrier::new(5));
            let note = |ctx: &Context, n| all.lock().unwrap().push((n, ctx.clone()));
            let won = if asynchronous {
                block_on(builder().first_ok_async(&parent, 0..5, |ctx, n| {
                    note(&ctx, n);
                    async move {
                        match n {
                            0 => Err("no".into()),
                            4 => Ok(ctx),
                            _ => std::future::pending().await,
                        }
                    }
                }))
            } else {
                first_ok(&parent, 0..5, |ctx, n| {
                    note(ctx, n);
                    together.wait();
                    match n {
                        0 => Err("no".into()),
                        4 => Ok(ctx.clone()),
                        _ => Ok((ctx.wait(), ctx.clone()).1),
                    }
                })
            };
            let all = all.into_inner().unwrap();
            assert!(all.len() == 5 && all.iter().all(|(n, ctx)| ctx.is_done() == (*n != 4)));
            let won = won.unwrap();
            assert_eq!((won.check(), won.value()), (Ok(()), Some(&7_u8)));
            canceller.cancel_with("the request is over");
            assert_eq!(won.cause().unwrap().to_string(), "the request is over");
        }
    });
}

/// Checks: FIRST-4, FIRST-5, ASYNC-29.
#[test]
fn a_race_that_returns_no_value_leaves_no_context_live() {
    watched(|| {
        let (root, all) = (Context::background(), Mutex::new(Vec::<Context>::new()));
        let note = |ctx: &Context| all.lock().unwrap().push(ctx.clone());
        let both = Barrier::new(2);
        let late_panic = |ctx: &Context, wins| {
            note(ctx);
            both.wait();
            if wins { Ok::<_, String>(()) } else { panic!("{}", ctx.wait()) }
        };
        assert_eq!(panic_message(|| first_ok(&root, [true, false], late_panic)), CANCELED);
        first_ok(&root, 0..3, |ctx, _| Err::<(), String>((note(ctx), "no".into()).1)).unwrap_err();
        block_on(async {
            let stuck = |ctx, _| (note(&ctx), std::future::pending::<Result<(), _>>()).1;
            let race = builder().first_ok_async(&root, 0..3, stuck);
            tokio::time::timeout(Duration::ZERO, race).await.unwrap_err();
        });
        let all = all.into_inner().unwrap();
        assert!(all.len() == 8 && all.iter().all(Context::is_done));
    });
}

/// Panics in its drop if it is armed.
#[derive(Debug, thiserror::Error)]
#[error("bomb")]
struct Bomb(bool);

impl Drop for Bomb {
    fn drop(&mut self) {
        assert!(!self.0, "dropped");
    }
}

impl From<ContextError> for Bomb {
    fn from(_: ContextError) -> Self {
        Self(false)
    }
}

/// A future that ends as `end` says, or never, and then panics in its drop if it is `armed`.
fn exploding(
    armed: bool,
    mut end: Option<Result<Bomb, Bomb>>,
) -> impl Future<Output = Result<Bomb, Bomb>> {
    let bomb = Bomb(armed);
    std::future::poll_fn(move |_| {
        let _bomb = &bomb;
        end.take().map_or(std::task::Poll::Pending, std::task::Poll::Ready)
    })
}

/// Both tasks run before the driver is polled again, so the loser has its own result.
///
/// Checks: FIRST-2, FIRST-4, POL-1, ASYNC-29.
#[test]
fn a_panic_in_the_drop_of_an_async_loser_is_that_losers_error() {
    watched(|| {
        let race = |builder: Builder<Bomb>, armed, end: fn() -> Option<Result<Bomb, Bomb>>| {
            block_on(builder.first_ok_async(&Context::background(), [true, false], |_, wins| {
                if wins { exploding(false, Some(Ok(Bomb(false)))) } else { exploding(armed, end()) }
            }))
        };
        let catching = || Builder::new().catch_panics(|_| Bomb(false));
        let losers: [(bool, fn() -> _); 4] = [
            (false, || Some(Ok(Bomb(true)))),
            (true, || None),
            (true, || Some(Ok(Bomb(false)))),
            (true, || Some(Err(Bomb(false)))),
        ];
        for (armed, end) in losers {
            assert!(race(catching(), armed, end).is_ok());
            assert_eq!(panic_message(|| race(Builder::new(), armed, end)), "dropped");
        }
        assert_eq!(panic_message(|| race(catching(), false, || Some(Err(Bomb(true))))), "dropped");
    });
}

/// Checks: MAP-9, ASYNC-27.
#[test]
fn a_panic_in_the_drop_of_an_item_that_has_failed_stops_no_other_item() {
    watched(|| {
        let builder = Builder::new().limit(1).catch_panics(|_| Bomb(false));
        let item = |_, n| exploding(n == 1, Some(if n == 1 { Err } else { Ok }(Bomb(false))));
        let (values, errors) = block_on(builder.map_all_async(&Context::background(), 0..4, item));
        let indices = |list: Indexed<Bomb>| Vec::from_iter(list.into_iter().map(|(n, _)| n));
        assert_eq!((indices(values), indices(errors)), (vec![0, 2, 3], vec![1]));
    });
}

/// Checks: FIRST-4, ASYNC-29.
#[test]
fn the_filter_cannot_drop_the_panic_of_the_alternatives_iterator() {
    watched(|| {
        let ctx = Context::background();
        let picky = || {
            let builder = builder().catch_panics(|panic| panic.message().into());
            builder.filter(|error| (error == "kept").then_some(error))
        };
        let items =
            || ["kept", "dropped", ""].into_iter().inspect(|t| assert!(!t.is_empty(), "input"));
        let blocking = picky().first_ok(&ctx, items(), |_, text| Err::<(), _>(text.into()));
        let twin = picky().first_ok_async(&ctx, items(), async |_, text| Err(text.into()));
        assert_eq!(blocking.as_ref().unwrap_err().as_slice(), ["kept", "input"]);
        assert_eq!(block_on(twin), blocking);
    });
}

/// The paused clock is an hour behind the real one or ahead of it, and nothing drives it.
///
/// Checks: FIRST-3, ASYNC-30.
#[test]
fn a_blocking_stagger_runs_on_the_real_clock() {
    watched(|| {
        for lead in [Duration::ZERO, Duration::from_secs(3600)] {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            let runtime = runtime.enable_time().start_paused(true).build().unwrap();
            let root = runtime.block_on(async {
                tokio::time::advance(lead).await;
                Context::background().with_tokio_clock()
            });
            let (stagger, begun) = (Duration::from_millis(5), std::time::Instant::now());
            let result = builder().stagger(stagger).first_ok(&root, 0..3, |ctx, n| {
                if n < 2 { Err(ctx.wait().into()) } else { Ok(begun.elapsed()) }
            });
            assert!(result.unwrap() >= 2 * stagger);
        }
    });
}

/// Checks: ASYNC-28.
#[test]
fn an_ordered_stream_that_keeps_going_yields_nothing_past_an_item_that_a_panic_has_stopped() {
    watched(|| {
        let (yielded, one_ended) = (AtomicUsize::new(0), Arc::new(tokio::sync::Notify::new()));
        let item = |_, n| {
            let one_ended = one_ended.clone();
            async move {
                match n {
                    0 => std::future::pending().await,
                    1 => Ok(one_ended.notify_one()),
                    _ => panic!("{:?}", one_ended.notified().await),
                }
            }
        };
        let values = builder().keep_going(9).stream_async(&Context::background(), 0..3, item);
        let count = values.for_each(async |_| _ = yielded.fetch_add(1, SeqCst));
        assert_eq!((panic_message(|| block_on(count)), yielded.into_inner()), ("()".into(), 0));
    });
}

/// The cancel has many other children to mark, so the stream often sees it half done.
///
/// Checks: ASYNC-28, STREAM-7.
#[test]
fn a_stream_that_a_slow_cancel_cuts_short_never_looks_complete() {
    watched(|| {
        for asynchronous in [true, false].repeat(5) {
            let (parent, canceller) = Context::background().with_cancel();
            let hour = Duration::from_secs(3600);
            let _others = Vec::from_iter((0..20_000).map(|_| parent.with_timeout(hour)));
            std::thread::scope(|threads| {
                let mut canceller = Some(canceller);
                let mut cancel = || {
                    if let Some(canceller) = canceller.take() {
                        threads.spawn(move || canceller.cancel());
                        while !parent.is_done() {
                            std::thread::yield_now();
                        }
                    }
                };
                // A child of the items' context makes the parent list that context.
                let f = |ctx: &Context, n: u32| (ctx.with_cancel(), Ok(n)).1;
                let result = if asynchronous {
                    let g = |ctx, n| std::future::ready(f(&ctx, n));
                    let values = builder().window(1).stream_async(&parent, 0..1000, g);
                    let values = values.inspect(|_| cancel());
                    block_on(values.fold(Ok(()), async |_, value| value.map(drop)))
                } else {
                    builder().limit(1).stream(&parent, 0..1000, f, |_| Ok(Continue(cancel())))
                };
                assert_eq!(result, Err(CANCELED.into()));
            });
        }
    });
}

/// The deadline passes inside the input's call, and so between two looks at the context.
///
/// Checks: MAP-5, STREAM-7, FIRST-2, ASYNC-27, ASYNC-28, ASYNC-29.
#[test]
fn a_deadline_that_passes_while_an_item_is_taken_is_the_calls_error() {
    const EXPIRED: &str = "context deadline exceeded";
    watched(|| {
        let slow_at = |late| {
            let parent = Context::background().with_timeout(Duration::from_millis(5));
            // Sleeping does not look at the context, so the call is the first to see it done.
            let stall =
                move |&n: &u8| (n == late).then(|| std::thread::sleep(Duration::from_millis(6)));
            (parent, Box::new((0..9).inspect(move |n| _ = stall(n))))
        };
        for late in [0, 3] {
            for call in CALLS {
                let (parent, items) = slow_at(late);
                assert_eq!(call(builder().limit(1), &parent, items), Err(EXPIRED.into()));
            }
            let (parent, items) = slow_at(late);
            let blocking = first_ok(&parent, items, |_, _| Err::<(), _>("no".into()));
            let (parent, items) = slow_at(late);
            let twin = builder().first_ok_async(&parent, items, async |_, _| Err("no".into()));
            for errors in [blocking, block_on(twin)] {
                assert_eq!(errors.unwrap_err().into_iter().last(), Some(EXPIRED.to_owned()));
            }
        }
    });
}

/// Items run one at a time, so every call must agree with a loop. `v` is a value, `e` an error, `d`
/// an error that the filter drops, and `p` a panic.
///
/// Checks: MAP-8, MAP-9, STREAM-4, STREAM-5, ASYNC-27, ASYNC-28.
#[test]
fn every_combination_of_options_agrees_with_a_loop_blocking_and_async() {
    fn run((index, kind): (usize, char)) -> Result<usize, String> {
        match kind {
            'v' => Ok(index),
            'p' => std::panic::resume_unwind(Box::new(format!("p{index}"))),
            _ => Err(format!("{kind}{index}")),
        }
    }
    fn or_panic<T>(call: impl FnOnce() -> T) -> Result<T, String> {
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(call));
        result.map_err(|payload| *payload.downcast().unwrap())
    }
    // In a process of its own, as each resumed panic is reported on stderr.
    crate::support::isolated(|| {
        let ctx = &Context::background();
        for (options, script) in
            (0..96).flat_map(|n| ["vdvevpv", "vpvdvev"].map(|script| (n, script)))
        {
            let [filters, catches, prefers, unordered, narrow] =
                [1, 2, 4, 8, 16].map(|bit| options & bit > 0);
            let (keeps_going, collects) = (options / 32 == 1, options / 32 == 2);
            let steps: [(bool, Step); 7] = [
                (filters, |b| b.filter(|error| (!error.starts_with('d')).then_some(error))),
                (catches, |b| b.catch_panics(|panic| panic.message().into())),
                (prefers, Builder::prefer_failures),
                (unordered, Builder::unordered),
                (narrow, |b| b.window(1)),
                (keeps_going, |b| b.keep_going(9)),
                (collects, |b| b.collect_errors(9)),
            ];
            let b = || {
                steps.iter().filter(|(on, _)| *on).fold(builder().limit(1), |b, (_, step)| step(b))
            };
            let items = || script.chars().enumerate();
            // The values, and the errors or the panic.
            let looped = |goes_on: bool| {
                let (mut values, mut errors) = (Vec::new(), Vec::new());
                for (index, kind) in items().filter(|(_, kind)| !(filters && *kind == 'd')) {
                    match kind {
                        'v' => values.push(index),
                        'p' if !catches => return (values, Err(format!("p{index}"))),
                        _ => errors.push(format!("{kind}{index}")),
                    }
                    if !errors.is_empty() && !goes_on {
                        break;
                    }
                }
                (values, Ok(errors))
            };
            let (f, g) = (|_: &Context, item| run(item), async |_, item| run(item));
            let case = format!("options {options}, {script}");

            let (values, errors) = looped(keeps_going);
            let first = errors.map(|errors| errors[0].clone());
            assert_eq!(or_panic(|| b().map(ctx, items(), f).unwrap_err()), first, "{case}");
            assert_eq!(
                or_panic(|| block_on(b().map_async(ctx, items(), g)).unwrap_err()),
                first,
                "{case}"
            );
            let (mut seen, mut yielded) = (Vec::new(), Vec::new());
            let end = or_panic(|| b().stream(ctx, items(), f, push_to(&mut seen)).unwrap_err());
            assert_eq!((&seen, &end), (&values, &first), "{case}");
            let results =
                b().stream_async(ctx, items(), g).map(|value| value.map(|n| yielded.push(n)));
            let end =
                or_panic(|| block_on(results.collect::<Vec<_>>()).pop().unwrap().unwrap_err());
            assert_eq!((&yielded, &end), (&values, &first), "{case}");

            let (values, errors) = looped(!collects);
            let undone = (collects && !prefers).then(|| CANCELED.to_owned());
            let expected =
                errors.map(|errors| (values, Vec::from_iter(errors.into_iter().chain(undone))));
            let plain = |(values, errors): (Indexed<usize>, Indexed<String>)| {
                let values = Vec::from_iter(values.into_iter().map(|(_, value)| value));
                (values, Vec::from_iter(errors.into_iter().map(|(_, error)| error)))
            };
            assert_eq!(or_panic(|| plain(b().map_all(ctx, items(), f))), expected, "{case}");
            assert_eq!(
                or_panic(|| plain(block_on(b().map_all_async(ctx, items(), g)))),
                expected,
                "{case}"
            );
        }
    });
}
