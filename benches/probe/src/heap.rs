//! An allocator that can count allocations and live bytes.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize, Ordering::Relaxed};

static COUNTING: AtomicBool = AtomicBool::new(false);
static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);
/// Signed, because a block from before the counting began may be freed.
static LIVE_BYTES: AtomicIsize = AtomicIsize::new(0);
static PEAK_BYTES: AtomicIsize = AtomicIsize::new(0);

/// Counting slows each allocation, so no time should be taken from this process afterwards.
pub fn count_from_now() {
    COUNTING.store(true, Relaxed);
}

fn count(allocations: usize, bytes: isize) {
    if COUNTING.load(Relaxed) {
        ALLOCATIONS.fetch_add(allocations, Relaxed);
        PEAK_BYTES.fetch_max(LIVE_BYTES.fetch_add(bytes, Relaxed) + bytes, Relaxed);
    }
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(1, layout.size() as isize);
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(1, layout.size() as isize);
        // SAFETY: as above.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(1, size as isize - layout.size() as isize);
        // SAFETY: as above.
        unsafe { System.realloc(pointer, layout, size) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(0, -(layout.size() as isize));
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// The counts at the start of a run.
pub struct Measurement {
    allocations: usize,
    bytes: isize,
}

impl Measurement {
    /// `None` unless allocations are being counted.
    pub fn start() -> Option<Self> {
        let bytes = LIVE_BYTES.load(Relaxed);
        PEAK_BYTES.store(bytes, Relaxed);
        COUNTING.load(Relaxed).then(|| Self { allocations: ALLOCATIONS.load(Relaxed), bytes })
    }

    /// The allocations since the start, and the most that the heap grew, each for one item.
    pub fn finish(self, items: usize) -> [(&'static str, f64); 2] {
        let allocations = ALLOCATIONS.load(Relaxed) - self.allocations;
        let bytes = PEAK_BYTES.load(Relaxed) - self.bytes;
        [("allocations", allocations as f64 / items as f64), ("heap", bytes as f64 / items as f64)]
    }
}
