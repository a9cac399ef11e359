//! The leak check.

use std::sync::mpsc;
use std::time::Duration;
use std::{mem, thread};

use errgroup::leak::{self, Check};
use errgroup::{Context, Group, PoolConfig};

use crate::support::{Latch, isolated, panic_message, watched};

fn strict() -> Check {
    Check::new().grace(Duration::ZERO)
}

fn patient() -> Check {
    Check::new().grace(Duration::MAX)
}

/// Detaches a task that runs until `release` is opened.
#[track_caller]
fn leave(name: &str, release: &Latch) {
    let (group, release) = (Group::<String>::new(), release.clone());
    group.spawner().named(name).go(move || Ok(release.wait())).unwrap();
    group.detach();
}

/// The names in the report that `run` must fail with.
#[track_caller]
fn leaked(run: impl FnOnce()) -> Vec<String> {
    let report = panic_message(run);
    assert!(report.starts_with("errgroup: leak: "), "{report}");
    report.lines().skip(1).map(|line| line.split('\'').nth(1).unwrap_or("").into()).collect()
}

/// Checks: LEAK-1.
#[test]
fn a_detached_group_fails_with_names_and_places() {
    watched(|| {
        let (release, line) = (Latch::default(), line!());
        let body = || ["first", "second"].map(|name| leave(name, &release));
        let report = panic_message(|| leak::check(body));
        release.open();
        let place = format!("{}:{}:54", file!(), line + 1);
        let expected = [
            "errgroup: leak: still running 1s after the end of the check's body:".into(),
            format!("    task 'first' spawned at {place}"),
            format!("    task 'second' spawned at {place}"),
        ];
        assert_eq!(report, expected.join("\n"));
    });
}

/// Checks: LEAK-1.
#[test]
fn a_forgotten_group_fails() {
    watched(|| {
        let (parent, canceller) = Context::background().with_cancel();
        let body = || {
            let (group, ctx) = Group::with_context(&parent);
            group.go(move || Err(ctx.wait()));
            mem::forget(group);
        };
        assert_eq!(leaked(|| strict().run(body)), [""]);
        canceller.cancel();
    });
}

/// Checks: LEAK-1.
#[test]
fn a_leak_is_seen_at_any_depth_and_through_an_inner_check() {
    fn descend(depth: u8, release: Latch) {
        if depth == 0 {
            return strict().allow("deep").run(|| leave("deep", &release));
        }
        let group = Group::<String>::new();
        group.go(move || Ok(descend(depth - 1, release)));
        group.wait().unwrap();
    }
    watched(|| {
        let release = Latch::default();
        assert_eq!(leaked(|| strict().run(|| descend(5, release.clone()))), ["deep"]);
        release.open();
    });
}

/// Checks: LEAK-1.
#[cfg(feature = "tokio")]
#[test]
fn async_tasks_are_followed() {
    watched(|| {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
        let release = Latch::default();
        let held = release.clone();
        let body = async {
            let group = errgroup::AsyncGroup::<String>::new();
            group.go(async move { Ok(leave("from async", &held)) }).await;
            group.wait().await.unwrap();
            let group = errgroup::AsyncGroup::<String>::new();
            group.go(std::future::pending()).await;
            mem::forget(group);
        };
        assert_eq!(leaked(|| strict().run(|| runtime.block_on(body))), ["from async", ""]);
        release.open();
    });
}

/// Checks: LEAK-2.
#[test]
fn joined_tasks_need_no_grace() {
    watched(|| {
        for _ in 0..500 {
            let group = Group::new();
            let result = strict().run(|| {
                (0..3).for_each(|_| group.go(|| Err("boom")));
                group.wait()
            });
            assert_eq!(result, Err("boom"));
        }
    });
}

/// Checks: LEAK-2.
#[test]
fn the_check_waits_for_a_task_that_ends_in_time() {
    watched(|| {
        let (sender, receiver) = mpsc::channel();
        patient().run(|| {
            let (group, ctx) = Group::with_context(&Context::background());
            group.go(move || {
                ctx.wait();
                thread::sleep(Duration::from_millis(20));
                sender.send("cleaned up")
            });
            group.detach();
        });
        assert_eq!(receiver.try_recv(), Ok("cleaned up"));
    });
}

/// Checks: LEAK-2.
#[test]
fn the_bodys_panic_passes_through() {
    watched(|| {
        let release = Latch::default();
        let body = || {
            leave("unseen", &release);
            panic!("the body's")
        };
        assert_eq!(panic_message(|| patient().run(body)), "the body's");
        release.open();
    });
}

/// Checks: LEAK-3.
#[test]
fn only_the_leaking_check_fails_when_checks_overlap_on_one_worker() {
    isolated(|| {
        PoolConfig::new().max_threads(1).idle_timeout(Duration::MAX).install();
        let (release, group) = (Latch::default(), Group::<String>::new());
        let leak_elsewhere = || {
            let (group, held) = (Group::<String>::new(), release.clone());
            // This task is under no check, and runs on the thread that the outer check's has used.
            group.go(move || Ok(leave("unchecked", &held)));
            group.wait().unwrap();
            leaked(|| strict().run(|| leave("other", &release)))
        };
        let seen = strict().run(|| {
            group.go(|| Ok(()));
            group.wait().unwrap();
            thread::scope(|s| s.spawn(leak_elsewhere).join().unwrap())
        });
        assert_eq!(seen, ["other"]);
        release.open();
    });
}

