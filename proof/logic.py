"""The language in which the transition systems are written.

A system is a set of variables, a first state, actions and claims. An action is a function from a
state and some parameters to a guard and the variables that it changes. The operators here work on
z3's terms and on plain values alike. So induction.py calls an action with symbols, tie.py calls
the same action with the values that the code has reported, and there is only one definition.

A critical section is one action that takes the lock, followed by inner actions until the lock is
free again. That is how a section can hold a loop, or lock a queue while other threads change theirs.
"""

import dataclasses
import inspect
from collections.abc import Callable

import z3

# The types of variables and parameters. A map has every integer as a key.
INT, BOOL, INT_MAP, BOOL_MAP = "int", "bool", "int map", "bool map"

# On plain values a map is a table of this many entries, and `ForAll` runs over them.
TABLE_SIZE = 10


def is_symbolic(values):
    for value in values:
        if isinstance(value, z3.ExprRef):
            return True
    return False


def And(*terms):
    return z3.And(*terms) if is_symbolic(terms) else all(terms)


def Or(*terms):
    return z3.Or(*terms) if is_symbolic(terms) else any(terms)


def Not(term):
    return z3.Not(term) if isinstance(term, z3.ExprRef) else not term


def Implies(premise, conclusion):
    return Or(Not(premise), conclusion)


def If(condition, then, otherwise):
    if isinstance(condition, z3.ExprRef):
        return z3.If(condition, then, otherwise)
    return then if condition else otherwise


def Min(a, b):
    return If(a < b, a, b)


def Max(a, b):
    return If(a > b, a, b)


def ForAll(s, body):
    """`body` holds for every key. The state `s` only says whether this is the proof or the tie."""
    if not s.symbolic:
        return all(map(body, range(TABLE_SIZE)))
    key = z3.FreshInt("key")
    return z3.ForAll(key, body(key))


def put(entries, key, value):
    """A map that is `entries`, but for one key."""
    assert is_symbolic([key]) or key < TABLE_SIZE, "a history has too many requests or queues: raise TABLE_SIZE"
    return lambda other: If(other == key, value, entries(other))


def everywhere(value):
    return lambda key: value


class State:
    def __init__(self, symbolic, values):
        self.__dict__.update(values, symbolic=symbolic)

    def but(self, changes):
        assert changes.keys() <= self.__dict__.keys(), f"not all of {list(changes)} are variables"
        return State(self.symbolic, self.__dict__ | changes)


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """The type of a parameter. The proof covers all its values, and the tie tries `candidates`."""

    sort: str
    candidates: Callable


FLAG = Choice(BOOL, lambda seen: [False, True])

# How an action stands to the lock. The first three are steps of a critical section.
LOCKS = "takes the lock"
INNER = "runs under the lock"
INNER_PART = "changes a part, under the lock"
PART = "changes a part, without the lock"
NOTE = "is reported as a note, without the lock"
# As a site: every function that no action names.
ELSEWHERE = "*"


@dataclasses.dataclass(eq=False)
class Action:
    body: Callable
    kind: str
    sites: tuple  # The Rust functions in which it happens.
    role: tuple | None  # The role that its thread must have, and the one that it then has.

    def __post_init__(self):
        self.name = self.body.__name__
        parameters = inspect.signature(self.body).parameters
        self.choices = {name: p.annotation for name, p in parameters.items() if name != "s"}


class System:
    """Each role is also a variable, which counts the threads that have it. So there can be any number."""

    def __init__(self, name, variables, roles=(), locked=lambda s: False):
        self.name, self.roles, self.locked = name, roles, locked
        self.variables = variables | dict.fromkeys(roles, INT)
        self.actions, self.invariants, self.step_claims = [], [], []

    def first_state(self, body):
        """Declares the first states: a guard, and the variables that do not start as 0 or false."""
        self.first = Action(body, LOCKS, (), None)

    def action(self, kind, *sites, role=None):
        return lambda body: self.actions.append(Action(body, kind, sites, role))

    def invariant(self, claim):
        """Declares something that holds in every reachable state."""
        self.invariants.append(claim)

    def step_claim(self, *actions):
        """Declares something about the states before and after these actions, or else every action."""
        return lambda claim: self.step_claims.append((claim, actions))

    def view(self, body):
        """Declares what the code's snapshot must be in a given state."""
        self.snapshot = body

    def start(self, symbolic, arguments):
        zero = {INT: 0, BOOL: False, INT_MAP: everywhere(0), BOOL_MAP: everywhere(False)}
        blank = State(symbolic, {name: zero[sort] for name, sort in self.variables.items()})
        guard, changes = self.first.body(blank, **arguments)
        return guard, blank.but(changes)

    def step(self, action, s, arguments):
        """The whole guard of `action` in state `s`, and the variables that it changes."""
        guard, changes = action.body(s, **arguments)
        if action.kind in (LOCKS, INNER, INNER_PART):
            guard = And(guard, self.locked(s) == (action.kind != LOCKS))
        old, new = action.role or (None, None)
        if old:
            guard = And(guard, getattr(s, old) > 0)
        if old != new:
            moves = [(role, by) for role, by in [(old, -1), (new, 1)] if role]
            changes = changes | {role: getattr(s, role) + by for role, by in moves}
        return guard, changes
