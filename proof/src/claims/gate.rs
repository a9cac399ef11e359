//! The gate, for a group and for a throttle.
//!
//! The shell makes one transition and then calls `next_due` until that gives `None`. So each
//! transition may assume [`invariant`] and [`settled`], and must restore the first. `next_due` may
//! assume only the first, and must give both when it says `None`. The line's marked entries are the
//! queued tasks.

use crate::gate::{Due, InLine, Refusal};
use crate::paths::{Token, any, assume, claim, prove, step};
use crate::{Count, Key, WaitList};

type Gate = crate::gate::Gate<Token, Token>;

/// A group asks for one permit at a time, and is never resized. A throttle queues no task.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Group,
    Throttle,
}

impl Kind {
    fn any() -> Self {
        if any() { Self::Group } else { Self::Throttle }
    }

    fn permits(self) -> Count {
        if self == Self::Group { 1.into() } else { Count::any() }
    }

    fn request(self, queued: bool) -> InLine<Token> {
        InLine { permits: self.permits(), queued, waiter: Token::new() }
    }
}

fn invariant(kind: Kind, gate: &Gate) -> bool {
    let (waiting, queued) = (gate.line.len, gate.line.marked);
    (!gate.closed || waiting == queued)
        && match kind {
            Kind::Group => gate.active <= gate.limit && (queued == 0 || gate.limit > 0),
            Kind::Throttle => queued == 0,
        }
}

/// A request for no permits fits even a throttle that has shrunk below what is in use.
fn has_room(gate: &Gate, permits: Count) -> bool {
    permits == 0 || gate.active + permits <= gate.limit
}

/// Nobody is listed who could go on.
fn settled(gate: &Gate) -> bool {
    gate.line.first().is_none_or(|request| !has_room(gate, request.permits))
        && (gate.active > 0 || gate.watchers.is_empty())
}

/// The counts that a gate must have after a transition. They begin as those that it had before.
struct Expected {
    active: Count,
    limit: Count,
    closed: bool,
    waiting: Count,
    queued: Count,
    watchers: Count,
}

/// Proves `check` for every gate that keeps the invariant. `check` makes one transition, and moves
/// the counts of `Expected` by what that transition says that it has done. Nothing else may change.
fn for_any_gate(check: impl Fn(Kind, &mut Gate, &mut Expected) -> Option<()>) {
    prove(|| {
        let kind = Kind::any();
        let make: fn(bool) -> _ = match kind {
            Kind::Group => |queued| Kind::Group.request(queued),
            Kind::Throttle => |queued| Kind::Throttle.request(queued),
        };
        let line = WaitList::any(make, |request| request.queued);
        let watchers = WaitList::any(|_| Token::new(), |_| false);
        let (active, limit, closed) = (Count::any(), Count::any(), any());
        let (waiting, queued) = (line.len, line.marked);
        let mut due = Expected { active, limit, closed, waiting, queued, watchers: watchers.len };
        let gate = &mut Gate { active, limit, closed, line, watchers };
        assume(invariant(kind, gate))?;
        check(kind, gate, &mut due)?;
        claim("a permit is counted from its grant to its release", gate.active == due.active);
        claim("LIM-1: no grant passes the limit", gate.active <= active || gate.active <= limit);
        claim("the limit changes only when it is set", gate.limit == due.limit);
        claim("WAIT-3: only a close closes, for good", gate.closed == due.closed);
        claim("no request is lost", gate.line.len == due.waiting);
        claim("LIM-12: no queued task is lost", gate.line.marked == due.queued);
        claim("no wait is lost", gate.watchers.len == due.watchers);
        Some(claim("the invariant is kept", invariant(kind, gate)))
    });
}

/// Checks: LIM-1.
#[test]
fn a_new_gate_keeps_the_invariant() {
    prove(|| {
        let (kind, limit) = (Kind::any(), Count::any());
        let gate = step(|| Gate::new(limit));
        let is_empty = gate.active == 0 && gate.line.is_empty() && gate.watchers.is_empty();
        claim(
            "it is open and empty, under its limit",
            !gate.closed && is_empty && gate.limit == limit,
        );
        Some(claim("the invariant holds", invariant(kind, &gate)))
    });
}

/// Checks: LIM-1, LIM-3, WAIT-3.
#[test]
fn try_admit_admits_if_and_only_if_there_is_room_and_nobody_waits() {
    for_any_gate(|kind, gate, due| {
        let permits = kind.permits();
        let expected = match gate.closed {
            true => Err(Refusal::Closed),
            false if gate.line.is_empty() && has_room(gate, permits) => Ok(()),
            false => Err(Refusal::Full),
        };
        let answer = step(|| gate.try_admit(permits));
        if answer.is_ok() {
            due.active += permits;
        }
        Some(claim("LIM-3: the answer is the one that is due", answer == expected))
    });
}

