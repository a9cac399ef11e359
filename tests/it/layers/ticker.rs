//! `Context::ticker`.

use std::thread;
use std::time::{Duration, Instant};

use errgroup::{Context, Ticker};

use crate::support::{panic_message, until, watched};

const PERIOD: Duration = Duration::from_millis(2);

type Next = fn(&mut Ticker) -> Option<Instant>;

fn for_both_twins(test: fn(Next)) {
    watched(move || {
        test(Ticker::next);
        #[cfg(feature = "tokio")]
        test(|ticker| Context::background().block_on(ticker.next_async()).unwrap());
    });
}

/// Checks: TICK-1.
#[test]
fn ticks_are_whole_periods_apart_and_never_early() {
    for_both_twins(|next| {
        let start = Instant::now();
        let mut ticker = Context::background().ticker(PERIOD);
        let mut last = next(&mut ticker).unwrap();
        assert!(last >= start + PERIOD);
        for _ in 0..5 {
            let tick = next(&mut ticker).unwrap();
            assert!(last < tick && tick <= Instant::now());
            assert_eq!((tick - last).as_nanos() % PERIOD.as_nanos(), 0);
            last = tick;
        }
    });
}

/// Checks: TICK-2.
#[test]
fn missed_ticks_are_skipped() {
    for_both_twins(|next| {
        let mut ticker = Context::background().ticker(PERIOD);
        let first = next(&mut ticker).unwrap();
        until(|| first.elapsed() >= 5 * PERIOD);
        assert!(next(&mut ticker).unwrap() >= first + 5 * PERIOD);
    });
}

/// Checks: TICK-1, TICK-3.
#[test]
fn a_ticker_ends_with_its_context_whatever_its_period() {
    for_both_twins(|next| {
        for period in [Duration::from_secs(3600), Duration::MAX] {
            let (ctx, canceller) = Context::background().with_cancel();
            let mut ticker = ctx.ticker(period);
            let cancel = thread::spawn(move || canceller.cancel());
            assert_eq!([next(&mut ticker), next(&mut ticker)], [None, None]);
            cancel.join().unwrap();
            assert_eq!(next(&mut Context::background().with_timeout(PERIOD).ticker(period)), None);
        }
        let expired = Context::background().with_timeout(Duration::ZERO);
        assert_eq!(next(&mut expired.ticker(Duration::from_nanos(1))), None);
    });
}

/// Checks: TICK-1.
#[test]
fn a_period_of_zero_panics() {
    assert!(panic_message(|| Context::background().ticker(Duration::ZERO)).contains("zero"));
}

/// Checks: TICK-1, TICK-2, TICK-4.
#[cfg(feature = "tokio")]
#[tokio::test(start_paused = true)]
async fn the_exact_times_on_the_paused_clock() {
    use tokio::time::{Instant, sleep, timeout};

    let (start, second) = (Instant::now(), Duration::from_secs(1));
    let mut ticker = Context::background().with_tokio_clock().ticker(10 * second);
    assert!(timeout(7 * second, ticker.next_async()).await.is_err());
    let mut seen = Vec::new();
    for work in [3, 25, 0, 0] {
        let due = ticker.next_async().await.unwrap() - start.into_std();
        seen.push((due.as_secs(), start.elapsed().as_secs()));
        sleep(work * second).await;
    }
    assert_eq!(seen, [(10, 10), (20, 20), (40, 45), (50, 50)]);
}
