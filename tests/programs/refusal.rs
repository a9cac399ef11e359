//! An OS that refuses threads now and then. A call may then panic, or lose a task to a panic, with
//! the OS's error (LIVE-5, LIM-12, SVC-15). Every other rule still holds.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

static IS_POSSIBLE: AtomicBool = AtomicBool::new(false);

/// Whether the present program has threads refused.
pub fn is_possible() -> bool {
    IS_POSSIBLE.load(SeqCst)
}

/// Whether a refused thread explains a panic with this text.
pub fn explains(text: &str) -> bool {
    is_possible() && text.contains("errgroup: cannot start")
}

/// Runs `program`, during which the OS refuses and grants threads by turns if `refuses` is set.
pub fn during(refuses: bool, program: impl FnOnce()) {
    IS_POSSIBLE.store(refuses, SeqCst);
    let is_over = AtomicBool::new(!refuses);
    thread::scope(|scope| {
        scope.spawn(|| {
            let spell = || thread::sleep(Duration::from_micros(fastrand::u64(..1000)));
            while !is_over.load(SeqCst) {
                spell();
                let limit = set_limit(0);
                assert!(thread::Builder::new().spawn(|| {}).is_err(), "the limit does not bind");
                spell();
                set_limit(limit);
            }
        });
        program();
        is_over.store(true, SeqCst);
    });
}

/// Sets this process's limit on threads, and gives the old one.
fn set_limit(threads: libc::rlim_t) -> libc::rlim_t {
    let mut old = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the pointers are to locals of the right type.
    unsafe {
        assert_eq!(libc::getrlimit(libc::RLIMIT_NPROC, &mut old), 0);
        assert_eq!(
            libc::setrlimit(libc::RLIMIT_NPROC, &libc::rlimit { rlim_cur: threads, ..old }),
            0
        );
    }
    old.rlim_cur
}

/// The limit does not bind root.
pub fn give_up_root() {
    const NOBODY: libc::uid_t = 65_534;
    // SAFETY: the calls have no precondition.
    assert!(unsafe { libc::geteuid() != 0 || libc::setuid(NOBODY) == 0 }, "cannot give up root");
}
