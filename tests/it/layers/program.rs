//! `Program`. Most scenarios run under `run` with blocking parts, and under `run_async` with async ones.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Error, Result, bail};
use errgroup::service::CloseError;
use errgroup::{Context, ContextError, Program};

use crate::support::{Latch, panic_message, watched};

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy)]
enum Twin {
    Blocking,
    #[cfg(feature = "tokio")]
    Async,
}

impl Twin {
    /// `start` is a future in both twins. The blocking one waits for it through `stopping`.
    fn run(
        self,
        parent: &Context,
        grace: Duration,
        start: impl AsyncFnOnce(&mut Program<Error>, Context) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Blocking => Program::run(parent, grace, |program, work| {
                program.stopping().clone().block_on(start(program, work))?
            }),
            #[cfg(feature = "tokio")]
            Self::Async => runtime().block_on(Program::run_async(parent, grace, start)),
        }
    }

    fn go<Fut: Future<Output = Result<()>> + Send + 'static>(
        self,
        program: &mut Program<Error>,
        name: &str,
        part: impl FnOnce(Context) -> Fut + Send + 'static,
    ) {
        match self {
            Self::Blocking => {
                program.go(name, |stop| Context::background().block_on(part(stop.clone()))?);
            }
            #[cfg(feature = "tokio")]
            Self::Async => program.go_async(name, part),
        }
    }
}

#[cfg(feature = "tokio")]
fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap()
}

fn for_both_twins(test: fn(Twin)) {
    watched(move || {
        test(Twin::Blocking);
        #[cfg(feature = "tokio")]
        test(Twin::Async);
    });
}

async fn until_told(stop: Context) -> Result<()> {
    Err(stop.done().await.into())
}

/// Checks: MAIN-1, MAIN-2, MAIN-3.
#[test]
fn the_parts_stop_in_reverse_while_the_work_is_live() {
    for_both_twins(|twin| {
        let (signals, signal) = Context::background().with_value(7_u8).with_cancel();
        let ((log, stopped), mut kept) = (mpsc::channel(), None);
        let result = twin.run(&signals, HOUR, async |program, work| {
            for name in ["database", "worker", "server"] {
                let (log, work) = (log.clone(), work.clone());
                twin.go(program, name, async move |stop| {
                    let error = stop.done().await;
                    log.send((name, work.is_done()))?;
                    Err(error.into())
                });
            }
            kept = Some(work);
            Ok(signal.cancel_with("received SIGTERM"))
        });
        result.unwrap();
        assert!(stopped.try_iter().eq([("server", false), ("worker", false), ("database", false)]));
        let work = kept.unwrap();
        assert_eq!((work.is_done(), work.value()), (true, Some(&7_u8)));
    });
}

/// Checks: MAIN-1.
#[test]
fn the_first_part_to_return_stops_all_and_is_named_in_the_cause() {
    for_both_twins(|twin| {
        let mut stopping = None;
        let result = twin.run(&Context::background(), HOUR, async |program, _| {
            twin.go(program, "below", until_told);
            twin.go(program, "job", async |_| Ok(()));
            twin.go(program, "above", until_told);
            Ok(stopping = Some(program.stopping().clone()))
        });
        result.unwrap();
        assert_eq!(stopping.unwrap().cause().unwrap().to_string(), "'job' has returned");
    });
}

#[derive(Debug, thiserror::Error)]
#[error("connection lost")]
struct Lost;

/// Checks: MAIN-4.
#[test]
fn the_root_error_wins_over_the_failures_that_follow_and_over_a_start_that_it_ends() {
    for_both_twins(|twin| {
        for start_returns in [true, false] {
            let result = twin.run(&Context::background(), HOUR, async |program, _| {
                twin.go(program, "database", async |_| Err(Lost.into()));
                twin.go(program, "server", async |stop| {
                    bail!("no database: {}", stop.done().await)
                });
                if start_returns { Ok(()) } else { std::future::pending().await }
            });
            assert!(result.unwrap_err().is::<Lost>());
        }
    });
}

