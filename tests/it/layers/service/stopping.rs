//! Interrupted starts, stop timeouts, and the tasks nested in a service's tasks.

use errgroup::supervise::{Restart, Supervisor};

use super::*;

const BRIEF: Duration = Duration::from_millis(10);

/// Checks: SVC-18.
#[test]
fn a_start_ends_with_the_stacks_context() {
    watched(|| {
        let (root, canceller) = Context::background().with_cancel();
        let (mut stack, log) = (Stack::new(&root), Log::default());
        let db = stack.start(|s: &Tasks<String>| Ok(s.context().clone())).unwrap();
        let cause = stack.start(|s| {
            s.on_close(HOUR, log.step("cleaned"));
            s.go(move |_| {
                canceller.cancel_with("SIGTERM");
                Ok(())
            });
            s.context().sleep(HOUR).map_err(|_| s.context().cause().unwrap().to_string())
        });
        assert_eq!((cause, log.lines()), (Err("SIGTERM".into()), vec!["cleaned".into()]));
        assert!(!db.is_done());
        assert_eq!(stack.start(|s| s.context().sleep(HOUR)), Err(ContextError::Canceled));

        let mut stack = Stack::new(&Context::background().with_timeout(BRIEF));
        assert_eq!(stack.start(|s| s.context().sleep(HOUR)), Err(ContextError::DeadlineExceeded));

        let mut stack = Stack::new(&Context::background());
        let below = stack.start(|s: &Tasks<String>| Ok(s.clone())).unwrap();
        let started = stack.start(|s| {
            below.go(|_| Err("link down".into()));
            s.context().sleep(HOUR)
        });
        assert_eq!(started, Err(ContextError::Canceled));
        assert_eq!(failures(&stack.close().unwrap_err()), ["link down"]);
    });
}

/// Checks: SVC-16, SVC-17.
#[test]
fn work_that_stops_in_time_is_not_reported() {
    watched(|| {
        let service = started(|s| {
            s.set_stop_timeout(HOUR);
            s.go(at_shutdown(|_| Ok(())));
            s.on_close(BRIEF, at_shutdown(|_| Ok(())));
            s.on_close(Duration::MAX, |_| Ok(()));
        });
        service.close().unwrap();
    });
}

/// Checks: SVC-7, SVC-16.
#[test]
fn an_abandoned_task_may_still_spawn_and_register() {
    watched(|| {
        let (log, latch, last) = (Log::default(), Latch::default(), Latch::default());
        let service = started(|s| {
            s.set_stop_timeout(Duration::ZERO);
            let (own, cleanup) = (s.clone(), log.step("cleaned"));
            let child = held(&last, log.step("child"));
            s.go(held(&latch, move |_| {
                own.named("child").go(child);
                own.on_close(HOUR, cleanup);
                Ok(())
            }));
        });
        service.close().unwrap_err();
        latch.open();
        until(|| log.lines() == ["cleaned"]);
        let error = service.close().unwrap_err();
        assert!(running(&error).contains(&"child") && error.failures().count() == 0);
        last.open();
    });
}

/// Checks: SVC-19.
#[cfg(feature = "scope")]
#[test]
fn a_close_names_the_stuck_tasks_of_supervisors_and_scopes() {
    watched(|| {
        let (latch, entered) = (Latch::default(), Latch::default());
        let (stuck, inside) = (latch.clone(), entered.clone());
        let indexer = move |ctx: &Context| {
            errgroup::scope(ctx, |s| {
                s.named("shard").go(|_| {
                    inside.open();
                    stuck.wait();
                    Ok(())
                });
                Ok(())
            })
        };
        let supervisor = Supervisor::new().worker("indexer", Restart::Never, indexer);
        let service = started(|s| s.named("tree").go(|ctx| supervisor.run(ctx)));
        entered.wait();
        let error = service.close_until(&expired()).unwrap_err();
        assert_eq!(running(&error), ["tree", "indexer", "shard"]);
        assert!(error.unfinished().last().unwrap().to_string().contains(", inside task 'tree' "));
        latch.open();
        service.close().unwrap();
    });
}

/// Checks: SVC-10, SVC-19.
#[test]
fn a_worker_may_close_the_service_that_it_runs_in() {
    watched(|| {
        let (service, (report, reported)) = (Arc::new(started(|_| {})), mpsc::channel());
        let own = service.clone();
        let admin = move |_: &Context| report.send(own.close()).map_err(|error| error.to_string());
        let supervisor = Supervisor::new().worker("admin", Restart::Never, admin);
        service.tasks().named("tree").go(|ctx| supervisor.run(ctx));
        assert_eq!(running(&reported.recv().unwrap().unwrap_err()), ["tree", "admin"]);
        service.close().unwrap();
    });
}

/// Checks: SVC-19.
#[test]
fn a_task_of_a_group_that_left_the_service_is_not_its_own() {
    watched(|| {
        let (latch, (sender, receiver)) = (Latch::default(), mpsc::channel());
        let held = latch.clone();
        let service = started(|s| {
            s.go(move |_| {
                let group = errgroup::Group::<String>::new();
                group.go(move || {
                    held.wait();
                    Ok(())
                });
                sender.send(group).map_err(|error| error.to_string())
            });
        });
        service.close().unwrap();
        latch.open();
        receiver.recv().unwrap().wait().unwrap();
    });
}

/// Checks: SVC-8, SVC-19.
#[test]
fn a_close_runs_no_task_on_its_own_thread_even_where_waiters_help() {
    isolated(|| {
        PoolConfig::new().executor(errgroup::Executor::Helping).install();
        let closer = thread::current().id();
        let elsewhere = move |_: &Context| {
            assert_ne!(thread::current().id(), closer);
            Ok(())
        };
        let service = started(|s| {
            (0..100).for_each(|_| s.go(elsewhere));
            s.on_close(HOUR, elsewhere);
        });
        service.close().unwrap();
    });
}

/// Checks: SVC-28.
#[cfg(feature = "leak")]
#[test]
fn a_running_clean_up_counts_under_the_check_that_registered_it() {
    watched(|| {
        let (check, latch) = (errgroup::leak::Check::new().grace(Duration::ZERO), Latch::default());
        let flushing = || started(|s| s.named("flush").on_close(HOUR, held(&latch, |_| Ok(()))));
        let earlier = check.run(flushing);
        check.run(|| earlier.close_until(&expired()).unwrap_err());
        let both = || flushing().close_until(&expired());
        assert!(panic_message(|| check.run(both)).contains("task 'flush'"));
        latch.open();
    });
}
