//! The three waits, and the other ways in which a group ends.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{mem, thread};

use errgroup::{Context, ContextError, Group, PoolConfig, Reason, Spawner};

use super::fixtures::{DAY, MOMENT, Text, assert_blocked, cause, hold, limited, queue, settle};
use super::fixtures::{on_drop, watch, with_context};
use crate::support::{Latch, isolated, panic_message, until, watched};

const OWN_GROUP: &str = "errgroup: deadlock: a task cannot wait for its own group";

fn is_closed(spawner: &Spawner<Text>) -> bool {
    spawner.try_go(|| Ok(())).is_err_and(|refused| refused.reason() == Reason::Closed)
}

/// Checks: WAIT-1, WAIT-2.
#[test]
fn wait_joins_tasks_started_by_tasks() {
    fn relay(spawner: Spawner<Text>, left: u32) -> Result<(), Text> {
        let next = spawner.clone();
        match left {
            0 => Err("the last"),
            _ => spawner.go(move || relay(next, left - 1)).map_err(|_| "refused"),
        }
    }
    watched(|| {
        assert_eq!(Group::<Text>::new().wait(), Ok(()));
        let group = Group::new();
        relay(group.spawner(), 1_000).unwrap();
        assert_eq!(group.wait(), Err("the last"));
    });
}

/// Checks: WAIT-1, WAIT-2, WAIT-3, WAIT-4.
#[test]
fn the_group_stays_open_and_live_while_wait_blocks() {
    watched(|| {
        let (group, ctx) = with_context();
        let (held, spawner) = (hold(&group, Ok(())), group.spawner());
        let waiter = thread::spawn(|| group.wait());
        assert_blocked(&waiter);
        assert!(!ctx.is_done());
        spawner.go(|| Err("during the wait")).unwrap();
        ctx.wait();
        assert_blocked(&waiter);
        held.open();
        assert_eq!(waiter.join().unwrap(), Err("during the wait"));
        assert!(is_closed(&spawner));
    });
}

/// Checks: WAIT-2, RUN-1, RUN-2.
#[test]
fn a_spawn_that_races_with_wait_is_joined_or_refused() {
    watched(|| {
        for _ in 0..100 {
            let (group, ran) = (limited(2), Arc::new(AtomicUsize::new(0)));
            let (spawner, count, started) = (group.spawner(), ran.clone(), Latch::default());
            let task = move || {
                count.fetch_add(1, Relaxed);
                Ok(())
            };
            let begun = started.clone();
            let racer = thread::spawn(move || {
                begun.open();
                (0..200).take_while(|_| spawner.go(task.clone()).is_ok()).count()
            });
            started.wait();
            assert_eq!(group.wait(), Ok(()));
            let joined = ran.load(Relaxed);
            assert_eq!(racer.join().unwrap(), joined);
        }
    });
}

/// Checks: WAIT-3, WAIT-7, WAIT-8.
#[test]
fn closing_refuses_the_waiters_and_all_who_come_later() {
    watched(|| {
        let ends: [fn(Group<Text>); 3] = [|group| group.wait().unwrap(), drop, Group::detach];
        for end in ends {
            let group = limited(0);
            let spawner = group.spawner();
            let line = [
                queue(&group, |spawner| spawner.go(|| Ok(()))),
                queue(&group, |spawner| spawner.go_until(&Context::background(), || Ok(()))),
                queue(&group, |spawner| spawner.go(|| Ok(()))),
            ];
            end(group);
            assert_eq!(line.map(|spawn| spawn.join().unwrap()), [Err(Reason::Closed); 3]);
            assert_eq!(spawner.go(|| Ok(())).unwrap_err().reason(), Reason::Closed);
            assert!(is_closed(&spawner));
        }
    });
}

