//! Signals. Each test runs in a child process, which signals only itself.
#![cfg(unix)]

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus, Output};
use std::time::Duration;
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
    let shell = ["sh", "-c", &format!("trap '' {ignored}; exec \"$@\""), "sh"];
    let Some(status) = child(&shell, prepare, Some(last)) else { return };
    assert_eq!(status.expect("it died before its last signal").signal(), Some(last));
}

/// Runs `prepare` in a child process, below `wrapper`, and then raises `last`. The parent gets the
/// child's status, or its output if it did not survive `prepare`. The child gets `None`.
fn child(
    wrapper: &[&str],
    prepare: fn() -> Option<Context>,
    last: Option<i32>,
) -> Option<Result<ExitStatus, Output>> {
    const SURVIVED: &str = "the child is about to raise its last signal";
    if env::var_os("ERRGROUP_SIGNALLED").is_some() {
        let _kept = unchecked(prepare);
        println!("{SURVIVED}");
        last.into_iter().for_each(|last| raise(last).unwrap());
        return None;
    }
    let mut child = Command::new(wrapper[0]);
    child
        .args(&wrapper[1..])
        .arg(crate::support::command(env::current_exe().unwrap()).get_program());
    child.args([thread::current().name().unwrap(), "--exact", "--nocapture"]);
    let output = child.env("ERRGROUP_SIGNALLED", "1").output().unwrap();
    let survived = String::from_utf8_lossy(&output.stdout).contains(SURVIVED);
    Some(if survived { Ok(output.status) } else { Err(output) })
}

/// Returns once a signal would no longer count as a repeat of the last.
fn pause() {
    thread::sleep(Duration::from_millis(101));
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
        pause();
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
        pause();
        None
    });
}

/// Checks: SIG-2.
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

/// A busy machine may stall a child between its two signals, so it has several tries.
///
/// Checks: SIG-4.
#[test]
fn a_prompt_repeat_is_the_same_request() {
    let twice = || {
        for (signal, number) in [(Signal::Terminate, SIGTERM), (Signal::Interrupt, SIGINT)] {
            let ctx = Context::background().with_signals(&[signal]).unwrap();
            (0..3).for_each(|_| raise(number).unwrap());
            ctx.wait();
        }
        None
    };
    let survives = |_| child(&["env"], twice, None).is_none_or(|status| status.is_ok());
    assert!((0..10).any(survives));
}

/// Checks: SIG-4.
#[test]
fn a_later_second_terminate_ends_the_process() {
    assert_ended_by(SIGTERM, || {
        let ctx = Context::background().with_signals(&STOP).unwrap();
        raise(SIGTERM).unwrap();
        ctx.wait();
        pause();
        Some(ctx)
    });
}

/// Checks: SIG-5.
#[test]
fn a_signal_that_asks_for_no_stop_is_harmless_while_its_context_is_held() {
    assert_ended_by(SIGUSR1, || {
        let all = [(Signal::Hangup, SIGHUP), (Signal::User2, SIGUSR2), (Signal::User1, SIGUSR1)];
        for (signal, number) in all {
            let reload = Context::background().with_signals(&[signal]).unwrap().with_cancel().0;
            // Unlike a wait, a callback comes only after the listener has left.
            let (tell, hear) = std::sync::mpsc::channel();
            reload.after(move || tell.send(()).unwrap());
            raise(number).unwrap();
            hear.recv().unwrap();
            pause();
            raise(number).unwrap();
        }
        pause();
        None
    });
}

/// Checks: SIG-2.
#[test]
fn a_listener_whose_deadline_has_passed_unobserved_listens_no_more() {
    assert_ended_by(SIGTERM, || {
        let listen = |millis| {
            let parent = Context::background().with_timeout(Duration::from_millis(millis));
            parent.with_signals(&STOP).unwrap()
        };
        let (first, patient, last) = (listen(100), listen(3_600_000), listen(100));
        drop((first, patient));
        pause();
        Some(last)
    });
}

/// Checks: SIG-2.
#[test]
fn a_listener_that_has_expired_does_not_deafen_another() {
    isolated(|| {
        let stays = Context::background().with_timeout(Duration::from_secs(3600));
        let stays = stays.with_signals(&STOP).unwrap();
        let expires = Context::background().with_timeout(Duration::from_millis(50));
        let _expires = expires.with_signals(&STOP).unwrap();
        pause();
        raise(SIGTERM).unwrap();
        assert_eq!(stays.wait(), ContextError::Canceled);
    });
}

