//! `map` and `for_each`.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Mutex, mpsc};
use std::time::Duration;
use std::{io, iter};

use errgroup::{Context, ContextError, for_each, map};
use proptest::prelude::*;

use super::Gauge;
use crate::properties;
use crate::support::{Latch, panic_message, until, watched};

/// Checks: MAP-1, MAP-3.
#[test]
fn values_keep_the_order_of_items_that_end_in_reverse() {
    watched(|| {
        let turn = AtomicUsize::new(7);
        let values = map(&Context::background(), 8, 0..8, |_, n| {
            until(|| turn.load(SeqCst) == n);
            turn.fetch_sub(1, SeqCst);
            Ok::<_, String>(n * 10)
        });
        assert_eq!(values.unwrap(), [0, 10, 20, 30, 40, 50, 60, 70]);
    });
}

/// Checks: MAP-1.
#[test]
fn items_and_values_may_borrow_and_items_need_not_be_send() {
    watched(|| {
        let (ctx, text) = (Context::background(), String::from("a b c"));
        let words = map(&ctx, 2, text.split(' '), |_, word| anyhow::Ok(word));
        assert_eq!(words.unwrap(), ["a", "b", "c"]);

        let mut numbers = [1, 2, 3];
        for_each(&ctx, None, &mut numbers, |_, n| io::Result::Ok(*n *= 2)).unwrap();
        assert_eq!(numbers, [2, 4, 6]);

        let shared = (0..3).map(std::rc::Rc::new);
        assert_eq!(map(&ctx, 2, shared, |_, n| Ok::<_, String>(*n)).unwrap(), [0, 1, 2]);
    });
}

/// Checks: MAP-3.
#[test]
fn a_blocked_item_holds_up_no_other() {
    watched(|| {
        for limit in [2, 3, 50, usize::MAX] {
            let last = Latch::default();
            let values = map(&Context::background(), limit, 0..1000, |_, n| {
                match n {
                    0 => last.wait(),
                    999 => last.open(),
                    _ => {}
                }
                Ok::<_, String>(n)
            });
            assert!(values.unwrap().into_iter().eq(0..1000));
        }
    });
}

/// Checks: MAP-2, MAP-3.
#[test]
fn the_limit_is_reached_after_a_run_of_quick_items_and_never_passed() {
    watched(|| {
        let (gauge, together) = (Gauge::default(), Barrier::new(40));
        let items = (0..1200).map(|n| (n, gauge.count()));
        let result = for_each(&Context::background(), 40, items, |_, (n, _item)| {
            if n >= 1000 {
                together.wait();
            }
            Ok::<_, String>(())
        });
        assert_eq!((result, gauge.peak.into_inner()), (Ok(()), 40));
    });
}

/// Checks: MAP-2.
#[test]
fn a_limit_of_zero_panics() {
    watched(|| {
        let run = || for_each(&Context::background(), 0, [1], |_, _| Ok::<_, String>(()));
        assert_eq!(panic_message(run), "errgroup: a limit of 0 would never start an item");
    });
}

/// Checks: MAP-6.
#[cfg(feature = "tracing")]
#[test]
fn a_huge_limit_starts_few_workers_for_few_items() {
    watched(|| {
        let workers = crate::layers::tracing::count_tasks(|| {
            let together = Barrier::new(3);
            let meet = |_: &Context, _| {
                together.wait();
                Ok::<_, String>(())
            };
            for_each(&Context::background(), usize::MAX, (0..9).filter(|n| n % 3 == 0), meet)
                .unwrap();
        });
        assert!((3..=7).contains(&workers), "{workers} workers");
    });
}

/// Checks: MAP-4.
#[test]
fn the_first_error_cancels_the_rest_and_stops_an_endless_iterator() {
    watched(|| {
        let (parent, _) = Context::background().with_cancel();
        let taken = AtomicUsize::new(0);
        let items = iter::repeat_with(|| taken.fetch_add(1, SeqCst));
        let result = map(&parent, 4, items, |ctx, n| match n {
            3 => Err(io::Error::from(io::ErrorKind::NotFound)),
            _ => Ok(ctx.wait()),
        });
        assert_eq!(result.unwrap_err().kind(), io::ErrorKind::NotFound);
        assert_eq!((taken.into_inner(), parent.is_done()), (4, false));
    });
}

/// Checks: MAP-4.
#[test]
fn a_panic_is_resumed_and_its_cause_names_the_call() {
    watched(|| {
        let (ctx, cause) = (Context::background(), Mutex::new(String::new()));
        let f = |ctx: &Context, n| {
            assert!(n == 0, "item {n}");
            ctx.wait();
            *cause.lock().unwrap() = ctx.cause().unwrap().to_string();
            Err("outranked".to_owned())
        };
        let (message, line) = (panic_message(|| for_each(&ctx, 2, 0..2, f)), line!());
        assert_eq!(message, "item 1");
        let cause = cause.into_inner().unwrap();
        assert!(cause.contains(&format!("{}:{line}:", file!())), "{cause}");
    });
}

