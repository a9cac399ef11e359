//! Scopes: the `unsafe` block's argument, the body's failure, handles and pipelines.

use errgroup::{Builder, Context, TaskHandle, model, scope};

use crate::support::aids::catch_message;
use crate::support::{Plain, bounded, catch_boom, exhaustive, explode};

/// Writes to borrowed data when it is dropped.
struct Capture<'a>(&'a Plain);

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        self.0.add(10);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    Ok,
    Error,
    Panic,
}

const BODY: u8 = 1;
const TASK: u8 = 2;

impl End {
    fn happen(self, who: u8) -> Result<(), u8> {
        match self {
            Self::Ok => Ok(()),
            Self::Error => Err(who),
            Self::Panic => explode(who),
        }
    }
}

/// One task uses borrowed data, in its run and in its drop. Were either not ordered before the
/// scope's end, loom would fail the caller's read.
fn one_borrower(body: End, task: End) {
    exhaustive(move || {
        let data = Plain::default();
        data.add(100);
        let ended = catch_boom(|| {
            scope(&Context::background(), |s| {
                let capture = Capture(&data);
                s.go(move |_| {
                    capture.0.add(1);
                    let _whole = &capture;
                    task.happen(TASK)
                });
                body.happen(BODY)
            })
        });
        assert_eq!(data.get(), 111);
        let did = |who, end| end == if who == BODY { body } else { task };
        match ended {
            Ok(Ok(())) => assert!(body == End::Ok && task == End::Ok),
            Ok(Err(who)) => assert!(did(who, End::Error) && ![body, task].contains(&End::Panic)),
            Err(who) => assert!(did(who, End::Panic)),
        }
    });
}

/// Checks: SCOPE-1, SCOPE-3, MEM-1, MEM-2, MEM-6.
#[test]
fn borrows_end_before_the_scope_however_the_body_and_the_task_end() {
    for body in [End::Ok, End::Error, End::Panic] {
        for task in [End::Ok, End::Error, End::Panic] {
            one_borrower(body, task);
        }
    }
}

/// Checks: SCOPE-1, SCOPE-2.
#[test]
fn a_task_that_a_task_starts_is_joined_while_the_body_unwinds() {
    exhaustive(|| {
        let data = Plain::default();
        let ended = catch_boom(|| {
            scope::<(), u8>(&Context::background(), |s| {
                s.go(|_| {
                    data.add(1);
                    let capture = Capture(&data);
                    s.go(move |_| {
                        drop(capture);
                        Ok(())
                    });
                    Ok(())
                });
                explode(BODY)
            })
        });
        assert_eq!((ended, data.get()), (Err(BODY), 11));
    });
}

/// Checks: SCOPE-1.
#[test]
fn a_panic_of_one_task_does_not_end_the_scope_before_another() {
    exhaustive(|| {
        let data = [Plain::default(), Plain::default()];
        let ended = catch_boom(|| {
            scope(&Context::background(), |s| {
                for (data, end) in data.iter().zip([End::Panic, End::Ok]) {
                    let capture = Capture(data);
                    s.go(move |_| {
                        let _whole = &capture;
                        end.happen(TASK)
                    });
                }
                Ok(())
            })
        });
        assert_eq!((ended, data.each_ref().map(Plain::get)), (Err(TASK), [10, 10]));
    });
}

/// Checks: SCOPE-1.
#[test]
fn borrows_end_before_the_scope_on_the_real_pool() {
    exhaustive(|| {
        model::with_pool(|| {
            let data = Plain::default();
            let result = scope(&Context::background(), |s| {
                let capture = Capture(&data);
                s.go(move |_| {
                    drop(capture);
                    Ok::<_, u8>(())
                });
                Ok(())
            });
            assert_eq!((result, data.get()), (Ok(()), 10));
        });
    });
}

/// Checks: SCOPE-3, ERR-5.
#[test]
fn the_bodys_failure_cancels_and_comes_before_what_it_causes() {
    for (end, expected) in [(End::Error, Ok(Err(BODY))), (End::Panic, Err(BODY))] {
        exhaustive(move || {
            let ended = catch_boom(|| {
                scope(&Context::background(), |s| {
                    s.go(move |ctx| {
                        ctx.wait();
                        end.happen(TASK)
                    });
                    end.happen(BODY)
                })
            });
            assert_eq!(ended, expected);
        });
    }
}

/// Checks: SCOPE-5.
#[test]
fn a_handle_gives_the_value_and_what_its_task_wrote() {
    exhaustive(|| {
        let data = [Plain::default(), Plain::default()];
        let write = |index: usize| {
            let data = &data[index];
            move |_: &Context| {
                data.add(7);
                Ok::<_, u8>(data)
            }
        };
        let later = scope(&Context::background(), |s| {
            assert_eq!(s.spawn(write(0)).join().unwrap().get(), 7);
            Ok(s.spawn(write(1)))
        });
        assert_eq!(later.unwrap().join().unwrap().get(), 7);
    });
}

/// Checks: SCOPE-5.
#[test]
fn a_failed_handle_wakes_its_joiner_after_the_failure_is_recorded() {
    for (end, expected) in [(End::Error, Ok(Err(TASK))), (End::Panic, Err(TASK))] {
        exhaustive(move || {
            let ended = catch_boom(|| {
                scope(&Context::background(), |s| {
                    s.spawn(move |_| end.happen(TASK)).join().or_else(|_| end.happen(BODY))
                })
            });
            assert_eq!(ended, expected);
        });
    }
}

