//! The bound on chains, which takes more threads to reach than loom has.

#![allow(clippy::disallowed_methods, reason = "it never runs under loom")]

use std::sync::{Arc, mpsc};

use super::{Extra, Nesting, STALL, Waiter};
use crate::runtime::current;
use crate::runtime::task::Job;
use crate::sync;

/// A worker waits for a group that always has a task queued, and no extra task ever ends.
///
/// Checks: LIVE-9.
#[test]
fn a_stalled_pool_has_at_most_five_chains_at_a_time() {
    let (own, (sender, receiver)) = (Arc::default(), mpsc::channel());
    let parent = Job::Callback(Box::new(move || {
        let children = current::new_queue(Default::default(), false);
        children.lock().jobs.push_back(Job::Callback(Box::new(|| {})));
        sender.send((children, current::nested_wait().expect("it has made a group"))).unwrap();
    }));
    current::enter(&own, || current::run(&own, parent, |_, _| {}));
    let (_children, stack) = receiver.recv().unwrap();
    let (mut nesting, mut now) = (Nesting::default(), sync::now());
    nesting.waiting.insert(0, Waiter { sleep: Some(0), stack });
    let begins_chain = |nesting: &Nesting, now| nesting.next(true, now).map(|(_, begins)| begins);
    for chain in 1..=5 {
        assert_eq!(begins_chain(&nesting, now), Some(true), "chain {chain}");
        // Only the first task of a chain counts.
        nesting.extra.push(Extra { worker: 2 * chain, began: now, begins_chain: true });
        nesting.extra.push(Extra { worker: 2 * chain + 1, began: now, begins_chain: false });
        now += STALL;
    }
    assert_eq!(begins_chain(&nesting, now), None);
    nesting.extra.truncate(8);
    assert_eq!(begins_chain(&nesting, now), Some(true));
}
