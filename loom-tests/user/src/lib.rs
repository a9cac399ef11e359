//! Uploads that share a quota: a user's code, with a race that loom finds.
//!
//! Under `--cfg loom`, errgroup switches to loom by itself. The user's own atomics and locks must
//! switch too, or loom does not see them.

#[cfg(loom)]
use loom::sync::atomic::AtomicUsize;
use std::sync::Arc;
#[cfg(not(loom))]
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use errgroup::{Context, Group};

/// Charges each of `sizes` to `quota`, in parallel. The first that does not fit cancels the rest.
pub fn upload_all(parent: &Context, quota: usize, sizes: &[usize]) -> Result<(), String> {
    let (group, ctx) = Group::with_context(parent);
    let used = Arc::new(AtomicUsize::new(0));
    for &size in sizes {
        let (ctx, used) = (ctx.clone(), used.clone());
        group.go(move || {
            ctx.check().map_err(|error| error.to_string())?;
            if charge(&used, size) > quota { Err("over quota".into()) } else { Ok(()) }
        });
    }
    group.wait()
}

/// Adds `size`, and gives the total. Two tasks can read the same total, and one charge is lost.
#[cfg(feature = "racy")]
fn charge(used: &AtomicUsize, size: usize) -> usize {
    let total = used.load(Relaxed) + size;
    used.store(total, Relaxed);
    total
}

/// Adds `size`, and gives the total.
#[cfg(not(feature = "racy"))]
fn charge(used: &AtomicUsize, size: usize) -> usize {
    used.fetch_add(size, Relaxed) + size
}
