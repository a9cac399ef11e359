//! A task's panic is loud at once, and is never lost.

use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, mpsc};
use std::thread;

use errgroup::{Context, ContextError, Group, PoolConfig};

use super::fixtures::{Pause, Text, assert_blocked, cause, hold, limited, on_display, on_drop};
use super::fixtures::{settle, with_context};
use crate::support::{isolated, panic_message, until, watched};

/// Checks: PANIC-1.
#[test]
fn the_hook_runs_once_on_the_tasks_thread_before_any_wait() {
    isolated(|| {
        let (sender, hooked) = mpsc::channel();
        let default = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            let thread = thread::current().name().map(String::from);
            let _ = sender.send((thread, info.location().unwrap().line()));
            default(info);
        }));
        let group = Group::<Text>::new();
        let (line, ()) = (line!(), group.go(|| panic!("bang")));
        assert_eq!(hooked.recv(), Ok((Some("errgroup".into()), line)));
        assert_eq!(panic_message(|| group.wait()), "bang");
        assert_eq!(hooked.try_iter().count(), 0);
    });
}

/// Checks: PANIC-1, LIM-9.
#[test]
fn a_panic_cancels_once_the_task_has_unwound_and_frees_its_slot() {
    watched(|| {
        let (group, ctx) = with_context::<Text>();
        group.set_limit(1);
        let unwinding = Pause::default();
        let local = on_drop(unwinding.point());
        group.go(move || {
            let _local = local;
            panic!("bang")
        });
        unwinding.reached.wait();
        assert_eq!((ctx.is_done(), group.active()), (false, 1));
        unwinding.resume.open();
        assert_eq!(ctx.wait(), ContextError::Canceled);
        group.go(|| Ok(()));
        assert_eq!(panic_message(|| group.wait()), "bang");
    });
}

/// Checks: PANIC-1.
#[test]
fn the_cause_names_the_task_and_the_place_of_every_kind_of_spawn() {
    type Spawn = fn(&Group<Text>, &Context) -> (u32, bool);
    fn bang() -> Result<(), Text> {
        panic!("bang")
    }
    let spawns: [(&str, Spawn); 8] = [
        ("task", |group, _| (line!(), (group.go(bang), true).1)),
        ("task", |group, _| (line!(), group.try_go(bang).is_ok())),
        ("task", |group, ctx| (line!(), group.go_until(ctx, bang).is_ok())),
        ("task", |group, _| (line!(), group.spawner().go(bang).is_ok())),
        ("task 'a'", |group, _| (line!(), group.spawner().named("a").go(bang).is_ok())),
        ("task 'b'", |group, _| (line!(), group.spawner().named("b").try_go(bang).is_ok())),
        ("task 'c'", |g, ctx| (line!(), g.spawner().named("c").go_until(ctx, bang).is_ok())),
        ("task 'd'", |group, _| (line!(), group.spawner().named("d").clone().go(bang).is_ok())),
    ];
    watched(move || {
        for (task, spawn) in spawns {
            let (group, ctx) = with_context();
            let (line, admitted) = spawn(&group, &ctx);
            assert!(admitted && panic_message(|| group.wait()) == "bang");
            let cause = cause(&ctx);
            let place = cause.strip_prefix(&format!("{task} spawned at {}:{line}:", file!()));
            let column = place.and_then(|rest| rest.strip_suffix(" panicked: bang"));
            assert!(column.is_some_and(|column| column.parse::<u8>().is_ok()), "{cause}");
        }
    });
}

