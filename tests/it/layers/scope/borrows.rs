//! Tasks use borrowed memory as late as they can, and the caller frees it as early as it can.

use std::error::Error;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use errgroup::{Builder, Context, PoolConfig, Scope, scope};

use crate::support::{Latch, isolated, panic_message, watched};

/// Gives a scope that does not wait the time to return. A correct one passes without it.
fn linger() {
    thread::sleep(Duration::from_millis(2));
}

/// Writes to borrowed memory when it is dropped.
struct Late<'a>(&'a AtomicUsize);

impl Drop for Late<'_> {
    fn drop(&mut self) {
        linger();
        self.0.fetch_add(1, Relaxed);
    }
}

struct PanicsOnDrop;

impl Drop for PanicsOnDrop {
    fn drop(&mut self) {
        panic!("in drop");
    }
}

/// Opens a latch when it is dropped.
struct Opens<'a>(&'a Latch);

impl Drop for Opens<'_> {
    fn drop(&mut self) {
        self.0.open();
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Ok,
    Error,
    Panic,
}

impl End {
    const ALL: [Self; 3] = [Self::Ok, Self::Error, Self::Panic];

    fn happen(self) -> Result<(), &'static str> {
        match self {
            Self::Ok => Ok(()),
            Self::Error => Err("error"),
            Self::Panic => panic::resume_unwind(Box::new("panic")),
        }
    }
}

/// Checks: SCOPE-1, SCOPE-2.
#[test]
fn tasks_write_to_the_callers_stack_and_heap() {
    watched(|| {
        let (mut stack, mut heap, step) = ([0; 64], vec![0; 64], 3);
        let result = scope(&Context::background(), |s| {
            for chunk in stack.chunks_mut(16).chain(heap.chunks_mut(16)) {
                s.go(|_| {
                    linger();
                    chunk.fill(step);
                    Ok(())
                });
            }
            Ok::<_, String>("value")
        });
        assert_eq!((result, stack, heap), (Ok("value"), [3; 64], vec![3; 64]));
    });
}

/// Checks: SCOPE-2.
#[test]
fn tasks_borrow_even_if_the_error_type_holds_a_lifetime() {
    watched(|| {
        let (text, mut number) = (String::from("7"), 0_u8);
        let result = scope::<_, Box<dyn Error + Send + Sync>>(&Context::background(), |s| {
            s.go(|_| Ok(text.parse().map(|parsed| number = parsed)?));
            Ok(())
        });
        assert_eq!((result.is_ok(), number), (true, 7));
    });
}

/// Checks: SCOPE-1, SCOPE-3.
#[test]
fn tasks_are_joined_however_they_and_the_body_end() {
    watched(|| {
        for (body, task) in End::ALL.into_iter().flat_map(|body| End::ALL.map(|task| (body, task)))
        {
            let (drops, body_ended) = (Box::new(AtomicUsize::new(0)), Latch::default());
            let run = || {
                scope(&Context::background(), |s| {
                    let (_opens, body_ended) = (Opens(&body_ended), &body_ended);
                    for end in [task, End::Ok] {
                        let late = Late(&drops);
                        s.go(move |_| {
                            let _late = &late;
                            body_ended.wait();
                            end.happen()
                        });
                    }
                    body.happen()
                })
            };
            let seen = match panic::catch_unwind(AssertUnwindSafe(run)) {
                Ok(Ok(())) => End::Ok,
                Ok(Err(_)) => End::Error,
                Err(_) => End::Panic,
            };
            let worst = End::ALL[(body as usize).max(task as usize)];
            assert_eq!((seen, drops.into_inner()), (worst, 2), "body {body:?}, task {task:?}");
        }
    });
}

/// Checks: SCOPE-1, SCOPE-2.
#[test]
fn a_chain_of_tasks_that_outlasts_the_body_is_joined() {
    fn chain<'s>(s: &'s Scope<'s, '_, String>, cells: &'s mut [u8]) {
        if let Some((first, rest)) = cells.split_first_mut() {
            s.go(move |_| {
                linger();
                chain(s, rest);
                *first = 1;
                Ok(())
            });
        }
    }
    watched(|| {
        let mut cells = vec![0; 10];
        let result = scope(&Context::background(), |s| {
            chain(s, &mut cells);
            Ok(())
        });
        assert_eq!((result, cells), (Ok(()), vec![1; 10]));
    });
}

