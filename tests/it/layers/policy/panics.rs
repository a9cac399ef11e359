//! Panics as errors.

use std::{fmt, panic};

use errgroup::{Builder, Context, Panicked};

use crate::support::{panic_message, watched};

fn catching() -> Builder<Panicked> {
    Builder::new().catch_panics(|panic| panic)
}

/// Checks: POL-1, ERR-6.
#[test]
fn a_caught_panic_keeps_its_text_name_and_place_and_cancels() {
    watched(|| {
        let (group, ctx) = catching().group_with_context(&Context::background());
        let spawner = group.spawner().named("parser");
        let (_, line) = (spawner.go(|| panic!("{} left", u8::default())), line!());
        ctx.wait();
        assert_eq!(ctx.cause().unwrap().inspect(|p: &Panicked| p.spawned_at().line()), Some(line));

        let panic = group.wait().unwrap_err();
        let place = panic.spawned_at();
        assert_eq!((panic.message(), panic.name()), ("0 left", Some("parser")));
        assert_eq!(place.file(), file!());
        assert_eq!(panic.to_string(), format!("task 'parser' spawned at {place} panicked: 0 left"));
    });
}

/// Checks: POL-1.
#[test]
fn a_caught_panic_keeps_the_very_payload() {
    watched(|| {
        let (group, payload) = (catching().group(), Box::new(7_u32));
        let address = &raw const *payload;
        group.go(|| panic::resume_unwind(payload));
        let panic = group.wait().unwrap_err();
        assert_eq!((panic.message(), panic.name()), ("Box<dyn Any>", None));
        assert_eq!(
            panic.into_payload().downcast_ref::<u32>().map(std::ptr::from_ref),
            Some(address)
        );
    });
}

/// Checks: POL-1, SCOPE-3.
#[cfg(feature = "scope")]
#[test]
fn a_scope_catches_panics_of_its_body_and_tasks_each_with_its_place() {
    watched(|| {
        let (builder, ctx, line) =
            (catching().limit(1).keep_going(9), Context::background(), line!());
        let result = builder.scope_all::<()>(&ctx, |s| {
            s.go(|_| panic!("go"));
            s.spawn::<(), _>(|_| panic!("spawn")).join().unwrap_err();
            panic!("body")
        });
        let errors = result.unwrap_err();
        let seen =
            errors.as_slice().iter().map(|panic| (panic.message(), panic.spawned_at().line()));
        assert_eq!(
            Vec::from_iter(seen),
            [("go", line + 2), ("spawn", line + 3), ("body", line + 1)]
        );
    });
}

/// Checks: POL-1, POL-2.
#[test]
fn a_caught_panic_is_filtered_and_outranks_nothing() {
    watched(|| {
        let builder = Builder::new().limit(1).catch_panics(|panic| panic.message().to_owned());
        let group = builder.filter(|error| (error != "dropped").then_some(error)).group();
        group.go(|| panic!("dropped"));
        group.go(|| Err("error".into()));
        group.go(|| panic!("later"));
        assert_eq!(group.wait(), Err("error".into()));
    });
}

/// Checks: POL-1, POL-2, PANIC-4.
#[test]
fn a_panic_in_the_handling_of_an_error_is_resumed() {
    /// Panics at the named stage.
    struct Fragile(&'static str);
    impl Fragile {
        fn pass(&self, stage: &str) {
            assert!(self.0 != stage, "{stage}");
        }
    }
    impl fmt::Display for Fragile {
        fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
            self.pass("display");
            Ok(())
        }
    }
    impl Drop for Fragile {
        fn drop(&mut self) {
            self.pass("drop");
        }
    }
    watched(|| {
        for stage in ["convert", "filter", "display", "drop"] {
            let builder = Builder::new().limit(1).catch_panics(move |_| {
                assert!(stage != "convert", "{stage}");
                Fragile(stage)
            });
            let builder = builder.filter(|error| Some(error).inspect(|error| error.pass("filter")));
            let (group, ctx) = builder.group_with_context(&Context::background());
            if stage == "drop" {
                group.go(|| Err(Fragile("first")));
            }
            group.go(|| panic!("caught"));
            ctx.wait();
            assert_eq!(panic_message(|| group.wait()), stage);
        }
    });
}

/// Checks: POL-1.
#[cfg(feature = "scope")]
#[test]
fn a_panic_in_the_display_of_a_spawned_tasks_error_is_not_caught() {
    struct Unprintable(bool);
    impl fmt::Display for Unprintable {
        fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
            Ok(assert!(!self.0, "display"))
        }
    }
    watched(|| {
        let message = panic_message(|| {
            Builder::new().catch_panics(|_| Unprintable(false)).scope(&Context::background(), |s| {
                s.cancel();
                Ok(drop(s.spawn(|_| Err::<(), _>(Unprintable(true)))))
            })
        });
        assert_eq!(message, "display");
    });
}

/// Checks: POL-11.
#[test]
#[allow(
    unreachable_code,
    clippy::diverging_sub_expression,
    reason = "each panic shares a line with its check"
)]
fn on_request_a_caught_panic_says_where_it_happened() {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use errgroup::{Group, Panicked};

    static OWN_HOOK: AtomicUsize = AtomicUsize::new(0);
    fn caught(task: impl FnOnce() + Send + 'static) -> Panicked {
        let group = Builder::new().catch_panics(|panic| panic).group();
        group.go(|| Ok(task()));
        group.wait().unwrap_err()
    }
    #[track_caller]
    fn assert_line(panic: &Panicked, line: u32) {
        let place = format!("{}:{line}:", file!());
        assert!(panic.location().unwrap().starts_with(&place), "{panic}");
        assert!(panic.to_string().contains(&format!(" panicked at {place}")));
    }
    #[inline(never)]
    fn deep_in_the_task(n: u8) {
        panic!("{n}");
    }
    const DEEP: u32 = line!() - 2;

    crate::support::isolated(|| {
        let before = caught(|| panic!("boom"));
        assert!(before.location().is_none() && before.backtrace().is_none());

        let default = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |info| {
            (OWN_HOOK.fetch_add(1, SeqCst), default(info)).1
        }));
        (0..2).for_each(|_| Panicked::install_hook());
        assert_line(&caught(|| panic!("boom")), line!());
        assert_line(&caught(|| std::panic::panic_any(7_u8)), line!());
        assert_eq!(OWN_HOOK.load(SeqCst), 2);

        // The wait of an inner group resumes it on another thread.
        let nested = caught(|| {
            let inner = Group::<String>::new();
            inner.go(|| Ok(deep_in_the_task(1)));
            inner.wait().unwrap();
        });
        assert_line(&nested, DEEP);
        let backtrace = nested.backtrace().unwrap().to_string();
        assert!(
            !cfg!(target_os = "linux") || backtrace.contains("deep_in_the_task"),
            "{backtrace}"
        );

        // A panic that the task has caught by itself is not taken for a later one.
        let swallow = || _ = std::panic::catch_unwind(|| panic!("same"));
        assert_line(&caught(move || (swallow(), panic!("same")).0), line!());
        let unseen = move || (swallow(), std::panic::resume_unwind(Box::new("other"))).0;
        assert_eq!(caught(unseen).location(), None);
    });
}