/// Checks: LEAK-4.
#[test]
fn the_allow_list_takes_whole_names_and_files() {
    watched(|| {
        let release = Latch::default();
        let body = || ["metrics", "metrics 2"].into_iter().for_each(|name| leave(name, &release));
        patient().allow("metrics").allow("metrics 2").run(body);
        patient().allow_file("layers/leak.rs").run(body);
        let partial = strict().allow("metrics").allow_file("eak.rs");
        assert_eq!(leaked(|| partial.run(body)), ["metrics 2"]);
        release.open();
    });
}

/// Checks: LEAK-4.
#[test]
fn what_an_allowed_task_starts_is_checked() {
    watched(|| {
        let (release, group) = (Latch::default(), Group::<String>::new());
        let held = release.clone();
        let body = || {
            group.spawner().named("parent").go(move || Ok(leave("child", &held))).unwrap();
            group.wait().unwrap();
        };
        assert_eq!(leaked(|| strict().allow("parent").run(body)), ["child"]);
        release.open();
    });
}

/// Checks: LEAK-6.
#[test]
fn a_callback_counts_while_it_runs() {
    watched(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        let (release, started) = (Latch::default(), Latch::default());
        strict().run(|| ctx.after(|| {}).stop());
        strict().run(|| Context::background().after(|| {}));
        let (held, starting) = (release.clone(), started.clone());
        let body = || {
            ctx.after(move || {
                leave("from the callback", &held);
                starting.open();
                held.wait();
            });
            canceller.cancel();
            started.wait();
        };
        assert_eq!(leaked(|| strict().run(body)), ["", "from the callback"]);
        release.open();
    });
}

/// Checks: LEAK-6.
#[test]
fn a_callback_counts_while_it_is_queued() {
    isolated(|| {
        PoolConfig::new().max_threads(1).install();
        let ((ctx, canceller), release) = (Context::background().with_cancel(), Latch::default());
        leave("takes the only worker", &release);
        let body = || {
            ctx.after(|| {});
            canceller.cancel();
        };
        assert_eq!(leaked(|| strict().run(body)), [""]);
    });
}

/// Checks: LEAK-1.
#[test]
fn a_failing_check_does_not_join_a_group_that_the_body_returns() {
    watched(|| {
        let (release, group) = (Latch::default(), Group::<String>::new());
        let held = release.clone();
        let body = || {
            group.go(move || Ok(held.wait()));
            group
        };
        assert_eq!(leaked(|| drop(strict().run(body))), [""]);
        release.open();
    });
}

#[cfg(target_os = "linux")]
mod whole_process {
    use std::sync::{Arc, Barrier};

    use super::*;

    /// Starts a plain thread that runs until `release` is opened.
    fn bare(name: &str, release: &Latch) {
        let (started, release) = (Latch::default(), release.clone());
        let starting = started.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            starting.open();
            release.wait();
        });
        thread.unwrap();
        started.wait();
    }

    /// Checks: LEAK-4, LEAK-5.
    #[test]
    fn a_bare_thread_fails_even_under_the_pools_name() {
        isolated(|| {
            let release = Latch::default();
            strict().run(|| bare("from before", &release));
            let check = strict().whole_process().allow("a name of more than 15 bytes");
            let body = || {
                bare("errgroup", &release);
                bare("a name of more than 15 bytes", &release);
            };
            assert_eq!(leaked(|| check.run(body)), ["errgroup"]);
            patient().whole_process().run(|| {
                thread::spawn(|| thread::sleep(Duration::from_millis(20)));
            });
        });
    }

    /// Checks: LEAK-5.
    #[test]
    fn a_task_that_an_older_thread_starts_fails() {
        isolated(|| {
            let [begun, spawned, release]: [Latch; 3] = Default::default();
            leave("from before", &release);
            thread::scope(|s| {
                s.spawn(|| {
                    begun.wait();
                    leave("stray", &release);
                    spawned.open();
                });
                let body = || {
                    begun.open();
                    spawned.wait();
                };
                assert_eq!(leaked(|| strict().whole_process().run(body)), ["stray"]);
                release.open();
            });
        });
    }

    /// Checks: LEAK-5.
    #[test]
    fn the_librarys_threads_are_ignored_as_they_start_idle_and_retire() {
        isolated(|| {
            for round in 0..60 {
                let idle = Duration::from_micros(round % 6 * 200);
                PoolConfig::new().thread_name(format!("pool {round}")).idle_timeout(idle).install();
                strict().whole_process().run(|| {
                    let (group, together) = (Group::<String>::new(), Arc::new(Barrier::new(4)));
                    for together in vec![together; 4] {
                        group.go(move || {
                            together.wait();
                            Ok(())
                        });
                    }
                    group.wait().unwrap();
                    Context::background().with_timeout(Duration::from_secs(60)).after(|| {}).stop();
                });
            }
        });
    }
}

/// Checks: LEAK-4.
#[cfg(target_os = "linux")]
#[test]
fn of_the_threads_that_an_allowed_thread_starts_only_the_named_ones_are_seen() {
    use std::thread::Builder;

    crate::support::isolated(|| {
        let check = errgroup::leak::Check::new().whole_process().allow("metrics");
        let check = check.grace(std::time::Duration::from_millis(200));
        let leak = || {
            let (running, started) = std::sync::mpsc::channel();
            let stay = move || (running.send(()), errgroup::Context::background().wait());
            let children = [Builder::new(), Builder::new().name("upload".into())];
            let start = move || children.map(|child| child.spawn(stay.clone()).unwrap());
            Builder::new().name("metrics".into()).spawn(start).unwrap();
            assert_eq!(started.iter().take(2).count(), 2);
        };
        let report = crate::support::panic_message(|| check.run(leak));
        assert!(report.contains("thread 'upload'") && !report.contains("metrics"), "{report}");
    });
}
