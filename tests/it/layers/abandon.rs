//! `Context::run_or_abandon` and `Context::iter_or_abandon`.

use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use errgroup::ContextError::{Canceled, DeadlineExceeded};
use errgroup::{Abandonable, Builder, Context, ContextError, PoolConfig};

use crate::support::{Latch, isolated, panic_message, until, watched};

/// Abandons a call that runs until `release` opens, and then returns `value`.
#[track_caller]
fn abandon<T: Send + 'static>(release: &Latch, value: T) {
    let ((ctx, canceller), release) = (Context::background().with_cancel(), release.clone());
    let result = ctx.run_or_abandon(move || {
        canceller.cancel();
        release.wait();
        value
    });
    assert_eq!(result.err(), Some(Canceled));
}

/// Checks: ABANDON-1.
#[test]
fn a_call_gives_its_value_or_its_panic() {
    watched(|| {
        let ctx = Context::background();
        assert_eq!(ctx.run_or_abandon(|| 7), Ok(7));
        assert_eq!(panic_message(|| ctx.run_or_abandon(|| panic!("boom"))), "boom");
    });
}

/// Checks: ABANDON-1.
#[test]
fn an_abandoned_call_runs_on_and_its_value_is_dropped() {
    watched(|| {
        let (release, (value, dropped)) = (Latch::default(), mpsc::channel::<()>());
        abandon(&release, value);
        assert_eq!(dropped.try_recv(), Err(mpsc::TryRecvError::Empty));
        release.open();
        assert!(dropped.recv().is_err());
    });
}

/// Checks: ABANDON-1, ABANDON-3.
#[test]
fn nothing_is_started_under_a_context_that_is_done() {
    watched(|| {
        let (ctx, (ran, runs)) =
            (Context::background().with_timeout(Duration::ZERO), mpsc::channel());
        let also_ran = ran.clone();
        assert_eq!(ctx.run_or_abandon(move || ran.send(())), Err(DeadlineExceeded));
        let items = ctx.iter_or_abandon(move || also_ran.send(()));
        assert_eq!(Vec::from_iter(items), [Err(DeadlineExceeded)]);
        assert!(runs.recv().is_err());
    });
}

/// Checks: ABANDON-2.
#[test]
fn abandoned_calls_leave_the_pool_its_threads() {
    isolated(|| {
        PoolConfig::new().max_threads(1).install();
        let release = Latch::default();
        (0..3).for_each(|_| abandon(&release, ()));
        let in_a_task = |_: &Context, n| Ok::<_, ContextError>(abandon(&release, n));
        errgroup::for_each(&Context::background(), 1, 0..3, in_a_task).unwrap();
    });
}

/// Checks: ABANDON-2.
#[cfg(feature = "leak")]
#[test]
fn a_leak_check_names_an_abandoned_call_and_its_place() {
    watched(|| {
        let (release, check) =
            (Latch::default(), errgroup::leak::Check::new().grace(Duration::ZERO));
        let (report, line) = (panic_message(|| check.run(|| abandon(&release, ()))), line!());
        let expected = format!("task 'abandonable' spawned at {}:{line}:", file!());
        assert!(report.contains(&expected), "{report}");
        release.open();
    });
}

/// Checks: ABANDON-3.
#[test]
fn items_come_in_order_from_an_iterator_that_is_not_send() {
    watched(|| {
        let items = Context::background().iter_or_abandon(|| {
            let one = Rc::new(1);
            (0..1000).map(move |n| n + *one)
        });
        assert!(items.eq((1..=1000).map(Ok)));
    });
}

/// Checks: ABANDON-3.
#[test]
fn the_input_s_panic_comes_after_its_items() {
    watched(|| {
        let input = || (0..).inspect(|n| assert!(*n < 2, "boom"));
        let mut items = Context::background().iter_or_abandon(input);
        assert_eq!([items.next(), items.next()], [Some(Ok(0)), Some(Ok(1))]);
        assert_eq!(panic_message(|| items.next()), "boom");
        assert_eq!(items.next(), None);
    });
}

/// Checks: ABANDON-3, ABANDON-4.
#[test]
fn an_endless_input_is_read_a_bounded_way_ahead_and_ends_in_the_context_s_error() {
    watched(|| {
        let ((ctx, canceller), made) =
            (Context::background().with_cancel(), Arc::new(AtomicUsize::new(0)));
        let counter = made.clone();
        let mut items =
            ctx.iter_or_abandon(|| std::iter::repeat_with(move || counter.fetch_add(1, SeqCst)));
        until(|| made.load(SeqCst) >= 64);
        canceller.cancel();
        assert_eq!([items.next(), items.next()], [Some(Err(Canceled)), None]);
        until(|| Arc::strong_count(&made) == 1);
        assert_eq!(made.load(SeqCst), 64);
    });
}

type Item = Result<u8, ContextError>;
type Call = fn(
    &Context,
    Abandonable<u8>,
    &(dyn Fn(Item) -> Result<(), String> + Sync),
) -> Result<(), String>;

