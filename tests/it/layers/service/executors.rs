//! Services and supervisors under each executor, and on a pool that is full.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use errgroup::supervise::{Restart, Supervisor};
use errgroup::{Executor, Group};

use super::*;

const BRIEF: Duration = Duration::from_millis(10);

/// Runs a stack with a supervisor whose workers need each other, and one of which closes it.
fn run_a_stack() {
    let (stack, log) = (Arc::new(Mutex::new(Stack::new(&Context::background()))), Log::default());
    let db = |s: &Tasks<String>| {
        s.go(at_shutdown(log.step("db stopped")));
        s.on_close(HOUR, log.step("db flushed"));
        Ok(())
    };
    stack.lock().unwrap().start(db).unwrap();

    let (own, (report, reported), listening) = (stack.clone(), mpsc::channel(), Latch::default());
    let (ready, release) = (listening.clone(), Latch::default());
    let stuck = release.clone();
    let supervisor = Supervisor::new()
        .worker("admin", Restart::Never, move |_| {
            ready.wait();
            report.send(own.lock().unwrap().close()).map_err(|error| error.to_string())
        })
        .worker("listener", Restart::Never, move |_| {
            listening.open();
            stuck.wait();
            Ok(())
        });
    let api = |s: &Tasks<String>| {
        s.named("tree").go(|ctx| supervisor.run(ctx));
        s.on_close(HOUR, log.step("api cleaned"));
        Ok(())
    };
    stack.lock().unwrap().start(api).unwrap();
    assert_eq!(running(&reported.recv().unwrap().unwrap_err()), ["tree", "admin", "listener"]);
    release.open();
    stack.lock().unwrap().close().unwrap();
    assert_eq!(log.lines(), ["api cleaned", "db stopped", "db flushed"]);
}

/// Checks: SVC-10, SVC-12, SVC-19.
#[test]
fn a_stack_with_a_supervisor_works_under_each_executor() {
    isolated(|| {
        for executor in [Executor::ThreadPerTask, Executor::Helping, Executor::Pool] {
            PoolConfig::new().executor(executor).install();
            run_a_stack();
        }
    });
}

/// Checks: SVC-5.
#[test]
fn a_close_joins_the_threads_that_tasks_and_clean_ups_had_to_themselves() {
    static EXITED: AtomicUsize = AtomicUsize::new(0);
    struct Exit;
    impl Drop for Exit {
        fn drop(&mut self) {
            thread::sleep(BRIEF); // Gives a close that does not join the time to return.
            EXITED.fetch_add(1, SeqCst);
        }
    }
    thread_local!(static EXIT: Exit = const { Exit });
    isolated(|| {
        PoolConfig::new().executor(Executor::ThreadPerTask).install();
        for has_stop_timeout in [false, true] {
            let service = started(|s| {
                if has_stop_timeout {
                    s.set_stop_timeout(HOUR);
                }
                s.go(|_| EXIT.with(|_| Ok(())));
                s.on_close(HOUR, |_| EXIT.with(|_| Ok(())));
            });
            service.close().unwrap();
            assert_eq!(EXITED.swap(0, SeqCst), 2);
        }
    });
}

/// Checks: SVC-5, SVC-11.
#[test]
fn nested_services_and_supervisors_finish_under_a_ceiling_of_one_thread() {
    fn nest(depth: u32, log: Log) -> Result<(), String> {
        let Some(depth) = depth.checked_sub(1) else { return Ok(()) };
        let inner = log.clone();
        let worker = move |_: &Context| nest(depth, inner.clone());
        let supervisor = Supervisor::new().worker("inner", Restart::Never, worker);
        let service = started(|s| {
            s.go(|ctx| supervisor.run(ctx));
            s.on_close(HOUR, log.step("cleaned"));
        });
        service.close().map_err(|error| error.to_string())
    }
    isolated(|| {
        for executor in [Executor::Pool, Executor::Helping] {
            PoolConfig::new().max_threads(1).executor(executor).install();
            let (group, log) = (Group::new(), Log::default());
            let inner = log.clone();
            group.go(|| nest(3, inner));
            assert_eq!((group.wait(), log.lines().len()), (Ok(()), 3));
        }
    });
}

/// Checks: SVC-16, SVC-17, SVC-29.
#[test]
fn abandoned_work_that_fills_the_pool_holds_up_no_clean_up() {
    isolated(|| {
        PoolConfig::new().max_threads(1).install();
        let (mut stack, log, latch) =
            (Stack::new(&Context::background()), Log::default(), Latch::default());
        let db = |s: &Tasks<String>| {
            s.on_close(HOUR, log.step("flushed"));
            Ok(())
        };
        stack.start(db).unwrap();
        let api = |s: &Tasks<String>| {
            s.set_stop_timeout(BRIEF);
            s.named("request").go(held(&latch, |_| Ok(())));
            s.on_close(HOUR, log.step("deregistered"));
            s.named("drain").on_close(BRIEF, held(&latch, |_| Ok(())));
            Ok(())
        };
        stack.start(api).unwrap();
        assert_eq!(running(&stack.close().unwrap_err()), ["request", "drain"]);
        assert_eq!(log.lines(), ["deregistered", "flushed"]);
        latch.open();
    });
}

/// Checks: SVC-32.
#[test]
fn a_service_closes_although_those_below_hold_every_thread() {
    let mut closes: Vec<fn(Stack)> = vec![drop, |stack| stack.close().unwrap()];
    #[cfg(feature = "tokio")]
    closes.push(|stack| Context::background().block_on(stack.close_async()).unwrap().unwrap());
    isolated(|| {
        PoolConfig::new().max_threads(2).install();
        for close in closes {
            let (mut stack, log) = (Stack::new(&Context::background()), Log::default());
            let holding = Arc::new(Barrier::new(3));
            let hold = |s: &Tasks<String>| {
                for holding in [holding.clone(), holding.clone()] {
                    s.go(move |ctx| Ok(_ = (holding.wait(), ctx.wait())));
                }
                Ok(())
            };
            stack.start(hold).unwrap();
            holding.wait();
            for outcome in [Err("no port".to_owned()), Ok(())] {
                let start = |s: &Tasks<String>| {
                    s.go(log.step("task"));
                    s.on_close(HOUR, log.step("cleaned"));
                    outcome.clone()
                };
                assert_eq!(stack.start(start), outcome);
            }
            close(stack);
            assert_eq!(log.lines(), ["task", "cleaned"].repeat(2));
        }
    });
}
