//! The happens-before edge from a cancel to those who see it.
//!
//! A thread is joined only after the data has been read, as a join is an edge too.

use errgroup::{Canceller, Context};
use loom::thread::{self, JoinHandle};

use crate::support::aids::{assert_saw, latch, listed_child, saw};
use crate::support::{Plain, exhaustive};

fn write_and_cancel(canceller: Canceller) -> (Plain, JoinHandle<()>) {
    let data = Plain::default();
    let written = data.clone();
    let writer = thread::spawn(move || {
        written.add(1);
        canceller.cancel();
    });
    (data, writer)
}

/// Reads the data if `observe` shows the cancel.
fn cancel_reaches(observe: fn(&Context) -> bool) {
    exhaustive(move || {
        let (ctx, canceller) = Context::background().with_cancel();
        let (data, writer) = write_and_cancel(canceller);
        saw(observe(&ctx).then(|| data.get()));
        writer.join().unwrap();
    });
}

/// `is_done` takes no lock, so the edge can only be the release and acquire of the status.
///
/// Checks: MEM-4.
#[test]
fn cancel_to_is_done() {
    cancel_reaches(Context::is_done);
    assert_saw([None, Some(1)]);
}

/// Checks: MEM-4.
#[test]
fn cancel_to_cause() {
    cancel_reaches(|ctx| ctx.cause().is_some());
    assert_saw([None, Some(1)]);
}

/// Checks: MEM-4, CTX-10.
#[test]
fn cancel_to_wait() {
    cancel_reaches(|ctx| ctx.wait() == errgroup::ContextError::Canceled);
    assert_saw([Some(1)]);
}

/// Checks: MEM-4, CTX-2.
#[test]
fn cancel_to_a_child_derived_meanwhile() {
    cancel_reaches(|ctx| ctx.with_cancel().0.is_done());
    assert_saw([None, Some(1)]);
}

/// Checks: MEM-4.
#[test]
fn cancel_to_a_grandchild() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let grandchild = listed_child(&listed_child(&ctx));
        let (data, writer) = write_and_cancel(canceller);
        saw(grandchild.is_done().then(|| data.get()));
        writer.join().unwrap();
    });
    assert_saw([None, Some(1)]);
}

/// The thread that marks the child may be the one whose cancel lost.
///
/// Checks: MEM-4, CTX-4.
#[test]
fn cancel_to_a_child_that_a_later_cancel_marks() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let child = listed_child(&ctx);
        let (data, writer) = write_and_cancel(canceller.clone());
        canceller.cancel_with("later");
        let lost = child.cause().unwrap().to_string() != "later";
        saw(lost.then(|| data.get()));
        writer.join().unwrap();
    });
    assert_saw([None, Some(1)]);
}

/// Checks: MEM-4, CTX-11.
#[test]
fn cancel_to_a_callback() {
    exhaustive(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let (data, writer) = write_and_cancel(canceller);
        let (ran, await_run) = latch();
        ctx.after(move || {
            assert_eq!(data.get(), 1);
            ran();
        });
        await_run();
        writer.join().unwrap();
    });
}
