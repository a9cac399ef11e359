//! An allocator that counts allocations and live bytes.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);
static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);
static PEAK_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        PEAK_BYTES.fetch_max(LIVE_BYTES.fetch_add(layout.size(), Relaxed) + layout.size(), Relaxed);
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// The counts at the start of a run.
pub struct Measurement {
    allocations: usize,
    bytes: usize,
}

impl Measurement {
    pub fn start() -> Self {
        let bytes = LIVE_BYTES.load(Relaxed);
        PEAK_BYTES.store(bytes, Relaxed);
        Self { allocations: ALLOCATIONS.load(Relaxed), bytes }
    }

    /// The allocations since the start, and the most that the heap grew, each for one item.
    pub fn finish(self, items: usize) -> [(&'static str, f64); 2] {
        let allocations = ALLOCATIONS.load(Relaxed) - self.allocations;
        let bytes = PEAK_BYTES.load(Relaxed) - self.bytes;
        [("allocations", allocations as f64 / items as f64), ("heap", bytes as f64 / items as f64)]
    }
}