/// Checks: MAIN-4, MAIN-7.
#[test]
fn a_parent_that_ends_during_the_start_is_a_clean_stop() {
    for_both_twins(|twin| {
        let soon = Context::background().with_timeout(Duration::from_millis(2));
        let result = twin.run(&soon, HOUR, async |program, _| {
            twin.go(program, "database", until_told);
            std::future::pending().await
        });
        result.unwrap();
    });
}

/// Checks: MAIN-1, MAIN-4.
#[test]
fn an_error_of_the_start_or_of_a_drain_is_returned_after_the_stop() {
    for_both_twins(|twin| {
        for start_fails in [true, false] {
            let (signals, signal) = Context::background().with_cancel();
            let result = twin.run(&signals, HOUR, async |program, _| {
                twin.go(program, "database", async |stop| {
                    stop.done().await;
                    bail!("cannot flush")
                });
                if start_fails { bail!("cannot bind") } else { Ok(signal.cancel()) }
            });
            let expected = if start_fails { "cannot bind" } else { "cannot flush" };
            assert_eq!(result.unwrap_err().to_string(), expected);
        }
    });
}

/// Checks: MAIN-3, MAIN-5.
#[test]
fn work_that_outlasts_the_grace_is_cancelled_and_its_part_is_named() {
    for_both_twins(|twin| {
        let (signals, signal) = Context::background().with_cancel();
        let result = twin.run(&signals, Duration::from_millis(2), async |program, work| {
            twin.go(program, "database", until_told);
            twin.go(program, "server", |_| until_told(work));
            Ok(signal.cancel())
        });
        let report = result.unwrap_err().downcast::<CloseError>().unwrap().to_string();
        assert!(report.contains(&format!("'server' spawned at {}", file!())), "{report}");
        assert!(!report.contains("database"), "{report}");
    });
}

/// Checks: MAIN-3.
#[test]
fn the_grace_period_ends_a_start_that_waits_on_the_work() {
    watched(|| {
        let (signals, signal) = Context::background().with_cancel();
        let result = Program::<String>::run(&signals, Duration::from_millis(2), |_, work| {
            signal.cancel();
            Err(work.wait().into())
        });
        assert_eq!(result, Ok(()));
    });
}

/// Checks: MAIN-5.
#[test]
fn a_blocking_part_that_ignores_everything_is_left_behind() {
    watched(|| {
        let (release, (log, flushed)) = (Latch::default(), mpsc::channel());
        let deaf = release.clone();
        let result =
            Program::<String>::run(&Context::background(), Duration::ZERO, |program, _| {
                program.go("database", move |stop| Ok(log.send(stop.wait()).unwrap()));
                program.go("deaf", move |_| Ok(deaf.wait()));
                program.go("job", |_| Ok(()));
                Ok(())
            });
        assert!(result.unwrap_err().contains("'deaf'") && flushed.recv().is_ok());
        release.open();
    });
}

/// Checks: MAIN-3, MAIN-5.
#[cfg(feature = "tokio")]
#[tokio::test(start_paused = true)]
async fn the_exact_times_of_a_stop_on_the_paused_clock() {
    let (start, (log, times)) = (tokio::time::Instant::now(), mpsc::channel());
    let signals = Context::background().with_tokio_clock().with_timeout(Duration::from_secs(100));
    let result =
        Program::<String>::run_async(&signals, Duration::from_secs(30), async |program, work| {
            let note = move |event| log.send((event, start.elapsed().as_secs())).unwrap();
            let note_too = note.clone();
            program.go_async("database", async move |stop| {
                stop.done().await;
                Ok(note_too("database told"))
            });
            program.go_async("deaf", async move |stop| {
                stop.done().await;
                note("told");
                work.done().await;
                note("work cancelled");
                std::future::pending().await
            });
            Ok(())
        });
    assert!(result.await.unwrap_err().contains("'deaf'"));
    let expected = [("told", 100), ("work cancelled", 130), ("database told", 132)];
    assert_eq!(Vec::from_iter(times.try_iter()), expected);
}

