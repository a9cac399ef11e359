//! The feature `tracing`.

use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use errgroup::{Group, PoolConfig};
use tracing::span::Id;
use tracing::subscriber::{NoSubscriber, with_default};
use tracing::{Event, Span, Subscriber, dispatcher, info, info_span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::{LookupSpan, Registry};

use crate::support::{Latch, isolated, panic_message, watched};

/// Writes down what a subscriber hears, and panics once at `panics_at` on a thread named `worker`.
#[derive(Clone, Default)]
struct Log {
    lines: Arc<Mutex<Vec<String>>>,
    panics_at: Option<&'static str>,
}

impl Log {
    fn subscriber(&self) -> impl Subscriber + use<> {
        Registry::default().with(self.clone())
    }

    fn write(&self, what: &str, spans: &str) {
        self.lines.lock().unwrap().push(format!("{what} {spans}"));
        let on_worker = std::thread::current().name() == Some("worker");
        if self.panics_at == Some(what) && on_worker && self.of("panic").is_empty() {
            self.write("panic", what);
            panic!("from the subscriber");
        }
    }

    /// The spans of each line of one kind.
    fn of(&self, what: &str) -> Vec<String> {
        let lines = self.lines.lock().unwrap();
        lines.iter().filter_map(|line| Some(line.strip_prefix(what)?.trim().into())).collect()
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Log {
    fn on_event(&self, event: &Event<'_>, ctx: Context<'_, S>) {
        let spans = ctx.event_scope(event).into_iter().flat_map(|scope| scope.from_root());
        self.write("event", &Vec::from_iter(spans.map(|span| span.name())).join("/"));
    }

    fn on_enter(&self, id: &Id, ctx: Context<'_, S>) {
        self.write("enter", ctx.span(id).unwrap().name());
    }

    fn on_exit(&self, _: &Id, _: Context<'_, S>) {
        self.write("exit", "");
    }

    fn on_close(&self, id: Id, ctx: Context<'_, S>) {
        self.write("close", ctx.span(&id).unwrap().name());
    }
}

/// How many tasks `body` starts, at any depth.
#[cfg(feature = "scope")]
pub fn count_tasks(body: impl FnOnce()) -> usize {
    let log = Log::default();
    with_default(log.subscriber(), || info_span!("counted").in_scope(body));
    log.of("enter").len() - 1
}

/// Checks: TRACE-1.
#[test]
fn a_task_runs_in_the_span_of_its_spawn_under_a_thread_local_subscriber() {
    watched(|| {
        let (log, group) = (Log::default(), Group::<String>::new());
        let spawner = group.spawner();
        with_default(log.subscriber(), || {
            group.go(|| Ok(info!("in no span")));
            group.wait_cloned().unwrap();
            let _outer = info_span!("outer").entered();
            group.go(move || {
                info!("in the first task");
                info_span!("inner").in_scope(|| spawner.go(|| Ok(info!("in the second")))).unwrap();
                Ok(())
            });
        });
        group.wait().unwrap();
        assert_eq!(log.of("event"), ["", "outer", "outer/inner"]);
    });
}

/// Checks: TRACE-1.
#[cfg(feature = "scope")]
#[test]
fn every_item_of_a_map_runs_in_the_callers_span() {
    watched(|| {
        let (log, ctx) = (Log::default(), errgroup::Context::background());
        let together = std::sync::Barrier::new(4);
        let result = with_default(log.subscriber(), || {
            let _batch = info_span!("batch").entered();
            errgroup::for_each(&ctx, 4, 0..8, |_, _| {
                together.wait();
                Ok::<_, String>(info!("an item"))
            })
        });
        assert_eq!((result, log.of("event")), (Ok(()), vec!["batch".to_owned(); 8]));
    });
}

/// Checks: TRACE-1.
#[test]
fn a_global_subscriber_serves_too_even_if_installed_after_the_spawn() {
    isolated(|| {
        let (log, group, latch) = (Log::default(), Group::<String>::new(), Latch::default());
        let installed = latch.clone();
        group.go(move || {
            installed.wait();
            Ok(info!("spawned before"))
        });
        tracing::subscriber::set_global_default(log.subscriber()).unwrap();
        latch.open();
        group.wait_cloned().unwrap();
        info_span!("request").in_scope(|| group.go(|| Ok(info!("spawned after"))));
        group.wait().unwrap();
        assert_eq!(log.of("event"), ["", "request"]);
    });
}

/// Checks: TRACE-1, TRACE-2.
#[cfg(feature = "tokio")]
#[test]
fn an_async_task_is_in_its_span_for_each_poll_and_not_between() {
    watched(|| {
        let log = Log::default();
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let group = errgroup::AsyncGroup::<String>::new();
        let task = || async {
            info!("in the first poll");
            tokio::task::yield_now().await;
            Ok(info!("in the second"))
        };
        with_default(log.subscriber(), || {
            let _runtime = runtime.enter();
            info_span!("a").in_scope(|| group.try_go(task())).unwrap();
            info_span!("b").in_scope(|| group.try_go(task())).unwrap();
        });
        runtime.block_on(group.wait()).unwrap();
        let mut events = log.of("event");
        events.sort();
        assert_eq!(events, ["a", "a", "b", "b"]);
        assert_eq!((log.of("exit").len(), log.of("close").len()), (log.of("enter").len(), 2));
    });
}

/// Starts a task that outlives its spawner's hold on the spans `outer` and `inner`.
fn start_in_spans(log: &Log, task: impl FnOnce() + Send + 'static) -> Group<String> {
    let (group, latch) = (Group::new(), Latch::default());
    let released = latch.clone();
    with_default(log.subscriber(), || {
        let _spans = info_span!(parent: &info_span!("outer"), "inner").entered();
        group.go(move || {
            released.wait();
            Ok(task())
        });
    });
    latch.open();
    group
}

/// Checks: TRACE-2.
#[test]
fn a_task_that_panics_closes_its_spans_and_leaves_its_thread_clean() {
    isolated(|| {
        PoolConfig::new().max_threads(1).idle_timeout(Duration::MAX).install();
        let log = Log::default();
        let group = start_in_spans(&log, || panic!("boom"));
        assert_eq!(panic_message(|| group.wait()), "boom");
        assert_eq!((log.of("exit").len(), log.of("close").join(" ")), (2, "inner outer".into()));

        let group = Group::new();
        let has_none = || dispatcher::get_default(|default| default.is::<NoSubscriber>());
        group.go(move || Err((has_none(), Span::current().is_none())));
        assert_eq!(group.wait(), Err((true, true)));
    });
}

/// Checks: TRACE-3.
#[test]
fn a_subscribers_panic_loses_no_task() {
    isolated(|| {
        PoolConfig::new().thread_name("worker").install();
        for stage in ["enter", "exit", "close"] {
            let log = Log { panics_at: Some(stage), ..Log::default() };
            let (sender, receiver) = mpsc::channel();
            let group = start_in_spans(&log, move || sender.send("ran").unwrap());
            assert_eq!((group.wait(), receiver.try_recv()), (Ok(()), Ok("ran")));
            assert!(log.of("panic").contains(&stage.into()));
        }
    });
}

/// Checks: TRACE-3.
#[test]
fn a_subscribers_panic_in_the_spawn_loses_no_slot() {
    /// Spawns a task while a span is closing. If that span is still current, the spawn asks the
    /// registry to clone it, and the registry panics.
    struct SpawnOnClose(errgroup::Spawner<&'static str>);
    impl<S: Subscriber> Layer<S> for SpawnOnClose {
        fn on_close(&self, _: Id, _: Context<'_, S>) {
            self.0.go(|| Err("ran")).unwrap();
        }
    }
    let output = isolated(|| {
        let group = Group::new();
        with_default(Registry::default().with(SpawnOnClose(group.spawner())), || {
            let span = info_span!("closing").entered();
            let (id, subscriber) = (span.id().unwrap(), tracing::Dispatch::default());
            std::mem::forget(span);
            while !subscriber.try_close(id.clone()) {}
        });
        assert_eq!(group.wait(), Err("ran"));
    });
    if let Some(output) = output {
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(stderr.contains("tried to clone a span"), "the subscriber did not panic: {stderr}");
    }
}

/// Checks: TRACE-1.
#[test]
fn a_thread_that_silences_tracing_silences_its_tasks() {
    isolated(|| {
        let (log, group) = (Log::default(), Group::<String>::new());
        tracing::subscriber::set_global_default(log.subscriber()).unwrap();
        with_default(NoSubscriber::new(), || group.go(|| Ok(info!("silenced"))));
        group.wait().unwrap();
        assert!(log.of("event").is_empty());
    });
}

/// Emits a second event from inside each event whose target is `outer`.
struct Nesting;

impl<S: Subscriber> Layer<S> for Nesting {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if event.metadata().target() == "outer" {
            info!("nested");
        }
    }
}

/// Checks: TRACE-4.
#[test]
fn under_the_global_subscriber_a_running_task_costs_no_thread_its_nested_events() {
    isolated(|| {
        let (log, group) = (Log::default(), Group::<String>::new());
        let subscriber = Registry::default().with(log.clone()).with(Nesting);
        tracing::subscriber::set_global_default(subscriber).unwrap();
        let (entered, release) = (Latch::default(), Latch::default());
        let (inside, held) = (entered.clone(), release.clone());
        info_span!("request").in_scope(|| {
            group.go(move || {
                inside.open();
                Ok(held.wait())
            });
        });
        entered.wait();
        info!(target: "outer", "outer");
        release.open();
        assert_eq!((group.wait(), log.of("event").len()), (Ok(()), 2));
    });
}

/// Checks: TRACE-5.
#[cfg(feature = "tokio")]
#[test]
fn a_task_does_not_see_the_span_or_subscriber_of_the_thread_that_runs_it() {
    watched(|| {
        let (log, group) = (Log::default(), errgroup::AsyncGroup::<String>::new());
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let _runtime = runtime.enter();
        group.try_go(async { Ok(info!("with no subscriber")) }).unwrap();
        with_default(log.subscriber(), || {
            group.try_go(async { Ok(info!("in no span")) }).unwrap();
            let _spans = (info_span!("outer").entered(), info_span!("inner").entered());
            runtime.block_on(group.wait()).unwrap();
            info!("back in the waiter's spans");
        });
        assert_eq!(log.of("event"), ["", "outer/inner"]);
    });
}

/// The waiter's spans are below the spawner's, which the thread has therefore entered already.
///
/// Checks: TRACE-1, TRACE-5.
#[cfg(all(feature = "scope", feature = "tokio"))]
#[test]
fn a_task_that_its_waiter_runs_is_in_its_spawners_span() {
    isolated(|| {
        PoolConfig::new().max_threads(1).install();
        let (busy, release) = (Group::<String>::new(), Latch::default());
        let (started, latch) = (Latch::default(), release.clone());
        let running = started.clone();
        busy.go(move || Ok((running.open(), latch.wait()).1));
        started.wait();
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let _runtime = runtime.enter();
        for depth in [1, 100] {
            let log = Log::default();
            with_default(log.subscriber(), || {
                let _spawner = info_span!("spawner").entered();
                let helping =
                    errgroup::Builder::<String>::new().executor(errgroup::Executor::Helping);
                let (helping, twin) = (helping.group(), errgroup::AsyncGroup::<String>::new());
                helping.go(|| Ok(info!("helped")));
                twin.try_go(async { Ok(info!("polled")) }).unwrap();
                let _spans = Vec::from_iter((0..depth).map(|_| info_span!("w").entered()));
                helping.wait().unwrap();
                runtime.block_on(twin.wait()).unwrap();
                info!("back in the waiter's spans");
            });
            assert_eq!(
                log.of("event"),
                ["spawner", "spawner", &format!("spawner{}", "/w".repeat(depth))]
            );
        }
        release.open();
    });
}

/// Checks: SVC-8.
#[cfg(feature = "service")]
#[test]
fn a_subscriber_that_is_slow_to_close_a_span_does_not_extend_a_bound() {
    struct Slow(Latch, errgroup::Canceller);
    impl<S: Subscriber> Layer<S> for Slow {
        fn on_close(&self, _: Id, _: Context<'_, S>) {
            self.1.cancel();
            self.0.wait();
        }
    }
    watched(|| {
        let (root, latch) = (errgroup::Context::background(), Latch::default());
        let (bound, give_up) = root.with_cancel();
        let service = errgroup::service::Service::start(&root, |s| {
            with_default(Registry::default().with(Slow(latch.clone(), give_up)), || {
                Ok(info_span!("slow").in_scope(|| s.named("traced").go(|ctx| Err(ctx.wait()))))
            })
        });
        let service = service.unwrap();
        let error = service.close_until(&bound).unwrap_err();
        assert!(error.unfinished().map(|task| task.name()).eq([Some("traced")]));
        latch.open();
        service.close().unwrap();
    });
}

/// Checks: SVC-28.
#[cfg(feature = "service")]
#[test]
fn a_clean_up_runs_in_the_span_of_its_registration() {
    watched(|| {
        let (log, root) = (Log::default(), errgroup::Context::background());
        with_default(log.subscriber(), || {
            let service = errgroup::service::Service::<String>::start(&root, |s| {
                info_span!("db").in_scope(|| s.on_close(Duration::MAX, |_| Ok(info!("flush"))));
                Ok(s.on_close(Duration::MAX, |_| Ok(info!("in no span"))))
            });
            info_span!("closer").in_scope(|| service.unwrap().close()).unwrap();
        });
        assert_eq!(log.of("event"), ["", "db"]);
    });
}

/// Checks: TRACE-6.
#[cfg(all(feature = "tokio", feature = "anyhow"))]
#[test]
fn the_real_error_of_a_group_that_nobody_waits_for_is_a_warning() {
    use errgroup::{AsyncGroup, Builder, ContextError};

    struct Warnings(mpsc::Sender<String>);

    impl<S: Subscriber> Layer<S> for Warnings {
        fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
            assert_eq!(*event.metadata().level(), tracing::Level::WARN);
            event.record(&mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
                (field.name() == "error").then(|| self.0.send(format!("{value:?}")));
            });
        }
    }

    isolated(|| {
        let (sender, warnings) = mpsc::channel();
        tracing::subscriber::set_global_default(Registry::default().with(Warnings(sender)))
            .unwrap();
        // A pool's thread may be the last to hold a group's state.
        let expect = |text: &str| assert_eq!(warnings.recv().unwrap(), format!("{text:?}"));
        let root = errgroup::Context::background();
        fn failing<E: Send + 'static>(group: Group<E>, error: E) -> Group<E> {
            group.go(|| Err(error));
            group
        }
        let flush = || anyhow::anyhow!("disk full").context("flushing");

        failing(Group::new(), "waited for").wait().unwrap_err();
        failing(Group::new(), "cloned").wait_cloned().unwrap_err();
        drop(failing(Group::with_context(&root).0, ContextError::Canceled));
        let (group, ctx) =
            Builder::new().cancellation_if(|code| *code == 499).group_with_context(&root);
        group.go(move || Err((ctx.wait(), 499).1));
        drop(group);

        drop(failing(Group::new(), flush()));
        expect("flushing: disk full");
        drop(failing(Group::with_context(&root).0, flush()));
        expect("flushing: disk full");
        drop(failing(Group::with_context(&root).0, 500));
        expect("500");
        failing(Group::new(), 500_u16).detach();
        expect("an error of type u16");

        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
            let (group, _ctx) = AsyncGroup::with_context(&root);
            group.go(async { Err("link down") }).await;
            group.idle().await;
        });
        expect("link down");
        assert_eq!(warnings.try_recv().ok(), None);
    });
}
