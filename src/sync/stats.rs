//! A count for the benchmarks. Present only under `--cfg errgroup_stats`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static POOL_LOCKS: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn count_pool_lock() {
    POOL_LOCKS.fetch_add(1, Relaxed);
}

/// How often the pool's lock has been taken. A spawn takes other process-wide locks only under it.
#[doc(hidden)]
pub fn pool_lock_count() -> usize {
    POOL_LOCKS.load(Relaxed)
}
