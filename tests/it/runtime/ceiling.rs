//! A pool at its ceiling, and its report of being stuck.

use std::collections::HashSet;
use std::io::Read;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use errgroup::{Context, Group, PoolConfig};

use super::{HALF_A_SECOND, on_the_pool, outlive_a_worker, rendezvous, reporting};
use crate::group::fixtures::{MOMENT, Pause, Text, hold, on_drop, settle};
use crate::support::{Latch, isolated, until};

/// Checks: LIVE-3, LIVE-7.
#[test]
fn the_ceiling_is_reached_and_never_passed() {
    isolated(|| {
        PoolConfig::new().max_threads(3).idle_timeout(Duration::MAX).install();
        assert_eq!(rendezvous(3).wait(), Ok(()));
        let (group, end, (sender, started)) =
            (Group::<Text>::new(), Latch::default(), mpsc::channel());
        for _ in 0..30 {
            let (sender, end) = (sender.clone(), end.clone());
            group.go(move || {
                sender.send(thread::current().id()).unwrap();
                end.wait();
                Ok(())
            });
        }
        drop(sender);
        let first: HashSet<_> = started.iter().take(3).collect();
        assert!(!group.wait_timeout(5 * MOMENT) && started.try_recv().is_err());
        end.open();
        assert_eq!(started.iter().filter(|thread| first.contains(thread)).count(), 27);
        assert_eq!(group.wait(), Ok(()));
    });
}

/// Checks: LIVE-3, LIVE-7.
#[test]
fn raising_the_ceiling_starts_the_queued_tasks() {
    isolated(|| {
        PoolConfig::new().max_threads(2).install();
        let group = rendezvous(5);
        assert!(!group.wait_timeout(MOMENT));
        PoolConfig::new().max_threads(5).install();
        assert_eq!(group.wait(), Ok(()));
    });
}

/// Checks: LIVE-4.
#[test]
fn a_stuck_pool_says_so_once_after_half_a_second_and_again_after_a_retirement() {
    isolated(|| {
        let (config, reports) = reporting(PoolConfig::new().max_threads(2).idle_timeout(MOMENT));
        config.install();
        for round in 0..2 {
            let (group, start) = (Group::<Text>::new(), Instant::now());
            let held = [(); 3].map(|()| hold(&group, Ok(())));
            let (time, cause) = reports.recv().unwrap();
            assert!(time - start >= HALF_A_SECOND);
            assert_eq!(cause, "Ceiling(2)");
            if round == 0 {
                group.go(|| Ok(()));
                assert!(!group.wait_timeout(HALF_A_SECOND + 5 * MOMENT));
            }
            held.iter().for_each(Latch::open);
            assert_eq!((group.wait(), reports.try_iter().count()), (Ok(()), 0));
            outlive_a_worker();
        }
    });
}

/// Checks: LIVE-4.
#[test]
fn a_full_pool_with_nothing_queued_is_not_stuck() {
    isolated(|| {
        let (config, reports) = reporting(PoolConfig::new().max_threads(1));
        config.install();
        let group = Group::<Text>::new();
        let held = hold(&group, Ok(()));
        assert!(!group.wait_timeout(MOMENT));
        assert_eq!(
            reports.recv_timeout(HALF_A_SECOND + 10 * MOMENT),
            Err(RecvTimeoutError::Timeout)
        );
        held.open();
    });
}

/// Checks: LIVE-4.
#[test]
fn a_full_pool_that_keeps_finishing_tasks_is_not_stuck() {
    isolated(|| {
        let (config, reports) = reporting(PoolConfig::new().max_threads(1));
        config.install();
        let (group, (sender, ends)) = (Group::<Text>::new(), mpsc::channel());
        sender.send(Instant::now()).unwrap();
        for _ in 0..30 {
            let sender = sender.clone();
            group.go(move || {
                thread::sleep(3 * MOMENT);
                sender.send(Instant::now()).map_err(|_| "closed")
            });
        }
        assert_eq!(group.wait(), Ok(()));
        // On an overloaded machine the pool may truly have stood still.
        let ends: Vec<_> = ends.try_iter().collect();
        let stood_still = ends.windows(2).any(|pair| pair[1] - pair[0] > HALF_A_SECOND / 2);
        assert!(stood_still || reports.try_recv().is_err());
    });
}

