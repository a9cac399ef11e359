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
            assert!(format!("{error:#}").starts_with("config: "));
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

/// Checks: CTX-18, POL-5.
#[test]
fn a_search_finds_in_a_groups_cause_what_it_finds_in_the_error() {
    use errgroup::{ContextError::DeadlineExceeded, contains_error};

    fn check<E: std::fmt::Display + Send + Sync + 'static>(error: E) -> errgroup::Cause {
        let (group, ctx) = Group::with_context(&Context::background());
        group.go(|| Err(error));
        let text = group.wait().unwrap_err().to_string();
        let cause = ctx.cause().unwrap();
        assert!(contains_error(&cause, &DeadlineExceeded), "{cause:?}");
        assert_eq!(cause.to_string(), text);
        cause
    }

    watched(|| {
        let timed_out = || io::Error::from(DeadlineExceeded);
        let cause = check(timed_out());
        assert_eq!(find_error(&cause).map(io::Error::kind), Some(io::ErrorKind::TimedOut));
        assert_eq!(format!("{:#}", anyhow::Error::new(cause.clone())), "context deadline exceeded");
        check(cause);
        check(Context::background().with_timeout(std::time::Duration::ZERO).cause().unwrap());
        check(std::sync::Arc::new(timed_out()));
        let cause = check(anyhow::Error::new(timed_out()).context("fetching"));
        assert_eq!(
            format!("{:#}", anyhow::Error::new(cause)),
            "fetching: context deadline exceeded"
        );
        check(Errors::join([io::Error::other("link down"), timed_out()]).unwrap_err().boxed());
        let cause = check(anyhow::Error::from(
            Errors::join([load("config"), load("keys"), timed_out().into()]).unwrap_err(),
        ));
        assert_keeps_the_os_error(&anyhow::Error::new(cause), 2);
    });
}

/// Checks: CTX-18.
#[test]
fn a_copy_of_a_long_chain_or_of_a_cycle_is_cut_short() {
    watched(|| {
        let long = (0..100).fold(load("config"), |error, n| error.context(n));
        for error in [long, anyhow::Error::new(super::Cycle)] {
            let (group, ctx) = Group::with_context(&Context::background());
            group.go(|| Err(error));
            group.wait().unwrap_err();
            assert_eq!(anyhow::Error::new(ctx.cause().unwrap()).chain().count(), 64);
        }
    });
}

/// Checks: POL-5.
#[cfg(feature = "service")]
#[test]
fn a_typed_context_is_found_in_a_report_a_list_and_a_cause() {
    use errgroup::{find_context, service::Service};

    #[derive(Debug, PartialEq, thiserror::Error)]
    #[error("over quota")]
    struct Quota(u8);

    watched(|| {
        let over = |n| load("config").context(Quota(n)).context("saving");
        let service = Service::start(&Context::background(), |s| {
            s.go(|_| Err(load("keys")));
            s.go(move |_| Err(over(1)));
            Ok(())
        });
        let report = anyhow::Error::new(service.unwrap().close().unwrap_err()).context("closing");
        assert_eq!(find_context(&*report), Some(&Quota(1)));
        assert_eq!(find_context::<u8>(&*report), None);

        let list = anyhow::Error::from(Errors::join([load("keys"), over(2), over(3)]).unwrap_err());
        assert_eq!(find_context(&*list), Some(&Quota(2)));
        let (ctx, canceller) = Context::background().with_cancel();
        canceller.cancel_with(over(4));
        assert_eq!(find_context(&ctx.cause().unwrap()), Some(&Quota(4)));
    });
}
