//! Runs single workloads on request, so that `scripts/compare` can alternate between contenders.
//!
//! Its argument names the contender. For each line "WORKLOAD SCALE" on standard input it runs that
//! workload once, and prints the wall time and the CPU time in nanoseconds.

#[cfg(not(loom))]
mod usage;
#[cfg(not(loom))]
mod workloads;

#[cfg(not(loom))]
fn main() {
    let contender = std::env::args().nth(1).expect("a contender");
    let known = workloads::CONTENDERS.iter().find(|(name, _)| *name == contender);
    let cases = known.expect("a known contender").1;
    for line in std::io::stdin().lines().map(Result::unwrap) {
        let (workload, scale) = line.split_once(' ').expect("WORKLOAD SCALE");
        let case = cases.iter().find(|(name, _)| *name == workload).expect("a known workload");
        let (cpu, start) = (usage::now().cpu, std::time::Instant::now());
        workloads::run(case, scale.parse().unwrap());
        println!("{} {}", start.elapsed().as_nanos(), (usage::now().cpu - cpu).as_nanos());
    }
}

#[cfg(loom)]
fn main() {}