/// Checks: WAIT-4, CTX-6.
#[test]
fn a_wait_without_an_error_cancels_with_the_plain_cause() {
    watched(|| {
        let (open, open_ctx) = with_context::<Text>();
        let (closed, closed_ctx) = with_context::<Text>();
        for (group, ctx) in [(&open, open_ctx.clone()), (&closed, closed_ctx.clone())] {
            group.go(move || ctx.sleep(MOMENT).map_err(|_| "cancelled early"));
        }
        assert_eq!((open.wait_cloned(), closed.wait()), (Ok(()), Ok(())));
        for ctx in [open_ctx, closed_ctx] {
            let error = ctx.cause().unwrap().inspect(|error: &ContextError| *error);
            assert_eq!(error, Some(ContextError::Canceled));
        }
    });
}

/// Checks: WAIT-5, LIVE-2.
#[test]
fn several_threads_wait_cloned_again_and_again() {
    watched(|| {
        let group = Arc::new(Group::new());
        for (result, expected) in [(Ok(()), Ok(())), (Err(1), Err(1)), (Err(2), Err(1))] {
            let held = hold(&group, result);
            let waiters = [(); 4].map(|()| {
                let group = group.clone();
                thread::spawn(move || group.wait_cloned())
            });
            assert_blocked(&waiters[0]);
            held.open();
            assert_eq!(waiters.map(|waiter| waiter.join().unwrap()), [expected; 4]);
        }
    });
}

/// Checks: WAIT-6, PANIC-7.
#[test]
fn wait_timeout_lasts_its_time_and_changes_nothing() {
    watched(|| {
        let (group, ctx) = with_context();
        assert!(group.wait_timeout(Duration::ZERO));
        let (held, start) = (hold(&group, Ok(())), Instant::now());
        assert!(!group.wait_timeout(Duration::ZERO) && !group.wait_timeout(MOMENT));
        assert!(start.elapsed() >= MOMENT);
        Context::background().with_timeout(MOMENT).after(move || held.open());
        assert!(group.wait_timeout(Duration::MAX) && !ctx.is_done());

        group.go(|| Err("boom"));
        group.go(|| panic!("bang"));
        assert!(group.wait_timeout(DAY));
        assert_eq!(panic_message(|| group.wait()), "bang");
    });
}

/// Checks: WAIT-7.
#[test]
fn a_drop_cancels_then_joins_and_discards_the_error() {
    watched(|| {
        let (group, ctx) = with_context();
        let (spawner, error) = (group.spawner(), Arc::new("discarded"));
        let held = hold(&group, Err(error.clone()));
        let dropper = thread::spawn(|| drop(group));
        assert_eq!(ctx.wait(), ContextError::Canceled);
        assert_blocked(&dropper);
        spawner.go(|| Ok(())).unwrap();
        held.open();
        dropper.join().unwrap();
        assert_eq!(Arc::strong_count(&error), 1);
        assert_eq!(spawner.go(|| Ok(())).unwrap_err().reason(), Reason::Closed);
    });
}

/// Checks: WAIT-8, WAIT-3.
#[test]
fn detach_returns_at_once_and_the_tasks_run_on() {
    watched(|| {
        let (group, ctx) = with_context();
        group.set_limit(1);
        let (spawner, dropped) = (group.spawner(), Latch::default());
        let signal = dropped.clone();
        let held = hold(&group, Err(on_drop(move || signal.open())));
        let blocked = queue(&group, |spawner| spawner.go(|| Ok(())));
        group.detach();
        assert_eq!(cause(&ctx), "context canceled");
        assert_eq!(blocked.join().unwrap(), Err(Reason::Closed));
        assert_eq!(spawner.go(|| Ok(())).unwrap_err().reason(), Reason::Closed);
        drop(spawner);
        held.open();
        dropped.wait();
    });
}

/// Checks: WAIT-8, WAIT-3.
#[test]
fn a_detached_group_is_closed_before_its_context_is_cancelled() {
    watched(|| {
        let (group, ctx) = with_context();
        let (spawner, (sender, closed)) = (group.spawner(), mpsc::channel());
        let _done = watch(&ctx, move || sender.send(is_closed(&spawner)).unwrap());
        group.detach();
        assert_eq!(closed.try_recv(), Ok(true));
    });
}

