//! `Program`.

use std::time::Duration;

use errgroup::{Context, Program};
use loom::thread;

use crate::support::aids::with;
use crate::support::{Plain, bounded};

/// No timer is set for a period that the clock cannot represent.
const GRACE: Duration = Duration::MAX;

/// Checks: MAIN-1, MAIN-2.
#[test]
fn a_signal_stops_each_part_after_the_end_of_the_one_above() {
    bounded(1, || {
        let ((signals, signal), stopped) = (Context::background().with_cancel(), Plain::default());
        let mut sender = None;
        let result = Program::<String>::run(&signals, GRACE, |program, work| {
            for above in [1, 0] {
                let part = with!(stopped, work => move |stop: &Context| {
                    let error = stop.wait();
                    assert_eq!((stopped.get(), work.is_done()), (above, false));
                    stopped.add(1);
                    Err(error.into())
                });
                program.go("part", part);
            }
            Ok(sender = Some(thread::spawn(move || signal.cancel())))
        });
        assert_eq!((result, stopped.get()), (Ok(()), 2));
        sender.unwrap().join().unwrap();
    });
}

/// Checks: MAIN-1, MAIN-4.
#[test]
fn a_part_s_error_wins_over_the_failure_of_the_start_that_it_causes() {
    bounded(3, || {
        let result = Program::run(&Context::background(), GRACE, |program, _| {
            program.go("database", |_| Err("connection lost".to_owned()));
            program.stopping().wait();
            Err("no database".to_owned())
        });
        assert_eq!(result.unwrap_err(), "connection lost");
    });
}

/// Checks: MAIN-4.
#[test]
fn a_start_that_sees_the_signal_in_the_parent_is_a_clean_stop() {
    bounded(3, || {
        let ((signals, signal), mut sender) = (Context::background().with_cancel(), None);
        let result = Program::<String>::run(&signals, GRACE, |_, _| {
            sender = Some(thread::spawn(move || signal.cancel()));
            Err(signals.wait().into())
        });
        assert_eq!(result, Ok(()));
        sender.unwrap().join().unwrap();
    });
}
