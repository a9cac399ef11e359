//! The limit, the order of blocked spawners, and the misuse of both.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};

use errgroup::{Context, ContextError, Group, Reason, Spawner};

use super::fixtures::{MOMENT, Text, hold, limited, queue, settle, with_context};
use crate::properties::reference::group::waiting;
use crate::support::{Latch, panic_message, until, watched};

const CANCELED: Reason = Reason::Done(ContextError::Canceled);
const DEADLOCK: &str = "errgroup: deadlock: every slot is held by a task that is blocked in `go` \
    on its own group; start tasks from tasks with `go_queued`, which never blocks; or call \
    `try_go` there, and run a refused task in place with `into_task`";

/// How many tasks an idle group admits at once, up to 20.
fn capacity(group: &Group<Text>) -> usize {
    let latch = Latch::default();
    let gate = latch.clone();
    let task = move || {
        gate.wait();
        Ok(())
    };
    let admitted = (0..20).take_while(|_| group.try_go(task.clone()).is_ok()).count();
    latch.open();
    settle(group);
    admitted
}

/// Checks: LIM-1, LIM-2.
#[test]
fn the_limit_is_reached_and_never_passed() {
    watched(|| {
        for limit in [1, 2, 7] {
            let group = limited(limit);
            let shared = Arc::new((AtomicUsize::new(0), Barrier::new(limit)));
            for _ in 0..limit * 40 {
                let shared = shared.clone();
                group.go(move || {
                    let (running, full) = &*shared;
                    let others = running.fetch_add(1, SeqCst);
                    full.wait();
                    running.fetch_sub(1, SeqCst);
                    if others < limit { Ok(()) } else { Err("over the limit") }
                });
            }
            assert_eq!(group.wait(), Ok(()));
        }
    });
}

/// Checks: LIM-2.
#[test]
fn go_blocks_until_its_task_is_admitted_and_no_longer() {
    watched(|| {
        let group = limited(1);
        let (first, second) = (hold(&group, Ok(())), Latch::default());
        let gate = second.clone();
        let task = move || {
            gate.wait();
            Err("second")
        };
        let blocked = queue(&group, |spawner| spawner.go(task));
        first.open();
        assert_eq!((blocked.join().unwrap(), group.active()), (Ok(()), 1));
        second.open();
        assert_eq!(group.wait(), Err("second"));
    });
}

/// Checks: LIM-3, LIM-9.
#[test]
fn try_go_admits_exactly_when_a_slot_is_free() {
    watched(|| {
        let group = limited(2);
        let [first, second] = [hold(&group, Err("boom")), hold(&group, Ok(()))];
        assert_eq!(group.try_go(|| Ok(())).unwrap_err().reason(), Reason::Full);
        first.open();
        until(|| group.active() == 1);
        group.try_go(|| Ok(())).unwrap();
        second.open();
        assert_eq!(group.wait(), Err("boom"));
    });
}

/// Checks: LIM-3, LIM-4.
#[test]
fn blocked_spawners_go_in_order_and_try_go_does_not_overtake() {
    watched(|| {
        let group = limited(1);
        let (held, (sender, order)) = (hold(&group, Ok(())), mpsc::channel());
        let task = |number| {
            let sender = sender.clone();
            move || sender.send(number).map_err(|_| "closed")
        };
        let line = [0, 1, 2, 3, 4, 5].map(|number| {
            let task = task(number);
            queue(&group, move |spawner| match number % 2 {
                0 => spawner.go(task),
                _ => spawner.go_until(&Context::background(), task),
            })
        });
        held.open();
        until(|| group.try_go(task(6)).is_ok());
        assert_eq!(line.map(|spawn| spawn.join().unwrap()), [Ok(()); 6]);
        assert_eq!(group.wait(), Ok(()));
        assert_eq!(order.try_iter().collect::<Vec<_>>(), [0, 1, 2, 3, 4, 5, 6]);
    });
}

/// Checks: LIM-5.
#[test]
fn go_until_refuses_under_a_done_context_even_with_a_slot_free() {
    watched(|| {
        let (group, ctx) = with_context();
        group.go_until(&ctx, || Err("first")).unwrap();
        settle(&group);
        assert_eq!(group.go_until(&ctx, || panic!("ran")).unwrap_err().reason(), CANCELED);
        assert_eq!((group.active(), group.wait()), (0, Err("first")));
    });
}

