//! `Context::run`, one tree across threads and tasks, and the bridge to tokens.

use std::future;
use std::pin::pin;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use errgroup::{AsyncGroup, Context, ContextError, Group};
use tokio_util::sync::CancellationToken;

use super::{Wakes, current_thread, on_both, park, until_done, with_context};
use crate::support::watched;

const HOUR: Duration = Duration::from_secs(3600);

/// Checks: ASYNC-11.
#[test]
fn run_checks_the_context_before_each_poll_and_needs_no_runtime() {
    watched(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        assert_eq!(Context::background().block_on(ctx.run(async { 7 })), Ok(Ok(7)));

        let (give, take) = tokio::sync::oneshot::channel();
        let mut race = pin!(ctx.run(take));
        let wakes = park(race.as_mut());
        canceller.cancel();
        assert_eq!(wakes.count(), 1);
        give.send(7).unwrap();
        assert_eq!(Wakes::poll(&wakes, race), Err(ContextError::Canceled).into());
    });
}

/// Checks: ASYNC-12.
#[test]
fn a_failure_crosses_between_threads_and_tasks_both_ways() {
    on_both(async || {
        let (threads, outer) = Group::with_context(&Context::background());
        let (tasks, inner) = AsyncGroup::with_context(&outer);
        tasks.go(until_done(&inner)).await;
        threads.go(|| Err("from a thread"));
        assert_eq!(tasks.wait().await, Ok(()));
        assert_eq!(inner.cause().unwrap().to_string(), "from a thread");
        assert_eq!(threads.wait(), Err("from a thread"));

        let (tasks, outer) = with_context();
        let (threads, inner) = Group::with_context(&outer);
        threads.go(move || Err((inner.wait(), inner.cause().unwrap()).1));
        tasks.go(async { Err("from a task") }).await;
        assert_eq!(tasks.wait().await, Err("from a task"));
        assert_eq!(threads.wait().unwrap_err().to_string(), "from a task");
    });
}

/// Checks: ASYNC-11, ASYNC-12.
#[test]
fn deadlines_ignore_the_paused_clock() {
    watched(|| {
        current_thread().block_on(async {
            tokio::time::pause();
            let far = Context::background().with_timeout(HOUR);
            assert_eq!(far.run(tokio::time::sleep(2 * HOUR)).await, Ok(()));
            assert!(!far.is_done());

            let near = far.with_timeout(Duration::from_millis(5));
            assert_eq!(
                near.run(future::pending::<()>()).await,
                Err(ContextError::DeadlineExceeded)
            );
        });
    });
}

/// Checks: ASYNC-13, ASYNC-15.
#[test]
fn a_token_cancels_its_contexts_and_nothing_travels_back() {
    watched(|| {
        let (root, (parent, canceller)) =
            (CancellationToken::new(), Context::background().with_cancel());
        let token = root.child_token();
        let ctx = parent.with_value(7_u8).with_token(&token).with_cancel().0;
        let mut done = pin!(parent.with_token(&token).done());
        let wakes = park(done.as_mut());
        drop(token);
        assert!(!ctx.is_done());
        root.cancel();
        assert_eq!((ctx.check(), ctx.value()), (Err(ContextError::Canceled), Some(&7_u8)));
        assert_eq!((wakes.count(), parent.is_done()), (1, false));
        assert!(parent.with_token(&root).is_done());

        let token = CancellationToken::new();
        let ctx = parent.with_token(&token);
        canceller.cancel_with("from the parent");
        assert_eq!(ctx.cause().unwrap().to_string(), "from the parent");
        assert!(parent.with_token(&token).is_done() && !token.is_cancelled());
    });
}

/// Checks: ASYNC-13.
#[test]
fn a_callback_outlives_a_dropped_context_that_a_token_can_end() {
    watched(|| {
        let (token, (tell, hear)) = (CancellationToken::new(), mpsc::channel());
        let below = Context::background().with_token(&token).with_cancel().0;
        below.after(move || tell.send(()).unwrap());
        drop(below);
        token.cancel();
        assert_eq!(hear.recv(), Ok(()));
    });
}

/// Checks: ASYNC-14, ASYNC-15.
#[test]
fn a_context_cancels_its_tokens_and_nothing_travels_back() {
    watched(|| {
        let (parent, cancel_parent) = Context::background().with_cancel();
        let (child, cancel_child) = parent.with_cancel();
        let (of_child, of_parent) = (child.to_token(), parent.to_token());
        let of_dropped = parent.with_cancel().0.with_cancel().0.to_token();
        let of_detached = parent.without_cancel().to_token();
        child.to_token().cancel();
        assert!(!child.is_done() && !of_child.is_cancelled());

        cancel_child.cancel();
        assert!(of_child.is_cancelled() && child.to_token().is_cancelled());
        assert!(!of_parent.is_cancelled() && !of_dropped.is_cancelled());
        cancel_parent.cancel();
        assert!(
            of_parent.is_cancelled() && of_dropped.is_cancelled() && !of_detached.is_cancelled()
        );
    });
}

