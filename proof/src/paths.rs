//! Following every path through a piece of code, and asking z3 which of them are possible.
//!
//! The code is run once for each path. At each [`fork`] it takes the branch that the plan gives, and
//! notes the fact that this implies. A path is possible if its facts can all hold at once.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::Write;
use std::panic::{self, AssertUnwindSafe};
use std::process::{Command, Stdio};

#[derive(Default)]
struct Path {
    plan: Vec<bool>,
    forks: usize,
    facts: Vec<String>,
    numbers: usize,
    tokens: usize,
    /// The code under proof is running.
    in_step: bool,
    /// Each claim that the path has reached, with what must be true for it to hold.
    claims: Vec<(&'static str, String)>,
}

thread_local!(static PATH: RefCell<Path> = RefCell::default());

/// Gives either answer.
pub fn any() -> bool {
    PATH.with_borrow_mut(|path| {
        if path.forks == path.plan.len() {
            path.plan.push(true);
        }
        path.forks += 1;
        path.plan[path.forks - 1]
    })
}

/// How many times this path has branched.
pub fn forks() -> usize {
    PATH.with_borrow(|path| path.forks)
}

/// Says whether `fact` holds on this path. Both answers are tried, unless the path has one already.
pub fn fork(fact: String) -> bool {
    let negation = format!("(not {fact})");
    let is_known = |fact| PATH.with_borrow(|path| path.facts.contains(fact));
    let holds = is_known(&fact) || (!is_known(&negation) && any());
    note(if holds { fact } else { negation });
    holds
}

pub fn note(fact: String) {
    PATH.with_borrow_mut(|path| path.facts.push(fact));
}

/// The name of a new unknown, which is any `usize`.
pub fn unknown() -> String {
    PATH.with_borrow_mut(|path| {
        path.numbers += 1;
        format!("n{}", path.numbers)
    })
}

/// Ends the path, with `?`, unless `premise` holds.
pub fn assume(premise: bool) -> Option<()> {
    premise.then_some(())
}

pub fn claim(name: &'static str, holds: bool) {
    PATH.with_borrow_mut(|path| path.claims.push((name, holds.to_string())));
}

/// A claim that the code under proof makes by doing what it does.
pub fn require(name: &'static str, fact: String) {
    PATH.with_borrow_mut(|path| path.claims.extend(path.in_step.then_some((name, fact))));
}

/// Runs the code under proof.
pub fn step<T>(transition: impl FnOnce() -> T) -> T {
    PATH.with_borrow_mut(|path| path.in_step = true);
    let output = transition();
    PATH.with_borrow_mut(|path| path.in_step = false);
    output
}

/// Stands for a job, a waker, an error or a panic. It cannot be copied, and a step must not drop it.
#[derive(Debug)]
pub struct Token(pub usize);

impl Token {
    pub fn new() -> Self {
        PATH.with_borrow_mut(|path| {
            path.tokens += 1;
            Self(path.tokens)
        })
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        require(NOTHING_IS_LOST, "false".into());
    }
}

pub const NOTHING_IS_LOST: &str = "a step drops nothing";
pub const NO_OVERFLOW: &str = "no count overflows";
const NO_PANIC: &str = "a step does not panic";

/// Fails unless each claim that `code` makes holds on every possible path, and is made on at least one.
pub fn prove(code: impl Fn() -> Option<()>) {
    // For each claim: the paths that reach it, and the ways in which they would break it.
    let mut claims = BTreeMap::<_, (String, String)>::new();
    let (mut plan, mut numbers) = (Vec::new(), 0);
    loop {
        PATH.set(Path { plan, ..Path::default() });
        if panic::catch_unwind(AssertUnwindSafe(&code)).is_err() {
            claim(NO_PANIC, false);
        }
        let path = PATH.take();
        let facts = path.facts.join(" ");
        for (name, holds) in path.claims {
            let (reached, broken) = claims.entry(name).or_default();
            *reached += &format!(" (and true {facts})");
            if holds != "true" {
                *broken += &format!(" (and {facts} (not {holds}))");
            }
        }
        (plan, numbers) = (path.plan, numbers.max(path.numbers));
        while plan.last() == Some(&false) {
            plan.pop();
        }
        let Some(last) = plan.last_mut() else { break };
        *last = false;
    }
    let mut own_claims = 0;
    for (name, (reached, broken)) in claims {
        assert!(!is_possible(numbers, &broken), "refuted: {name}");
        if ![NOTHING_IS_LOST, NO_OVERFLOW, NO_PANIC].contains(&name) {
            assert!(is_possible(numbers, &reached), "no possible path makes the claim: {name}");
            own_claims += 1;
        }
    }
    assert!(own_claims > 0, "no path makes a claim");
}

/// Whether some values of the unknowns make one of `cases` true.
fn is_possible(numbers: usize, cases: &str) -> bool {
    if cases.is_empty() {
        return false;
    }
    let mut query = format!("(define-fun word ((n Int)) Bool (<= 0 n {}))\n", usize::MAX);
    for n in 1..=numbers {
        query += &format!("(declare-const n{n} Int) (assert (word n{n}))\n");
    }
    query += &format!("(assert (or {cases})) (check-sat)");
    let z3 = Command::new("z3").arg("-in").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let mut z3 = z3.expect("the proof needs the program z3 on the PATH");
    z3.stdin.take().unwrap().write_all(query.as_bytes()).unwrap();
    match String::from_utf8_lossy(&z3.wait_with_output().unwrap().stdout).trim() {
        "sat" => true,
        "unsat" => false,
        answer => panic!("z3 said: {answer}"),
    }
}

#[test]
#[should_panic = "refuted: it is small"]
fn a_claim_that_fails_for_one_number_is_refuted() {
    prove(|| Some(claim("it is small", crate::Count::any() != 1_000_003)));
}

#[test]
#[should_panic = "no possible path makes the claim"]
fn a_claim_under_impossible_premises_is_rejected() {
    prove(|| {
        let n = crate::Count::any();
        assume(n > 1 && n == 0)?;
        Some(claim("anything", false))
    });
}
