//! The clauses on a group's limit, in a scope.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};
use std::thread;

use errgroup::{Builder, Context, ContextError, Reason, Scope, scope};

use crate::support::{Latch, panic_message, until, watched};

/// Checks: SCOPE-2, LIM-1, RUN-4.
#[test]
fn the_limit_is_reached_and_never_passed_and_the_body_holds_no_slot() {
    watched(|| {
        let (running, all_three) = (AtomicUsize::new(0), Barrier::new(3));
        let caller = thread::current().id();
        let result = Builder::new().limit(3).scope(&Context::background(), |s| {
            for _ in 0..30 {
                s.go(|_| {
                    let others = running.fetch_add(1, SeqCst);
                    all_three.wait();
                    running.fetch_sub(1, SeqCst);
                    assert!(others < 3 && thread::current().id() != caller);
                    Ok(())
                });
            }
            Ok::<_, String>(())
        });
        assert_eq!(result, Ok(()));
    });
}

/// Checks: SCOPE-2, LIM-3, LIM-5, LIM-6, RUN-2.
#[test]
fn a_full_scope_hands_borrowing_tasks_back_and_keeps_its_limit() {
    watched(|| {
        let (release, log) = (Latch::default(), Mutex::new(Vec::new()));
        let (patience, give_up) = Context::background().with_cancel();
        let note = |text| {
            let log = &log;
            move |_: &Context| {
                log.lock().unwrap().push(text);
                Ok::<_, String>(())
            }
        };
        let result = scope(&Context::background(), |s| {
            s.set_limit(1);
            let (release, give_up) = (&release, &give_up);
            s.go(move |_| {
                until(|| format!("{s:?}").contains("waiting: 1"));
                give_up.cancel();
                release.wait();
                Ok(())
            });
            assert_eq!(
                panic_message(|| s.set_limit(2)),
                "errgroup: modify limit while 1 goroutines in the group are still active"
            );
            let full = s.try_go(note("full")).unwrap_err();
            let late = s.go_until(&patience, note("late")).unwrap_err();
            release.open();
            assert_eq!(full.reason(), Reason::Full);
            assert_eq!(late.reason(), Reason::Done(ContextError::Canceled));
            full.into_task()(s.context())
        });
        assert_eq!((result, log.into_inner().unwrap()), (Ok(()), vec!["full"]));
    });
}

/// Checks: SCOPE-2, LIM-10.
#[test]
fn a_go_that_could_never_be_admitted_panics() {
    watched(|| {
        let message = panic_message(|| {
            Builder::<String>::new().limit(1).scope(&Context::background(), |s| {
                s.go(|_| {
                    s.go(|_| Ok(()));
                    Ok(())
                });
                Ok(())
            })
        });
        assert!(message.contains("deadlock") && message.contains("try_go"), "{message}");
    });
}

/// Checks: SCOPE-2, LIM-3.
#[test]
fn recursion_that_runs_refused_tasks_in_place_ends_under_any_limit() {
    fn mark<'s>(s: &'s Scope<'s, '_, String>, cells: &'s mut [u8]) -> Result<(), String> {
        if let [cell] = cells {
            *cell += 1;
            return Ok(());
        }
        for half in cells.chunks_mut(cells.len() / 2) {
            s.try_go(move |_| mark(s, half)).or_else(|full| full.into_task()(s.context()))?;
        }
        Ok(())
    }
    watched(|| {
        for limit in 0..4 {
            let mut cells = [0; 256];
            let builder = Builder::new().limit(limit);
            assert_eq!(builder.scope(&Context::background(), |s| mark(s, &mut cells)), Ok(()));
            assert_eq!(cells, [1; 256]);
        }
    });
}
