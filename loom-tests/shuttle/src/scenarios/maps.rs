//! Maps, streams and `first_ok`, with failures, deadlines and maps inside them.

use std::ops::ControlFlow;
use std::sync::Arc;

use errgroup::{Builder, Context, ContextError, Executor};

use crate::sim::*;

/// The items of one call, and what became of them.
struct Items {
    executor: Executor,
    limit: usize,
    parent: Context,
    /// The item that fails, if it is among them.
    bad: usize,
    calls: Vec<Count>,
    tally: Arc<Tally>,
}

impl Items {
    fn new() -> Self {
        let (executor, limit, count) =
            (any_executor(), pick(&[1, 2, 4, 8, 24]), pick(&[1, 3, 8, 16, 40]));
        let mut parent = Context::background();
        if one_in(4) {
            parent = parent.with_timeout(moment());
        }
        let calls = Vec::from_iter((0..count).map(|_| Count::default()));
        // The clauses do not say on which of its threads a map runs an item.
        let tally = Tally::new(Executor::Helping, Some(limit));
        Self { executor, limit, parent, bad: random(..3 * count), calls, tally }
    }

    fn builder(&self) -> Builder<String> {
        builder(self.executor).limit(self.limit)
    }

    fn len(&self) -> usize {
        self.calls.len()
    }

    fn run(&self, ctx: &Context, item: usize) -> Result<usize, String> {
        let _running = self.tally.ticket().start();
        assert_eq!(self.calls[item].add(1), 1, "MAP-1: an item ran twice");
        work(ctx);
        if one_in(16) {
            let inner = builder(any_executor()).limit(2);
            assert_eq!(inner.map(&Context::background(), 0..3, |_, n| Ok(n)), Ok(vec![0, 1, 2]));
        }
        if item == self.bad { Err(format!("item {item}")) } else { Ok(item) }
    }

    /// Checks that the call had a reason to return `error`.
    fn assert_explains(&self, error: &str) {
        let timed_out =
            self.parent.is_done() && error == ContextError::DeadlineExceeded.to_string();
        let failed = error == format!("item {}", self.bad) && self.calls[self.bad].get() == 1;
        assert!(timed_out || failed, "an error from nowhere: {error}");
    }
}

/// Checks: MAP-1, MAP-2, MAP-4, MAP-5, MAP-10.
pub fn map() {
    let items = Items::new();
    let run = |ctx: &Context, item| items.run(ctx, item);
    match catch(|| items.builder().map(&items.parent, 0..items.len(), run)) {
        Ok(Ok(values)) => assert_eq!(values, Vec::from_iter(0..items.len()), "MAP-1"),
        Ok(Err(error)) => items.assert_explains(&error),
        Err(unwound) => assert_eq!(unwound, Unwound::NoThread),
    }
    items.tally.assert_joined();
}

/// Checks: STREAM-1, STREAM-2, STREAM-4, STREAM-6, STREAM-7, MAP-10.
pub fn stream() {
    let (items, window, ordered) = (Items::new(), pick(&[1, 2, 5, 64]), !one_in(3));
    let (stop_after, delivered, mut values) =
        (random(1..=3 * items.len()), Count::default(), vec![]);
    let input = (0..items.len()).inspect(|item| {
        assert!(item - delivered.get() < window, "STREAM-2: the window was passed");
    });
    let sink = |value| {
        assert!(values.len() < stop_after, "STREAM-6: the sink was called after `Break`");
        values.push(value);
        work(&Context::background());
        let goes_on = delivered.add(1) < stop_after;
        Ok(if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    };
    let builder = items.builder().window(window);
    let builder = if ordered { builder } else { builder.unordered() };
    let result = catch(|| builder.stream(&items.parent, input, |c, item| items.run(c, item), sink));
    items.tally.assert_joined();
    if ordered {
        assert_eq!(values, Vec::from_iter(0..values.len()), "STREAM-1: out of order");
    }
    match result {
        Ok(Ok(())) => assert_eq!(values.len(), items.len().min(stop_after), "STREAM-1"),
        Ok(Err(error)) => {
            items.assert_explains(&error);
            if ordered && !items.parent.is_done() {
                assert_eq!(values.len(), items.bad, "STREAM-4: an earlier value was lost");
            }
        }
        Err(unwound) => assert_eq!(unwound, Unwound::NoThread),
    }
}

/// Maps, streams and `first_ok` inside each other's items and sinks, in a small pool.
///
/// Checks: MAP-10, LIVE-9.
pub fn nested() {
    fn count_leaves(depth: usize, width: usize) -> Result<usize, String> {
        let root = Context::background();
        if depth == 0 {
            work(&root);
            return Ok(1);
        }
        let (builder, below) =
            (builder(any_executor()).limit(random(1..=3)), || count_leaves(depth - 1, width));
        let way = random(..4);
        if way == 0 {
            return Ok(builder.map(&root, 0..width, |_, _| below())?.into_iter().sum());
        }
        if way == 1 {
            let first = builder.first_ok(&root, 0..width, |_, _| below());
            return Ok(width * first.map_err(|errors| errors.to_string())?);
        }
        let (in_sink, mut sum) = (way == 2, 0);
        let sink = |leaves| {
            sum += if in_sink { below()? } else { leaves };
            Ok(ControlFlow::Continue(()))
        };
        let item = |_: &Context, _| if in_sink { Ok(0) } else { below() };
        builder.window(random(1..=3)).stream(&root, 0..width, item, sink)?;
        Ok(sum)
    }
    let (depth, width) = pick(&[(2, 2), (2, 3), (2, 4), (3, 2), (3, 3), (4, 2)]);
    match catch(|| count_leaves(depth, width)) {
        Ok(leaves) => assert_eq!(leaves, Ok(width.pow(depth as u32))),
        Err(unwound) => assert_eq!(unwound, Unwound::NoThread),
    }
}

/// One alternative at most succeeds. The others fail, or wait to be cancelled if they come after it.
///
/// Checks: FIRST-1, FIRST-2, FIRST-3, MAP-10.
pub fn first_ok() {
    let (count, limit, executor) = (random(1..=6), random(1..=4), any_executor());
    let (winner, tally) = (random(..=count), Tally::new(Executor::Helping, Some(limit)));
    let attempt = |ctx: &Context, index: usize| {
        let _running = tally.ticket().start();
        work(ctx);
        if index > winner {
            let _ = ctx.sleep(8 * moment());
        }
        if index == winner { Ok(index) } else { Err(index.to_string()) }
    };
    let builder = builder(executor).limit(limit);
    let builder = if one_in(2) { builder.stagger(moment()) } else { builder };
    match catch(|| builder.first_ok(&Context::background(), 0..count, attempt)) {
        Ok(Ok(value)) => assert_eq!(value, winner),
        Ok(Err(errors)) => {
            assert_eq!(winner, count, "FIRST-2: a success was lost");
            assert_eq!(errors.as_slice(), Vec::from_iter((0..count).map(|n| n.to_string())));
        }
        Err(unwound) => assert_eq!(unwound, Unwound::NoThread),
    }
    tally.assert_joined();
}
