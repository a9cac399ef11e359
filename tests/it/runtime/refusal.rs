//! An OS that really refuses threads, in a child process under `RLIMIT_NPROC`.

use std::sync::{Arc, mpsc};
use std::task::Waker;
use std::time::Instant;
use std::{future, io, thread};

use errgroup::{Context, ContextError, Group, PoolConfig, Reason};

use super::threads::{self, TIMER, WORKER};
use super::{HALF_A_SECOND, on_the_pool, rendezvous, reporting};
use crate::group::fixtures::{DAY, MOMENT, Text, assert_blocked, hold, limited, poll};
use crate::support::{Latch, isolated, panic_message, until};

/// While this exists, the OS refuses the process any new thread.
struct Refusal(libc::rlimit);

impl Refusal {
    fn begin() -> Self {
        const NOBODY: libc::uid_t = 65_534;
        let mut old = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: plain system calls, with pointers to locals of the right type.
        unsafe {
            // The limit does not bind root.
            assert!(libc::geteuid() != 0 || libc::setuid(NOBODY) == 0, "cannot give up root");
            assert_eq!(libc::getrlimit(libc::RLIMIT_NPROC, &mut old), 0);
            assert_eq!(
                libc::setrlimit(libc::RLIMIT_NPROC, &libc::rlimit { rlim_cur: 0, ..old }),
                0
            );
        }
        assert!(thread::Builder::new().spawn(|| {}).is_err(), "the limit does not bind");
        Self(old)
    }
}

impl Drop for Refusal {
    fn drop(&mut self) {
        // SAFETY: as in `begin`.
        assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NPROC, &self.0) }, 0);
    }
}

fn os_error() -> io::Error {
    io::Error::from_raw_os_error(libc::EAGAIN)
}

/// Leaves the pool with one worker and the monitor, both to stay, and gives the handler's reports.
fn start_one_worker_and_the_monitor() -> mpsc::Receiver<(Instant, String)> {
    PoolConfig::new().max_threads(1).idle_timeout(DAY).install();
    let group = Group::<Text>::new();
    let held = [(); 2].map(|()| hold(&group, Ok(())));
    until(|| threads::total() == 2);
    held.iter().for_each(Latch::open);
    assert_eq!(group.wait(), Ok(()));
    let (config, reports) = reporting(PoolConfig::new().idle_timeout(DAY));
    config.install();
    reports
}

/// Checks: LIVE-5.
#[test]
fn with_no_worker_a_spawn_is_undone_and_panics_with_the_os_error() {
    isolated(|| {
        let refusal = Refusal::begin();
        let (group, counted) = (limited(1), Arc::new(()));
        let task = || {
            let captured = counted.clone();
            move || {
                drop(captured);
                Err("ran")
            }
        };
        let messages = [
            panic_message(|| group.go(task())),
            panic_message(|| group.try_go(task())),
            panic_message(|| group.go_until(&Context::background(), task())),
            panic_message(|| group.spawner().go(task())),
        ];
        for message in messages {
            let expected = "errgroup: cannot start a thread to run the task";
            assert_eq!(message, format!("{expected}: {}", os_error()));
        }
        assert_eq!((group.active(), Arc::strong_count(&counted)), (0, 1));
        assert_eq!(group.wait_cloned(), Ok(()));
        drop(refusal);
        group.try_go(task()).unwrap();
        assert_eq!(group.wait(), Err("ran"));
    });
}

/// Checks: LIVE-3, RUN-1.
#[test]
fn every_admitted_task_runs_on_the_threads_that_there_are() {
    isolated(|| {
        start_one_worker_and_the_monitor();
        let _refusal = Refusal::begin();
        let (group, (sender, ran)) = (Group::new(), mpsc::channel());
        let held = hold(&group, Ok(()));
        for number in 0..2_000 {
            let sender = sender.clone();
            group.go(move || sender.send(number));
        }
        assert!(!group.wait_timeout(MOMENT));
        held.open();
        assert_eq!(group.wait(), Ok(()));
        assert!(ran.try_iter().eq(0..2_000));
        assert_eq!(threads::named(WORKER), 1);
    });
}

/// Checks: LIVE-3, LIVE-4.
#[test]
fn a_refused_pool_says_so_and_grows_by_itself_when_the_os_relents() {
    isolated(|| {
        let reports = start_one_worker_and_the_monitor();
        // The monitor forgets the wait at the ceiling when it sees tasks finish.
        threads::until_silent(5 * MOMENT);
        let (refusal, start) = (Refusal::begin(), Instant::now());
        let group = rendezvous(6);
        let (time, cause) = reports.recv().unwrap();
        assert!(time - start >= HALF_A_SECOND);
        assert_eq!(cause, format!("Refused({:?})", os_error()));
        drop(refusal);
        until(|| group.active() == 0);
        assert_eq!((group.wait(), reports.try_iter().count()), (Ok(()), 0));
    });
}