/// Checks: MAIN-1, MAIN-6.
#[test]
fn a_part_s_panic_is_not_hidden_by_the_error_that_it_causes() {
    for_both_twins(|twin| {
        let result = twin.run(&Context::background(), HOUR, async |program, _| {
            twin.go(program, "database", async |_| panic!("boom"));
            twin.go(program, "server", async |stop| bail!("no database: {}", stop.done().await));
            Ok(())
        });
        assert!(result.unwrap_err().to_string().contains("boom"));
    });
}

/// Checks: MAIN-6.
#[test]
fn a_panic_of_the_start_is_resumed_after_the_parts_have_drained() {
    for_both_twins(|twin| {
        let (log, drained) = mpsc::channel();
        let start = async |program: &mut Program<Error>, work: Context| {
            twin.go(program, "database", async move |stop| {
                Ok(log.send((stop.done().await, work.is_done()))?)
            });
            panic!("boom")
        };
        assert_eq!(panic_message(|| twin.run(&Context::background(), HOUR, start)), "boom");
        assert_eq!(drained.try_recv(), Ok((ContextError::Canceled, false)));
    });
}

/// Checks: MAIN-7.
#[cfg(feature = "tokio")]
#[test]
fn dropping_the_future_cancels_both_contexts_and_aborts_the_parts() {
    watched(|| {
        let (mut contexts, (held, aborted)) = (Vec::new(), async_channel::bounded::<()>(1));
        runtime().block_on(async {
            let ((soon, give_up), root) =
                (Context::background().with_cancel(), Context::background());
            let program = Program::<Error>::run_async(&root, HOUR, async |program, work| {
                contexts = vec![program.stopping().clone(), work];
                program.go_async("deaf", async move |_| {
                    let _held = held;
                    std::future::pending().await
                });
                let work = contexts[1].clone();
                program.go("job", move |_| Err(work.wait().into()));
                Ok(give_up.cancel())
            });
            assert!(soon.run(program).await.is_err() && aborted.recv().await.is_err());
        });
        assert!(contexts.iter().map(Context::is_done).eq([true, true]));
    });
}

/// Checks: MAIN-4.
#[test]
fn an_enum_of_the_user_s_comes_back_by_value() {
    #[derive(Debug, thiserror::Error)]
    enum Failure {
        #[error("job {0} failed")]
        Job(Arc<u8>),
        #[error(transparent)]
        Stopped(#[from] ContextError),
        #[error(transparent)]
        Close(#[from] CloseError),
    }

    watched(|| {
        let run = |job: Result<(), Failure>| {
            Program::run(&Context::background(), HOUR, |program, _| {
                program.go("worker", |stop| Ok(stop.sleep(HOUR)?));
                program.go("job", |_| job);
                Ok(())
            })
        };
        run(Ok(())).unwrap();
        let Err(Failure::Job(id)) = run(Err(Failure::Job(7.into()))) else {
            panic!("not the job's")
        };
        assert_eq!(Arc::into_inner(id), Some(7));
    });
}

/// Checks: MAIN-7.
#[cfg(feature = "tokio")]
#[tokio::test]
async fn a_program_can_be_a_task() {
    let program = async {
        Program::<Error>::run_async(&Context::background(), HOUR, async |program, _| {
            tokio::task::yield_now().await;
            Ok(program.go_async("job", async |_| Ok(())))
        })
        .await
    };
    tokio::spawn(program).await.unwrap().unwrap();
}

/// Checks: MAIN-8.
#[cfg(feature = "tokio")]
#[test]
fn a_blocking_run_in_async_code_refuses_an_async_part() {
    watched(|| {
        let start = |program: &mut Program<Error>, _| Ok(program.go_async("job", async |_| Ok(())));
        let run = async { Program::run(&Context::background(), HOUR, start) };
        assert!(panic_message(|| runtime().block_on(run)).contains("run_async"));
    });
}
