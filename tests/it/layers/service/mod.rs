//! Services, their stack, and the `service` example.

#[cfg(feature = "tokio")]
mod asynchronous;
mod errors;
#[cfg(unix)]
mod example;
mod executors;
#[cfg(feature = "tokio")]
mod late;
#[cfg(feature = "tokio")]
mod runtimes;
mod stack;
mod stopping;
#[cfg(feature = "tokio")]
mod twins;

use std::error::Error;
use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use errgroup::service::{CloseError, Service, Stack, Tasks};
use errgroup::{Context, ContextError, Panicked, PoolConfig};

use crate::support::{Latch, isolated, panic_message, until, watched};

const HOUR: Duration = Duration::from_secs(3600);

/// What happened, in order.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<String>>>);

impl Log {
    fn add(&self, line: impl fmt::Display) {
        self.0.lock().unwrap().push(line.to_string());
    }

    fn lines(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }

    /// A task or a clean-up that adds `line`.
    fn step<E>(&self, line: &'static str) -> impl FnOnce(&Context) -> Result<(), E> + use<E> {
        let log = self.clone();
        move |_| {
            log.add(line);
            Ok(())
        }
    }
}

/// A task that does `then` once it is cancelled.
fn at_shutdown<E>(
    then: impl FnOnce(&Context) -> Result<(), E>,
) -> impl FnOnce(&Context) -> Result<(), E> {
    move |ctx| {
        ctx.wait();
        then(ctx)
    }
}

/// A task that ignores its context, and does `then` once the latch is open.
fn held<E, F>(latch: &Latch, then: F) -> impl FnOnce(&Context) -> Result<(), E> + use<E, F>
where
    F: FnOnce(&Context) -> Result<(), E>,
{
    let latch = latch.clone();
    move |ctx| {
        latch.wait();
        then(ctx)
    }
}

fn started(start: impl FnOnce(&Tasks<String>)) -> Service<String> {
    let start = |s: &Tasks<String>| {
        start(s);
        Ok(())
    };
    Service::start(&Context::background(), start).unwrap()
}

fn expired() -> Context {
    Context::background().with_timeout(Duration::ZERO)
}

/// The messages of the failures, a panic's without its origin.
fn failures(error: &CloseError) -> Vec<String> {
    let panic = |panicked: &Panicked| format!("panic: {}", panicked.message());
    error.failures().map(|cause| cause.inspect(panic).unwrap_or(cause.to_string())).collect()
}

fn running(error: &CloseError) -> Vec<&str> {
    let running = error.unfinished().filter(|task| task.has_started());
    running.map(|task| task.name().unwrap_or("")).collect()
}

/// Checks: SVC-1, SVC-5.
#[test]
fn tasks_run_under_the_parent_until_it_ends() {
    watched(|| {
        let (parent, canceller) = Context::background().with_value(7_u8).with_cancel();
        let log = Log::default();
        let service = Service::<String, _>::start(&parent, |s| {
            let (inner, last) = (s.clone(), at_shutdown(log.step("inner ended")));
            s.go(move |ctx| {
                assert_eq!(ctx.value(), Some(&7_u8));
                inner.go(last);
                Ok(())
            });
            Ok(8080)
        });
        let service = service.unwrap();
        assert_eq!(*service.value(), 8080);
        until(|| format!("{service:?}").contains("running: 1"));
        assert!(!service.context().is_done());
        canceller.cancel();
        until(|| log.lines() == ["inner ended"]);
        service.close().unwrap();
    });
}

/// Checks: SVC-6.
#[test]
fn the_types_cross_threads_and_the_error_converts() {
    fn shareable<T: Send + Sync + fmt::Debug>() {}
    shareable::<(Service<io::Error>, Tasks<io::Error>, Stack, CloseError)>();
    watched(|| {
        let service = Service::start(&Context::background(), |s| {
            s.go(|_| Err(anyhow::Error::new(fmt::Error).context("rendering")));
            Ok(())
        });
        let service = service.unwrap();
        for _ in 0..2 {
            let error = anyhow::Error::from(service.close().unwrap_err());
            let cause = error.downcast_ref::<CloseError>().unwrap().failures().next().unwrap();
            assert_eq!(cause.inspect(anyhow::Error::is::<fmt::Error>), Some(true));
        }
    });
}

