//! Causes and joined errors keep their errors' sources.

use std::{fs, io};

use anyhow::Context as _;
use errgroup::{Context, Errors, Group, find_error};

use crate::support::watched;

fn load(what: &'static str) -> anyhow::Error {
    fs::read("no such file").context(what).unwrap_err()
}

#[track_caller]
fn assert_keeps_the_os_error(error: &anyhow::Error, times: usize) {
    for text in [format!("{error:#}"), format!("{error:?}")] {
        assert_eq!(text.matches("(os error 2)").count(), times, "{text}");
    }
    assert_eq!(find_error(&**error).map(io::Error::kind), Some(io::ErrorKind::NotFound));
}

/// Checks: POL-9.
#[test]
fn joined_errors_keep_every_chain_in_anyhow() {
    watched(|| {
        let one = anyhow::Error::from(Errors::join([load("config")]).unwrap_err());
        assert!(one.is::<io::Error>());
        assert_keeps_the_os_error(&one, 1);

        let three = || Errors::join([load("config"), anyhow::anyhow!("plain"), load("keys")]);
        for error in [three().unwrap_err().into(), anyhow::Error::new(three().unwrap_err().boxed())]
        {
            assert_eq!(error.to_string(), "config\nplain\nkeys");
            assert_keeps_the_os_error(&error, 2);
            assert_eq!(format!("{error:#}").matches("keys").count(), 1, "{error:#}");
        }

        let bare = [anyhow::anyhow!("plain"), fs::read("no such file").unwrap_err().into()];
        assert_keeps_the_os_error(&Errors::join(bare).unwrap_err().into(), 1);
    });
}

/// Checks: CTX-18, POL-5.
#[test]
fn a_cause_keeps_the_chain_even_after_the_wait_has_taken_the_error() {
    watched(|| {
        let (given, canceller) = Context::background().with_cancel();
        canceller.cancel_with(load("config"));
        let (group, failed) = Group::with_context(&Context::background());
        group.go(|| Err(load("config")));
        assert_keeps_the_os_error(&group.wait().unwrap_err(), 1);

        for ctx in [given, failed] {
            let error = anyhow::Error::new(ctx.cause().unwrap());
            assert!(format!("{error:#}").starts_with("config: No such file"));
            assert_keeps_the_os_error(&error, 1);
        }
    });
}

/// Checks: POL-5.
#[test]
fn the_search_finds_the_very_error_given_as_a_cause() {
    watched(|| {
        let (ctx, canceller) = Context::background().with_cancel();
        canceller.cancel_with(anyhow::Error::new("x".parse::<u8>().unwrap_err()));
        assert!(find_error::<std::num::ParseIntError>(&ctx.cause().unwrap()).is_some());
    });
}
