//! `PoolConfig`. Its ceiling, handler and idle time have files of their own.

use std::hint::black_box;
use std::time::Duration;
use std::{io, thread};

use errgroup::{Context, ContextError, Group, PoolConfig, Stuck};

use super::{on_the_pool, rendezvous};
use crate::group::fixtures::{MOMENT, limited};
use crate::support::{Latch, isolated, panic_message, watched};

fn worker_name() -> String {
    on_the_pool(|| thread::current().name().unwrap().to_owned())
}

/// Checks: LIVE-7.
#[test]
fn new_workers_take_the_name_that_was_last_installed() {
    isolated(|| {
        assert_eq!(worker_name(), "errgroup");
        for name in (0..200).map(|n| format!("indexer-{n}")) {
            PoolConfig::new().thread_name(&name).install();
            assert_eq!(worker_name(), name);
        }
    });
}

/// Checks: LIVE-7.
#[test]
fn a_worker_that_is_busy_with_a_group_takes_none_of_its_later_tasks() {
    isolated(|| {
        PoolConfig::new().max_threads(1).install();
        let (group, started, end) = (Group::new(), Latch::default(), Latch::default());
        let latches = (started.clone(), end.clone());
        group.go(move || Ok((latches.0.open(), latches.1.wait()).0));
        started.wait();
        PoolConfig::new().max_threads(1).thread_name("later").install();
        group.go(|| Err(thread::current().name().map(String::from)));
        end.open();
        assert_eq!(group.wait(), Err(Some("later".into())));
    });
}

/// Checks: LIVE-7.
#[test]
fn workers_get_the_stack_that_was_asked_for() {
    isolated(|| {
        on_the_pool(|| {});
        PoolConfig::new().stack_size(64 << 20).install();
        // Several times the default stack.
        assert_eq!(on_the_pool(|| black_box(&[black_box(7_u8); 12 << 20])[12_345]), 7);
    });
}

/// Checks: PANIC-7, LIVE-7.
#[test]
fn the_extremes_of_the_settings_work() {
    isolated(|| {
        for idle in [Duration::ZERO, Duration::from_secs(i64::MAX as u64 / 2), Duration::MAX] {
            PoolConfig::new().max_threads(usize::MAX).idle_timeout(idle).install();
            assert_eq!(rendezvous(4).wait(), Ok(()));
            let done = Context::background().with_timeout(MOMENT).done();
            assert_eq!(Context::background().block_on(done), Ok(ContextError::DeadlineExceeded));
        }
    });
}

/// Checks: LIVE-5, LIVE-7.
#[test]
fn a_stack_that_no_os_grants_is_a_refusal() {
    isolated(|| {
        PoolConfig::new().stack_size(usize::MAX).install();
        let group = limited(1);
        let message = panic_message(|| group.go(|| Ok(())));
        assert!(message.starts_with("errgroup: cannot start a thread to run the task: "));
        PoolConfig::default().install();
        group.try_go(|| Err("ran")).unwrap();
        assert_eq!(group.wait(), Err("ran"));
    });
}

/// Checks: LIVE-7.
#[test]
fn a_setting_that_cannot_work_panics_at_once() {
    watched(|| {
        assert_eq!(
            panic_message(|| PoolConfig::new().max_threads(0)),
            "errgroup: the pool needs a ceiling of at least one thread"
        );
        assert_eq!(
            panic_message(|| PoolConfig::new().thread_name("a\0b")),
            "errgroup: a thread name cannot contain NUL"
        );
    });
}

/// Checks: LIVE-7, LIVE-4.
#[test]
fn the_settings_and_the_cause_of_being_stuck_print() {
    watched(|| {
        assert_eq!(
            format!("{:?}", PoolConfig::default()),
            "PoolConfig { max_threads: 10000, stack_size: None, thread_name: \"errgroup\", \
             idle_timeout: 2s, .. }"
        );
        let config = PoolConfig::new().max_threads(1).stack_size(4096).thread_name("a");
        assert_eq!(
            format!("{:?}", config.idle_timeout(MOMENT)),
            "PoolConfig { max_threads: 1, stack_size: Some(4096), thread_name: \"a\", \
             idle_timeout: 10ms, .. }"
        );
        assert_eq!(
            Stuck::Refused(io::Error::other("no more")).to_string(),
            "errgroup: tasks are waiting for a thread, because the OS refused a new one: no more"
        );
    });
}
