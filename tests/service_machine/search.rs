//! Checks the machine that services and stacks ship with, over every order of events.
//!
//! `world.rs` plays everything round the machine: the owner, the closers, the tasks, the timers, the
//! OS and the runtime. It keeps its own record of what has happened, and `claims.rs` holds the machine
//! to that. Each search is complete for its [`Scenario`]. `ERRGROUP_MACHINE_JOBS` adds jobs to each.

#![cfg(not(loom))]

mod claims;
#[allow(dead_code, reason = "some of it serves only the driver")]
#[path = "../../src/layers/service/machine.rs"]
mod machine;
mod world;

use stateright::{Checker, Expectation, Model, Property};

use self::world::{Action, Scenario, World};

struct Search {
    scenario: Scenario,
    /// What must come about in some order, so that the claims are not empty.
    reaches: &'static [&'static str],
}

impl Model for Search {
    type State = World;
    type Action = Action;

    fn init_states(&self) -> Vec<World> {
        vec![World::new(self.scenario)]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Action>) {
        world.actions(actions);
    }

    fn next_state(&self, world: &World, action: Action) -> Option<World> {
        let mut next = world.clone();
        next.act(action);
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let is_wanted = |property: &Property<Self>| {
            property.expectation == Expectation::Always || self.reaches.contains(&property.name)
        };
        claims::all().into_iter().filter(is_wanted).collect()
    }
}

fn check(mut scenario: Scenario, reaches: &'static [&'static str]) {
    scenario.jobs += std::env::var("ERRGROUP_MACHINE_JOBS").map_or(0, |more| more.parse().unwrap());
    let search = Search { scenario, reaches }.checker();
    let search = search.finish_when(stateright::HasDiscoveries::AnyFailures).spawn_dfs().join();
    for (claim, path) in search.discoveries() {
        assert!(reaches.contains(&claim), "refuted: {claim}, by {:?}", path.into_actions());
    }
    assert_eq!(search.discoveries().len(), reaches.len(), "not all of {reaches:?} came about");
    println!("{scenario:?}: {} states", search.unique_state_count());
}

const ONE: Scenario = Scenario {
    services: 1,
    jobs: 2,
    closes: 1,
    stop_timeout: false,
    starts_fail: false,
    only_top: false,
};

/// Checks: SVC-5, SVC-7, SVC-8, SVC-9, SVC-11, SVC-23, SVC-25, SVC-26.
#[test]
fn one_service() {
    check(ONE, &["a clean close", "a deadlock is refused", "an abandoned task"]);
}

/// Checks: SVC-16, SVC-17.
#[test]
fn one_service_with_a_stop_timeout() {
    check(Scenario { stop_timeout: true, ..ONE }, &["a clean close", "an overtaken task"]);
}

/// Checks: SVC-6.
#[test]
fn two_closes_at_once() {
    check(Scenario { jobs: 1, closes: 2, stop_timeout: true, ..ONE }, &["a clean close"]);
}

/// Checks: SVC-10, SVC-12, SVC-13.
#[test]
fn a_stack() {
    check(Scenario { services: 2, closes: 0, ..ONE }, &["an abandoned task"]);
    check(Scenario { services: 3, jobs: 1, ..ONE }, &["a clean close"]);
}

/// Checks: SVC-2, SVC-12, SVC-14, SVC-16.
#[test]
fn a_stack_whose_starts_may_fail() {
    for stop_timeout in [false, true] {
        let scenario = Scenario { services: 2, jobs: 1, starts_fail: true, stop_timeout, ..ONE };
        check(scenario, &["a clean close", "work outlives its failed start"]);
    }
}

/// Checks: SVC-2, SVC-13.
#[test]
fn a_failed_start_with_two_jobs() {
    let scenario = Scenario { services: 2, starts_fail: true, only_top: true, ..ONE };
    check(scenario, &["a clean close", "work outlives its failed start"]);
}
