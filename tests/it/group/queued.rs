//! `go_queued`.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;

use errgroup::{Context, Group, Reason, Spawner};
use proptest::prelude::*;

use super::fixtures::{Text, hold, limited};
use crate::support::{panic_message, until, watched};

/// Checks: LIM-11, LIM-1, WAIT-1.
#[test]
fn recursion_under_a_limit_visits_every_leaf_and_keeps_the_limit() {
    static COUNTS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];
    fn visit(spawner: Spawner<Text>, depth: u32) -> Result<(), Text> {
        let [running, leaves] = &COUNTS;
        assert!(running.fetch_add(1, SeqCst) < 8);
        leaves.fetch_add(usize::from(depth == 0), SeqCst);
        for inner in vec![spawner.clone(); if depth == 0 { 0 } else { 6 }] {
            spawner.go_queued(move || visit(inner, depth - 1)).unwrap();
        }
        Ok(_ = running.fetch_sub(1, SeqCst))
    }
    watched(|| {
        let group = limited(8);
        let spawner = group.spawner();
        group.go_queued(|| visit(spawner, 4));
        assert_eq!((group.wait(), COUNTS[1].load(SeqCst)), (Ok(()), 1_296));
    });
}

/// Checks: LIM-11, LIM-4, LIM-3, RUN-6.
#[test]
fn queued_tasks_and_blocked_spawners_share_one_order() {
    watched(|| {
        let (group, (sender, order)) = (limited(1), mpsc::channel());
        let held = hold(&group, Ok(()));
        let task = |n| {
            let sender = sender.clone();
            move || Ok(sender.send(n).unwrap())
        };
        group.go_queued(task(1));
        let (spawner, second) = (group.spawner(), task(2));
        let blocked = thread::spawn(move || spawner.go(second).unwrap());
        until(|| format!("{group:?}").contains("waiting: 2"));
        group.go_queued(task(3));
        assert_eq!((group.active(), group.try_go(task(4)).is_err()), (1, true));
        held.open();
        blocked.join().unwrap();
        assert_eq!((group.wait(), order.try_iter().collect()), (Ok(()), vec![1, 2, 3]));
    });
}

/// Checks: LIM-12.
#[test]
fn queued_tasks_run_after_a_failure_a_cancel_a_drop_and_a_detach() {
    let ends: [fn(Group<Text>); 4] = [
        |group| (group.cancel(), assert_eq!(group.wait(), Err("first"))).0,
        |group| (group.cancel(), assert_eq!(group.wait_cloned(), Err("first"))).0,
        drop,
        Group::detach,
    ];
    watched(move || {
        for end in ends {
            let ((group, ctx), (sender, ran)) =
                (Group::with_context(&Context::background()), mpsc::channel());
            group.set_limit(1);
            let first = ctx.clone();
            group.go(move || Err((first.wait(), "first").1));
            for (ctx, sender) in vec![(ctx, sender); 50] {
                group.go_queued(move || Ok(sender.send(ctx.is_done()).unwrap()));
            }
            end(group);
            assert!(ran.iter().eq([true; 50]));
        }
    });
}

/// Checks: LIM-11, RUN-2, WAIT-3.
#[test]
fn a_limit_of_zero_panics_and_a_closed_group_refuses() {
    watched(|| {
        let group = limited(0);
        let message = panic_message(|| group.go_queued(|| Err("never run")));
        assert_eq!(message, "errgroup: a limit of 0 would never start a queued task");
        let spawner = group.spawner();
        assert_eq!(group.wait(), Ok(()));
        let refused = spawner.go_queued(|| Err("handed back")).unwrap_err();
        assert_eq!((refused.reason(), refused.into_task()()), (Reason::Closed, Err("handed back")));
    });
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: proptest::test_runner::RngSeed::Fixed(13), failure_persistence: None, ..ProptestConfig::default() })]

    /// Task `i` queues `children[i]` more. Under a limit of 1 that is a breadth-first walk.
    ///
    /// Checks: LIM-11, LIM-12, ERR-2.
    #[test]
    fn one_slot_runs_a_queue_as_a_sequential_loop_would(nodes in prop::collection::vec((0..4_usize, prop::bool::weighted(0.1)), 1..60)) {
        type Walk = Arc<(Vec<(usize, bool)>, AtomicUsize, mpsc::Sender<usize>)>;
        fn visit(spawner: Spawner<usize>, walk: Walk, node: usize) -> Result<(), usize> {
            let ((children, fails), next) = (walk.0[node], &walk.1);
            walk.2.send(node).unwrap();
            for child in (0..children).map(|_| next.fetch_add(1, SeqCst)).filter(|child| *child < walk.0.len()) {
                let (inner, walk) = (spawner.clone(), walk.clone());
                spawner.go_queued(move || visit(inner, walk, child)).unwrap();
            }
            if fails { Err(node) } else { Ok(()) }
        }
        let (mut visited, mut found) = (0, 1);
        while visited < found.min(nodes.len()) {
            found += nodes[visited].0;
            visited += 1;
        }
        let expected = (0..visited).find(|node| nodes[*node].1).map_or(Ok(()), Err);
        let (sender, order) = mpsc::channel();
        let result = watched(move || {
            let (group, walk) = (Group::new(), Arc::new((nodes, AtomicUsize::new(1), sender)));
            group.set_limit(1);
            let spawner = group.spawner();
            group.go_queued(move || visit(spawner, walk, 0));
            group.wait()
        });
        prop_assert_eq!((result, Vec::from_iter(order.try_iter())), (expected, Vec::from_iter(0..visited)));
    }
}