/// Checks: LIM-4, LIM-11.
#[test]
fn a_request_joins_the_back_of_the_line_unless_it_is_queued_under_a_limit_of_zero() {
    for_any_gate(|kind, gate, due| {
        let request = kind.request(kind == Kind::Group && any());
        let (id, queued) = (request.waiter.0, request.queued);
        assume(!gate.closed)?; // `try_admit` has just said "full".
        let is_refused = queued && gate.limit == 0;
        let kept = match step(|| gate.join_line(request)) {
            Ok(Key) => {
                due.waiting += 1;
                due.queued += usize::from(queued);
                !is_refused && gate.line.pushed[0].waiter.0 == id
            }
            Err(request) => is_refused && request.waiter.0 == id,
        };
        Some(claim("that very request is listed or handed back", kept))
    });
}

/// Checks: LIM-5.
#[test]
fn a_request_that_leaves_takes_nothing_with_it() {
    for_any_gate(|_, gate, due| {
        if let Some(request) = step(|| gate.leave_line(Key)) {
            due.waiting -= 1;
            due.queued -= usize::from(request.queued);
        }
        Some(())
    });
}

/// Checks: LIM-9.
#[test]
fn a_release_frees_what_was_granted() {
    for_any_gate(|kind, gate, due| {
        let permits = kind.permits();
        assume(permits <= gate.active)?; // They are counted, as a slot has held them until now.
        due.active -= permits;
        Some(step(|| gate.release(permits)))
    });
}

/// Checks: LIM-6, LIM-7.
#[test]
fn the_limit_is_set_if_and_only_if_nothing_is_active() {
    for_any_gate(|_, gate, due| {
        assume(settled(gate))?;
        let limit = Count::any();
        let is_right = match step(|| gate.set_limit(limit)) {
            Ok(()) => {
                due.limit = limit;
                due.active == 0
            }
            Err(active) => active > 0 && active == due.active,
        };
        Some(claim("LIM-6: a refusal says how many are active", is_right))
    });
}

/// Checks: THR-5.
#[test]
fn a_resize_takes_no_permit_back() {
    for_any_gate(|kind, gate, due| {
        assume(kind == Kind::Throttle)?;
        due.limit = Count::any();
        Some(step(|| gate.resize(due.limit)))
    });
}

/// Checks: WAIT-3, LIM-12.
#[test]
fn a_close_turns_away_all_but_the_queued_tasks() {
    for_any_gate(|_, gate, due| {
        let turned_away = step(|| gate.close());
        due.closed = true;
        due.waiting -= turned_away.len;
        Some(claim("no queued task is turned away", turned_away.marked == 0))
    });
}

/// The shell does not call `next_due` after this transition.
///
/// Checks: WAIT-1, LIM-11.
#[test]
fn a_wait_is_let_through_if_and_only_if_no_task_is_active_or_queued() {
    for_any_gate(|_, gate, due| {
        assume(settled(gate))?;
        let (mut key, watcher) = (any().then_some(Key), Token::new());
        let id = watcher.0;
        let (is_idle, spare) = step(|| gate.wait(&mut key, watcher));
        due.watchers += usize::from(spare.is_none());
        claim("WAIT-1: the answer is right", is_idle == (due.active == 0 && due.queued == 0));
        let is_listed = gate.watchers.pushed.first().is_some_and(|watcher| watcher.0 == id);
        claim(
            "it is listed unless it is let through",
            is_listed != is_idle && key.is_some() != is_idle,
        );
        let is_settled = gate.active > 0 || gate.watchers.is_empty();
        Some(claim("the gate stays settled", is_settled))
    });
}

/// Each `Some` shortens a list, so the shell's loop ends.
///
/// Checks: LIM-2, LIM-4, LIM-8, LIVE-2, WAIT-1.
#[test]
fn everybody_who_can_go_on_is_named_and_nobody_else() {
    for_any_gate(|_, gate, due| {
        let oldest = gate.line.first().map(|first| (first.waiter.0, first.permits, first.queued));
        match step(|| gate.next_due()) {
            None => claim("LIVE-2: nobody is left who could go on", settled(gate)),
            Some(Due::Idle(_)) => {
                due.watchers -= 1;
                claim("WAIT-1: no task is active or queued", due.active == 0 && due.queued == 0);
            }
            Some(Due::Admitted(waiter)) => {
                let (id, permits, queued) = oldest.expect("somebody was waiting");
                claim("LIM-4: the oldest request is the one admitted", waiter.0 == id);
                due.active += permits;
                due.waiting -= 1;
                due.queued -= usize::from(queued);
            }
        }
        Some(())
    });
}