/// Runs a stage whose failure is an error, and then has it fail as `end` says.
///
/// So a panic comes just after the stage's channels have closed, and not while they close. Loom's
/// threads share one `panicking` flag, which would poison the locks inside the channels.
fn stage(end: End, run: impl FnOnce() -> Result<(), u8>) -> Result<(), u8> {
    run().or_else(|who| end.happen(who))
}

/// The three stages of `examples/pipeline.rs`, with one worker. One fails at its first item.
fn endless_pipeline(failing: u8, end: End) -> Result<(), u8> {
    fn wait<F: Future>(ctx: &Context, future: F) -> Result<F::Output, u8> {
        ctx.block_on(future).map_err(|_| u8::MAX)
    }
    let visit = move |at| if at == failing { Err(at) } else { Ok(at) };
    let (to_worker, inputs) = async_channel::bounded(1);
    let (to_sink, outputs) = async_channel::bounded(1);
    // Loom does not see the reference counts that order a channel's drop, so that is done here.
    let _allocations = (inputs.downgrade(), outputs.downgrade());
    scope(&Context::background(), move |s| {
        let ctx = s.context();
        let source = move || {
            while wait(ctx, to_worker.send(visit(0)?))?.is_ok() {}
            Ok(())
        };
        let worker = move || {
            while wait(ctx, inputs.recv())?.is_ok() {
                let Ok(()) = wait(ctx, to_sink.send(visit(1)?))? else { break };
            }
            Ok(())
        };
        s.go(move |_| stage(end, source));
        s.go(move |_| stage(end, worker));
        stage(end, move || {
            while wait(ctx, outputs.recv())?.is_ok() {
                visit(2)?;
            }
            Ok(())
        })
    })
}

/// Checks: SCOPE-3, CTX-10.
#[test]
fn the_stage_that_fails_ends_an_endless_pipeline_and_is_reported() {
    for failing in 0..3 {
        for (end, expected) in [(End::Error, Ok(Err(failing))), (End::Panic, Err(failing))] {
            bounded(1, move || assert_eq!(catch_boom(|| endless_pipeline(failing, end)), expected));
        }
    }
}

/// Either the joiner or the spawner is the last to block, and that one panics.
///
/// Checks: SCOPE-8, LIM-10.
#[test]
fn a_join_and_a_spawn_that_hold_both_slots_panic() {
    exhaustive(|| {
        let run = || {
            Builder::<u8>::new().limit(2).scope(&Context::background(), |s| {
                Ok(s.go(|_| Ok(_ = s.spawn(|_| Ok(s.go(|_| Ok(())))).join())))
            })
        };
        let payload = std::panic::catch_unwind(run).unwrap_err();
        let message = payload.downcast_ref::<String>().unwrap();
        assert!(message.starts_with("errgroup: deadlock: every slot is held"), "{message}");
        assert!(message.contains("`go_queued`"), "it names no way out: {message}");
    });
}

/// The joiner must stop counting as blocked before the task that it joins ends.
///
/// Checks: SCOPE-8.
#[test]
fn a_join_that_ends_is_no_deadlock() {
    bounded(3, || {
        let result = Builder::<u8>::new().limit(2).scope(&Context::background(), |s| {
            Ok(s.go(|_| (0..2).try_for_each(|_| s.spawn(|_| Ok(())).join().map_err(|_| 1))))
        });
        assert_eq!(result, Ok(()));
    });
}

/// Checks: SCOPE-5, LIM-9.
#[test]
fn a_joined_task_has_freed_its_slot() {
    exhaustive(|| {
        let active = errgroup::scope(&Context::background(), |s| {
            s.spawn(|_| Ok(())).join().map(|()| s.active()).map_err(|_| 1)
        });
        assert_eq!(active, Ok(0));
    });
}

/// Checks: SCOPE-8.
#[test]
fn a_task_that_joins_itself_panics() {
    bounded(2, || {
        let (sender, receiver) = loom::sync::mpsc::channel::<TaskHandle<()>>();
        let run = || {
            scope(&Context::background(), |s| {
                let handle = s.spawn(move |_| receiver.recv().unwrap().join().map_err(|_| 1));
                Ok(sender.send(handle).unwrap())
            })
        };
        assert_eq!(catch_message("errgroup: deadlock: a task cannot join itself", run), None);
    });
}

/// The third task is active until the cycle has been found, so no call leaves every task blocked.
///
/// Checks: SCOPE-8.
#[test]
fn a_cycle_of_joins_panics_while_another_task_runs() {
    bounded(1, || {
        let run = || {
            scope(&Context::background(), |s| {
                s.go(|ctx| Ok(_ = ctx.wait()));
                let [(to_a, a), (to_b, b)] = [(); 2].map(|()| {
                    let (sender, receiver) = loom::sync::mpsc::channel::<TaskHandle<()>>();
                    (sender, s.spawn(move |_| receiver.recv().unwrap().join().map_err(|_| 1)))
                });
                Ok((to_a.send(b).unwrap(), to_b.send(a).unwrap()).1)
            })
        };
        assert_eq!(catch_message("errgroup: deadlock: tasks cannot join each other", run), None);
    });
}

/// The queued task takes the joined task's slot, and may spawn before the joiner has woken.
///
/// Checks: SCOPE-8.
#[test]
fn a_joiner_that_has_yet_to_wake_is_not_blocked() {
    bounded(1, || {
        let result = Builder::<u8>::new().limit(2).scope(&Context::background(), |s| {
            let joined = |_: &Context| Ok(s.go_queued(|_| Ok(s.go(|_| Ok(())))));
            Ok(s.go(move |_| s.spawn(joined).join().map_err(|_| 1)))
        });
        assert_eq!(result, Ok(()));
    });
}
