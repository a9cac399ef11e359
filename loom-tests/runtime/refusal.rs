//! An OS that refuses threads.

use errgroup::{Context, Group, PoolConfig, model};
use loom::thread;

use super::{NO_THREAD, pass_time_until, quiet, submit};
use crate::support::aids::{OnDrop, Tally, assert_saw, catch_message, latch, saw, with};
use crate::support::{Plain, bounded, exhaustive};

/// Checks: LIVE-3, LIVE-4, LIVE-7, PANIC-6, RUN-1.
#[test]
fn a_job_that_is_refused_a_thread_runs_when_one_comes_free() {
    exhaustive(|| {
        model::with_pool(|| {
            model::allow_threads(1);
            let (release, hold) = latch();
            // The handler calls back into the pool, and only it lets the first job end.
            let handler = move |_: &_| {
                quiet().install();
                release();
            };
            PoolConfig::new().on_stuck(handler).install();
            let (started, await_start) = latch();
            let blocked = submit(move || {
                started();
                hold();
            });
            await_start();
            assert_eq!(submit(|| {})(), blocked());
        });
    });
}

/// Has the pool's one worker block on a queued job, with `config` keeping it from growing.
/// Then `unblock` must get that job a thread; it is given the count of the job's runs.
fn stuck(config: PoolConfig, unblock: fn(&Tally)) {
    config.install();
    let ((release, hold), (started, await_start)) = (latch(), latch());
    let blocked = submit(move || {
        started();
        hold();
    });
    await_start();
    let runs = Tally::default();
    let queued = submit(with!(runs => move || {
        runs.bump();
        release();
    }));
    unblock(&runs);
    assert_ne!(blocked(), queued());
}

/// Checks: LIVE-3, LIVE-1.
#[test]
fn the_monitor_asks_again_until_the_os_relents() {
    bounded(1, || {
        model::with_pool(|| {
            stuck(quiet().max_threads(1), |runs| {
                model::allow_threads(0);
                quiet().install();
                model::time_out();
                model::time_out();
                assert_eq!(runs.get(), 0);
                model::allow_threads(1);
                pass_time_until(runs);
            });
        });
    });
}

/// Checks: LIVE-3.
#[test]
fn with_no_monitor_new_settings_ask_again() {
    bounded(3, || {
        model::with_pool(|| {
            model::allow_threads(1);
            stuck(quiet(), |_| {
                model::allow_threads(1);
                quiet().install();
            });
        });
    });
}

/// Leaves the pool with no monitor, and its one worker blocked on a queued job. That job counts
/// itself and cancels the context.
fn unattended() -> (Context, Tally) {
    model::allow_threads(1);
    quiet().install();
    let ((ctx, canceller), runs) = (Context::background().with_cancel(), Tally::default());
    let ((release, hold), (started, await_start)) = (latch(), latch());
    let group = Group::<u8>::new();
    group.go(move || {
        started();
        Ok(hold())
    });
    await_start();
    group.go(with!(runs => move || {
        runs.bump();
        canceller.cancel();
        Ok(release())
    }));
    group.detach();
    (ctx, runs)
}

/// Checks: LIVE-3.
#[test]
fn with_no_monitor_a_wait_asks_again() {
    bounded(2, || {
        model::with_pool(|| {
            let (ctx, _) = unattended();
            model::allow_threads(1);
            ctx.wait();
        });
    });
}

/// Checks: LIVE-3.
#[test]
fn with_no_monitor_a_blocked_wait_keeps_asking() {
    bounded(1, || {
        model::with_pool(|| {
            let (ctx, runs) = unattended();
            let os = thread::spawn(move || {
                model::time_out();
                model::allow_threads(1);
                pass_time_until(&runs);
            });
            ctx.wait();
            os.join().unwrap();
        });
    });
}

/// Checks: LIVE-5, LIVE-2.
#[test]
fn with_no_thread_at_all_go_panics_unless_it_has_waited_for_its_slot() {
    exhaustive(|| {
        model::with_pool(|| {
            model::allow_threads(0);
            let group = Group::new();
            group.set_limit(1);
            let spawner = group.spawner();
            let go = move || catch_message(NO_THREAD, || spawner.go(|| Err(1)).unwrap());
            let other = thread::spawn(go.clone());
            let passed_on = [go(), other.join().unwrap()].iter().flatten().count();
            saw((passed_on, group.active(), catch_message(NO_THREAD, || group.wait())));
        });
    });
    assert_saw([(0, 0, Some(Ok::<(), u8>(()))), (1, 0, None)]);
}

/// Checks: LIVE-5, LIVE-6, RUN-1.
#[test]
fn go_against_the_retirement_of_the_last_thread_there_will_be() {
    bounded(4, || {
        model::with_pool(|| {
            model::allow_threads(1);
            submit(|| {})();
            model::time_out();
            let group = Group::new();
            saw((catch_message(NO_THREAD, || group.go(|| Err(1))), group.wait()));
        });
    });
    assert_saw([(Some(()), Err(1)), (None, Ok(()))]);
}

/// Checks: CTX-11.
#[test]
fn a_callback_runs_on_the_caller_only_with_no_thread_at_all() {
    exhaustive(|| {
        model::with_pool(|| {
            model::allow_threads(0);
            let os = thread::spawn(|| model::allow_threads(1));
            saw(submit(|| {})() == thread::current().id());
            os.join().unwrap();
        });
    });
    assert_saw([false, true]);
}

/// Checks: LIVE-3.
#[test]
fn with_no_monitor_an_outdated_worker_keeps_asking_for_its_successor() {
    bounded(1, || {
        model::with_pool(|| {
            model::allow_threads(1);
            quiet().install();
            let ((release, hold), (started, await_start)) = (latch(), latch());
            let (group, runs) = (Group::<u8>::new(), Tally::default());
            group.go(move || {
                started();
                Ok(hold())
            });
            await_start();
            quiet().thread_name("successor").install();
            group.go(with!(runs => move || {
                runs.bump();
                Ok(())
            }));
            group.detach();
            release();
            model::time_out();
            model::allow_threads(1);
            pass_time_until(&runs);
        });
    });
}

/// Checks: LIVE-5, MEM-6.
#[test]
fn a_task_that_gets_no_thread_is_dropped_before_its_slot_is_free() {
    exhaustive(|| {
        model::with_pool(|| {
            model::allow_threads(0);
            let (group, data) = (Group::<u8>::new(), Plain::default());
            let (spawner, (is_admitted, await_admission)) = (group.spawner(), latch());
            let own = data.clone();
            let capture = OnDrop(move || (is_admitted(), own.add(1)).1);
            let go = move || catch_message(NO_THREAD, || spawner.go(move || Ok(drop(capture))));
            let other = thread::spawn(move || assert!(go().is_none()));
            await_admission();
            assert_eq!((group.wait(), data.get()), (Ok(()), 1));
            other.join().unwrap();
        });
    });
}