/// Checks: SCOPE-1, SCOPE-2.
#[test]
fn a_task_that_a_destructor_starts_during_a_panic_is_joined() {
    struct Spawns<'s, 'e>(&'s Scope<'s, 'e, String>, &'s AtomicUsize);
    impl Drop for Spawns<'_, '_> {
        fn drop(&mut self) {
            let late = Late(self.1);
            self.0.go(move |_| {
                drop(late);
                Ok(())
            });
        }
    }
    watched(|| {
        let drops = Box::new(AtomicUsize::new(0));
        let message = panic_message(|| {
            scope::<(), _>(&Context::background(), |s| {
                let _spawns = Spawns(s, &drops);
                panic!("in the body")
            })
        });
        assert_eq!((message.as_str(), drops.into_inner()), ("in the body", 1));
    });
}

/// Checks: SCOPE-1, PANIC-4.
#[test]
fn a_panic_in_the_drop_of_one_capture_leaves_no_other_behind() {
    watched(|| {
        let drops = Box::new(AtomicUsize::new(0));
        let message = panic_message(|| {
            scope(&Context::background(), |s| {
                let captures = (PanicsOnDrop, Late(&drops));
                s.go(move |_| {
                    let _captures = &captures;
                    Ok(())
                });
                Ok::<_, String>(())
            })
        });
        assert_eq!((message.as_str(), drops.into_inner()), ("in drop", 1));
    });
}

/// Checks: SCOPE-1, POL-1.
#[test]
fn tasks_are_joined_when_the_handling_of_the_bodys_failure_panics() {
    watched(|| {
        let drops = Box::new(AtomicUsize::new(0));
        let builder = Builder::<String>::new().catch_panics(|_| panic!("in the conversion"));
        let message = panic_message(|| {
            builder.scope::<()>(&Context::background(), |s| {
                s.go(|ctx| {
                    let _late = Late(&drops);
                    ctx.wait();
                    Ok(())
                });
                panic!("in the body")
            })
        });
        assert_eq!((message.as_str(), drops.into_inner()), ("in the conversion", 1));
    });
}

/// Checks: SCOPE-1, SCOPE-5.
#[test]
fn the_value_of_a_dropped_handle_is_dropped_inside_the_scope() {
    watched(|| {
        let (drops, dropped) = (Box::new(AtomicUsize::new(0)), Latch::default());
        let result = scope(&Context::background(), |s| {
            drop(s.spawn(|_| {
                dropped.wait();
                Ok(Late(&drops))
            }));
            dropped.open();
            Ok::<_, String>(())
        });
        assert_eq!((result, drops.into_inner()), (Ok(()), 1));
    });
}

/// Checks: SCOPE-1, SCOPE-4.
#[test]
fn an_inner_scope_borrows_from_its_task_and_spawns_into_the_outer() {
    watched(|| {
        let drops = Box::new(AtomicUsize::new(0));
        let result = scope::<_, &str>(&Context::background(), |outer| {
            outer.go(|ctx| {
                let mut local = vec![0];
                scope::<_, &str>(ctx, |inner| {
                    inner.go(|_| {
                        outer.go(|_| {
                            drop(Late(&drops));
                            Ok(())
                        });
                        linger();
                        local[0] = 1;
                        Ok(())
                    });
                    Ok(())
                })?;
                if local == [1] { Ok(()) } else { Err("the inner task was not joined") }
            });
            Ok(())
        });
        assert_eq!((result, drops.into_inner()), (Ok(()), 1));
    });
}

/// Checks: SCOPE-1, LIVE-5.
#[test]
fn a_task_that_gets_no_thread_is_dropped_before_the_scope_unwinds() {
    isolated(|| {
        PoolConfig::new().stack_size(1 << 60).install();
        let drops = Box::new(AtomicUsize::new(0));
        let message = panic_message(|| {
            scope(&Context::background(), |s| {
                let late = Late(&drops);
                Ok::<_, String>(s.spawn(move |_| Ok(late)))
            })
        });
        assert!(message.starts_with("errgroup: cannot start a thread"), "{message}");
        assert_eq!(drops.into_inner(), 1);
    });
}
