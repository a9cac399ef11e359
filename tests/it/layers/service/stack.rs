//! The stack of services.

use super::*;

/// Starts a service that logs its end and its clean-up, and gives its context.
fn layer(stack: &mut Stack, log: &Log, name: &'static str) -> Context {
    let start = |s: &Tasks<String>| {
        s.named(name).go(at_shutdown(log.step(name)));
        s.on_close(HOUR, log.step("cleaned"));
        Ok(s.context().clone())
    };
    stack.start(start).unwrap()
}

/// Starts a service of one task.
fn single(
    stack: &mut Stack,
    name: &str,
    task: impl FnOnce(&Context) -> Result<(), String> + Send + 'static,
) {
    let start = |s: &Tasks<String>| {
        s.named(name).go(task);
        Ok(())
    };
    stack.start(start).unwrap();
}

/// Checks: SVC-13, SVC-14.
#[test]
fn a_close_goes_on_past_an_error_a_panic_and_a_timeout() {
    watched(|| {
        let (mut stack, log) = (Stack::new(&Context::background()), Log::default());
        let (latch, (bound, give_up)) = (Latch::default(), Context::background().with_cancel());
        let db = layer(&mut stack, &log, "db");
        let stuck = held(&latch, |_| Err("late".into()));
        let stuck = move |ctx: &Context| {
            give_up.cancel();
            stuck(ctx)
        };
        single(&mut stack, "stuck", at_shutdown(stuck));
        single(&mut stack, "cache", at_shutdown(|_| panic!("boom")));
        single(&mut stack, "api", at_shutdown(|_| Err("reset".into())));

        let error = stack.close_until(&bound).unwrap_err();
        assert_eq!(failures(&error), ["reset", "panic: boom"]);
        assert_eq!(running(&error)[0], "stuck");
        assert!(db.is_done() && stack.context().is_done());
        until(|| log.lines() == ["db", "cleaned"]);

        latch.open();
        let error = stack.close().unwrap_err();
        assert_eq!(failures(&error), ["reset", "panic: boom", "late"]);
        assert_eq!(error.unfinished().count(), 0);
    });
}

/// Checks: SVC-9, SVC-13.
#[test]
fn a_drop_goes_on_past_panics_and_does_not_wait_after_a_timeout() {
    watched(|| {
        let (mut stack, log) = (Stack::new(&Context::background()), Log::default());
        layer(&mut stack, &log, "db");
        single(&mut stack, "cache", at_shutdown(|_| panic!("second")));
        single(&mut stack, "api", at_shutdown(|_| panic!("first")));
        let ctx = stack.context().clone();
        assert_eq!(panic_message(|| drop(stack)), "first");
        assert!(ctx.is_done() && log.lines() == ["db", "cleaned"]);

        let (mut stack, latch) = (Stack::new(&Context::background()), Latch::default());
        for name in ["lower", "upper"] {
            single(&mut stack, name, held(&latch, |_| Ok(())));
        }
        assert_eq!(running(&stack.close_until(&expired()).unwrap_err()), ["upper", "lower"]);
        drop(stack);
        latch.open();
    });
}

/// Checks: SVC-14.
#[test]
fn a_failure_ends_the_stacks_context_and_no_other_service() {
    watched(|| {
        let (mut stack, log) = (Stack::new(&Context::background()), Log::default());
        let db = layer(&mut stack, &log, "db");
        assert_eq!(stack.start(|_| Err::<(), _>(404)), Err(404));
        assert!(!stack.context().is_done() && format!("{stack:?}").contains("services: 1"));

        let latch = Latch::default();
        single(&mut stack, "cache", held(&latch, |_| Err("evicted".into())));
        let api = layer(&mut stack, &log, "api");
        latch.open();
        stack.context().wait();
        assert_eq!(stack.context().cause().unwrap().to_string(), "evicted");
        assert!(!db.is_done() && !api.is_done());
        assert_eq!(failures(&stack.close().unwrap_err()), ["evicted"]);
    });
}

/// Checks: SVC-10, SVC-12.
#[test]
fn a_close_from_a_task_leaves_the_services_below_it() {
    watched(|| {
        let (mut stack, log) = (Stack::new(&Context::background()), Log::default());
        let db = layer(&mut stack, &log, "db");
        let admin = stack.start(|s: &Tasks<String>| Ok(s.named("admin"))).unwrap();
        layer(&mut stack, &log, "api");
        let (stack, (report, reported)) = (Arc::new(stack), mpsc::channel());
        let own = stack.clone();
        admin.go(move |_| report.send(own.close()).map_err(|error| error.to_string()));
        assert_eq!(running(&reported.recv().unwrap().unwrap_err()), ["admin"]);
        assert!(!db.is_done());
        stack.close().unwrap();
        assert_eq!(log.lines(), ["api", "cleaned", "db", "cleaned"]);
    });
}

/// Checks: SVC-10, SVC-12.
#[test]
fn a_drop_in_a_task_keeps_the_order() {
    watched(|| {
        let (mut stack, log) = (Stack::new(&Context::background()), Log::default());
        let db = layer(&mut stack, &log, "db");
        let admin = stack.start(|s: &Tasks<String>| Ok(s.clone())).unwrap();
        admin.on_close(HOUR, log.step("flushed"));
        layer(&mut stack, &log, "api");
        let dropped = log.step("dropped");
        admin.go(move |ctx| {
            drop(stack);
            dropped(ctx)
        });
        db.wait();
        until(|| log.lines().len() == 6);
        assert_eq!(log.lines(), ["api", "cleaned", "dropped", "flushed", "db", "cleaned"]);
    });
}

/// If each start went through all the earlier ones, this would outlast the watchdog.
///
/// Checks: SVC-29.
#[test]
fn a_stack_takes_many_services_with_stop_timeouts() {
    watched(|| {
        let mut stack = Stack::new(&Context::background());
        for _ in 0..100_000 {
            stack.start(|s: &Tasks<String>| Ok(s.set_stop_timeout(HOUR))).unwrap();
        }
        stack.close().unwrap();
    });
}
