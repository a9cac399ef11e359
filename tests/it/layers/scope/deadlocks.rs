//! Deadlocks through handles and through inner scopes.

use std::sync::{Arc, mpsc};

use errgroup::{Builder, Context, Executor, Group, Scope, TaskHandle, scope};

use crate::support::{panic_message, watched};

const DEADLOCK: &str = "errgroup: deadlock: every slot is held by a task that is blocked in `";

fn descend<'s>(s: &'s Scope<'s, '_, String>, levels: u32) -> Result<u32, String> {
    if levels == 0 { Ok(0) } else { Ok(1 + s.spawn(move |_| descend(s, levels - 1)).join()?) }
}

/// Checks: SCOPE-8, LIM-10.
#[test]
fn joins_that_nest_deeper_than_the_limit_panic_and_others_do_not() {
    watched(|| {
        for executor in [Executor::Pool, Executor::ThreadPerTask, Executor::Helping] {
            let run = |levels| {
                Builder::new()
                    .executor(executor)
                    .limit(2)
                    .scope(&Context::background(), |s| descend(s, levels))
            };
            (0..200).for_each(|_| assert_eq!(run(2), Ok(2)));
            assert!(panic_message(|| run(3)).starts_with(DEADLOCK));
        }
    });
}

/// Checks: SCOPE-8.
#[test]
fn a_task_that_joins_itself_panics() {
    watched(|| {
        let message = panic_message(|| {
            scope(&Context::background(), |s| {
                let (sender, receiver) = mpsc::channel::<TaskHandle<()>>();
                let handle = s.spawn(move |_| Ok::<_, String>(receiver.recv().unwrap().join()?));
                Ok(sender.send(handle).unwrap())
            })
        });
        assert_eq!(message, "errgroup: deadlock: a task cannot join itself");
    });
}

/// Checks: SCOPE-8.
#[test]
fn a_cycle_of_three_joins_panics_while_another_task_runs() {
    watched(|| {
        let message = panic_message(|| {
            scope(&Context::background(), |s| {
                s.go(|ctx| Ok::<_, String>(_ = ctx.wait()));
                let task = |_| {
                    let (sender, receiver) = mpsc::channel::<TaskHandle<()>>();
                    (sender, s.spawn(move |_| Ok(receiver.recv().unwrap().join()?)))
                };
                let (senders, mut handles): (Vec<_>, Vec<_>) = (0..3).map(task).unzip();
                handles.rotate_left(1);
                Ok(senders.iter().zip(handles).for_each(|(to, next)| to.send(next).unwrap()))
            })
        });
        assert_eq!(message, "errgroup: deadlock: tasks cannot join each other");
    });
}

/// Checks: LIM-10.
#[test]
fn a_spawn_from_inside_a_tasks_own_scopes_counts_as_that_tasks() {
    let run = |limit| {
        Builder::<String>::new().limit(limit).scope(&Context::background(), |outer| {
            let spawn_thrice = move |ctx: &Context| {
                scope(ctx, |inner| {
                    Ok((0..3).for_each(|_| inner.go(move |_| Ok(outer.go(|_| Ok(()))))))
                })
            };
            Ok(outer.go(move |ctx| scope(ctx, |middle| Ok(middle.go(spawn_thrice)))))
        })
    };
    watched(move || {
        assert!(panic_message(|| run(1)).starts_with(DEADLOCK));
        (0..100).for_each(|_| assert_eq!(run(2), Ok(())));
    });
}

/// Checks: WAIT-10.
#[test]
fn a_wait_from_inside_a_tasks_own_scope_panics() {
    watched(|| {
        let group = Arc::new(Group::<String>::new());
        let own = group.clone();
        group.go(move || scope(&Context::background(), |s| Ok(s.go(|_| own.wait_cloned()))));
        let message = panic_message(|| group.wait_cloned());
        assert_eq!(message, "errgroup: deadlock: a task cannot wait for its own group");
    });
}