/// Checks: ASYNC-14.
#[test]
fn a_token_outlives_a_dropped_context_with_a_deadline_or_a_token() {
    watched(|| {
        let root = Context::background();
        assert!(root.with_deadline(Instant::now()).to_token().is_cancelled());
        let token = root.with_timeout(Duration::from_millis(20)).with_cancel().0.to_token();
        root.block_on(token.cancelled()).unwrap();

        let source = CancellationToken::new();
        let token = root.with_token(&source).with_cancel().0.to_token();
        assert!(!token.is_cancelled());
        source.cancel();
        assert!(token.is_cancelled());
    });
}

/// Checks: ASYNC-14, CTX-14.
#[test]
fn a_token_of_a_deep_context_needs_no_deep_stack() {
    watched(|| {
        let (root, canceller) = Context::background().with_cancel();
        let deep = || (0..100_000).fold(root.clone(), |ctx, _| ctx.with_cancel().0);
        let kept = deep();
        let tokens = [kept.to_token(), deep().to_token()];
        canceller.cancel();
        assert!(tokens.iter().all(CancellationToken::is_cancelled));
    });
}

/// The parent token's wake-up drops the link to the child token, which takes the parent's lock.
///
/// Checks: ASYNC-13.
#[test]
fn a_context_can_follow_a_token_and_its_parent() {
    watched(|| {
        let (root, parent) = (Context::background(), CancellationToken::new());
        let child = parent.child_token();
        let contexts = [
            root.with_token(&child).with_token(&parent),
            root.with_token(&parent).with_token(&child),
        ];
        drop(child);
        parent.cancel();
        assert!(contexts.iter().all(Context::is_done));
    });
}

/// Checks: TOKEN-1.
#[test]
fn a_guarded_token_follows_its_context_until_the_guard_is_dropped() {
    watched(|| {
        let (root, shutdown) = (Context::background(), CancellationToken::new());
        let request = root.with_token(&shutdown);
        let (early, guard) = request.to_token_guarded();
        drop(guard);
        request.to_token_guarded().0.cancel();
        assert!(early.is_cancelled() && !request.is_done());

        let (token, _guard) = request.to_token_guarded();
        drop(request);
        assert!(!token.is_cancelled());
        shutdown.cancel();
        assert!(
            token.is_cancelled() && root.with_token(&shutdown).to_token_guarded().0.is_cancelled()
        );

        let (token, _guard) = root.with_timeout(Duration::from_millis(1)).to_token_guarded();
        root.block_on(token.cancelled()).unwrap();
    });
}

/// Checks: ASYNC-14.
#[test]
fn either_side_of_a_merge_cancels_its_token() {
    watched(|| {
        for side in 0..2 {
            let sides = [(); 2].map(|()| Context::background().with_cancel());
            let token = sides[0].0.merge(&sides[1].0).with_cancel().0.to_token();
            sides[side].1.cancel();
            assert!(token.is_cancelled());
        }
    });
}

/// Moving the tokens up one level at a time would take 20 billion moves, and trip the watchdog.
///
/// Checks: ASYNC-14, TOKEN-2.
#[test]
fn a_chain_of_contexts_with_a_token_each_is_dropped_in_linear_time() {
    watched(|| {
        let (root, canceller) = Context::background().with_cancel();
        let (mut chain, mut tokens) = (vec![root.clone()], Vec::new());
        for level in 0..200_000 {
            chain.push(chain[level].with_cancel().0);
            tokens.push(chain[level + 1].to_token());
        }
        chain.into_iter().rev().for_each(drop);
        assert!(!tokens.iter().any(CancellationToken::is_cancelled));
        canceller.cancel();
        assert!(tokens.iter().all(CancellationToken::is_cancelled));
    });
}

/// Checks: TOKEN-2.
#[test]
fn a_cancel_through_many_bridges_needs_no_deep_stack() {
    watched(|| {
        let first = CancellationToken::new();
        let hop = |token, _| Context::background().with_token(&token).to_token();
        let last = (0..20_000).fold(first.clone(), hop);
        first.cancel();
        assert!(last.is_cancelled());
    });
}
