//! The outcome: the first error is recorded once, and is the very one that a wait finds.
//!
//! The place of the first error only moves forward: empty, provisional, claimed, filled. A `Claim`
//! is made only by the move to claimed, and a `MayCancel` only by the move to filled, which uses the
//! claim up. Neither can be copied. So the first error cancels at most once, after it is in place.

use crate::Count;
use crate::outcome::{First, Verdict};
use crate::paths::{Token, any, assume, claim, prove, step};

type Record = crate::outcome::Record<Token, Token>;

/// The place of the first error, with the identity of the error.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Empty,
    Provisional(usize),
    Claimed,
    Filled(usize),
}

/// What a record must hold after a transition. It begins as what the record held before.
struct Expected {
    place: Place,
    later: Count,
    panic: Option<usize>,
}

fn contents(record: &Record) -> Expected {
    let place = match &record.first {
        First::None => Place::Empty,
        First::Provisional(error) => Place::Provisional(error.0),
        First::Claimed => Place::Claimed,
        First::Filled(error) => Place::Filled(error.0),
    };
    Expected { place, later: record.later(), panic: record.panic.as_ref().map(|panic| panic.0) }
}

/// Proves `check` for every record. `check` makes one transition, and says what it may change.
fn for_any_record(check: impl Fn(&mut Record, &mut Expected) -> Option<()>) {
    prove(|| {
        let first = match (any(), any()) {
            (false, false) => First::None,
            (false, true) => First::Provisional(Token::new()),
            (true, false) => First::Claimed,
            (true, true) => First::Filled(Token::new()),
        };
        let record = &mut Record { first, later: Count::any(), panic: any().then(Token::new) };
        let mut due = contents(record);
        check(record, &mut due)?;
        let now = contents(record);
        claim("ERR-2: the first error is never replaced", now.place == due.place);
        claim("PANIC-2: the first panic is never replaced", now.panic == due.panic);
        Some(claim("each later error is counted", now.later == due.later))
    });
}

/// Checks: ERR-1.
#[test]
fn a_new_record_holds_nothing() {
    prove(|| {
        let new = contents(&step(Record::new));
        Some(claim(
            "it is empty",
            new.place == Place::Empty && new.later == 0 && new.panic.is_none(),
        ))
    });
}

/// Checks: ERR-2, ERR-4.
#[test]
fn only_the_first_to_come_gets_the_claim() {
    for_any_record(|record, due| {
        let got = step(|| record.claim()).map(|(_, displaced)| displaced.map(|error| error.0));
        let expected = match due.place {
            Place::Empty => Some(None),
            Place::Provisional(error) => Some(Some(error)),
            Place::Claimed | Place::Filled(_) => None,
        };
        match expected {
            Some(_) => due.place = Place::Claimed,
            None => due.later = due.later.saturating_add(1),
        }
        Some(claim("there is one claim at most", got == expected))
    });
}

/// Checks: ERR-2, ERR-5.
#[test]
fn the_error_is_in_place_when_the_cancel_is_allowed() {
    for_any_record(|record, due| {
        assume(due.place == Place::Claimed)?; // It is for as long as the claim exists.
        let ((right, _), error) = (Record::new().claim()?, Token::new());
        due.place = Place::Filled(error.0);
        Some(_ = step(|| record.fill(right, error)))
    });
}

/// Checks: ERR-9.
#[test]
fn an_offered_error_takes_only_an_empty_place() {
    for_any_record(|record, due| {
        let (error, provisional, was_empty) = (Token::new(), any(), due.place == Place::Empty);
        if was_empty {
            due.place =
                if provisional { Place::Provisional(error.0) } else { Place::Filled(error.0) };
        }
        let kept = step(|| record.offer(error, provisional)).is_none();
        Some(claim("it is kept or handed back", kept == was_empty))
    });
}

/// Checks: PANIC-2.
#[test]
fn only_the_first_panic_is_kept() {
    for_any_record(|record, due| {
        let (panic, was_first) = (Token::new(), due.panic.is_none());
        let expected = *due.panic.get_or_insert(panic.0);
        let (first, back) = step(|| record.add_panic(panic));
        Some(claim("it is kept or handed back", first.0 == expected && back.is_none() == was_first))
    });
}

/// Checks: ERR-1, ERR-3, PANIC-2.
#[test]
fn a_wait_finds_the_first_panic_or_else_the_first_error() {
    for_any_record(|record, due| {
        let error = match due.place {
            Place::Provisional(error) | Place::Filled(error) => Some(error),
            Place::Empty | Place::Claimed => None,
        };
        claim("`error` gives the first", step(|| record.error()).map(|error| error.0) == error);
        let is_right = match step(|| record.verdict()) {
            Verdict::Panic(panic) => due.panic == Some(panic.0),
            Verdict::Error(found) => due.panic.is_none() && error == Some(found.0),
            Verdict::Pending => due.panic.is_none() && due.place == Place::Claimed,
            Verdict::Success => due.panic.is_none() && due.place == Place::Empty,
        };
        Some(claim("ERR-1, ERR-3: the verdict is that very value", is_right))
    });
}
