//! Signals. Each test runs in a child process, which signals only itself.
#![cfg(unix)]

use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::{env, thread};

use errgroup::{Context, ContextError, Signal};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::low_level::raise;

use crate::support::{isolated, unchecked};

const STOP: [Signal; 2] = [Signal::Interrupt, Signal::Terminate];

/// Runs `prepare` in a child process, which must survive it and then die of raising `last`.
fn assert_ended_by(last: i32, prepare: fn() -> Option<Context>) {
    assert_ended_by_ignoring("PIPE", last, prepare);
}

/// As [`assert_ended_by`], in a child that starts with the signals named in `ignored` ignored.
fn assert_ended_by_ignoring(ignored: &str, last: i32, prepare: fn() -> Option<Context>) {
    const SURVIVED: &str = "the child is about to raise its last signal";
    if env::var_os("ERRGROUP_SIGNALLED").is_some() {
        let _kept = unchecked(prepare);
        println!("{SURVIVED}");
        return raise(last).unwrap();
    }
    let mut child = Command::new("sh");
    child.args(["-c", &format!("trap '' {ignored}; exec \"$@\""), "sh"]);
    child.arg(env::current_exe().unwrap());
    child.args([thread::current().name().unwrap(), "--exact", "--nocapture"]);
    let output = child.env("ERRGROUP_SIGNALLED", "1").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains(SURVIVED), "{output:?}");
    assert_eq!(output.status.signal(), Some(last));
}

/// Checks: SIG-1.
#[test]
fn each_signal_cancels_its_listeners_and_is_their_cause() {
    isolated(|| {
        let root = Context::background().with_value(7_u8);
        for (signal, number, name) in [
            (Signal::Interrupt, SIGINT, "SIGINT"),
            (Signal::Terminate, SIGTERM, "SIGTERM"),
            (Signal::Hangup, SIGHUP, "SIGHUP"),
            (Signal::Quit, SIGQUIT, "SIGQUIT"),
            (Signal::User1, SIGUSR1, "SIGUSR1"),
            (Signal::User2, SIGUSR2, "SIGUSR2"),
            (Signal::Interrupt, SIGINT, "SIGINT"),
        ] {
            let deaf = root.with_signals(&[]).unwrap();
            let listeners = [&[signal][..], &[Signal::User2, signal, signal]]
                .map(|signals| root.with_signals(signals).unwrap().with_cancel().0);
            raise(number).unwrap();
            for ctx in listeners {
                assert_eq!((ctx.wait(), ctx.value()), (ContextError::Canceled, Some(&7_u8)));
                let cause = ctx.cause().unwrap();
                assert_eq!(cause.inspect(|signal: &Signal| *signal), Some(signal));
                assert_eq!(cause.to_string(), format!("received {name}"));
            }
            assert!(!deaf.is_done());
        }
    });
}

/// Checks: SIG-2.
#[test]
fn a_second_interrupt_ends_the_process() {
    assert_ended_by(SIGINT, || {
        let ctx = Context::background().with_signals(&STOP).unwrap();
        raise(SIGINT).unwrap();
        Some(ctx)
    });
}

/// Checks: SIG-2.
#[test]
fn a_context_that_its_parent_has_ended_listens_no_more() {
    assert_ended_by(SIGTERM, || {
        let (parent, canceller) = Context::background().with_cancel();
        let ctx = parent.with_signals(&STOP).unwrap();
        canceller.cancel();
        Some(ctx)
    });
}

/// Checks: SIG-2.
#[test]
fn a_dropped_context_listens_no_more() {
    // Not `SIGINT`, which a shell's background job inherits as ignored.
    assert_ended_by(SIGTERM, || {
        drop(Context::background().with_signals(&STOP).unwrap());
        None
    });
}

/// Checks: SIG-2.
#[test]
fn one_listener_that_leaves_does_not_deafen_another() {
    isolated(|| {
        let [stays, leaves] = [(); 2].map(|()| Context::background().with_signals(&STOP).unwrap());
        drop(leaves);
        raise(SIGTERM).unwrap();
        stays.wait();
    });
}

/// Checks: SIG-2.
#[cfg(target_os = "linux")]
#[test]
fn a_signal_that_was_ignored_is_ignored_again() {
    assert_ended_by_ignoring("HUP INT", SIGTERM, || {
        drop(Context::background().with_signals(&[Signal::Interrupt, Signal::Terminate]).unwrap());
        raise(SIGINT).unwrap();
        let ctx = Context::background().with_signals(&[Signal::Hangup]).unwrap();
        raise(SIGHUP).unwrap();
        ctx.wait();
        raise(SIGHUP).unwrap();
        None
    });
}

/// Checks: SIG-2.
#[test]
fn a_second_interrupt_ends_the_process_even_if_it_was_ignored() {
    assert_ended_by_ignoring("INT", SIGINT, || {
        let ctx = Context::background().with_signals(&STOP).unwrap();
        raise(SIGINT).unwrap();
        ctx.wait();
        None
    });
}

/// Checks: SIG-2.
#[cfg(target_os = "linux")]
#[test]
fn a_signal_that_other_code_handles_is_left_to_that_code() {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    isolated(|| {
        let reload = Arc::new(AtomicBool::new(false));
        signal_hook::flag::register(SIGHUP, reload.clone()).unwrap();
        let ctx = Context::background().with_signals(&[Signal::Hangup]).unwrap();
        for _ in 0..3 {
            raise(SIGHUP).unwrap();
            ctx.wait();
            assert!(reload.swap(false, SeqCst));
        }
    });
}

/// Checks: SIG-3.
#[cfg(target_os = "linux")]
#[test]
fn a_listener_that_has_left_keeps_no_thread_and_no_socket() {
    isolated(|| {
        let count = || {
            ["task", "fd"].map(|of| std::fs::read_dir(format!("/proc/self/{of}")).unwrap().count())
        };
        let before = count();
        let ctx = Context::background().with_signals(&STOP).unwrap();
        assert_ne!(count(), before);
        drop(ctx);
        crate::support::until(|| count() == before);
    });
}