/// Checks: SIG-6.
#[test]
fn listening_fails_once_other_code_has_replaced_the_handler() {
    extern "C" fn other(_: i32) {}
    isolated(|| {
        let listen = |signal| Context::background().with_signals(&[signal]);
        drop(listen(Signal::Terminate).unwrap());
        signal_hook::flag::register(SIGHUP, std::sync::Arc::default()).unwrap();
        for (signal, number) in [(Signal::Terminate, SIGTERM), (Signal::Hangup, SIGHUP)] {
            for handler in [other as extern "C" fn(i32) as usize, libc::SIG_IGN, libc::SIG_DFL] {
                // SAFETY: the handler does nothing.
                unsafe { libc::signal(number, handler) };
                assert!(listen(signal).unwrap_err().to_string().contains("replaced its handler"));
            }
        }
    });
}

/// Checks: SIG-7.
#[cfg(target_os = "linux")]
#[test]
fn a_forked_child_has_only_the_listeners_that_it_makes() {
    use std::io::Write;

    isolated(|| {
        let inherited = Context::background().with_signals(&STOP).unwrap();
        for listens in [false, true] {
            pause(); // The listener's thread takes locks as it starts.
            let (mut tell, hear) = std::os::unix::net::UnixStream::pair().unwrap();
            // SAFETY: the other threads of this process are blocked, and hold no lock.
            let child = unsafe { libc::fork() };
            if child == 0 {
                if listens {
                    let own = Context::background().with_signals(&STOP).unwrap();
                    raise(SIGTERM).unwrap();
                    own.wait();
                    tell.write_all(b"heard").unwrap();
                    pause();
                }
                raise(SIGTERM).unwrap();
                signal_hook::low_level::exit(0);
            }
            drop(tell);
            assert_eq!(std::io::read_to_string(hear).unwrap() == "heard", listens);
            let mut status = 0;
            // SAFETY: `status` outlives the call.
            assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
            assert_eq!(ExitStatus::from_raw(status).signal(), Some(SIGTERM));
        }
        assert!(!inherited.is_done());
        raise(SIGTERM).unwrap();
        inherited.wait();
    });
}

/// The child is the first process of a namespace of its own. That needs a permission which some
/// containers withhold, and the test then says so.
///
/// Checks: SIG-4.
#[cfg(target_os = "linux")]
#[test]
fn the_first_process_of_a_container_exits_with_128_plus_the_signal() {
    let unshare = ["unshare", "--user", "--map-root-user", "--pid", "--fork"];
    let allowed = || Command::new(unshare[0]).args(&unshare[1..]).arg("true").output();
    if std::process::id() != 1 && !allowed().is_ok_and(|output| output.status.success()) {
        return eprintln!("not run: this system allows no new PID namespace");
    }
    let stop = || {
        let ctx = Context::background().with_signals(&STOP).unwrap();
        raise(SIGTERM).unwrap();
        ctx.wait();
        pause();
        None
    };
    let Some(status) = child(&unshare, stop, Some(SIGTERM)) else { return };
    assert_eq!(status.unwrap().code(), Some(128 + SIGTERM));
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

/// systemd can send `SIGHUP` straight after `SIGTERM`.
///
/// Checks: SIG-1, SIG-4.
#[test]
fn another_signal_straight_after_a_stop_neither_hides_it_nor_ends_the_process() {
    assert_ended_by(SIGTERM, || {
        for wait_between in [false, true] {
            let ctx = Context::background().with_signals(&[Signal::Terminate, Signal::Hangup]);
            let (ctx, began) = (ctx.unwrap(), std::time::Instant::now());
            raise(SIGTERM).unwrap();
            if wait_between {
                ctx.wait();
            }
            // On a loaded machine the moment may have passed.
            if began.elapsed() < Duration::from_millis(20) {
                raise(SIGHUP).unwrap();
            }
            ctx.wait();
            assert_eq!(ctx.cause().unwrap().to_string(), "received SIGTERM");
            pause();
        }
        None
    });
}
