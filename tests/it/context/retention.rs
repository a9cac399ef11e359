//! What contexts and their links keep in memory, by glibc's count. Each test has its own process.

use std::sync::Arc;

use errgroup::Context;

#[cfg(feature = "policy")]
use crate::group::fixtures::DAY;
use crate::support::isolated;

/// No allocation is smaller than 16 bytes, so this leaves room only for what the allocator caches.
#[track_caller]
fn assert_keeps_nothing(step: impl Fn()) {
    const STEPS: usize = 10_000;
    // SAFETY: the call has no precondition.
    let allocated = || unsafe { libc::mallinfo2() }.uordblks;
    let before = allocated();
    (0..STEPS).for_each(|_| step());
    let kept = allocated().saturating_sub(before) / STEPS;
    assert!(kept < 8, "each step keeps {kept} bytes");
}

/// Checks: CTX-16, RES-3.
#[test]
fn a_dropped_merge_leaves_nothing_in_either_context() {
    isolated(|| {
        let [(a, _), (b, _)] = [(); 2].map(|()| Context::background().with_cancel());
        assert_keeps_nothing(|| drop(a.merge(&b)));
        #[cfg(feature = "policy")]
        assert_keeps_nothing(|| drop(a.with_timeout_cause(DAY, "late").merge(&b.merge(&a))));
        assert_keeps_nothing(|| assert!(a.merge(&b).after(|| {}).stop()));
    });
}

/// Checks: RES-3.
#[test]
fn a_callback_without_cancellers_is_freed_with_the_last_context_above_it() {
    isolated(|| {
        let (capture, root) = (Arc::new(()), Context::background().with_cancel().0);
        let held = capture.clone();
        root.with_cancel().0.after(move || drop(held));
        assert_eq!(Arc::strong_count(&capture), 2);
        drop(root);
        assert_eq!(Arc::strong_count(&capture), 1);
    });
}

/// Checks: TOKEN-1.
#[cfg(feature = "tokio")]
#[test]
fn a_guarded_token_keeps_nothing_of_a_request() {
    isolated(|| {
        let shutdown = tokio_util::sync::CancellationToken::new();
        for root in [Context::background(), Context::background().with_cancel().0] {
            assert_keeps_nothing(|| drop(root.with_token(&shutdown).to_token_guarded()));
            assert_keeps_nothing(|| {
                drop(root.with_token(&shutdown).with_timeout(DAY).to_token_guarded())
            });
        }
    });
}