/// Checks: SVC-2, SVC-3.
#[test]
fn a_start_that_a_task_brought_down_gives_that_failure() {
    watched(|| {
        let start = |task: fn(&Context) -> Result<(), String>| {
            Service::start(&Context::background(), |s| {
                s.go(task);
                Err::<(), _>(format!("never ready: {}", s.context().wait()))
            })
        };
        assert_eq!(start(|_| Err("no route".into())).unwrap_err(), "no route");
        assert_eq!(panic_message(|| start(|_| panic!("boom"))), "boom");
        let late_panic = |s: &Tasks<&str>| {
            s.go(at_shutdown(|_| panic!("late")));
            Err::<(), _>("outranked")
        };
        assert_eq!(panic_message(|| Service::start(&Context::background(), late_panic)), "late");
    });
}

/// Checks: SVC-3, SVC-5.
#[test]
fn the_first_failure_is_the_cause_and_a_close_reports_them_all() {
    watched(|| {
        let line = line!() + 3;
        let service = started(|s| {
            s.on_close(HOUR, |_| Err("cannot unlock".into()));
            s.named("writer").go(|_| Err("disk full".into()));
            s.named("reader").go(at_shutdown(|_| panic!("boom")));
        });
        service.context().wait();
        let cause = service.context().cause().unwrap();
        assert_eq!(cause.inspect(String::clone).unwrap(), "disk full");
        let error = service.close().unwrap_err();
        assert_eq!(failures(&error), ["disk full", "panic: boom", "cannot unlock"]);
        let report = error.to_string();
        let lines = Vec::from_iter(report.lines());
        assert!(lines[0].starts_with(&format!("task 'writer' spawned at {}:{line}:", file!())));
        assert!(lines[0].ends_with(" failed: disk full") && lines.len() == 3);
        assert!(lines[1].starts_with("task 'reader'") && lines[1].ends_with(" panicked: boom"));
    });
}

/// Checks: SVC-4.
#[test]
fn plain_cancellation_is_no_failure_for_any_error_type() {
    fn check<E: fmt::Display + Send + Sync + 'static>(convert: fn(ContextError) -> E) {
        for parent in [Context::background(), expired()] {
            let service = Service::start(&parent, |s| {
                s.go(move |ctx| Err(convert(ctx.wait())));
                Ok(())
            });
            service.ok().unwrap().close().unwrap();
        }
    }
    watched(|| {
        check(ContextError::from);
        check(io::Error::from);
        check(anyhow::Error::from);
        check(Box::<dyn Error + Send + Sync>::from);
        check(|error| error.to_string());
    });
}

/// Checks: SVC-4.
#[test]
fn what_only_resembles_plain_cancellation_is_a_failure() {
    watched(|| {
        let live = started(|s| s.go(|_| Err(ContextError::Canceled.to_string())));
        live.context().wait();
        assert_eq!(failures(&live.close().unwrap_err()), ["context canceled"]);
        for message in ["context deadline exceeded", "lost a batch: context canceled"] {
            let service = started(|s| s.go(at_shutdown(|_| Err(message.to_owned()))));
            assert_eq!(failures(&service.close().unwrap_err()), [message]);
        }
    });
}

/// Checks: SVC-5, SVC-6.
#[test]
fn every_closer_waits_and_sees_the_same_error() {
    watched(|| {
        let (latch, log, arrived) = (Latch::default(), Log::default(), Barrier::new(9));
        let service = Service::start(&Context::background(), |s| {
            s.go(held(&latch, |_| Err(io::Error::from(io::ErrorKind::WriteZero))));
            s.on_close(HOUR, log.step("cleaned"));
            Ok(())
        });
        let service = service.unwrap();
        let close = || {
            let error = service.close().unwrap_err();
            assert_eq!(log.lines(), ["cleaned"]);
            let kinds = error.failures().map(|cause| cause.inspect(io::Error::kind));
            assert!(kinds.eq([Some(io::ErrorKind::WriteZero)]));
        };
        thread::scope(|threads| {
            for _ in 0..8 {
                threads.spawn(|| {
                    arrived.wait();
                    close();
                });
            }
            arrived.wait();
            service.context().wait();
            latch.open();
        });
        close();
    });
}

/// Checks: SVC-8.
#[test]
fn a_bounded_close_names_what_is_left_and_a_later_close_succeeds() {
    watched(|| {
        let (latch, line) = (Latch::default(), line!() + 2);
        let service = started(|s| {
            s.named("deaf").go(held(&latch, |_| Ok(())));
            s.go(held(&latch, |_| Ok(())));
            s.named("prompt").go(at_shutdown(|_| Ok(())));
        });
        until(|| service.close_until(&expired()).unwrap_err().unfinished().count() == 2);

        let bound = Context::background().with_timeout(Duration::from_millis(20));
        let error = service.close_until(&bound).unwrap_err();
        assert!(bound.is_done() && error.failures().count() == 0);
        let places = error
            .unfinished()
            .map(|task| (task.name(), task.spawned_at().file(), task.spawned_at().line()));
        assert!(places.eq([(Some("deaf"), file!(), line), (None, file!(), line + 1)]));
        assert!(error.to_string().lines().all(|line| line.ends_with(" is still running")));

        latch.open();
        service.close().unwrap();
        service.close_until(&expired()).unwrap();
    });
}

