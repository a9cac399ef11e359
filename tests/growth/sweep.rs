//! Measures a case at two sizes, in each order and under each setting of the pool, and judges it.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fs, thread};

use errgroup::{Executor, PoolConfig};

use crate::heap;

const N: usize = 2000;
/// For cases that need a thread for each of their n.
const FEW: usize = 100;
/// For ten times the work, n log n takes 13 to 15 times as long, and n² 100 times. The rest is
/// room for the processor's caches.
const MAX_RATIO: f64 = 30.0;
/// A shorter time says nothing.
const NOISE: Duration = Duration::from_millis(20);
/// Room for what is made once. Four bytes for each further step are more than this.
const SLACK: usize = 64 << 10;

/// How the peak of a case's memory may grow.
#[derive(Clone, Copy, PartialEq)]
pub enum Memory {
    /// Not at all, as each step is over before many more begin.
    Flat,
    Linear,
    /// Linearly, and the case may need a thread for each step.
    Threads,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Setting {
    Pool,
    Helping,
    ThreadPerTask,
    AtTheCeiling,
}

impl Setting {
    fn install(self) {
        let pool = PoolConfig::new().idle_timeout(Duration::from_millis(2)).on_stuck(|_| {});
        match self {
            Self::Pool => pool.install(),
            Self::Helping => pool.executor(Executor::Helping).install(),
            Self::ThreadPerTask => pool.executor(Executor::ThreadPerTask).install(),
            Self::AtTheCeiling => pool.max_threads(2).install(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Order {
    Forward,
    Backward,
    Shuffled,
}

/// One run of a case.
pub struct Run {
    pub n: usize,
    order: Order,
    has_arranged: Cell<bool>,
}

impl Run {
    pub fn repeat(&self, mut step: impl FnMut()) {
        (0..self.n).for_each(|_| step());
    }

    /// Makes n things, and gives them in this run's order.
    pub fn make<T>(&self, make: impl FnMut(usize) -> T) -> Vec<T> {
        self.arrange((0..self.n).map(make))
    }

    pub fn arrange<T>(&self, items: impl IntoIterator<Item = T>) -> Vec<T> {
        self.has_arranged.set(true);
        let mut items = Vec::from_iter(items);
        match self.order {
            Order::Forward => {}
            Order::Backward => items.reverse(),
            Order::Shuffled => fastrand::Rng::with_seed(1).shuffle(&mut items),
        }
        items
    }
}

#[derive(Debug)]
struct Cost {
    cpu: Duration,
    allocated: usize,
    peak: usize,
    left: usize,
    descriptors_left: usize,
}

#[derive(Default)]
pub struct Sweep {
    pub faults: Vec<String>,
}

impl Sweep {
    /// A case that runs no blocking task, or that needs the pool as it is by default.
    pub fn case(&mut self, name: &str, memory: Memory, case: impl Fn(&Run)) {
        self.sweep(&[Setting::Pool], name, memory, &case);
    }

    /// A case to run under each executor, and with the pool at its ceiling.
    pub fn pooled(&mut self, name: &str, memory: Memory, case: impl Fn(&Run)) {
        use Setting::*;
        self.sweep(&[Pool, Helping, ThreadPerTask, AtTheCeiling], name, memory, &case);
    }

    /// It stops at a case's first fault, as such a case may be very slow.
    fn sweep(&mut self, settings: &[Setting], name: &str, memory: Memory, case: &dyn Fn(&Run)) {
        for &setting in settings {
            setting.install();
            let n = if memory == Memory::Threads || setting == Setting::ThreadPerTask {
                FEW
            } else {
                N
            };
            for order in [Order::Forward, Order::Backward, Order::Shuffled] {
                print!("{name}, {setting:?}, {order:?}: ");
                let runs = [n, 10 * n].map(|n| Run { n, order, has_arranged: Cell::new(false) });
                let attempt = || {
                    let [small, large] = runs.each_ref().map(|run| measure(|| case(run)));
                    println!("{:.1?} at {n}, then {:.1?}", small.cpu, large.cpu);
                    judge(memory, &small, &large)
                        .map(|fault| format!("{fault}\n  {small:?}\n  {large:?}"))
                };
                // Noise passes, and growth does not.
                if let Some(fault) = attempt().and_then(|_| attempt()).and_then(|_| attempt()) {
                    return self.faults.push(format!("{name}, {setting:?}, {order:?}: {fault}"));
                } else if !runs[0].has_arranged.get() {
                    break;
                }
            }
        }
    }
}

fn judge(memory: Memory, small: &Cost, large: &Cost) -> Option<&'static str> {
    let outgrows = |small, large, ratio| large as f64 > small as f64 * ratio + SLACK as f64;
    if large.cpu > NOISE && large.cpu > small.cpu.mul_f64(MAX_RATIO) {
        Some("its time grows too fast")
    } else if outgrows(small.allocated, large.allocated, MAX_RATIO) {
        Some("its allocations grow too fast")
    } else if memory == Memory::Flat && outgrows(small.peak, large.peak, 2.0) {
        Some("its peak of memory grows")
    } else if large.left > SLACK || large.descriptors_left > 0 {
        Some("it leaves memory or descriptors behind")
    } else {
        None
    }
}

/// The cost to the whole process. It waits for the threads that `work` started to exit. If one
/// never exits, the watchdog fails the test.
fn measure(work: impl FnOnce()) -> Cost {
    let descriptors = || fs::read_dir("/proc/self/fd").unwrap().count();
    let (threads, open) = (heap::threads(), descriptors());
    let (live, total, began) = (heap::LIVE.load(Relaxed), heap::TOTAL.load(Relaxed), cpu_time());
    heap::PEAK.store(live, Relaxed);
    work();
    let (cpu, allocated) = (cpu_time() - began, heap::TOTAL.load(Relaxed) - total);
    while heap::threads() > threads {
        thread::sleep(Duration::from_millis(1));
    }
    Cost {
        cpu,
        allocated,
        peak: heap::PEAK.load(Relaxed).saturating_sub(live),
        left: heap::LIVE.load(Relaxed).saturating_sub(live),
        descriptors_left: descriptors().saturating_sub(open),
    }
}

fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a local of the right type.
    assert_eq!(unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) }, 0);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
