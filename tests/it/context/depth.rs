//! Trees far deeper and wider than a small stack could recurse through.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use errgroup::{Context, ContextError};

use crate::group::fixtures::{DAY, cause};
use crate::support::isolated;

const DEPTH: usize = 100_000;

/// In a process of its own, because an overflow aborts.
fn on_a_small_stack(test: fn()) {
    isolated(move || {
        thread::Builder::new().stack_size(64 << 10).spawn(test).unwrap().join().unwrap();
    });
}

/// The leaf of a chain of every kind of context. Only the leaf keeps the chain alive.
fn chain(root: &Context) -> Context {
    (0..DEPTH).fold(root.clone(), |ctx, level| match level % 2 {
        0 => ctx.with_value(level).with_cancel().0,
        _ => ctx.with_value(level).with_timeout(DAY),
    })
}

/// Checks: CTX-14, CTX-4, CTX-9.
#[test]
fn a_deep_chain_is_searched_cancelled_printed_and_dropped() {
    on_a_small_stack(|| {
        let (root, canceller) = Context::background().with_value("root").with_cancel();
        let leaf = chain(&root);
        assert_eq!((leaf.value(), leaf.value()), (Some(&"root"), Some(&(DEPTH - 1))));
        assert_eq!((leaf.value::<u8>(), leaf.check()), (None, Ok(())));
        canceller.cancel_with("from the root");
        assert_eq!(cause(&leaf), "from the root");
        assert!(format!("{leaf:?}").contains("from the root"));
    });
}

/// Checks: CTX-14, RES-3.
#[test]
fn a_deep_live_chain_is_freed_to_its_root() {
    on_a_small_stack(|| {
        let counted = Arc::new(());
        let (root, _) = Context::background().with_value(counted.clone()).with_cancel();
        let captured = counted.clone();
        root.after(move || drop(captured));
        let leaf = chain(&root);
        drop(root);
        assert_eq!(Arc::strong_count(&counted), 3);
        drop(leaf);
        assert_eq!(Arc::strong_count(&counted), 1);
    });
}

/// Checks: CTX-14, CTX-8.
#[test]
fn the_leaf_of_a_deep_chain_sees_the_roots_deadline() {
    on_a_small_stack(|| {
        let root = Context::background().with_deadline(Instant::now() + Duration::from_millis(1));
        assert_eq!(chain(&root).wait(), ContextError::DeadlineExceeded);
        assert_eq!(root.check(), Err(ContextError::DeadlineExceeded));
    });
}

/// Checks: CTX-14, CTX-12, RES-3.
#[test]
fn a_callback_at_each_level_of_a_dropped_chain_runs_or_is_freed_with_the_root() {
    on_a_small_stack(|| {
        for cancel in [true, false] {
            let (root, canceller) = Context::background().with_cancel();
            let (sender, calls) = mpsc::channel();
            let leaf = (0..DEPTH).fold(root, |parent, _| {
                let (ctx, sender) = (parent.with_cancel().0, sender.clone());
                ctx.after(move || sender.send(()).unwrap());
                ctx
            });
            drop((leaf, sender));
            assert_eq!(calls.try_recv(), Err(mpsc::TryRecvError::Empty));
            if cancel {
                canceller.cancel();
            } else {
                drop(canceller);
            }
            assert_eq!(calls.iter().count(), if cancel { DEPTH } else { 0 });
        }
    });
}

/// Checks: CTX-14, CTX-4.
#[test]
fn a_wide_tree_is_cancelled() {
    on_a_small_stack(|| {
        let (root, canceller) = Context::background().with_cancel();
        // A child is listed, and so walked, only once it has a child of its own.
        let pair = |child: Context| [child.with_cancel().0, child];
        let children: Vec<_> = (0..DEPTH).flat_map(|_| pair(root.with_cancel().0)).collect();
        canceller.cancel();
        assert!(children.iter().all(Context::is_done));
    });
}
