//! Typed results.

use std::io;

use errgroup::{Builder, Context, TaskFailed, TaskHandle, find_error, scope};

use crate::support::{Latch, panic_message, watched};

/// Checks: SCOPE-5.
#[test]
fn a_value_can_be_joined_by_the_body_by_a_task_or_after_the_scope() {
    watched(|| {
        let (text, joining) = (String::from("one two three"), Latch::default());
        let result = scope(&Context::background(), |s| {
            let [one, two, three] = [0, 1, 2].map(|index| {
                let (text, joining) = (&text, &joining);
                s.spawn(move |_| {
                    joining.wait();
                    Ok(text.split(' ').nth(index).unwrap())
                })
            });
            let two = s.spawn(|_| two.join());
            joining.open();
            Ok::<_, TaskFailed>((one.join()?, two.join()?, three))
        });
        let (one, two, three) = result.unwrap();
        assert_eq!([one, two, three.join().unwrap()], ["one", "two", "three"]);
    });
}

/// Checks: SCOPE-5.
#[test]
fn a_failed_handle_says_so_once_the_error_is_recorded() {
    watched(|| {
        let result = scope::<(), _>(&Context::background(), |s| {
            let (handle, line) = (s.named("reader").spawn(|_| Err::<(), _>("real")), line!());
            let failed = handle.join().unwrap_err();
            assert_eq!(s.context().cause().unwrap().to_string(), "real");
            let text = failed.to_string();
            assert!(text.starts_with(&format!("task 'reader' spawned at {}:{line}:", file!())));
            assert!(text.ends_with(" failed"));
            assert!(find_error::<TaskFailed>(&io::Error::from(failed)).is_some());
            Err("the joiner's")
        });
        assert_eq!(result, Err("real"));
    });
}

/// Checks: SCOPE-5.
#[test]
fn handles_outlive_a_scope_that_panics() {
    watched(|| {
        let mut handles: Vec<TaskHandle<u8>> = Vec::new();
        let message = panic_message(|| {
            scope(&Context::background(), |s| {
                handles.extend([s.spawn(|_| Ok(1)), s.spawn(|_| Err("error"))]);
                handles.push(s.spawn(|_| panic!("boom")));
                Ok(())
            })
        });
        let values: Vec<_> = handles.into_iter().map(|handle| handle.join().ok()).collect();
        assert_eq!((message.as_str(), values), ("boom", vec![Some(1), None, None]));
    });
}

/// Checks: SCOPE-5, POL-2.
#[test]
fn a_handle_fails_even_if_the_filter_drops_the_error_or_panics() {
    watched(|| {
        let ctx = Context::background();
        let dropping = Builder::new().filter(|_| None);
        let handle = dropping.scope(&ctx, |s| Ok(s.spawn(|_| Err::<u8, _>("dropped"))));
        assert!(handle.unwrap().join().is_err());

        let mut joined = None;
        let message = panic_message(|| {
            Builder::new().filter(|_| panic!("filter")).scope(&ctx, |s| {
                joined = Some(s.spawn(|_| Err::<u8, _>("error")).join().ok());
                Ok(())
            })
        });
        assert_eq!((message.as_str(), joined), ("filter", Some(None)));
    });
}
