//! A child process made by `fork`.

use std::panic;
use std::sync::mpsc;

use errgroup::{Context, Executor, Group, PoolConfig};

use super::threads::until_silent;
use super::{on_the_pool, rendezvous};
use crate::group::fixtures::{DAY, MOMENT, Text, hold};
use crate::support::{isolated, panic_message};

/// Runs `test` in a forked child, which must pass within a minute.
fn in_a_child(test: impl FnOnce()) {
    // A thread that is awake could hold one of the allocator's locks.
    until_silent(MOMENT);
    let mut status = 0;
    // SAFETY: the child has one thread, and leaves through `_exit`.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::alarm(60);
            libc::_exit(panic::catch_unwind(panic::AssertUnwindSafe(test)).is_err().into());
        }
        assert_eq!((libc::waitpid(child, &mut status, 0), status), (child, 0));
    }
}

fn use_the_pool_and_the_timer() {
    assert_eq!(rendezvous(4).wait(), Ok(()));
    let (sender, called) = mpsc::channel();
    Context::background().with_timeout(MOMENT).after(move || sender.send(()).unwrap());
    called.recv().unwrap();
}

/// Checks: LIVE-13.
#[test]
fn a_child_and_its_child_get_threads_of_their_own_under_the_same_settings() {
    isolated(|| {
        PoolConfig::new().thread_name("errgroup-kept").idle_timeout(DAY).install();
        use_the_pool_and_the_timer();
        in_a_child(|| {
            use_the_pool_and_the_timer();
            assert!(on_the_pool(|| std::thread::current().name() == Some("errgroup-kept")));
            in_a_child(use_the_pool_and_the_timer);
        });
        use_the_pool_and_the_timer();
    });
}

/// Checks: LIVE-13.
#[test]
fn a_group_that_has_started_a_task_says_why_the_child_cannot_use_it() {
    isolated(|| {
        for executor in [Executor::Pool, Executor::ThreadPerTask, Executor::Helping] {
            PoolConfig::new().executor(executor).idle_timeout(DAY).install();
            let (group, unused) = (Group::<Text>::new(), Group::new());
            let held = hold(&group, Ok(()));
            let mut consumed = Some(Group::<Text>::new());
            let also_held = hold(consumed.as_ref().unwrap(), Ok(()));
            in_a_child(|| {
                assert!(panic_message(|| group.go(|| Ok(()))).contains("left behind by `fork`"));
                assert!(panic_message(|| group.wait_cloned()).contains("left behind by `fork`"));
                assert!(panic_message(|| consumed.take().unwrap().wait()).contains("`fork`"));
                unused.go(|| Err("ran"));
                assert_eq!(unused.wait_cloned(), Err("ran"));
            });
            held.open();
            also_held.open();
        }
    });
}