/// Leaves the pool with one thread, whose task waits for the latch.
fn block_the_only_worker() -> (Group<Text>, Latch, mpsc::Receiver<(Instant, String)>) {
    let (config, reports) = reporting(PoolConfig::new().idle_timeout(MOMENT));
    config.install();
    let group = Group::new();
    let held = hold(&group, Ok(()));
    until(|| threads::named(WORKER) == 1);
    threads::until_silent(5 * MOMENT);
    until(|| threads::total() == 1);
    (group, held, reports)
}

/// Checks: LIVE-4, LIVE-3.
#[test]
fn with_the_monitor_refused_too_the_report_comes_at_once_and_the_tasks_still_run() {
    isolated(|| {
        let (group, held, reports) = block_the_only_worker();
        let _refusal = Refusal::begin();
        group.go(|| Err("queued"));
        assert_eq!(reports.try_recv().unwrap().1, format!("Refused({:?})", os_error()));
        group.go(|| Ok(()));
        held.open();
        assert_eq!((group.wait(), reports.try_iter().count()), (Err("queued"), 0));
    });
}

/// Checks: LIVE-3, LIVE-1.
#[test]
fn with_the_monitor_refused_too_a_blocked_waiter_keeps_asking_for_a_worker() {
    isolated(|| {
        let (group, held, _reports) = block_the_only_worker();
        let (give, take) = mpsc::channel::<Group<Text>>();
        let waiter = thread::spawn(move || take.recv().unwrap().wait());
        let refusal = Refusal::begin();
        group.go(move || {
            held.open();
            Err("queued")
        });
        give.send(group).unwrap();
        thread::sleep(5 * MOMENT);
        assert_blocked(&waiter);
        drop(refusal);
        assert_eq!(waiter.join().unwrap(), Err("queued"));
    });
}

/// Checks: CTX-11.
#[test]
fn with_no_thread_at_all_a_callback_runs_on_the_cancelling_thread() {
    isolated(|| {
        let _refusal = Refusal::begin();
        let ((ctx, canceller), (sender, ran)) =
            (Context::background().with_cancel(), mpsc::channel());
        ctx.after(|| panic!("in a callback"));
        ctx.after(move || sender.send(thread::current().id()).unwrap());
        canceller.cancel();
        assert_eq!(ran.try_recv(), Ok(thread::current().id()));
    });
}

/// Checks: LIVE-8, CTX-8, CTX-10.
#[test]
fn with_no_timer_a_blocked_thread_keeps_its_own_time_and_the_rest_panic() {
    isolated(|| {
        let refusal = Refusal::begin();
        let (brief, expired) =
            (|| Context::background().with_timeout(MOMENT), ContextError::DeadlineExceeded);
        assert_eq!((brief().wait(), brief().sleep(DAY)), (expired, Err(expired)));
        assert_eq!(brief().block_on(future::pending::<()>()), Err(expired));
        let refused = limited(0).go_until(&brief(), || Ok(())).unwrap_err();
        assert_eq!(refused.reason(), Reason::Done(expired));

        let (far, canceller) = Context::background().with_timeout(DAY).with_cancel();
        let expected = format!("errgroup: cannot start the timer's thread: {}", os_error());
        let (sender, ran) = mpsc::channel();
        let lost = sender.clone();
        assert_eq!(panic_message(|| far.after(move || lost.send("refused").unwrap())), expected);
        assert_eq!(panic_message(|| poll(&mut far.done(), Waker::noop())), expected);
        drop(refusal);
        far.after(move || sender.send("registered").unwrap());
        canceller.cancel();
        assert_eq!(ran.iter().collect::<Vec<_>>(), ["registered"]);
    });
}

/// Checks: LIVE-8, CTX-11.
#[test]
fn with_only_the_timer_refused_the_monitor_keeps_the_deadlines() {
    isolated(|| {
        start_one_worker_and_the_monitor();
        let _refusal = Refusal::begin();
        let (sender, ran) = mpsc::channel();
        let report = move || sender.send(thread::current().id()).unwrap();
        Context::background().with_timeout(MOMENT).after(report);
        assert_eq!(ran.recv(), Ok(on_the_pool(|| thread::current().id())));
        assert_eq!(threads::named(TIMER), 0);
    });
}
