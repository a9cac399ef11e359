"""Checks that what the code did in the loom models is a run of the proved systems.

src/sync/observed/recorder.rs writes the history of each semaphore, outcome and pool as a prefix
tree of events. Each history is replayed here from the system's first state. A critical section must
be explained by an action of the Rust function that took the lock, followed by inner actions, and
must end in the state that the code reported.

The code reports neither ghost state nor parameters, so the replay keeps every explanation that
fits so far. A history is rejected when none is left.
"""

import dataclasses
import functools
import itertools
import json
import re
from pathlib import Path
from types import SimpleNamespace

from logic import BOOL_MAP, ELSEWHERE, INNER, INNER_PART, INT_MAP, LOCKS, NOTE, PART, TABLE_SIZE, State


class Rejected(Exception):
    """The code took a step that the system does not have."""


class Table(tuple):
    """A map's entries. A key that is too high raises an error."""

    __call__ = tuple.__getitem__


@dataclasses.dataclass(frozen=True)
class Position:
    """How far the replay of a history has come."""

    # Each explanation is the values of the variables, and the set of pairs of a thread and its role.
    explanations: frozenset | None = None
    # The rest describes the critical section that is open, if one is.
    holder: str | None = None
    site: str | None = None  # The function that took the lock, until an action has accounted for it.
    before: str | None = None
    notes: tuple = ()


class Replay:
    def __init__(self, system, root):
        self.system, self.root = system, root
        self.maps = {name for name, sort in system.variables.items() if sort in (INT_MAP, BOOL_MAP)}
        self.taken = set()
        self.advance = functools.cache(self.advance)
        self.function_at = functools.cache(self.function_at)
        self.state = functools.cache(self.state)
        self.successor = functools.cache(self.successor)

    def function_at(self, place):
        file, line = place.rsplit(":", 1)
        above = (self.root / file).read_text().splitlines()[: int(line)]
        return re.findall(r"^[^/\n]*\bfn (\w+)", "\n".join(above), re.M)[-1]

    def actions(self, kind, site=None):
        of_kind = [action for action in self.system.actions if action.kind == kind]
        if site is None:
            return of_kind
        return [a for a in of_kind if site in a.sites] or [a for a in of_kind if ELSEWHERE in a.sites]

    def values(self, s):
        table = lambda entries: entries if isinstance(entries, Table) else Table(map(entries, range(TABLE_SIZE)))
        return tuple(table(getattr(s, name)) if name in self.maps else getattr(s, name) for name in self.system.variables)

    def state(self, values):
        return State(False, dict(zip(self.system.variables, values)))

    def successor(self, action, values, arguments):
        s = self.state(values)
        guard, changes = self.system.step(action, s, dict(zip(action.choices, arguments)))
        return self.values(s.but(changes)) if guard else None

    def choices(self, action, seen):
        """Each tuple of arguments to try. The candidates for one may depend on those before it."""
        found = [()]
        for choice in action.choices.values():
            shorter, found = found, []
            for arguments in shorter:
                seen.chosen = dict(zip(action.choices, arguments))
                found += [(*arguments, candidate) for candidate in choice.candidates(seen)]
        return found

    def apply(self, actions, explanations, thread, seen):
        """Each explanation that one more of `actions` leads to, with the actions that it has used."""
        found = {}
        for ((values, roles), used), action in itertools.product(explanations.items(), actions):
            if action.role:
                if dict(roles).get(thread) != action.role[0]:
                    continue
                roles = frozenset(pair for pair in (dict(roles) | {thread: action.role[1]}).items() if pair[1])
            seen.state = self.state(values)
            for arguments in self.choices(action, seen):
                if (after := self.successor(action, values, arguments)) is not None:
                    found[after, roles] = found.get((after, roles), frozenset()) | used | {action.name}
        return found

    def run_section(self, position, thread, seen):
        """Everything that the holder of the lock can have done since its last event."""
        found = dict.fromkeys(position.explanations, frozenset())
        if position.site:
            found = self.apply(self.actions(LOCKS, position.site), found, thread, seen)
        new = found
        while new := {e: used for e, used in new.items() if self.system.locked(self.state(e[0]))}:
            reached = self.apply(self.actions(INNER), new, thread, seen)
            new = {e: used for e, used in reached.items() if e not in found}
            found |= {e: used | found.get(e, frozenset()) for e, used in reached.items()}
        return found

    def matching(self, found, snapshot, *part):
        return {e: used for e, used in found.items() if self.system.snapshot(self.state(e[0]), *part) == snapshot}

    def advance(self, position, event):
        """The position after `event`. It has no explanation if the event is no step of the system."""
        thread, place, kind, text = event.split(" ", 3)
        site, data = self.function_at(place), json.loads(text)
        part, part_before, part_after = data if kind == "part" else (None, None, None)
        # What the candidates for parameters are drawn from.
        before, after = json.loads(position.before or "{}"), data if kind in ("lock", "unlock") else {}
        seen = SimpleNamespace(part=part, before=before, after=after, notes=position.notes)
        if position.explanations is None:
            position = dataclasses.replace(position, explanations=self.first_explanations(seen))
        now, change = dict.fromkeys(position.explanations, frozenset()), {}

        if kind == "lock":
            found, change = self.matching(now, after), dict(holder=thread, site=site, before=text)
        elif kind == "unlock":
            found = self.matching(self.run_section(position, thread, seen), after)
            found = {e: used for e, used in found.items() if not self.system.locked(self.state(e[0]))}
            change = dict(holder=None, site=None, before=None, notes=())
        elif kind == "part":
            if thread == position.holder:
                now, change = self.run_section(position, thread, seen), dict(site=None)
            actions = self.actions(INNER_PART if thread == position.holder else PART)
            found = self.apply(actions, self.matching(now, part_before, part), thread, seen)
            found = self.matching(found, part_after, part)
        elif actions := self.actions(NOTE, site):
            found = self.apply(actions, now, thread, seen)
        else:
            found, change = now, dict(notes=(*position.notes, data)) if thread == position.holder else {}
        self.taken.update(*found.values())
        return dataclasses.replace(position, explanations=frozenset(found), **change)

    def first_explanations(self, seen):
        first = self.system.first
        starts = (self.system.start(False, dict(zip(first.choices, a))) for a in self.choices(first, seen))
        return frozenset((self.values(s), frozenset()) for guard, s in starts if guard)


class Tie:
    """Replays histories against `systems`. `root` holds the source that they were recorded from."""

    def __init__(self, systems, root):
        self.replays = {system.name: Replay(system, root) for system in systems}
        self.events = 0

    def check(self, file: Path):
        positions, nodes = [Position()], [None]
        for line in file.read_text().splitlines():
            parent, name, event = line.split(" ", 2)
            nodes.append((int(parent), event))
            positions.append(self.replays[name].advance(positions[int(parent)], event))
            if not positions[-1].explanations:
                raise Rejected(self.describe(name, nodes))
        self.events += len(nodes) - 1

    def describe(self, name, nodes):
        history, node = [], nodes[-1]
        while node:
            history.append(node[1])
            node = nodes[node[0]]
        place = history[0].split(" ")[1]
        head = f"`{self.replays[name].function_at(place)}` takes a step that proof/{name}.py does not have"
        return "\n    thread ".join([f"{head}. It is the last of this history:", *reversed(history)])

    def steps(self):
        """How many pairs of a position and an event have been checked."""
        return sum(replay.advance.cache_info().currsize for replay in self.replays.values())

    def actions_not_taken(self):
        replays = self.replays.items()
        return [f"{name}: {a.name}" for name, replay in replays for a in replay.system.actions if a.name not in replay.taken]