/// Checks: WAIT-9.
#[test]
fn cancel_is_no_error_and_leaves_the_parent_alone() {
    watched(|| {
        let (parent, _) = Context::background().with_cancel();
        let (group, ctx) = Group::<Text>::with_context(&parent);
        group.cancel();
        assert_eq!((cause(&ctx).as_str(), parent.is_done()), ("context canceled", false));
        assert_eq!(group.wait_cloned(), Ok(()));
        group.go(|| Err("boom"));
        assert_eq!((group.wait(), cause(&ctx).as_str()), (Err("boom"), "context canceled"));
    });
}

/// Checks: WAIT-9.
#[test]
fn a_spawner_cancels_as_its_group_does() {
    watched(|| {
        let (group, ctx) = Group::<Text>::with_context(&Context::background());
        group.spawner().cancel();
        assert_eq!((cause(&ctx).as_str(), group.wait()), ("context canceled", Ok(())));
    });
}

/// Checks: WAIT-10.
#[test]
fn a_task_that_waits_for_its_own_group_panics() {
    watched(|| {
        let group = Arc::new(Group::<Text>::new());
        let own = group.clone();
        group.go(move || own.wait_cloned());
        assert_eq!(panic_message(|| group.wait_cloned()), OWN_GROUP);

        let (group, ctx) = with_context::<Text>();
        let ((give, take), (report, message)) = (mpsc::channel(), mpsc::channel());
        group.go(move || {
            let own: Group<Text> = take.recv().unwrap();
            report.send(panic_message(|| own.wait())).map_err(|_| "closed")
        });
        give.send(group).unwrap();
        assert_eq!((message.recv().unwrap().as_str(), ctx.is_done()), (OWN_GROUP, true));
    });
}

/// Checks: WAIT-10.
#[test]
fn a_task_that_drops_its_own_group_detaches_it() {
    watched(|| {
        let (group, ctx) = with_context();
        let (sibling, spawner) = (hold(&group, Ok(())), group.spawner());
        let ((give, take), (report, seen)) = (mpsc::channel(), mpsc::channel());
        group.go(move || {
            mem::drop::<Group<Text>>(take.recv().unwrap());
            report.send((ctx.is_done(), is_closed(&spawner))).map_err(|_| "closed")
        });
        give.send(group).unwrap();
        assert_eq!(seen.recv(), Ok((true, true)));
        sibling.open();
    });
}

/// Checks: WAIT-10, ERR-8.
#[test]
fn wait_inside_inspect_of_its_error_panics_and_wait_cloned_works() {
    watched(|| {
        let (group, ctx) = with_context();
        group.go(|| Err("boom"));
        settle(&group);
        let lent = ctx.cause().unwrap();
        assert_eq!(lent.inspect(|_: &Text| group.wait_cloned()), Some(Err("boom")));
        assert_eq!(
            panic_message(|| lent.inspect(|_: &Text| group.wait())),
            "errgroup: cannot wait for the group's error inside `Cause::inspect`, which borrows it"
        );
        assert_eq!(lent.inspect(|text: &Text| *text), Some("boom"));
    });
}

/// Checks: WAIT-10, WAIT-1, LIVE-1.
#[test]
fn tasks_wait_for_groups_of_their_own_to_any_depth() {
    fn descend(ctx: &Context, depth: u32) -> Result<(), Text> {
        let (group, ctx) = Group::with_context(ctx);
        group.go(move || if depth == 0 { Err("leaf") } else { descend(&ctx, depth - 1) });
        group.wait()
    }
    watched(|| assert_eq!(descend(&Context::background(), 100), Err("leaf")));
}

/// Checks: WAIT-10.
#[test]
fn a_thread_that_has_run_a_groups_task_may_later_wait_for_it() {
    isolated(|| {
        PoolConfig::new().max_threads(1).idle_timeout(DAY).install();
        let (group, (ctx, canceller)) = (Group::new(), Context::background().with_cancel());
        group.go(|| Err("boom"));
        until(|| group.active() == 0);
        let (sender, result) = mpsc::channel();
        ctx.after(move || sender.send(group.wait()).unwrap());
        canceller.cancel();
        assert_eq!(result.recv(), Ok(Err("boom")));
    });
}