/// Checks: PANIC-1, PANIC-2, PANIC-3.
#[test]
fn stderr_hears_of_a_named_tasks_panic_and_of_each_panic_that_is_resumed() {
    let Some(output) = isolated(|| {
        let group = Group::<Text>::new();
        group.go(|| panic!("first"));
        settle(&group);
        group.spawner().named("compactor").go(|| panic!("second")).unwrap();
        assert_eq!(panic_message(|| group.wait()), "first");

        let group = Group::<Text>::new();
        group.spawner().named("flusher").go(|| panic!("third")).unwrap();
        assert_eq!(panic_message(|| drop(group)), "third");
    }) else {
        return;
    };
    let stderr = String::from_utf8(output.stderr).unwrap();
    let added = stderr.lines().filter_map(|line| line.strip_prefix("errgroup: ")).map(|line| {
        let (task, rest) = line.split_once(concat!(" spawned at ", file!())).expect(line);
        (task, rest.split_once(" panicked: ").expect(line).1)
    });
    let expected = [
        ("task 'compactor'", "second"),
        ("resuming here: task", "first"),
        ("task 'flusher'", "third"),
        ("resuming here: task 'flusher'", "third"),
    ];
    assert_eq!(added.collect::<Vec<_>>(), expected);
}

/// Checks: PANIC-2, PANIC-1.
#[test]
fn wait_resumes_the_first_payload_itself_after_the_last_task() {
    watched(|| {
        let (group, ctx) = with_context::<Text>();
        let (straggler, payload) = (hold(&group, Ok(())), Arc::new(7_u8));
        let thrown = payload.clone();
        group.go(|| panic::panic_any(thrown));
        until(|| group.active() == 1);
        group.go(|| panic!("later"));
        assert!(cause(&ctx).ends_with(" panicked: Box<dyn Any>"));

        let waiter = thread::spawn(|| group.wait());
        assert_blocked(&waiter);
        straggler.open();
        let resumed = waiter.join().unwrap_err().downcast::<Arc<u8>>().unwrap();
        assert!(Arc::ptr_eq(&resumed, &payload));
    });
}

/// Checks: PANIC-2, ERR-1.
#[test]
fn a_panic_outranks_an_earlier_or_a_later_error() {
    watched(|| {
        let tasks: [fn() -> Result<(), Text>; 2] = [|| Err("boom"), || panic!("bang {}", line!())];
        for order in [[0, 1], [1, 0]] {
            let (group, ctx) = with_context();
            group.set_limit(1);
            order.iter().for_each(|&task| group.go(tasks[task]));
            let message = panic_message(|| group.wait());
            assert!(message.starts_with("bang "));
            assert!(cause(&ctx).ends_with(if order[0] == 0 { "boom" } else { &message }));
        }
    });
}

/// Checks: PANIC-3.
#[test]
fn a_drop_resumes_an_unseen_panic_unless_it_is_unwinding() {
    watched(|| {
        let panicked = || {
            let group = Group::<Text>::new();
            group.go(|| panic!("bang"));
            group
        };
        assert_eq!(panic_message(|| drop(panicked())), "bang");
        let unwinding = || {
            let _group = panicked();
            panic!("the caller's own");
        };
        assert_eq!(panic_message(unwinding), "the caller's own");

        let seen = panicked();
        assert_eq!(panic_message(|| seen.wait_cloned()), "bang");
        drop(seen);
    });
}

/// Checks: PANIC-3.
#[test]
fn each_wait_after_the_payload_is_gone_panics_with_a_description() {
    watched(|| {
        let (group, ctx) = with_context::<Text>();
        group.go(|| panic!("bang"));
        assert_eq!(panic_message(|| group.wait_cloned()), "bang");
        group.go(|| panic!("later"));
        let description = format!("errgroup: {}", cause(&ctx));
        assert!(description.ends_with(" panicked: bang"));
        assert_eq!(panic_message(|| group.wait_cloned()), description);
        assert_eq!(panic_message(|| group.wait()), description);
    });
}

/// Checks: PANIC-4.
#[test]
fn a_panic_in_the_drop_of_a_capture_is_the_tasks() {
    watched(|| {
        let (group, ctx) = with_context::<Text>();
        let capture = on_drop(|| panic!("in drop"));
        group.go(move || {
            let _borrowed = &capture;
            Ok(())
        });
        assert_eq!(panic_message(|| group.wait()), "in drop");
        assert!(cause(&ctx).ends_with(" panicked: in drop"));
    });
}

