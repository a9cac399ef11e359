//! The programs that the schedules run. Each draws its shape and sizes from the seed.

mod fairness;
mod groups;
mod maps;
mod nesting;
mod progress;
mod services;
mod throttle;

use std::ops::RangeInclusive;

use crate::sim::Faults;

pub struct Scenario {
    pub name: &'static str,
    /// Its share of the seeds. Long scenarios have a small one.
    weight: u64,
    /// The ceilings under which it must finish.
    pub ceilings: RangeInclusive<usize>,
    /// The faults under which its assertions must hold.
    pub faults: Faults,
    pub run: fn(),
}

const ALL: Faults = Faults { lag: true, spurious_wake_ups: true, refusals: true, installs: true };
/// For tasks that block on each other where the pool cannot see it. If the OS refuses both a worker
/// and the monitor, no thread is left to ask again (SPEC.md, "Limits").
const NO_REFUSALS: Faults = Faults { refusals: false, ..ALL };
/// For assertions that depend on the ceiling.
const FIXED_POOL: Faults = Faults { installs: false, ..NO_REFUSALS };
/// For assertions about when something happens.
const PUNCTUAL: Faults = Faults { lag: false, ..FIXED_POOL };

const fn scenario(
    name: &'static str,
    weight: u64,
    ceilings: RangeInclusive<usize>,
    faults: Faults,
    run: fn(),
) -> Scenario {
    Scenario { name, weight, ceilings, faults, run }
}

pub static SCENARIOS: &[Scenario] = &[
    scenario("groups", 110, 1..=24, ALL, groups::spawns_and_waits),
    scenario("bursts", 90, 1..=8, ALL, groups::bursts),
    scenario("settings", 50, 1..=8, FIXED_POOL, groups::new_settings),
    scenario("nested", 130, 1..=8, ALL, nesting::tree),
    scenario("dependencies", 90, 1..=5, ALL, nesting::dependencies),
    scenario("chains", 10, 1..=6, PUNCTUAL, nesting::chains),
    scenario("helpers", 5, 1..=8, PUNCTUAL, nesting::helpers),
    scenario("rendezvous", 30, 28..=40, NO_REFUSALS, progress::rendezvous),
    scenario("callbacks", 40, 1..=6, FIXED_POOL, progress::callbacks),
    scenario("deadlines", 40, 8..=12, PUNCTUAL, progress::deadlines),
    scenario("relenting", 10, 12..=16, PUNCTUAL, progress::relenting),
    scenario("last_worker", 5, 1..=4, PUNCTUAL, progress::last_worker),
    scenario("stuck", 9, 1..=6, PUNCTUAL, progress::stuck),
    scenario("turns", 10, 1..=4, FIXED_POOL, fairness::turns),
    scenario("deferred", 1, 3..=3, FIXED_POOL, fairness::deferred),
    scenario("maps", 60, 1..=12, ALL, maps::map),
    scenario("streams", 60, 1..=12, ALL, maps::stream),
    scenario("nested_maps", 60, 1..=6, ALL, maps::nested),
    scenario("first_ok", 30, 1..=8, ALL, maps::first_ok),
    scenario("throttles", 50, 1..=12, ALL, throttle::shared),
    scenario("services", 60, 24..=32, ALL, services::stack),
    scenario("supervisors", 50, 1..=8, ALL, services::supervisor),
];

pub fn of_seed(seed: u64) -> &'static Scenario {
    let total: u64 = SCENARIOS.iter().map(|scenario| scenario.weight).sum();
    // The factor is prime, and spreads the scenarios over any short run of seeds.
    let (point, mut sum) = (seed % total * 617 % total, 0);
    let found = SCENARIOS.iter().find(|scenario| {
        sum += scenario.weight;
        point < sum
    });
    found.expect("the point is below the total")
}
