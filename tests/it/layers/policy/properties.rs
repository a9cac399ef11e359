//! Random tasks under random options, held against what the clauses predict.

use std::panic;
use std::sync::mpsc;
use std::time::Duration;

use errgroup::{Builder, Context};
use proptest::prelude::*;

use crate::properties::check;

/// How a task ends.
#[derive(Clone, Copy, Debug)]
enum End {
    Ok,
    Error(Verdict),
    Panic(Verdict),
}

/// What the filter, if there is one, does with a task's error.
#[derive(Clone, Copy, Debug)]
enum Verdict {
    Keep,
    Replace,
    Drop,
}

#[derive(Clone, Debug)]
struct Case {
    ends: Vec<End>,
    limit: Option<usize>,
    filter: bool,
    cap: Option<usize>,
}

/// An error is its task's index, and a replaced one that plus this.
const REPLACED: usize = 1000;

fn cases() -> impl Strategy<Value = Case> {
    let verdict = || prop::sample::select(vec![Verdict::Keep, Verdict::Replace, Verdict::Drop]);
    let end =
        prop_oneof![Just(End::Ok), verdict().prop_map(End::Error), verdict().prop_map(End::Panic)];
    let limit = prop::sample::select(vec![Some(1), Some(3), None]);
    let cap = prop::option::of(prop_oneof![4 => 0..8_usize, 1 => Just(usize::MAX)]);
    (prop::collection::vec(end, 0..12), limit, any::<bool>(), cap)
        .prop_map(|(ends, limit, filter, cap)| Case { ends, limit, filter, cap })
}

fn filtered(ends: &[End], index: usize) -> Option<usize> {
    match ends[index] {
        End::Ok => panic!("task {index} made no error"),
        End::Error(verdict) | End::Panic(verdict) => match verdict {
            Verdict::Keep => Some(index),
            Verdict::Replace => Some(index + REPLACED),
            Verdict::Drop => None,
        },
    }
}

fn run(Case { ends, limit, filter, cap }: Case) {
    let (sender, calls) = mpsc::channel();
    let mut builder = Builder::new().limit(limit);
    builder = builder.catch_panics(|panic| *panic.into_payload().downcast::<usize>().unwrap());
    if filter {
        let ends = ends.clone();
        builder = builder.filter(move |index| {
            sender.send(index).unwrap();
            filtered(&ends, index)
        });
    }
    if let Some(cap) = cap {
        builder = builder.keep_going(cap);
    }
    let (group, ctx) = builder.group_with_context(&Context::background());
    for (index, &end) in ends.iter().enumerate() {
        group.go(move || match end {
            End::Ok => Ok(()),
            End::Error(_) => Err(index),
            End::Panic(_) => panic::resume_unwind(Box::new(index)),
        });
    }
    assert!(group.wait_timeout(Duration::MAX));

    // The errors that count: in the filter's order if there is one, and else in the tasks'.
    let mut counted: Vec<_> = (0..ends.len()).filter(|&i| !matches!(ends[i], End::Ok)).collect();
    if filter {
        let mut seen: Vec<_> = calls.try_iter().collect();
        let passed = seen.iter().filter_map(|&index| filtered(&ends, index)).collect();
        seen.sort_unstable();
        assert_eq!(seen, counted, "the filter sees each error once");
        counted = passed;
    }
    assert_eq!(ctx.is_done(), cap.is_none() && !counted.is_empty());

    let Err(errors) = group.wait_all() else {
        return assert!(counted.is_empty(), "lost {counted:?}");
    };
    let (kept, room) = (errors.as_slice(), counted.len().min(cap.unwrap_or(1).max(1)));
    assert_eq!((kept.len(), errors.omitted()), (room, counted.len() - room));
    if limit == Some(1) {
        assert_eq!(kept, &counted[..room]);
    } else if filter {
        assert_eq!(kept[0], counted[0]);
    }
    for error in kept {
        let place = counted.iter().position(|counted| counted == error);
        counted.swap_remove(place.expect("each kept error counts, and is kept once"));
    }
}

/// Checks: POL-1, POL-2, POL-3.
#[test]
fn any_mix_of_policies_filters_keeps_and_counts_as_specified() {
    check(400, cases, run);
}
