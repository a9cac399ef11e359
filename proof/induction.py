"""Proves a system's claims by induction, with z3.

The invariants hold in every first state. From any state in which they all hold, each action leads
to a state in which they hold again, and satisfies the step claims. Nothing is bounded: the
variables are integers, and the maps are functions on the integers.
"""

import inspect

import z3
from logic import BOOL, BOOL_MAP, INT, INT_MAP, If, State

# The most work for one query, in z3's own unit. Unlike a timeout, it does not depend on the machine.
RESOURCE_LIMIT = 5_000_000


def symbol(name, sort):
    if sort in (INT, BOOL):
        return z3.Int(name) if sort == INT else z3.Bool(name)
    return z3.Function(name, z3.IntSort(), {INT_MAP: z3.IntSort(), BOOL_MAP: z3.BoolSort()}[sort])


def small_symbol(name, sort):
    """As `symbol`, but a map has one value below key 1 and one above key 2.

    z3 is quick to find an example among such maps. No proof uses them.
    """
    if sort in (INT, BOOL):
        return symbol(name, sort)
    low, one, two, high = (symbol(f"{name}[{key}]", INT if sort == INT_MAP else BOOL) for key in ["..1", 1, 2, "3.."])
    return lambda key: If(key < 1, low, If(key == 1, one, If(key == 2, two, high)))


def parameters(action):
    return {name: symbol(f"parameter {name}", choice.sort) for name, choice in action.choices.items()}


def obligations(system, symbol, only_claim=None):
    """For the first state and each action: its name, what may be assumed, and what must follow."""
    invariants = [claim for claim in system.invariants if only_claim in (None, claim.__name__)]
    guard, first = system.start(True, parameters(system.first))
    yield "the first state", z3.And(guard), {claim.__name__: claim(first) for claim in invariants}

    s = State(True, {name: symbol(name, sort) for name, sort in system.variables.items()})
    hypothesis = z3.And(*(claim(s) for claim in system.invariants))
    for claim, actions in system.step_claims:
        assert set(actions) <= {a.name for a in system.actions}, f"{claim.__name__} names an unknown action"
    for action in system.actions:
        arguments = parameters(action)
        guard, changes = system.step(action, s, arguments)
        after = s.but(changes)
        goals = {claim.__name__: claim(after) for claim in invariants}
        for claim, actions in system.step_claims:
            if only_claim in (None, claim.__name__) and (not actions or action.name in actions):
                wanted = list(inspect.signature(claim).parameters)[2:]
                goals[claim.__name__] = claim(s, after, *(arguments[name] for name in wanted))
        yield action.name, z3.And(hypothesis, guard), goals


def solve(*formulas):
    solver = z3.SimpleSolver()
    solver.set(rlimit=RESOURCE_LIMIT)
    solver.add(*formulas)
    return solver.check(), solver


def prove(system):
    """The number of obligations, and a description of each that z3 has not proved."""
    count, failures = 0, []
    for action, premise, goals in obligations(system, symbol):
        for claim, goal in goals.items():
            count += 1
            if solve(premise, z3.Not(goal))[0] != z3.unsat:
                _, state = counterexample(system, claim, action) or (None, "z3 finds no small counterexample either")
                failures.append(f"{system.name}: {claim} is not proved for {action}:\n{state}")
    return count, failures


def vacuous_actions(system):
    """The actions that z3 cannot show to be possible in a state that satisfies the invariants."""
    return [action for action, premise, _ in obligations(system, small_symbol) if solve(premise)[0] != z3.sat]


def counterexample(system, claim, only_action=None):
    """An action that breaks `claim` and the state from which it does, if z3 finds one."""
    for action, premise, goals in obligations(system, small_symbol, claim):
        if claim in goals and only_action in (None, action):
            answer, solver = solve(premise, z3.Not(goals[claim]))
            if answer == z3.sat:
                return action, solver.model()
    return None
