//! A minimal group on `std::thread::scope`, with a thread for each task.

use std::sync::{Condvar, Mutex};
use std::thread::{self, Scope};

use crate::workloads::*;

pub const CONTENDERS: &[Contender] = &[("thread-per-task", CASES)];

const CASES: &[Case] = &[
    ("cold1000", |n| batch(n, usize::MAX, sleep_10ms)),
    ("spawn", |n| batch(n, usize::MAX, empty)),
    ("limit8", |n| batch(n, 8, empty)),
    ("limit1", |n| batch(n, 1, empty)),
    ("fanout4", |n| (0..n).for_each(|_| batch(4, usize::MAX, empty))),
    ("cpu", |n| batch(n, usize::MAX, busy)),
    ("cpu_limit_5k", |n| batch(n, *CORES, busy)),
    ("sleep1000", |n| batch(n, usize::MAX, sleep_10ms)),
    ("cancel100", cancel),
];

#[derive(Default)]
struct Group {
    active: Mutex<usize>,
    slot_freed: Condvar,
    error: Mutex<Option<&'static str>>,
    failed: Condvar,
}

impl Group {
    fn go<'s>(
        &'s self,
        s: &'s Scope<'s, '_>,
        limit: usize,
        task: impl FnOnce() -> Outcome + Send + 's,
    ) {
        *self.slot_freed.wait_while(self.active.lock().unwrap(), |n| *n >= limit).unwrap() += 1;
        s.spawn(move || {
            if let Err(error) = task() {
                self.error.lock().unwrap().get_or_insert(error);
                self.failed.notify_all();
            }
            *self.active.lock().unwrap() -= 1;
            self.slot_freed.notify_one();
        });
    }

    fn wait_for_failure(&self) -> Outcome {
        drop(self.failed.wait_while(self.error.lock().unwrap(), |error| error.is_none()).unwrap());
        Ok(())
    }

    fn outcome(self) -> Outcome {
        self.error.into_inner().unwrap().map_or(Ok(()), Err)
    }
}

fn batch(tasks: usize, limit: usize, task: fn() -> Outcome) {
    let group = Group::default();
    thread::scope(|s| (0..tasks).for_each(|_| group.go(s, limit, task)));
    group.outcome().unwrap();
}

fn cancel(waiters: usize) {
    let group = Group::default();
    thread::scope(|s| {
        (0..waiters).for_each(|_| group.go(s, usize::MAX, || group.wait_for_failure()));
        group.go(s, usize::MAX, || FAILURE);
    });
    assert_eq!(group.outcome(), FAILURE);
}