/// Checks: LIM-5, LIM-4.
#[test]
fn go_until_gives_up_at_any_position_and_the_rest_go_on() {
    watched(|| {
        for leaver in 0..3 {
            let group = limited(1);
            let held = hold(&group, Ok(()));
            let mut line = Vec::from([(); 3].map(|()| {
                let (ctx, canceller) = Context::background().with_cancel();
                (canceller, queue(&group, move |spawner| spawner.go_until(&ctx, || Ok(()))))
            }));
            let (canceller, spawn) = line.remove(leaver);
            canceller.cancel();
            assert_eq!(spawn.join().unwrap(), Err(CANCELED));
            assert_eq!((group.active(), waiting(&group)), (1, 2));
            held.open();
            line.into_iter().for_each(|(_, spawn)| spawn.join().unwrap().unwrap());
            settle(&group);
            assert_eq!(capacity(&group), 1);
        }
    });
}

/// Checks: LIM-5.
#[test]
fn go_until_gives_up_at_a_deadline() {
    watched(|| {
        let (group, ctx) = (limited(0), Context::background().with_timeout(MOMENT));
        let refused = group.go_until(&ctx, || Ok(())).unwrap_err();
        let source = std::error::Error::source(&refused).and_then(|source| source.downcast_ref());
        assert_eq!(source, Some(&ContextError::DeadlineExceeded));
        let reason = refused.reason();
        assert_eq!((reason, waiting(&group)), (Reason::Done(ContextError::DeadlineExceeded), 0));
    });
}

/// Checks: LIM-5, LIM-9.
#[test]
fn go_until_passes_on_the_slot_of_the_task_whose_error_cancelled_it() {
    watched(|| {
        for round in 0..200 {
            let (group, ctx) = with_context();
            group.set_limit(1);
            // The slot comes free while the spawn is waiting, or while it spins.
            let held = hold(&group, Err("boom"));
            if round % 10 == 0 {
                let stopped = queue(&group, move |spawner| spawner.go_until(&ctx, || panic!()));
                let behind = queue(&group, |spawner| spawner.go(|| Ok(())));
                held.open();
                assert_eq!(stopped.join().unwrap(), Err(CANCELED));
                assert_eq!(behind.join().unwrap(), Ok(()));
            } else {
                held.open();
                assert_eq!(group.go_until(&ctx, || panic!()).unwrap_err().reason(), CANCELED);
            }
            assert_eq!(group.wait(), Err("boom"));
        }
    });
}

/// Checks: LIM-6.
#[test]
fn changing_the_limit_with_tasks_active_fails_and_changes_nothing() {
    watched(|| {
        for (old, admits) in [(Some(3), 3), (None, 20)] {
            let group = Group::new();
            group.set_limit(old);
            let mut held = Vec::new();
            for (active, new) in [(1, None), (2, Some(9)), (3, old)] {
                held.push(hold(&group, Ok(())));
                let message = format!(
                    "errgroup: modify limit while {active} goroutines in the group are still active"
                );
                assert_eq!(panic_message(|| group.set_limit(new)), message);
                let error = group.try_set_limit(new).unwrap_err();
                assert_eq!((error.active(), error.to_string()), (active, message));
            }
            held.iter().for_each(Latch::open);
            settle(&group);
            assert_eq!((capacity(&group), group.wait()), (admits, Ok(())));
        }
    });
}

/// Checks: LIM-7, LIM-9, PANIC-7.
#[test]
fn an_idle_group_takes_any_limit_and_the_last_holds() {
    watched(|| {
        let group = limited(9);
        for (limit, admits) in [(Some(2), 2), (None, 20), (Some(0), 0), (Some(usize::MAX), 20)] {
            group.set_limit(5);
            assert_eq!(group.try_set_limit(limit), Ok(()));
            assert_eq!(capacity(&group), admits);
            assert_eq!(group.wait_cloned(), Ok(()));
        }
    });
}

/// Checks: LIM-8, LIM-4.
#[test]
fn raising_a_limit_of_zero_admits_as_many_as_fit() {
    watched(|| {
        let (group, latch) = (limited(0), Latch::default());
        let [first, second, third] = [(); 3].map(|()| {
            let latch = latch.clone();
            let task = move || {
                latch.wait();
                Ok(())
            };
            queue(&group, |spawner| spawner.go(task))
        });
        group.set_limit(0);
        assert_eq!((group.active(), waiting(&group)), (0, 3));
        group.set_limit(2);
        assert_eq!((group.active(), waiting(&group)), (2, 1));
        assert_eq!([first.join().unwrap(), second.join().unwrap()], [Ok(()); 2]);
        latch.open();
        assert_eq!((third.join().unwrap(), group.wait()), (Ok(()), Ok(())));
    });
}