/// Checks: SVC-8.
#[test]
fn a_cancelled_bound_ends_a_close_that_a_clean_up_holds_up() {
    watched(|| {
        let (latch, (bound, give_up)) = (Latch::default(), Context::background().with_cancel());
        let service = started(|s| {
            let stuck = held(&latch, |_| Ok(()));
            s.go(|_| Err("early".into()));
            s.named("unlock").on_close(HOUR, |_| Ok(()));
            s.named("flush").on_close(HOUR, move |ctx| {
                give_up.cancel();
                stuck(ctx)
            });
        });
        let error = service.close_until(&bound).unwrap_err();
        assert_eq!((failures(&error), running(&error)), (vec!["early".into()], vec!["flush"]));
        let last = error.unfinished().last().unwrap();
        assert_eq!((last.name(), last.has_started()), (Some("unlock"), false));
        assert!(error.to_string().ends_with(" has not started"));
        latch.open();
    });
}

/// Checks: SVC-9, SVC-11.
#[test]
fn a_drop_waits_unless_a_close_has_given_up() {
    watched(|| {
        let log = Log::default();
        drop(started(|s| {
            s.on_close(HOUR, log.step("cleaned"));
            s.go(at_shutdown(log.step("ended")));
            s.go(|_| Err("discarded".into()));
        }));
        assert_eq!(log.lines(), ["ended", "cleaned"]);

        let (latch, log) = (Latch::default(), Log::default());
        let service = started(|s| {
            s.on_close(HOUR, log.step("cleaned"));
            s.go(held(&latch, log.step("ended")));
        });
        service.close_until(&expired()).unwrap_err();
        drop(service);
        assert!(log.lines().is_empty());
        latch.open();
        until(|| log.lines() == ["ended", "cleaned"]);
    });
}

/// Checks: SVC-9.
#[test]
fn a_drop_resumes_only_a_panic_that_nobody_has_seen() {
    watched(|| {
        let doomed = || started(|s| s.go(at_shutdown(|_| panic!("boom"))));
        assert_eq!(panic_message(|| drop(doomed())), "boom");
        assert_eq!(failures(&doomed().close().unwrap_err()), ["panic: boom"]);
        let unwinding = || {
            let _service = doomed();
            panic!("the owner's");
        };
        assert_eq!(panic_message(unwinding), "the owner's");
    });
}

/// Checks: SVC-10.
#[test]
fn a_task_may_close_or_drop_its_own_service() {
    watched(|| {
        let (log, (report, reported)) = (Log::default(), mpsc::channel());
        let service = Arc::new(started(|s| s.on_close(HOUR, log.step("cleaned"))));
        let own = service.clone();
        let admin = move |ctx: &Context| {
            let closed = own.close();
            drop(own);
            report.send((closed, ctx.is_done())).map_err(|error| error.to_string())
        };
        service.tasks().named("admin").go_if_live(admin).unwrap();
        let (closed, cancelled) = reported.recv().unwrap();
        assert_eq!((running(&closed.unwrap_err()), cancelled), (vec!["admin"], true));
        drop(service); // That close gave up on nothing, so this waits.
        assert_eq!(log.lines(), ["cleaned"]);

        let service = started(|s| s.on_close(HOUR, log.step("cleaned again")));
        let (tasks, after) = (service.tasks().clone(), at_shutdown(log.step("dropped")));
        tasks.go(move |ctx| {
            drop(service);
            after(ctx)
        });
        until(|| log.lines() == ["cleaned", "dropped", "cleaned again"]);
    });
}