/// Checks: PANIC-4.
#[test]
fn a_panic_in_the_drop_of_a_later_error_is_the_tasks() {
    watched(|| {
        let group = Group::new();
        group.set_limit(1);
        group.go(|| Err(on_drop(|| {})));
        group.go(|| Err(on_drop(|| panic!("in drop"))));
        assert_eq!(panic_message(|| group.wait()), "in drop");
    });
}

/// Checks: PANIC-4, ERR-6.
#[test]
fn a_panic_in_the_display_of_the_first_error_is_the_tasks() {
    watched(|| {
        let (group, ctx) = with_context();
        group.go(|| Err(on_display(|| panic!("in display"))));
        ctx.wait();
        assert_eq!(panic_message(|| group.wait()), "in display");
        assert_eq!(cause(&ctx), "an error whose Display panicked");
    });
}

/// Checks: PANIC-2, PANIC-5.
#[test]
fn the_first_payload_survives_a_panic_in_the_drop_of_all_that_it_outranks() {
    watched(|| {
        let group = Group::new();
        group.set_limit(1);
        group.go(|| Err(on_drop(|| panic!("the error's drop"))));
        group.go(|| panic!("bang"));
        let again = on_drop(|| panic!("the drop of the drop's payload"));
        group.go(|| panic::panic_any(on_drop(|| panic::panic_any(again))));
        assert_eq!(panic_message(|| group.wait()), "bang");
    });
}

/// Checks: PANIC-5, WAIT-7.
#[test]
fn a_drop_while_unwinding_survives_a_payload_and_an_error_whose_drops_panic() {
    watched(|| {
        let unwinding = || {
            let group = Group::new();
            group.go(|| Err(on_drop(|| panic!("the error's drop"))));
            group.go(|| panic::panic_any(on_drop(|| panic!("the payload's drop"))));
            panic!("the caller's own");
        };
        assert_eq!(panic_message(unwinding), "the caller's own");
    });
}

/// Checks: PANIC-5.
#[test]
fn the_only_worker_survives_every_panic() {
    isolated(|| {
        PoolConfig::new().max_threads(1).idle_timeout(std::time::Duration::MAX).install();
        let worker = || {
            let group = Group::new();
            group.go(|| Err(thread::current().id()));
            group.wait()
        };
        let before = worker();

        let waited = limited(1);
        waited.go(|| panic!("a task"));
        assert!(panic::catch_unwind(AssertUnwindSafe(|| waited.wait())).is_err());
        let (detached, ctx) = with_context();
        let holder = hold(&detached, Err(on_drop(|| panic!("a detached error's drop"))));
        detached.go(|| panic::panic_any(on_drop(|| {})));
        detached.detach();
        holder.open();
        assert_eq!(worker(), before);

        // By itself, as a callback that waited behind slow tasks would get a worker of its own.
        ctx.after(|| panic::panic_any(on_drop(|| panic!("a callback's payload's drop"))));
        assert_eq!(worker(), before);
    });
}

/// Checks: LIM-6, WAIT-10, PANIC-3.
#[test]
fn a_panic_for_misuse_points_at_the_caller() {
    isolated(|| {
        let (sender, files) = mpsc::channel();
        let default = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            let _ = sender.send(info.location().unwrap().file().to_owned());
            default(info);
        }));
        let group = Arc::new(limited(1));
        let own = group.clone();
        group.go(move || {
            panic_message(|| own.set_limit(2));
            panic_message(|| own.go(|| Ok(())));
            own.wait_cloned()
        });
        panic_message(|| group.wait_cloned());
        panic_message(|| group.wait_cloned());
        panic_message(|| Arc::into_inner(group).unwrap().wait());
        panic_message(|| PoolConfig::new().max_threads(0));
        assert_eq!(files.try_iter().collect::<Vec<_>>(), [file!(); 6]);
    });
}
