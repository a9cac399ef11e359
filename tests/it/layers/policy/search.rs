//! Joined errors, and the search through a tree of errors.

use std::error::Error;
use std::{fmt, io};

use errgroup::{ContextError, Errors, contains_error, find_error};
use proptest::prelude::*;

use super::Cycle;
use crate::properties::check;
use crate::support::watched;

type BoxError = Box<dyn Error + Send + Sync>;

/// An error that may wrap another. Two are equal if their numbers are.
#[derive(Debug)]
struct Numbered(u8, Option<BoxError>);

impl PartialEq for Numbered {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl fmt::Display for Numbered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Error for Numbered {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.1.as_deref().map(|source| source as _)
    }
}

#[derive(Clone, Debug)]
enum Tree {
    Other,
    Leaf(u8),
    Wraps(u8, Box<Tree>),
    InIo(Box<Tree>),
    Joins(Vec<Tree>),
}

impl Tree {
    /// Makes the error, and lists its numbers depth-first.
    fn build(self, numbers: &mut Vec<u8>) -> BoxError {
        if let Self::Leaf(number) | Self::Wraps(number, _) = self {
            numbers.push(number);
        }
        match self {
            Self::Other => io::Error::from(io::ErrorKind::NotFound).into(),
            Self::Leaf(number) => Numbered(number, None).into(),
            Self::Wraps(number, inner) => Numbered(number, Some(inner.build(numbers))).into(),
            Self::InIo(inner) => io::Error::other(inner.build(numbers)).into(),
            Self::Joins(members) => {
                Errors::join(members.into_iter().map(|tree| tree.build(numbers)))
                    .unwrap_err()
                    .into()
            }
        }
    }
}

fn trees() -> impl Strategy<Value = Tree> {
    let leaf = prop_oneof![Just(Tree::Other), (0..16_u8).prop_map(Tree::Leaf)];
    leaf.prop_recursive(4, 24, 4, |inner| {
        prop_oneof![
            1 => (0..16_u8, inner.clone()).prop_map(|(n, tree)| Tree::Wraps(n, tree.into())),
            1 => inner.clone().prop_map(|tree| Tree::InIo(tree.into())),
            2 => prop::collection::vec(inner, 1..4).prop_map(Tree::Joins),
        ]
    })
}

/// Checks: POL-5.
#[test]
fn the_search_finds_what_a_recursive_walk_finds() {
    check(1_000, trees, |tree| {
        let mut numbers = Vec::new();
        let error = tree.build(&mut numbers);
        assert_eq!(find_error::<Numbered>(&*error).map(|found| &found.0), numbers.first());
        for n in 0..16 {
            assert_eq!(contains_error(&*error, &Numbered(n, None)), numbers.contains(&n));
        }
        assert_eq!(find_error::<ContextError>(&*error), None);
    });
}

/// Checks: POL-5.
#[test]
fn the_search_goes_through_anyhows_context_and_finds_the_containers_too() {
    watched(|| {
        let joined = Errors::join([io::Error::from(ContextError::DeadlineExceeded)]).unwrap_err();
        let error = anyhow::Error::new(joined.boxed()).context("fetching");
        assert!(contains_error(&*error, &ContextError::DeadlineExceeded));
        assert!(!contains_error(&*error, &ContextError::Canceled));
        assert_eq!(find_error(&*error).map(io::Error::kind), Some(io::ErrorKind::TimedOut));
        assert_eq!(find_error::<Errors>(&*error).map(|found| found.as_slice().len()), Some(1));
    });
}

/// Checks: POL-4.
#[test]
fn joined_errors_are_never_empty_and_print_one_a_line() {
    watched(|| {
        assert_eq!(Errors::<u8>::join([]), Ok(()));
        assert_eq!(Errors::join(["one"]).unwrap_err().to_string(), "one");

        let errors =
            Errors::join([anyhow::anyhow!("full").context("disk"), anyhow::anyhow!("two")]);
        let errors = errors.unwrap_err();
        assert_eq!(format!("{errors}|{errors:#}"), "disk\ntwo|disk: full\ntwo");
    });
}

/// Checks: POL-3, POL-4.
#[test]
fn boxing_keeps_the_count_of_omitted_errors() {
    watched(|| {
        let group = errgroup::Group::new();
        (0..3).for_each(|_| group.go(|| Err("boom")));
        assert_eq!(group.wait_all().unwrap_err().boxed().to_string(), "boom\nand 2 more");
    });
}

/// Checks: POL-5.
#[test]
fn a_search_and_a_report_end_on_a_chain_that_is_a_cycle() {
    watched(|| {
        assert!(find_error::<io::Error>(&Cycle).is_none());
        let errors = Errors::<BoxError>::join([Cycle.into(), Cycle.into()]).unwrap_err();
        assert!(errors.source().unwrap().to_string().contains("cause of error 2: cycle"));
    });
}