/// Checks: SVC-11.
#[test]
fn clean_ups_run_in_reverse_under_fresh_bounded_contexts() {
    watched(|| {
        let (log, (end, ended)) = (Log::default(), mpsc::channel());
        let service = Service::start(&expired().with_value(7_u8), |s| {
            s.on_close(Duration::MAX, log.step("first registered"));
            s.on_close(HOUR, move |ctx| {
                assert_eq!((ctx.check(), ctx.value()), (Ok(()), Some(&7_u8)));
                let (deadline, start) = (ctx.deadline().unwrap(), ended.recv().unwrap());
                assert!((start + HOUR..=Instant::now() + HOUR).contains(&deadline));
                Ok(())
            });
            s.on_close(HOUR, |_| panic!("boom"));
            s.on_close(Duration::from_millis(1), move |ctx| {
                let error = ctx.wait();
                end.send(Instant::now()).unwrap();
                Err(error)
            });
            s.on_close(HOUR, log.step("last registered"));
            s.go(log.step("task"));
            Ok(())
        });
        let service = service.unwrap();
        until(|| format!("{service:?}").contains("running: 0"));
        assert_eq!(log.lines(), ["task"]);
        let error = service.close().unwrap_err();
        assert_eq!(failures(&error), ["context deadline exceeded", "panic: boom"]);
        assert_eq!(log.lines(), ["task", "last registered", "first registered"]);
    });
}

/// Panics when printed if it has no message, and otherwise when dropped.
struct Hostile(Option<&'static str>);

impl fmt::Display for Hostile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.expect("in Display"))
    }
}

impl Drop for Hostile {
    fn drop(&mut self) {
        assert!(self.0.is_none(), "in Drop");
    }
}

/// Checks: SVC-15.
#[test]
fn a_panic_in_display_or_drop_is_a_failure_of_the_task() {
    fn check(expected: &str, task: impl FnOnce(&Context) -> Result<(), Hostile> + Send + 'static) {
        let service = Service::start(&Context::background(), |_| Ok(())).ok().unwrap();
        service.tasks().go(task);
        assert_eq!(failures(&service.close().unwrap_err()).last().unwrap(), expected);
    }
    watched(|| {
        check("panic: in Display", |_| Err(Hostile(None)));
        check("panic: in Display", at_shutdown(|_| Err(Hostile(None))));
        check("panic: in Drop", at_shutdown(|_| Err(Hostile(Some("context canceled")))));
        let capture = Hostile(Some(""));
        check("panic: in Drop", move |_| {
            let _ = &capture;
            Ok(())
        });
    });
}

/// Checks: SVC-15.
#[test]
fn a_close_ends_even_if_no_thread_can_be_had() {
    isolated(|| {
        PoolConfig::new().stack_size(usize::MAX / 4).install();
        let service = started(|s| {
            s.on_close(HOUR, |_| unreachable!());
            s.on_close(HOUR, |_| unreachable!());
            assert!(panic_message(|| s.go(|_| unreachable!())).contains("cannot start a thread"));
        });
        let error = service.close().unwrap_err();
        assert_eq!(error.to_string().matches("cannot start a thread").count(), 2);
        assert_eq!(error.unfinished().count(), 0);
    });
}

/// Checks: SVC-3, SVC-9.
#[test]
fn stderr_names_a_task_that_panics_and_again_when_a_drop_resumes_it() {
    let output = isolated(|| {
        panic_message(|| drop(started(|s| s.named("parser").go(|_| panic!("boom")))));
    });
    if let Some(output) = output {
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(stderr.contains("errgroup: task 'parser' spawned at "), "{stderr}");
        assert!(stderr.contains("errgroup: resuming here: task 'parser' spawned at "), "{stderr}");
    }
}

/// Checks: SVC-2, SVC-9, SUP-9.
#[cfg(feature = "leak")]
#[test]
fn only_a_close_that_gives_up_leaks() {
    use errgroup::leak::Check;
    use errgroup::supervise::{Restart, Supervisor};

    fn busy(s: &Tasks<ContextError>) {
        let supervisor = Supervisor::new().worker("w", Restart::Always, |ctx| Err(ctx.wait()));
        s.go(|ctx| supervisor.run(ctx));
        s.on_close(HOUR, Context::check);
    }
    watched(|| {
        // With no grace, the verdict does not depend on the machine's speed.
        let (check, latch) = (Check::new().grace(Duration::ZERO), Latch::default());
        check.run(|| {
            let mut stack = Stack::new(&Context::background());
            for outcome in [Ok(()), Err(ContextError::DeadlineExceeded), Ok(())] {
                let start = |s: &Tasks<_>| {
                    busy(s);
                    outcome
                };
                assert_eq!(stack.start(start), outcome);
            }
        });
        let give_up = || {
            let service = started(|s| s.named("deaf").go(held(&latch, |_| Ok(()))));
            service.close_until(&expired()).unwrap_err();
        };
        assert!(panic_message(|| check.run(give_up)).contains("task 'deaf'"));
        latch.open();
    });
}
