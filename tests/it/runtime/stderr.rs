//! No progress depends on the crate's own printing.

use std::io;

use errgroup::Group;

use crate::group::fixtures::Text;
use crate::support::{isolated, panic_message};

/// A named task panics in a group inside another task, so both a worker and a waiter print.
fn panic_in_a_nested_task() {
    let outer = Group::<Text>::new();
    outer.go(|| {
        let inner = Group::new();
        inner.spawner().named("parser").go(|| panic!("boom")).unwrap();
        inner.wait()
    });
    assert_eq!(panic_message(|| outer.wait()), "boom");
}

/// Checks: LIVE-12, PANIC-2.
#[test]
fn a_waiter_may_hold_the_lock_and_the_lines_are_printed_all_the_same() {
    let Some(output) = isolated(|| {
        let _held = io::stderr().lock();
        panic_in_a_nested_task();
    }) else {
        return;
    };
    let stderr = String::from_utf8_lossy(&output.stderr);
    let lines = |start| stderr.lines().filter(|line| line.starts_with(start)).count();
    assert_eq!(
        [lines("errgroup: task 'parser'"), lines("errgroup: resuming here")],
        [1, 2],
        "{stderr}"
    );
}

/// Checks: LIVE-12.
#[cfg(unix)]
#[test]
fn stderr_may_be_a_socket_that_nobody_reads() {
    use std::io::Write;
    use std::os::fd::AsRawFd;

    isolated(|| {
        let (_reader, mut writer) = std::os::unix::net::UnixStream::pair().unwrap();
        writer.set_nonblocking(true).unwrap();
        while writer.write(&[0; 64]).is_ok() {}
        writer.set_nonblocking(false).unwrap();
        // SAFETY: both descriptors are open, and stderr stays so.
        assert_ne!(unsafe { libc::dup2(writer.as_raw_fd(), libc::STDERR_FILENO) }, -1);
        std::panic::set_hook(Box::new(|_| {})); // The default hook would block by itself.
        errgroup::PoolConfig::new().install();
        panic_in_a_nested_task();
        let burst = Group::<Text>::new();
        (0..32).for_each(|_| burst.spawner().named("parser").go(|| panic!("boom")).unwrap());
        assert_eq!(panic_message(|| burst.wait()), "boom");
        // Four threads have or wait for the lock, and one more writes without it.
        #[cfg(target_os = "linux")]
        {
            let threads = std::fs::read_dir("/proc/self/task").unwrap();
            let names = threads.filter_map(|t| std::fs::read(t.ok()?.path().join("comm")).ok());
            let printers = names.filter(|name| name.starts_with(b"errgroup-print")).count();
            assert!((1..=5).contains(&printers), "{printers} threads are left");
        }
        std::mem::forget(_reader);
    });
}
