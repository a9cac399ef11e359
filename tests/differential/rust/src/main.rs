//! Reads scenarios from stdin, runs them through the crate, and prints their traces.

mod ledger;
mod world;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{io, mem, panic, thread};

use world::World;

/// Scenarios mostly sleep, so many run at once. They share the pool and the timer.
const THREADS: usize = 16;

fn main() {
    panic::set_hook(Box::new(|_| {})); // Panics go into the trace.
    let input = io::read_to_string(io::stdin()).expect("scenarios are text");
    let mut scenarios: Vec<(&str, Vec<&str>, OnceLock<String>)> = Vec::new();
    for line in input.lines() {
        if line.starts_with("= ") {
            scenarios.push((line, Vec::new(), OnceLock::new()));
        } else if let Some(step) = line.strip_prefix("> ") {
            scenarios.last_mut().expect("a heading comes first").1.push(step);
        }
    }
    let next = AtomicUsize::new(0);
    let work = || {
        while let Some((_, steps, trace)) = scenarios.get(next.fetch_add(1, Relaxed)) {
            trace.get_or_init(|| {
                // Finding a scenario stuck takes long, and one is enough.
                run(steps).unwrap_or_else(|stuck| (next.store(scenarios.len(), Relaxed), stuck).1)
            });
        }
    };
    thread::scope(|s| (0..THREADS).for_each(|_| drop(s.spawn(work))));
    for (heading, _, trace) in &scenarios {
        if let Some(trace) = trace.get() {
            print!("{heading}\n{trace}");
        }
    }
}

/// The trace of a scenario, which is an error if it could not be finished.
///
/// The clock is real. If it passes a unit before the scenario's `tick` does, the attempt is void
/// whatever it showed, and the scenario starts again with a longer unit.
fn run(steps: &[&str]) -> Result<String, String> {
    let mut unit = Duration::from_millis(if steps.contains(&"tick") { 50 } else { 3_600_000 });
    'attempt: loop {
        let (mut world, mut trace) = (World::new(unit), String::new());
        for step in steps {
            trace += &format!("> {step}\n");
            match world::caught(|| world.step(step)) {
                Ok(_) if world.is_late() => {
                    unit *= 3;
                    continue 'attempt;
                }
                Ok(events) => trace.extend(events.iter().map(|event| format!("  {event}\n"))),
                Err(problem) => {
                    mem::forget(world); // Its drop would join.
                    return Err(format!("{trace}  {problem}\n"));
                }
            }
        }
        return Ok(trace);
    }
}