/// Checks: MAP-4, MAP-7.
#[test]
fn the_iterator_is_not_called_after_its_end_or_its_panic() {
    watched(|| {
        for panics in [false, true] {
            let (calls, together) = (AtomicUsize::new(0), Barrier::new(4));
            let items = iter::from_fn(|| match calls.fetch_add(1, SeqCst) {
                4 if panics => panic!("from the iterator"),
                4 => None,
                _ => Some(()),
            });
            let meet = |_: &Context, ()| {
                together.wait();
                Ok::<_, String>(())
            };
            let run = || for_each(&Context::background(), 4, items, meet);
            match panics {
                true => assert_eq!(panic_message(run), "from the iterator"),
                false => run().unwrap(),
            }
            assert_eq!(calls.into_inner(), 5);
        }
    });
}

/// Checks: MAP-5.
#[test]
fn cancellation_is_an_error_only_if_an_item_is_left() {
    watched(|| {
        for (cancel_at, expected) in [(1, Err(ContextError::Canceled)), (2, Ok(vec![0, 1, 2]))] {
            // The filter hides from the size hint whether anything is left.
            let hidden = Box::new((0..9).filter(|&n| n < 3)) as Box<dyn Iterator<Item = _> + Send>;
            for items in [hidden, Box::new(0..3)] {
                let (parent, canceller) = Context::background().with_cancel();
                let values = map(&parent, 1, items, |_, n| {
                    (n == cancel_at).then(|| canceller.cancel());
                    Ok(n)
                });
                assert_eq!(values, expected);
            }
        }
    });
}

/// Checks: MAP-5.
#[test]
fn a_done_parent_starts_nothing() {
    watched(|| {
        let (parent, mut items) = (Context::background().with_timeout(Duration::ZERO), 0..3);
        let never = |_: &Context, _| Err("ran".to_owned());
        assert_eq!(
            for_each(&parent, 2, &mut items, never),
            Err("context deadline exceeded".into())
        );
        assert_eq!(items, 0..3);
        assert_eq!(for_each(&parent, 2, 0..0, never), Ok(()));
    });
}

/// Checks: MAP-5.
#[test]
fn an_items_error_takes_precedence_over_the_cancellation() {
    watched(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let result = for_each(&parent, 1, 0.., |_, _: u8| {
            canceller.cancel();
            Err("from the item".to_owned())
        });
        assert_eq!(result, Err("from the item".into()));
    });
}

/// Checks: MAP-1, MAP-3.
#[test]
fn the_iterator_may_wait_for_the_item_before() {
    watched(|| {
        let (sender, receiver) = mpsc::channel();
        sender.send(Some(0)).unwrap();
        let items = receiver.into_iter().map_while(|item| item);
        let values = map(&Context::background(), 4, items, |_, n| {
            sender.send((n < 99).then_some(n + 1)).unwrap();
            Ok::<_, String>(n)
        });
        assert!(values.unwrap().into_iter().eq(0..100));
    });
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Item {
    Quick,
    Slow,
    Fails,
    Cancels,
}

/// Checks: MAP-1, MAP-2, MAP-4, MAP-5.
#[test]
fn any_map_agrees_with_a_loop() {
    let cases = || {
        let item = prop_oneof![
            40 => Just(Item::Quick),
            20 => Just(Item::Slow),
            1 => Just(Item::Fails),
            1 => Just(Item::Cancels),
        ];
        (prop_oneof![4 => 1..8_usize, 1 => Just(usize::MAX)], prop::collection::vec(item, 0..40))
    };
    properties::check(300, cases, |(limit, items)| {
        let (parent, canceller) = Context::background().with_cancel();
        let (gauge, ran) = (Gauge::default(), Mutex::new(Vec::new()));
        let counted = items.iter().enumerate().map(|item| (item, gauge.count()));
        let result = map(&parent, limit, counted, |_, ((index, item), _alive)| {
            ran.lock().unwrap().push(index);
            match item {
                Item::Quick => {}
                Item::Slow => std::thread::yield_now(),
                Item::Fails => return Err(index.to_string()),
                Item::Cancels => canceller.cancel(),
            }
            Ok(index)
        });
        let mut ran = ran.into_inner().unwrap();
        ran.sort();
        assert!(ran.iter().copied().eq(0..ran.len()), "{ran:?}");
        assert!(gauge.peak.into_inner() <= limit);
        let failed = ran.iter().filter(|&&index| items[index] == Item::Fails);
        let failed: Vec<_> = failed.map(usize::to_string).collect();
        if !failed.is_empty() {
            assert!(failed.contains(&result.unwrap_err()));
        } else if ran.len() < items.len() {
            assert!(parent.is_done());
            assert_eq!(result, Err("context canceled".into()));
        } else {
            assert_eq!(result.as_ref(), Ok(&ran));
        }
        if limit == 1 {
            let stop = items.iter().position(|item| matches!(item, Item::Fails | Item::Cancels));
            assert_eq!(ran.len(), stop.map_or(items.len(), |stop| stop + 1));
        }
    });
}
