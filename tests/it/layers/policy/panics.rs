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