/// Checks: LIVE-4.
#[cfg(unix)]
#[test]
fn the_default_handler_prints_the_way_out_to_stderr() {
    use std::io::{self, BufRead, BufReader};
    use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

    fn send_stderr_to(target: BorrowedFd) {
        // SAFETY: both descriptors are open, and stderr stays so.
        assert_ne!(unsafe { libc::dup2(target.as_raw_fd(), libc::STDERR_FILENO) }, -1);
    }
    isolated(|| {
        let original = io::stderr().as_fd().try_clone_to_owned().unwrap();
        let (reader, writer) = io::pipe().unwrap();
        send_stderr_to(writer.as_fd());
        PoolConfig::new().max_threads(1).install();
        let group = Group::<Text>::new();
        let held = [(); 2].map(|()| hold(&group, Ok(())));
        let line = BufReader::new(reader).lines().next();
        send_stderr_to(original.as_fd());
        held.iter().for_each(Latch::open);
        assert_eq!(
            line.unwrap().unwrap(),
            "errgroup: tasks are waiting for a thread, because the pool is at its ceiling of 1; \
             limit the group or raise PoolConfig::max_threads"
        );
    });
}

/// Checks: PANIC-5, PANIC-6, LIVE-4, LIVE-7.
#[test]
fn the_handler_may_call_back_in_block_and_panic() {
    isolated(|| {
        let (group, pause) = (Group::<Text>::new(), Pause::default());
        let (spawner, point) = (group.spawner(), pause.point());
        let handler = move |_: &_| {
            PoolConfig::new().max_threads(2).install();
            spawner.go(|| Err("from the handler")).unwrap();
            point();
            panic!("in the handler");
        };
        PoolConfig::new().max_threads(1).on_stuck(handler).install();
        let held = [(); 2].map(|()| hold(&group, Ok(())));
        pause.reached.wait();
        held.iter().for_each(Latch::open);
        settle(&group);
        pause.resume.open();
        assert_eq!(group.wait(), Err("from the handler"));

        // Only the monitor can start these.
        PoolConfig::new().install();
        let group = rendezvous(20);
        until(|| group.active() == 0);
    });
}

/// Checks: PANIC-6, LIVE-7.
#[test]
fn the_drop_of_a_replaced_handler_may_call_back_in() {
    isolated(|| {
        let (sender, answer) = mpsc::channel();
        let captured = on_drop(move || sender.send(on_the_pool(|| 7)).unwrap());
        let handler = move |_: &_| {
            let _owned = &captured;
        };
        PoolConfig::new().on_stuck(handler).install();
        PoolConfig::new().install();
        assert_eq!(answer.try_recv(), Ok(7));
    });
}

/// Checks: LIVE-11, CTX-11.
#[test]
fn callbacks_end_the_socket_reads_that_fill_the_pool() {
    isolated(|| {
        PoolConfig::new().max_threads(2).install();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (group, (sender, started)) = (Group::new(), mpsc::channel());
        let sockets = [(); 2].map(|()| TcpStream::connect(listener.local_addr().unwrap()).unwrap());
        for (mut socket, sender) in sockets.iter().map(|s| (s.try_clone().unwrap(), sender.clone()))
        {
            group.go(move || (sender.send(()), socket.read(&mut [0]).map(drop)).1);
        }
        assert_eq!(started.iter().take(2).count(), 2);
        // Neither callback ends before the other has started.
        let (ctx, both) = (Context::background().with_timeout(MOMENT), Arc::new(Barrier::new(2)));
        // On Windows a shutdown does not end a read of the same socket, only one at the other end.
        let ends =
            if cfg!(windows) { [(); 2].map(|()| listener.accept().unwrap().0) } else { sockets };
        for (socket, both) in ends.map(|socket| (socket, both.clone())) {
            ctx.after(move || (both.wait(), socket.shutdown(Shutdown::Both).unwrap()).1);
        }
        group.wait().unwrap();
    });
}

/// Checks: LIVE-11, LIVE-3.
#[test]
fn a_callback_past_the_ceiling_leaves_no_room_for_a_task() {
    isolated(|| {
        let (config, reports) = reporting(PoolConfig::new().max_threads(1));
        config.install();
        let (group, (sender, ran)) = (Group::<Text>::new(), mpsc::channel());
        let (held, from_task) = (hold(&group, Ok(())), sender.clone());
        group.go(move || Ok(from_task.send("task").unwrap()));
        Context::background()
            .with_timeout(5 * MOMENT)
            .after(move || sender.send("callback").unwrap());
        assert_eq!(ran.recv(), Ok("callback"));
        assert_eq!((reports.recv().is_ok(), ran.try_recv().is_err()), (true, true));
        held.open();
        assert_eq!(group.wait(), Ok(()));
    });
}
