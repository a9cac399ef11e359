//! Where errors, panics and cancellation go.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Mutex;

use errgroup::{Builder, Context, ContextError, scope};

use crate::support::{isolated, panic_message, watched};

/// Checks: SCOPE-2, WAIT-4.
#[test]
fn tasks_get_a_child_of_the_parent_that_ends_with_the_scope() {
    watched(|| {
        let (parent, _) = Context::background().with_value(7_u8).with_cancel();
        let ctx = scope(&parent, |s| {
            s.go(|ctx| {
                assert!(std::ptr::eq(ctx, s.context()));
                assert_eq!(ctx.value(), Some(&7_u8));
                ctx.check()
            });
            Ok(s.context().clone())
        });
        assert_eq!(ctx.unwrap().check(), Err(ContextError::Canceled));
        assert!(!parent.is_done());
    });
}

/// Checks: SCOPE-2, RUN-5, WAIT-9.
#[test]
fn cancelling_the_scope_or_its_parent_wakes_tasks_and_is_no_error() {
    watched(|| {
        for from_parent in [false, true] {
            let (parent, canceller) = Context::background().with_cancel();
            let mut seen = [None; 2];
            let result = scope(&parent, |s| {
                let [before, after] = seen.each_mut().map(|seen| {
                    move |ctx: &Context| {
                        *seen = Some(ctx.wait());
                        Ok::<_, String>(())
                    }
                });
                s.go(before);
                if from_parent {
                    canceller.cancel()
                } else {
                    s.cancel()
                }
                s.go(after);
                Ok(())
            });
            assert_eq!((result, seen), (Ok(()), [Some(ContextError::Canceled); 2]));
            assert_eq!(parent.is_done(), from_parent);
        }
    });
}

/// Checks: SCOPE-2, SCOPE-3, ERR-5, ERR-6.
#[test]
fn a_tasks_error_cancels_the_body_and_comes_before_its_error() {
    watched(|| {
        let result = scope::<(), _>(&Context::background(), |s| {
            s.go(|_| Err("task"));
            s.context().wait();
            assert_eq!(s.context().cause().unwrap().inspect(|error: &&str| *error), Some("task"));
            Err("body")
        });
        assert_eq!(result, Err("task"));
    });
}

/// Checks: SCOPE-3.
#[test]
fn the_bodys_error_cancels_the_tasks_and_comes_before_theirs() {
    watched(|| {
        let mut cause = None;
        let result = scope::<(), _>(&Context::background(), |s| {
            s.go(|ctx| {
                ctx.wait();
                cause = ctx.cause().unwrap().inspect(|error: &&str| *error);
                Err("task")
            });
            Err("body")
        });
        assert_eq!((result, cause), (Err("body"), Some("body")));
    });
}

/// Checks: SCOPE-3.
#[test]
fn the_bodys_panic_cancels_the_tasks_and_comes_before_theirs() {
    watched(|| {
        let message = panic_message(|| {
            scope::<(), String>(&Context::background(), |s| {
                s.go(|ctx| panic!("task: {}", ctx.wait()));
                panic!("body")
            })
        });
        assert_eq!(message, "body");
    });
}

/// Checks: SCOPE-3, PANIC-2.
#[test]
fn a_later_panic_outranks_an_error_from_either_side() {
    watched(|| {
        let in_task = panic_message(|| {
            scope::<(), _>(&Context::background(), |s| {
                s.go(|ctx| panic!("task: {}", ctx.wait()));
                Err("body")
            })
        });
        let in_body = panic_message(|| {
            scope::<(), _>(&Context::background(), |s| {
                s.go(|_| Err("task"));
                panic!("body: {}", s.context().wait())
            })
        });
        assert_eq!([in_task, in_body], ["task: context canceled", "body: context canceled"]);
    });
}

/// Checks: SCOPE-2, PANIC-2.
#[test]
fn a_panic_in_the_drop_of_the_bodys_value_does_not_replace_a_tasks() {
    struct PanicsOnDrop;
    impl Drop for PanicsOnDrop {
        fn drop(&mut self) {
            panic!("value");
        }
    }
    watched(|| {
        let message = panic_message(|| {
            scope::<_, String>(&Context::background(), |s| {
                s.go(|_| panic!("task"));
                Ok(PanicsOnDrop)
            })
        });
        assert_eq!(message, "task");
    });
}

/// Runs `leaf` under `depth` scopes, each of which has a sibling that fails once it is cancelled.
fn nest(
    ctx: &Context,
    depth: u8,
    leaf: impl FnOnce() -> Result<(), Box<u8>> + Send,
) -> Result<(), Box<u8>> {
    if depth == 0 {
        return leaf();
    }
    scope(ctx, |s| {
        s.go(|ctx| {
            ctx.wait();
            Err(Box::new(depth))
        });
        s.go(|ctx| nest(ctx, depth - 1, leaf));
        Ok(())
    })
}

/// Checks: SCOPE-4.
#[test]
fn a_leafs_error_reaches_the_root_as_the_same_object() {
    watched(|| {
        let error = Box::new(0);
        let address = &raw const *error;
        let returned = nest(&Context::background(), 5, || Err(error)).unwrap_err();
        assert_eq!((*returned, &raw const *returned), (0, address));
    });
}

/// Checks: SCOPE-4.
#[test]
fn a_leafs_panic_reaches_the_root_as_the_same_object() {
    watched(|| {
        let payload = Box::new(7_u32);
        let address = &raw const *payload;
        let run = || nest(&Context::background(), 5, || panic::resume_unwind(payload));
        let resumed = panic::catch_unwind(AssertUnwindSafe(run)).unwrap_err();
        assert_eq!(resumed.downcast_ref::<u32>().map(std::ptr::from_ref), Some(address));
    });
}

/// Checks: SCOPE-4, CTX-2.
#[test]
fn cancellation_goes_down_into_inner_scopes_and_not_up() {
    watched(|| {
        let cause = Mutex::new(String::new());
        let result = scope::<(), _>(&Context::background(), |outer| {
            assert_eq!(scope::<(), _>(outer.context(), |_| Err("handled")), Err("handled"));
            assert!(!outer.context().is_done());
            outer.go(|ctx| {
                scope(ctx, |inner| {
                    inner.context().wait();
                    *cause.lock().unwrap() = inner.context().cause().unwrap().to_string();
                    Err("inner")
                })
            });
            Err("outer")
        });
        assert_eq!((result, cause.into_inner().unwrap()), (Err("outer"), "outer".into()));
    });
}

/// Checks: SCOPE-6.
#[test]
fn a_named_tasks_panic_prints_its_name_and_place() {
    const LINE: u32 = line!();
    let output = isolated(|| {
        panic_message(|| {
            scope::<_, String>(&Context::background(), |s| {
                s.named("first").go(|_| panic!("one"));
                Ok(s.named("second").spawn::<(), _>(|_| panic!("two")))
            })
        });
        let caught =
            Builder::new().catch_panics(|panic| panic).scope(&Context::background(), |s| {
                s.named("caught").go(|_| panic!("three"));
                Ok(())
            });
        assert_eq!(caught.unwrap_err().name(), Some("caught"));
    });
    let Some(output) = output else { return };
    let stderr = String::from_utf8(output.stderr).unwrap();
    for (name, line) in [("first", LINE + 4), ("second", LINE + 5)] {
        let report = format!("errgroup: task '{name}' spawned at {}:{line}:", file!());
        assert_eq!(stderr.matches(&report).count(), 1, "{stderr}");
    }
    assert!(!stderr.contains("'caught'"), "{stderr}");
}
