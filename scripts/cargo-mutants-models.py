"""The work of `scripts/cargo-mutants --models`, which installs the tool and then runs this file.

cargo-mutants only lists the mutants. scripts/mutate plants them in one binary, and scripts/coverage
says which models reach each mutated line. Those models run, quickest first, until one fails.
"""

import argparse
import collections
import importlib.machinery
import json
import math
import os
import shutil
import sys
import types
from pathlib import Path

sys.dont_write_bytecode = True
coverage = types.ModuleType("coverage")
coverage.__file__ = str(Path(__file__).with_name("coverage"))
importlib.machinery.SourceFileLoader("coverage", coverage.__file__).exec_module(coverage)
mutate = coverage.mutate

# Every mutant gets this many CPU seconds of models before any gets more, so a run that is cut
# short has spent its time where most mutants are caught.
ROUNDS = [0.3, 1, 3, 10, 30, math.inf]


def remembered(path, compute):
    if not path.exists():
        save(path, compute())
    return json.loads(path.read_text())


def save(path, value):
    path.with_suffix(".new").write_text(json.dumps(value))
    path.with_suffix(".new").replace(path)


def list_mutants():
    files = [f"--file={file}" for file in coverage.FILES]
    listed = json.loads(coverage.output("cargo", "mutants", "--list", "--json", "--all-features", *files))
    return [entry for entry in listed if entry["file"] in coverage.FILES]


def planted(entry):
    lines = (coverage.ROOT / entry["file"]).read_text().splitlines(keepends=True)
    start, end = (sum(map(len, lines[: at["line"] - 1])) + at["column"] - 1 for at in map(entry["span"].get, ["start", "end"]))
    text = "".join(lines)
    return mutate.Mutant(entry["name"], entry["file"], text[:start] + entry["replacement"] + text[end:], "")


class Run:
    """The state of a run. It is kept with the profiles, so it lasts as long as they are current."""

    def __init__(self):
        self.profiles = coverage.Profiles()
        self.folder, self.seconds = self.profiles.folder, self.profiles.seconds
        self.entries = dict(enumerate(remembered(self.folder / "mutants.json", list_mutants), 1))
        self.together = set(remembered(self.folder / "together.json", self.build_together))
        self.lines = {model: self.lines_of(model) for model in sorted(self.seconds, key=self.seconds.get)}
        # By mutant: how many of its models have passed, and the verdict once there is one.
        states = remembered(self.folder / "verdicts.json", lambda: [{"passed": 0} for _ in self.entries])
        self.states = dict(enumerate(states, 1))

    def build_together(self):
        binary, numbers = mutate.build_together({number: planted(entry) for number, entry in self.entries.items()})
        shutil.copy(binary, self.folder / "together")
        return sorted(numbers)

    def lines_of(self, model):
        def compute():
            ran = [region for region, count in self.profiles.export(self.profiles.path(model, "profdata")).items() if count]
            return sorted({(region.file, line) for region in ran for line in range(region.start[0], region.end[0] + 1)})

        return set(map(tuple, remembered(self.profiles.path(model, "lines"), compute)))

    def models_for(self, entry):
        """Those that run an operator's line. For other mutants, those that enter the function."""
        if not entry["function"]:
            return list(self.lines)
        span = entry["span"] if entry["genre"] == "BinaryOperator" else entry["function"]["span"]
        lines = {(entry["file"], line) for line in range(span["start"]["line"], span["end"]["line"] + 1)}
        if not any(lines & ran for ran in self.lines.values()):  # An operator can be alone on its line.
            lines = {(entry["file"], span["start"]["line"] - 1)}
        return [model for model, ran in self.lines.items() if lines & ran]

    def failure(self, binary, model, number):
        """How the model fails, if it does. A model may take five times as long as it usually does."""
        mutate.MODEL_CPU_SECONDS = math.ceil(2 + 5 * self.seconds[model])
        mutate.MODEL_WALL_SECONDS = 20 + 5 * mutate.MODEL_CPU_SECONDS
        before = sum(os.times()[2:4])
        try:
            return mutate.run(binary, model, number) and "caught"
        except mutate.Error as error:
            # A crash, or a timeout that a busy machine could explain, is no catch.
            looped = sum(os.times()[2:4]) - before > mutate.MODEL_CPU_SECONDS - 0.5
            print(error, file=sys.stderr)
            return "timed out" if looped else "error"

    def binary_for(self, number):
        """None if the mutant does not compile."""
        entry = self.entries[number]
        if number in self.together:
            return self.folder / "together"
        # A body that fails beside the original fails alone too, unless the two must have one type.
        if entry["function"] and "impl" not in entry["function"]["return_type"]:
            return None
        mutate.refresh_copy()
        (mutate.COPY / entry["file"]).write_text(planted(entry).text)
        try:
            return mutate.build()
        except mutate.CompileError:
            return None

    def advance(self, number, budget):
        """Runs the mutant's next models, as far as `budget` CPU seconds go from its first."""
        entry, state = self.entries[number], self.states[number]
        if not (binary := self.binary_for(number)):
            return {"verdict": "does not compile"}
        models = self.models_for(entry)
        for model in models[state["passed"] :]:
            if sum(map(self.seconds.get, models[: state["passed"] + 1])) > budget:
                return {}
            if verdict := self.failure(binary, model, number):
                sound = self.profiles.path(model, "sound")
                if not remembered(sound, lambda: not self.failure(self.folder / "together", model, 0)):
                    sound.unlink()
                    raise coverage.Error(f"{model} fails with no mutant")
                return {"verdict": verdict, "model": model}
            state["passed"] += 1
        return {"verdict": "survived" if models else "not reached"}

    def round(self, numbers, budget):
        for number in numbers:
            if "verdict" not in (state := self.states[number]):
                state |= self.advance(number, budget)
                save(self.folder / "verdicts.json", list(self.states.values()))
                if "verdict" in state:
                    print(f"{state['verdict']:17}{self.entries[number]['name']} {state.get('model', '')}", flush=True)

    def report(self, numbers):
        """Prints the result, and says whether it meets the target."""
        totals = collections.Counter()
        for number in numbers:
            entry, state = self.entries[number], self.states[number]
            totals[verdict := state.get("verdict", "undecided")] += 1
            if verdict not in ("caught", "does not compile"):
                print(f"{verdict:12}{entry['name']} ({state['passed']} of {len(self.models_for(entry))} models passed)")
        viable = len(numbers) - totals["does not compile"]
        failed = totals["caught"] + totals["timed out"]
        print(", ".join(f"{count} {verdict}" for verdict, count in totals.most_common()))
        print(f"A model fails on {failed} of {viable} mutants")
        return failed > 0 and failed * 100 >= viable * 95


def main():
    parser = argparse.ArgumentParser(prog="scripts/cargo-mutants --models")
    parser.add_argument("--report", action="store_true", help="print the result so far, and try no mutant")
    parser.add_argument("filters", nargs="*", metavar="FILTER", help="only the mutants whose names contain it")
    options = parser.parse_args()
    run = Run()
    numbers = [n for n, entry in run.entries.items() if any(part in entry["name"] for part in options.filters or [""])]
    if not options.report:
        for budget in ROUNDS:
            run.round([number for number in numbers if number in run.together], budget)
        run.round(numbers, math.inf)
    if not run.report(numbers):
        raise coverage.Error("the models must catch 95% of the mutants")


try:
    main()
except (coverage.Error, mutate.Error) as error:
    sys.exit(f"cargo-mutants: {error}")
