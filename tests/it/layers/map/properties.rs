//! Random inputs and options, held against a sequential loop.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Mutex;
use std::time::Duration;
use std::{panic, thread};

use errgroup::{Builder, Context, Executor};
use proptest::prelude::*;

use super::{EXECUTORS, Gauge, builder};
use crate::properties;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Item {
    Quick,
    Slow,
    Fails,
    /// It fails with an error that the filter drops.
    Ignored,
    /// It panics, which `catch_panics` makes an error.
    Panics,
}

#[derive(Clone, Debug)]
struct Case {
    items: Vec<Item>,
    limit: usize,
    window: usize,
    executor: Executor,
    keep_going: bool,
    /// The sink stops the stream at this many values.
    wanted: usize,
}

fn cases() -> impl Strategy<Value = Case> {
    let item = prop_oneof![
        20 => Just(Item::Quick),
        10 => Just(Item::Slow),
        1 => Just(Item::Fails),
        2 => Just(Item::Ignored),
        1 => Just(Item::Panics),
    ];
    let size = |most: usize| prop_oneof![3 => 1..most, 1 => Just(usize::MAX)];
    let executor = prop::sample::select(&EXECUTORS[..]);
    (prop::collection::vec(item, 0..40), size(6), size(12), executor, any::<bool>(), size(60))
        .prop_map(|(items, limit, window, executor, keep_going, wanted)| Case {
            items,
            limit,
            window,
            executor,
            keep_going,
            wanted,
        })
}

impl Case {
    fn builder(&self) -> Builder<String> {
        let builder = builder().limit(self.limit).window(self.window).executor(self.executor);
        let builder = builder.filter(|error| (error != "ignored").then_some(error));
        let builder = builder.catch_panics(|panic| panic.message().into());
        if self.keep_going { builder.keep_going(1) } else { builder }
    }

    fn run(&self, index: usize) -> Result<usize, String> {
        match self.items[index] {
            Item::Quick => Ok(index),
            Item::Slow => {
                thread::yield_now();
                Ok(index)
            }
            Item::Fails => Err(index.to_string()),
            Item::Ignored => Err("ignored".into()),
            Item::Panics => panic::resume_unwind(Box::new(index.to_string())),
        }
    }

    /// The model: the indices of the values, and the errors, of the first `count` items.
    fn sequential(&self, count: usize) -> (Vec<usize>, Vec<String>) {
        let kept = (0..count).filter(|&index| self.items[index] != Item::Ignored);
        let (values, errors): (Vec<_>, Vec<_>) =
            kept.partition(|&index| matches!(self.items[index], Item::Quick | Item::Slow));
        (values, errors.iter().map(usize::to_string).collect())
    }

    /// Runs a stream. Returns its result, what the sink got, and how many items were taken.
    fn stream(&self, builder: Builder<String>) -> (Result<(), String>, Vec<usize>, usize) {
        let (held, running) = (Gauge::default(), Gauge::default());
        let (mut values, mut taken) = (Vec::new(), 0);
        let items =
            (0..self.items.len()).map(|index| (index, held.count())).inspect(|_| taken += 1);
        let result = builder.stream(
            &Context::background(),
            items,
            |_, (index, held)| {
                let _running = running.count();
                Ok((self.run(index)?, held))
            },
            |(value, _held)| {
                values.push(value);
                Ok(if values.len() < self.wanted { Continue(()) } else { Break(()) })
            },
        );
        assert_eq!(held.now.into_inner(), 0);
        assert!(held.peak.into_inner() <= self.window && running.peak.into_inner() <= self.limit);
        (result, values, taken)
    }
}

/// Checks: STREAM-1, STREAM-2, STREAM-4, STREAM-6, MAP-2, MAP-8, MAP-10.
#[test]
fn an_ordered_stream_does_exactly_what_a_loop_does() {
    properties::check(300, cases, |case| {
        let stops = |&count: &usize| {
            let (values, errors) = case.sequential(count);
            values.len() == case.wanted || (!errors.is_empty() && !case.keep_going)
        };
        let count = (0..case.items.len()).find(stops).unwrap_or(case.items.len());
        let (expected, errors) = case.sequential(count);
        let (result, values, _) = case.stream(case.builder());
        assert_eq!((result.err().as_ref(), values), (errors.first(), expected));
    });
}

/// Checks: STREAM-1, STREAM-2, STREAM-5, MAP-8, MAP-10.
#[test]
fn an_unordered_stream_agrees_with_a_loop_over_the_items_that_it_took() {
    properties::check(300, cases, |case| {
        let case = Case { wanted: usize::MAX, ..case };
        let (result, mut values, taken) = case.stream(case.builder().unordered());
        let (expected, errors) = case.sequential(taken);
        values.sort();
        assert_eq!(values, expected);
        assert!(taken == case.items.len() || (result.is_err() && !case.keep_going));
        assert!(result.map_or_else(|error| errors.contains(&error), |()| errors.is_empty()));
    });
}

/// Checks: MAP-1, MAP-8, MAP-9, MAP-10.
#[test]
fn maps_with_options_agree_with_a_loop() {
    properties::check(200, cases, |case| {
        let (ctx, count) = (Context::background(), case.items.len());
        let (values, errors) = case.sequential(count);
        let all = case.builder().map_all(&ctx, 0..count, |_, index| case.run(index));
        assert!(all.0.into_iter().eq(values.iter().map(|&index| (index, index))));
        assert!(
            all.1.into_iter().eq(errors.iter().map(|text| (text.parse().unwrap(), text.clone())))
        );

        let mut items = 0..count;
        match case.builder().map(&ctx, &mut items, |_, index| case.run(index)) {
            Ok(mapped) => assert_eq!((mapped, errors), (values, vec![])),
            Err(error) => {
                assert!(errors.contains(&error) && (items.is_empty() || !case.keep_going))
            }
        }
    });
}

/// Checks: FIRST-1, FIRST-2, FIRST-3, FIRST-4, MAP-10.
#[test]
fn first_ok_agrees_with_a_loop() {
    let cases = || {
        let item = prop::sample::select(&[Item::Slow, Item::Fails, Item::Fails, Item::Panics][..]);
        (cases(), prop::collection::vec(item, 1..7), any::<bool>())
    };
    properties::check(300, cases, |(case, items, staggered)| {
        let (case, started) = (Case { items, ..case }, Mutex::new(Vec::new()));
        let (values, errors) = case.sequential(case.items.len());
        let builder =
            case.builder().stagger(if staggered { Duration::MAX } else { Duration::ZERO });
        let result = builder.first_ok(&Context::background(), 0..case.items.len(), |_, index| {
            started.lock().unwrap().push(index);
            case.run(index)
        });
        match result {
            Ok(value) if staggered || case.limit == 1 => {
                assert_eq!(
                    (value, started.into_inner().unwrap()),
                    (values[0], (0..=value).collect())
                );
            }
            Ok(value) => assert!(values.contains(&value)),
            Err(all) => assert_eq!((Vec::from_iter(all), values), (errors, vec![])),
        }
    });
}
