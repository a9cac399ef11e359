//! Contexts that are done when either of two is.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use errgroup::{Canceller, Context, ContextError};
use proptest::prelude::*;

use crate::group::fixtures::DAY;
use crate::properties::check;
use crate::support::watched;

#[derive(Clone, Copy, Debug)]
enum Op {
    Child(usize),
    /// The deadline has passed if the flag is set.
    Deadline(usize, bool),
    Merge(usize, usize),
    Cancel(usize),
    Observe(usize),
}

fn ops() -> impl Strategy<Value = Vec<Op>> {
    let index = || 0..64_usize;
    let op = prop_oneof![
        3 => index().prop_map(Op::Child),
        1 => (index(), prop::bool::weighted(0.3)).prop_map(|(at, past)| Op::Deadline(at, past)),
        4 => (index(), index()).prop_map(|(a, b)| Op::Merge(a, b)),
        1 => index().prop_map(Op::Cancel),
        1 => index().prop_map(Op::Observe),
    ];
    prop::collection::vec(op, 0..24)
}

/// A context, and what the specification says of it.
struct Modelled {
    ctx: Context,
    canceller: Option<Canceller>,
    parents: Vec<usize>,
    deadline: Option<Instant>,
    /// The number of the step that ended it.
    cause: Option<usize>,
}

impl Modelled {
    fn observe(&self) {
        let cause = self.ctx.cause().map(|cause| cause.inspect(|step: &usize| *step).unwrap());
        assert_eq!((cause, self.ctx.deadline()), (self.cause, self.deadline));
    }
}

/// Checks: CTX-15, CTX-16.
#[test]
fn merged_contexts_follow_the_model() {
    check(2_000, ops, |ops| {
        let (ctx, start) = (Context::background(), Instant::now());
        let mut all =
            vec![Modelled { ctx, canceller: None, parents: vec![], deadline: None, cause: None }];
        for (step, op) in ops.into_iter().enumerate() {
            let count = all.len();
            let at = |index: usize| &all[index % count];
            let (ctx, canceller, parents, own) = match op {
                Op::Child(a) => {
                    let (ctx, canceller) = at(a).ctx.with_cancel();
                    (ctx, Some(canceller), vec![a % count], None)
                }
                Op::Deadline(a, past) => {
                    // A later step's deadline passed later, so the first to be set is the first to pass.
                    let base = if past { start - Duration::from_millis(1) } else { start + DAY };
                    let time = base + Duration::from_nanos(step as u64);
                    (at(a).ctx.with_deadline_cause(time, step), None, vec![a % count], Some(time))
                }
                Op::Merge(a, b) => {
                    (at(a).ctx.merge(&at(b).ctx), None, vec![a % count, b % count], None)
                }
                Op::Observe(a) => {
                    at(a).observe();
                    continue;
                }
                Op::Cancel(a) => {
                    let Some(canceller) = &at(a).canceller else { continue };
                    canceller.cancel_with(step);
                    all[a % count].cause.get_or_insert(step);
                    for id in 0..count {
                        let inherited = all[id].parents.iter().find_map(|&id| all[id].cause);
                        all[id].cause = all[id].cause.or(inherited);
                    }
                    continue;
                }
            };
            let deadline = parents.iter().filter_map(|&id| all[id].deadline).chain(own).min();
            let passed = own.filter(|&time| time < start).map(|_| step);
            let cause = parents.iter().find_map(|&id| all[id].cause).or(passed);
            all.push(Modelled { ctx, canceller, parents, deadline, cause });
        }
        all.iter().rev().for_each(Modelled::observe);
    });
}

/// Checks: CTX-16.
#[test]
fn the_other_context_wakes_waiters_and_callbacks_but_gives_no_values() {
    watched(|| {
        let own = Context::background().with_value(1_u8).with_cancel().0;
        let (other, canceller) = Context::background().with_value(2_u16).with_cancel();
        let merged = own.merge(&other);
        assert_eq!((merged.value::<u8>(), merged.value::<u16>()), (Some(&1), None));

        let timed = own.merge(&other.with_timeout(Duration::from_millis(1)));
        assert_eq!(own.block_on(timed.done()), Ok(ContextError::DeadlineExceeded));

        let (tell, hear) = mpsc::channel();
        merged.with_cancel().0.after(move || tell.send(()).unwrap());
        drop(merged);
        canceller.cancel();
        assert_eq!((hear.recv(), own.is_done()), (Ok(()), false));
    });
}

/// Each step doubles the number of paths from the root, so a walk of every path would never end.
///
/// Checks: CTX-14, CTX-16.
#[test]
fn a_long_chain_of_merges_needs_no_deep_stack_and_is_walked_once() {
    watched(|| {
        let (root, canceller) = Context::background().with_cancel();
        let side = Context::background().with_cancel().0;
        let chain =
            |step: &dyn Fn(&Context) -> Context| (0..30_000).fold(root.clone(), |c, _| step(&c));
        drop(chain(&|ctx| side.merge(ctx)));
        let ends = [chain(&|ctx| side.merge(ctx)), chain(&|ctx| ctx.merge(ctx))];
        canceller.cancel();
        assert!(ends.iter().all(Context::is_done) && !side.is_done());
    });
}