/// Checks: LIM-9.
#[test]
fn every_slot_is_free_once_a_wait_has_returned() {
    watched(|| {
        let group = limited(2);
        for _ in 0..500 {
            group.try_go(|| Ok(())).unwrap();
            group.try_go(|| Err("boom")).unwrap();
            assert_eq!(group.wait_cloned(), Err("boom"));
            group.set_limit(2);
        }
    });
}

/// Starts a task that calls `go` on its own group once the latch is opened.
fn nest(group: &Group<Text>) -> Latch {
    let (latch, spawner) = (Latch::default(), group.spawner());
    let gate = latch.clone();
    group.go(move || {
        gate.wait();
        spawner.go(|| Err("inner")).map_err(|_| "refused")
    });
    latch
}

/// Checks: LIM-10.
#[test]
fn go_from_the_task_that_holds_the_only_slot_panics() {
    watched(|| {
        let group = limited(1);
        nest(&group).open();
        assert_eq!(panic_message(|| group.wait()), DEADLOCK);
    });
}

/// Checks: LIM-10.
#[test]
fn only_the_last_of_the_tasks_to_block_panics() {
    watched(|| {
        let (group, ctx) = with_context();
        group.set_limit(3);
        let [first, second, last] = [nest(&group), nest(&group), nest(&group)];
        let outsider = queue(&group, |spawner| spawner.go(|| Ok(())));
        for (task, line) in [(first, 2), (second, 3)] {
            task.open();
            until(|| waiting(&group) == line || ctx.is_done());
        }
        assert!(!ctx.is_done());
        last.open();
        assert_eq!(outsider.join().unwrap(), Ok(()));
        assert_eq!(panic_message(|| group.wait()), DEADLOCK);
    });
}

/// Checks: LIM-10.
#[test]
fn go_from_a_task_blocks_while_another_can_still_end() {
    watched(|| {
        let group = limited(2);
        // A task that has been admitted must not be counted in the next round.
        for _ in 0..3 {
            let other = hold(&group, Ok(()));
            nest(&group).open();
            until(|| waiting(&group) == 1 || group.active() < 2);
            other.open();
            assert_eq!(group.wait_cloned(), Err("inner"));
        }
        // Nor may those rounds hide a real deadlock.
        group.set_limit(1);
        nest(&group).open();
        assert_eq!(panic_message(|| group.wait()), DEADLOCK);
    });
}

/// Checks: LIM-10, LIM-5.
#[test]
fn a_task_may_block_on_another_group_or_until_a_deadline() {
    watched(|| {
        let (outer, inner) = (limited(1), limited(1));
        let held = hold(&inner, Ok(()));
        let (own, other) = (outer.spawner(), inner.spawner());
        outer.go(move || {
            let refused = own.go_until(&Context::background().with_timeout(MOMENT), || Ok(()));
            assert_eq!(refused.unwrap_err().reason(), Reason::Done(ContextError::DeadlineExceeded));
            other.go(|| Err("inner")).map_err(|_| "refused")
        });
        until(|| waiting(&inner) == 1 || outer.active() == 0);
        held.open();
        assert_eq!((outer.wait(), inner.wait()), (Ok(()), Err("inner")));
    });
}

/// Checks: LIM-3, RUN-1, RUN-2.
#[test]
fn recursion_that_runs_refused_tasks_in_place_finishes() {
    fn visit(spawner: &Spawner<Text>, leaves: &Arc<AtomicUsize>, depth: u8) -> Result<(), Text> {
        if depth == 0 {
            leaves.fetch_add(1, SeqCst);
            return Ok(());
        }
        (0..3).try_for_each(|_| {
            let (inner, leaves) = (spawner.clone(), leaves.clone());
            let child = move || visit(&inner, &leaves, depth - 1);
            spawner.try_go(child).or_else(|refused| refused.into_task()())
        })
    }
    watched(|| {
        let (group, leaves) = (limited(2), Arc::default());
        visit(&group.spawner(), &leaves, 7).unwrap();
        assert_eq!((group.wait(), leaves.load(SeqCst)), (Ok(()), 3_usize.pow(7)));
    });
}

/// Checks: LIM-8.
#[test]
fn raising_a_limit_of_zero_starts_the_task_of_every_blocked_go() {
    watched(|| {
        let (group, together) = (limited(0), Arc::new(Barrier::new(5)));
        std::thread::scope(|threads| {
            for _ in 0..5 {
                let together = together.clone();
                threads.spawn(|| group.go(move || Ok(_ = together.wait())));
            }
            until(|| waiting(&group) == 5);
            group.set_limit(5);
        });
        assert_eq!(group.wait(), Ok(()));
    });
}
