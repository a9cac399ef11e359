//! Random sequences of operations, held against the sequential models of `tests/reference`.

#[path = "../../reference/mod.rs"]
pub mod reference;
pub mod strategies;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use self::reference::{group, tree};
use crate::support::watched;

/// Runs `test` on `cases` seeded values, and shrinks one that fails. Each case has its own
/// watchdog, so that a slow run is not taken for a hang.
pub fn check<S>(cases: u32, strategy: fn() -> S, test: fn(S::Value))
where
    S: Strategy<Value: Send + 'static>,
{
    reference::panics::excuse_predicted();
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_time: 5_000,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&strategy(), |value| {
        watched(move || test(value));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

/// Runs the sequence under each executor.
#[cfg(feature = "policy")]
fn run_group((with_context, ops): strategies::Sequence) {
    group::run(group::plain, with_context, &ops);
    for executor in group::EXECUTORS.into_iter().filter(|&other| other != Default::default()) {
        let new = |parent: Option<&errgroup::Context>| {
            let builder = errgroup::Builder::<group::Failed>::new().executor(executor);
            let Some(parent) = parent else { return (builder.group(), None) };
            let (group, ctx) = builder.group_with_context(parent);
            (group, Some(ctx))
        };
        group::run(new, with_context, &ops);
    }
}

/// Without a `Builder`, an executor can be chosen only for the whole process.
#[cfg(not(feature = "policy"))]
fn run_group((with_context, ops): strategies::Sequence) {
    group::run(group::plain, with_context, &ops);
}

/// Checks: ERR-1, ERR-2, ERR-4, ERR-6, ERR-7, ERR-8, PANIC-1, PANIC-2, PANIC-3, RUN-5, MEM-6.
/// Checks: WAIT-1, WAIT-4, WAIT-5, WAIT-9.
#[test]
fn errors_follow_the_model() {
    check(200, strategies::errors, run_group);
}

/// Checks: LIM-1, LIM-2, LIM-3, LIM-4, LIM-5, LIM-6, LIM-7, LIM-8, LIM-9, RUN-1, RUN-2, RUN-6.
/// Checks: LIM-11, LIM-12, ERR-9, EXEC-1, EXEC-2.
#[test]
fn limits_follow_the_model() {
    check(200, strategies::limits, run_group);
}

/// Checks: LIM-4, LIM-8, LIVE-1.
#[test]
fn raising_a_limit_of_zero_follows_the_model() {
    check(40, strategies::raised, run_group);
}

/// Checks: LIM-12, ERR-9, EXEC-2.
/// Checks: WAIT-1, WAIT-3, WAIT-4, WAIT-6, WAIT-7, WAIT-8, LIM-4, LIM-5, ERR-2, PANIC-3.
#[test]
fn whole_lives_of_groups_follow_the_model() {
    check(200, strategies::lives, run_group);
}

/// Checks: CTX-1, CTX-2, CTX-3, CTX-4, CTX-5, CTX-6, CTX-7, CTX-8, CTX-9, CTX-10, CTX-11, CTX-12.
/// Checks: RES-3.
#[test]
fn context_trees_follow_the_model() {
    check(1_000, strategies::trees, |ops| tree::run(&ops));
}
