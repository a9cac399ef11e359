//! `Gatherer`.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use errgroup::{Context, Gatherer, Group, scope};

use crate::support::{panic_message, watched};

/// Checks: GATH-1, GATH-2.
#[test]
fn tasks_report_none_one_or_many_values_one_call_at_a_time() {
    watched(|| {
        let (mut seen, inside) = (vec![Vec::new(); 20], AtomicBool::new(false));
        let gatherer = Gatherer::new((), |(), (task, n): (usize, usize)| {
            assert!(!inside.swap(true, SeqCst));
            seen[task].push(n);
            std::thread::yield_now();
            inside.store(false, SeqCst);
        });
        let result = scope(&Context::background(), |s| {
            for task in 0..20 {
                let gatherer = &gatherer;
                s.go(move |_| Ok((0..task).for_each(|n| gatherer.report((task, n)))));
            }
            Ok::<_, String>(())
        });
        assert_eq!(result, Ok(()));
        assert_eq!(seen, (0..20).map(|task| Vec::from_iter(0..task)).collect::<Vec<_>>());
    });
}

/// Checks: GATH-2.
#[test]
fn a_groups_values_outlast_its_error() {
    watched(|| {
        let (group, ctx) = Group::with_context(&Context::background());
        let gatherer = Arc::new(Gatherer::new(Vec::new(), Vec::push));
        let (early, late) = (gatherer.clone(), gatherer.clone());
        group.go(move || {
            early.report("before");
            Err("boom")
        });
        group.go(move || {
            ctx.wait();
            Ok(late.report("after"))
        });
        assert_eq!(group.wait(), Err("boom"));
        assert_eq!(Arc::into_inner(gatherer).unwrap().into_inner(), ["before", "after"]);
    });
}

/// Checks: GATH-2, GATH-3.
#[test]
fn a_panic_of_the_function_is_the_reporting_tasks() {
    watched(|| {
        let gatherer = Gatherer::new(0, |sum, n| {
            assert!(n != 2, "not two");
            *sum += n;
        });
        let report_all = |_: &Context| Ok::<_, String>((1..=3).for_each(|n| gatherer.report(n)));
        let run = || scope(&Context::background(), |s| Ok(s.go(report_all)));
        assert_eq!(panic_message(run), "not two");
        gatherer.report(10);
        assert_eq!(gatherer.into_inner(), 11);
    });
}

/// Checks: GATH-4.
#[test]
fn reporting_to_the_same_gatherer_from_its_function_panics() {
    watched(|| {
        type Add = fn(&mut u8, u8);
        static SUM: OnceLock<Gatherer<u8, Add>> = OnceLock::new();
        fn add(sum: &mut u8, n: u8) {
            match n {
                // By way of another gatherer, which is allowed in itself.
                0 => Gatherer::new((), |(), n| SUM.get().unwrap().report(n)).report(1),
                _ => Gatherer::new(sum, |sum, n| **sum += n).report(n),
            }
        }
        let sum = SUM.get_or_init(|| Gatherer::new(0, add));
        assert!(panic_message(|| sum.report(0)).starts_with("errgroup: deadlock: a gatherer's"));
        sum.report(2);
    });
}
