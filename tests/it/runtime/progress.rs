//! Each task behaves as if it had a thread of its own.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use errgroup::{Group, PoolConfig};

use super::{on_the_pool, rendezvous};
use crate::group::fixtures::{Text, hold};
use crate::support::{Latch, isolated, watched};

/// Checks: LIVE-1.
#[test]
fn three_hundred_tasks_that_wait_for_each_other_all_start() {
    watched(|| assert_eq!(rendezvous(300).wait(), Ok(())));
}

/// Checks: LIVE-1.
#[test]
fn queued_tasks_start_though_their_spawner_never_calls_the_crate_again() {
    isolated(|| {
        // First on new threads, and then on idle ones.
        for _ in 0..3 {
            let (group, (sender, started), end) =
                (Group::<Text>::new(), mpsc::channel(), Latch::default());
            for _ in 0..40 {
                let (sender, end) = (sender.clone(), end.clone());
                group.go(move || {
                    sender.send(()).unwrap();
                    end.wait();
                    Ok(())
                });
            }
            assert_eq!(started.iter().take(40).count(), 40);
            end.open();
            assert_eq!(group.wait(), Ok(()));
        }
    });
}

/// Checks: LIVE-1.
#[test]
fn a_task_starts_while_others_compute_without_blocking() {
    isolated(|| {
        let (group, stop) = (Group::<Text>::new(), Arc::new(AtomicBool::new(false)));
        for _ in 0..=thread::available_parallelism().unwrap().get() {
            let stop = stop.clone();
            group.go(move || {
                while !stop.load(SeqCst) {
                    std::hint::spin_loop();
                }
                Ok(())
            });
        }
        let (sender, stopped) = mpsc::channel();
        group.go(move || sender.send(stop.swap(true, SeqCst)).map_err(|_| "closed"));
        assert_eq!((stopped.recv(), group.wait()), (Ok(false), Ok(())));
    });
}

/// Checks: LIVE-2, LIVE-6, RUN-1.
#[test]
fn no_task_is_lost_to_a_worker_that_is_retiring() {
    isolated(|| {
        for idle in [0, 50, 200].map(Duration::from_micros) {
            PoolConfig::new().idle_timeout(idle).install();
            let (group, (sender, ran)) = (Group::<Text>::new(), mpsc::channel());
            // A busy worker must not stand in for the one that has gone.
            let busy = (!idle.is_zero()).then(|| hold(&group, Ok(())));
            for round in 0..150 {
                let sender = sender.clone();
                group.go(move || sender.send(round).map_err(|_| "closed"));
                assert_eq!(ran.recv(), Ok(round));
                thread::sleep(Duration::from_micros(round * 3));
            }
            busy.iter().for_each(Latch::open);
            assert_eq!(group.wait(), Ok(()));
        }
    });
}

/// Checks: RUN-4.
#[test]
fn tasks_that_come_one_at_a_time_share_threads() {
    isolated(|| {
        PoolConfig::new().idle_timeout(Duration::MAX).install();
        let threads: HashSet<_> =
            (0..1_000).map(|_| on_the_pool(|| thread::current().id())).collect();
        assert!(threads.len() < 100, "{} threads", threads.len());
    });
}

/// Checks: LIVE-1, LIVE-3, RUN-1.
#[test]
fn fifty_thousand_sleeping_tasks_finish_under_the_ceiling() {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    static ENDED: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static COUNTED: usize = THREADS.fetch_add(1, SeqCst));
    isolated(|| {
        // With no retirement, every thread that ran a task is alive at the end.
        PoolConfig::new().idle_timeout(Duration::MAX).install();
        let group = Group::<Text>::new();
        for _ in 0..50_000 {
            group.go(|| {
                COUNTED.with(|_| thread::sleep(Duration::from_millis(100)));
                ENDED.fetch_add(1, SeqCst);
                Ok(())
            });
        }
        assert_eq!((group.wait(), ENDED.load(SeqCst)), (Ok(()), 50_000));
        assert!(THREADS.load(SeqCst) <= 10_000);
    });
}
