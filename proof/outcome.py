"""The first error and the cancel that follows it: src/group/outcome.rs.

A thread that records the first error of a group with a context takes three steps. It claims the
place, fills it once it has rendered the error, and cancels. Its role says how far it has come.
"""

from logic import *

NAMES = ["none", "provisional", "stored", "claimed", "in_cause"]
NONE, PROVISIONAL, STORED, CLAIMED, IN_CAUSE = range(5)

system = System(
    "outcome",
    {
        # The code's own state.
        "first": INT,
        "later": INT,
        "panicked": BOOL,
        "has_context": BOOL,
        # Ghost state.
        "winner": INT,  # Which error has the place.
        "cancelled_by_error": BOOL,
        "finished": BOOL,  # The last wait has taken the result.
    },
    roles=["rendering", "cancelling"],
)
action, invariant, step_claim = system.action, system.invariant, system.step_claim

# A snapshot does not say which error it holds, so the tie has only one to try.
ERROR = Choice(INT, lambda seen: [0])


@system.first_state
def new(s, has_context: FLAG):
    return True, dict(has_context=has_context)


@system.view
def snapshot(s):
    return dict(first=NAMES[s.first], later=s.later, panicked=s.panicked, has_context=s.has_context)


def is_vacant(s):
    return Or(s.first == NONE, s.first == PROVISIONAL)


@action(LOCKS, "record")
def come_later(s):
    return Not(is_vacant(s)), dict(later=s.later + 1)


@action(LOCKS, "record")
def store(s, error: ERROR):
    """The group has no context, or its policy is not to cancel."""
    return is_vacant(s), dict(first=STORED, winner=error)


@action(LOCKS, "record", role=(None, "rendering"))
def claim(s, error: ERROR):
    return And(is_vacant(s), s.has_context), dict(first=CLAIMED, winner=error)


@action(LOCKS, "record", role=("rendering", "cancelling"))
def fill(s):
    return True, dict(first=IN_CAUSE)


@action(NOTE, "record", role=("cancelling", None))
def cancel_for_error(s):
    return True, dict(cancelled_by_error=True)


@action(LOCKS, "record_if_first")
def record_if_first(s, error: ERROR, provisional: FLAG):
    is_first = s.first == NONE
    first = If(is_first, If(provisional, PROVISIONAL, STORED), s.first)
    return True, dict(first=first, winner=If(is_first, error, s.winner))


@action(LOCKS, "record_panic")
def record_panic(s):
    return True, dict(panicked=True)


@action(LOCKS, "finish")
def finish(s):
    # Assumed: whoever is in `record` holds a slot, and the caller has seen nothing active.
    nobody_records = And(s.rendering == 0, s.cancelling == 0)
    return nobody_records, dict(first=NONE, later=0, panicked=False, has_context=False, finished=True)


@action(LOCKS, ELSEWHERE)
def read(s):
    return True, {}


# The claims.


@step_claim("come_later", "store", "claim", "fill", "cancel_for_error", "record_if_first", "record_panic", "read")
def the_first_error_is_set_once(s, after):
    """Until `finish`, only a provisional error gives way, and only to one that is not provisional."""
    is_kept = And(after.winner == s.winner, Or(after.first == s.first, And(s.first == CLAIMED, after.first == IN_CAUSE)))
    return Or(s.first == NONE, is_kept, And(s.first == PROVISIONAL, Not(is_vacant(after))))


@invariant
def the_error_is_set_before_its_cancel(s):
    """So a task that fails because it has seen this cancel can only come later."""
    return Implies(And(s.cancelled_by_error, Not(s.finished)), s.first == IN_CAUSE)


@step_claim("finish")
def the_last_wait_finds_the_error_filled_in_and_its_cancel_done(s, after):
    return And(s.first != CLAIMED, Implies(s.first == IN_CAUSE, s.cancelled_by_error))


# What the induction needs besides.


@invariant
def one_thread_has_the_claim(s):
    return And(
        s.rendering == If(s.first == CLAIMED, 1, 0),
        s.cancelling == If(And(s.first == IN_CAUSE, Not(s.cancelled_by_error)), 1, 0),
    )


@invariant
def nothing_is_claimed_after_the_last_wait(s):
    return And(NONE <= s.first, s.first <= If(s.finished, STORED, IN_CAUSE), Implies(s.finished, Not(s.has_context)))
