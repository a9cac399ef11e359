//! Ends the pool's threads before LeakSanitizer looks.
//!
//! A run starts so many threads that the OS reuses their ids. LeakSanitizer then overlooks live
//! threads and reports their memory, so it is asked only at the end, when there are none.

use std::time::Duration;
use std::{fs, thread};

unsafe extern "C" {
    safe fn atexit(handler: extern "C" fn()) -> i32;
}

/// Handlers run last in, first out, so this one comes before the sanitizer's.
pub fn retire_threads_at_exit() {
    assert_eq!(atexit(retire_threads), 0);
}

extern "C" fn retire_threads() {
    errgroup::PoolConfig::new().idle_timeout(Duration::ZERO).install();
    for _ in 0..600 {
        thread::sleep(Duration::from_millis(100));
        let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
        let mut names = threads.flat_map(|thread| fs::read_to_string(thread.path().join("comm")));
        if !names.any(|name| name.starts_with("errgroup")) {
            return;
        }
    }
    panic!("a thread of the pool does not retire");
}
