//! Cancellation on its way down the tree.

use errgroup::{Context, ContextError};
use loom::thread;

use crate::support::aids::{assert_saw, cause_of, listed_child, saw, with};
use crate::support::exhaustive;

/// Checks: CTX-2, CTX-3, CTX-4.
#[test]
fn deriving_against_cancelling() {
    exhaustive(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let deriver = thread::spawn(move || {
            let child = parent.with_cancel().0;
            let grandchild = child.with_cancel().0;
            saw(grandchild.is_done());
            [child, grandchild]
        });
        canceller.cancel_with("stop");
        for ctx in deriver.join().unwrap() {
            assert_eq!(cause_of(&ctx), "stop");
        }
    });
    assert_saw([false, true]);
}

/// Checks: CTX-3, CTX-4.
#[test]
fn two_cancels_agree_and_each_returns_with_the_subtree_done() {
    exhaustive(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let child = parent.with_cancel().0;
        let grandchild = listed_child(&child);
        let cancel = move |reason| {
            canceller.cancel_with(reason);
            cause_of(&grandchild)
        };
        let other = thread::spawn(with!(cancel => move || cancel("theirs")));
        let cause = cancel("ours");
        assert_eq!(other.join().unwrap(), cause);
        assert_eq!([cause_of(&parent), cause_of(&child)], [&*cause; 2]);
        saw(cause);
    });
    assert_saw(["ours", "theirs"]);
}

/// Checks: CTX-2, CTX-3, CTX-4.
#[test]
fn a_cancel_of_the_parent_against_one_of_the_child() {
    exhaustive(|| {
        let (parent, cancel_parent) = Context::background().with_cancel();
        let (child, cancel_child) = parent.with_cancel();
        let grandchild = listed_child(&child);
        let other = thread::spawn(with!(grandchild => move || {
            cancel_child.cancel_with("child");
            assert!(grandchild.is_done());
        }));
        cancel_parent.cancel_with("parent");
        assert!(grandchild.is_done());
        other.join().unwrap();
        assert_eq!(cause_of(&parent), "parent");
        assert_eq!(cause_of(&grandchild), cause_of(&child));
        saw(cause_of(&child));
    });
    assert_saw(["child", "parent"]);
}

/// Checks: CTX-2.
#[test]
fn nothing_travels_up_or_sideways() {
    exhaustive(|| {
        let (parent, _) = Context::background().with_cancel();
        let (child, canceller) = parent.with_cancel();
        let other = thread::spawn(move || canceller.cancel());
        let sibling = parent.with_cancel().0;
        saw(child.is_done());
        other.join().unwrap();
        assert!(child.is_done() && !parent.is_done() && !sibling.is_done());
    });
    assert_saw([false, true]);
}

/// Checks: CTX-5.
#[test]
fn observers_agree_whichever_looks_first() {
    let observers: [fn(&Context) -> bool; 3] = [
        Context::is_done,
        |ctx| ctx.cause().is_some(),
        |ctx| ctx.block_on(async {}) == Err(ContextError::Canceled),
    ];
    let places: [fn(&Context) -> Context; 3] =
        [Context::clone, |ctx| ctx.with_cancel().0, listed_child];
    for place in places {
        exhaustive(move || {
            let (ctx, canceller) = Context::background().with_cancel();
            let ctx = place(&ctx);
            let other = thread::spawn(move || canceller.cancel());
            let shown = [0, 1, 2, 0].map(|next| observers[next](&ctx));
            assert!(shown.is_sorted(), "done, and then live: {shown:?}");
            saw(shown.iter().filter(|&&done| done).count());
            other.join().unwrap();
        });
        assert_saw(0..=4);
    }
}

/// Loom by itself would miss the second outcome: see `AtomicU8` in `src/sync/model.rs`.
///
/// Checks: CTX-2, CTX-5.
#[test]
fn an_observer_against_a_canceller_that_looks_first() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let other = thread::spawn(with!(ctx => move || {
            assert!(!ctx.is_done());
            canceller.cancel();
        }));
        saw(ctx.check());
        other.join().unwrap();
    });
    assert_saw([Ok(()), Err(ContextError::Canceled)]);
}

/// Checks: CTX-4, CTX-12.
#[test]
fn dropping_the_middle_of_a_chain_against_a_guard_of_its_root() {
    exhaustive(|| {
        let (root, canceller) = Context::background().with_cancel();
        let middle = root.with_cancel();
        let (leaf, sibling) = (middle.0.with_cancel().0, listed_child(&middle.0));
        let guard = canceller.on_drop();
        let other = thread::spawn(move || drop(guard));
        drop((sibling, middle));
        if leaf.is_done() {
            assert!(root.is_done(), "dropping a context cancelled its child");
        }
        other.join().unwrap();
        assert!(leaf.is_done());
    });
}
