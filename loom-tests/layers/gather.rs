//! `Gatherer`.

use std::sync::Arc;

use errgroup::Gatherer;
use loom::thread;

use crate::support::{Plain, catch_boom, exhaustive, explode};

/// Checks: GATH-1, GATH-3.
#[test]
fn calls_are_ordered_and_go_on_after_a_panic() {
    exhaustive(|| {
        let gatherer = Arc::new(Gatherer::new(Plain::default(), |sum: &mut Plain, n| {
            sum.add(n);
            if n == 100 {
                explode(7);
            }
        }));
        let (one, other) = (gatherer.clone(), gatherer.clone());
        let threads = [
            thread::spawn(move || {
                assert_eq!(catch_boom(|| one.report(100)), Err(7));
                one.report(20);
            }),
            thread::spawn(move || other.report(10)),
        ];
        gatherer.report(1);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert_eq!(Arc::into_inner(gatherer).unwrap().into_inner().get(), 131);
    });
}
