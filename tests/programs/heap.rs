//! An allocator that counts, and the number of threads. The sweep of growth uses it too.

use std::alloc::{GlobalAlloc, Layout, System};
use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The bytes that are allocated and not freed.
pub static LIVE: AtomicUsize = AtomicUsize::new(0);
/// The most that `LIVE` has been since this was last set.
pub static PEAK: AtomicUsize = AtomicUsize::new(0);
/// The bytes that have ever been allocated.
pub static TOTAL: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes to `System` unchanged. The default `realloc` calls these two.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        TOTAL.fetch_add(layout.size(), Relaxed);
        PEAK.fetch_max(LIVE.fetch_add(layout.size(), Relaxed) + layout.size(), Relaxed);
        // SAFETY: the caller's promises are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE.fetch_sub(layout.size(), Relaxed);
        // SAFETY: as for `alloc`.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// How many threads the process has.
pub fn threads() -> usize {
    fs::read_dir("/proc/self/task").unwrap().count()
}