const CALLS: [Call; 6] = [
    |ctx, items, f| errgroup::for_each(ctx, 4, items, |_, item| f(item)),
    |ctx, items, f| errgroup::map(ctx, 4, items.enumerate(), |_, (_, item)| f(item)).map(drop),
    |ctx, items, f| errgroup::stream(ctx, 4, items, |_, item| f(item), go_on),
    |ctx, items, f| {
        Builder::new().limit(4).unordered().stream(ctx, items, |_, item| f(item), go_on)
    },
    |ctx, items, f| {
        let (_, errors) =
            Builder::new().limit(4).collect_errors(9).map_all(ctx, items, |_, item| f(item));
        Err(errors[0].1.clone())
    },
    |ctx, items, f| {
        let (_, errors) =
            Builder::new().limit(1).collect_errors(9).map_all(ctx, items, |_, item| f(item));
        Err(errors[0].1.clone())
    },
];

fn go_on((): ()) -> Result<ControlFlow<()>, String> {
    Ok(ControlFlow::Continue(()))
}

/// An input that gives one item and then stays idle, for as long as the sender lives.
fn one_then_idle(ctx: &Context) -> (mpsc::Sender<u8>, Abandonable<u8>) {
    let (sender, receiver) = mpsc::channel();
    sender.send(1).unwrap();
    (sender, ctx.iter_or_abandon(|| receiver))
}

/// Fails once another worker has had the time to block in the input. The result does not rest on that.
fn fail_late(item: Item) -> Result<(), String> {
    item?;
    std::thread::sleep(Duration::from_millis(5));
    Err("bad item".into())
}

/// Checks: ABANDON-5.
#[test]
fn an_item_s_error_ends_a_map_over_an_idle_input() {
    watched(|| {
        for call in CALLS {
            let ctx = Context::background();
            let (_sender, items) = one_then_idle(&ctx);
            assert_eq!(call(&ctx, items, &fail_late).unwrap_err(), "bad item");
        }
    });
}

/// Checks: ABANDON-3, ABANDON-5.
#[test]
fn a_deadline_ends_a_map_over_an_idle_input_in_an_error() {
    watched(|| {
        for (call, input_has_it) in CALLS.into_iter().flat_map(|call| [(call, true), (call, false)])
        {
            let soon = Context::background().with_timeout(Duration::from_millis(5));
            let (_sender, items) =
                one_then_idle(&if input_has_it { soon.clone() } else { soon.without_cancel() });
            let result = call(&soon, items, &|item| Ok(item.map(drop)?));
            assert_eq!(result.unwrap_err(), DeadlineExceeded.to_string());
        }
    });
}

/// Checks: ABANDON-5.
#[test]
fn a_sink_that_stops_and_a_winner_end_the_wait_with_no_error() {
    watched(|| {
        let ctx = Context::background();
        let ((_first, items), (_second, alternatives)) = (one_then_idle(&ctx), one_then_idle(&ctx));
        let stop = |_| Ok(ControlFlow::Break(()));
        assert_eq!(errgroup::stream(&ctx, 4, items, |_, item| item, stop), Ok(()));
        assert_eq!(errgroup::first_ok(&ctx, alternatives, |_, item| item).ok(), Some(1));
    });
}

/// Checks: ABANDON-5.
#[test]
fn an_iterator_inside_an_item_outlasts_the_failure_of_a_later_item() {
    watched(|| {
        let (ctx, failed, mut delivered) = (Context::background(), Latch::default(), Vec::new());
        let item = |ctx: &Context, n| {
            if n == 1 {
                failed.open();
                return Err("bad item".to_owned());
            }
            let failed = failed.clone();
            let mut late = ctx.iter_or_abandon(move || {
                failed.wait();
                std::thread::sleep(Duration::from_millis(5));
                [n]
            });
            Ok(late.next().unwrap()?)
        };
        let result = errgroup::stream(&ctx, 2, 0..2, item, |n| go_on(delivered.push(n)));
        assert_eq!((delivered, result), (vec![0], Err("bad item".into())));
    });
}

/// Checks: ABANDON-5.
#[test]
fn an_adaptor_that_hides_the_interruption_does_not_make_a_map_succeed() {
    type Adaptor = fn(Abandonable<u8>) -> Box<dyn Iterator<Item = u8> + Send>;
    let adaptors: [Adaptor; 2] =
        [|items| Box::new(items.map_while(Result::ok)), |items| Box::new(items.flatten())];
    watched(move || {
        for (adapt, input_has_it) in
            adaptors.into_iter().flat_map(|one| [(one, true), (one, false)])
        {
            let soon = Context::background().with_timeout(Duration::from_millis(20));
            let (_sender, items) =
                one_then_idle(&if input_has_it { soon.clone() } else { soon.without_cancel() });
            assert_eq!(errgroup::map(&soon, 2, adapt(items), |_, n| Ok(n)), Err(DeadlineExceeded));
        }
    });
}

/// Checks: ABANDON-5.
#[test]
fn an_interruption_is_no_item_and_leaves_a_borrowed_input_whole() {
    watched(|| {
        let ctx = Context::background();
        let (sender, mut items) = one_then_idle(&ctx);
        let builder = Builder::new().limit(2).collect_errors(9);
        let (_, errors) =
            builder.map_all(&ctx, items.by_ref(), |_, item| fail_late(Ok(item.unwrap())));
        assert_eq!(errors[0], (0, "bad item".into()));

        sender.send(2).unwrap();
        let item = |_: &Context, item: Item| Ok(fail_late(Ok(item.unwrap())));
        let stop = |_| Ok::<_, String>(ControlFlow::Break(()));
        assert_eq!(errgroup::stream(&ctx, 2, items.by_ref(), item, stop), Ok(()));

        sender.send(3).unwrap();
        drop(sender);
        assert_eq!(Vec::from_iter(items), [Ok(3)]);
    });
}
