"""Shows that the schedules can fail: scripts/shuttle --faults [--list] [FILTER...]

It plants the faults of loom-tests/faults/runtime.toml and shuttle-tests/faults.toml in a scratch
copy of the library, as scripts/mutate does, and requires one of the first SEEDS schedules to fail
for each. Those schedules must pass with no fault. It prints a table in Markdown. Needs Python 3.11.
"""

import importlib.machinery
import json
import os
import re
import subprocess
import sys
import tomllib
import types
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SEEDS = 200_000

sys.dont_write_bytecode = True
mutate = types.ModuleType("mutate")
mutate.__file__ = str(ROOT / "scripts" / "mutate")
importlib.machinery.SourceFileLoader("mutate", mutate.__file__).exec_module(mutate)
# A folder of its own: Cargo does not tell the copy from the original, and would reuse a faulty build.
mutate.WORK = ROOT / "target" / "shuttle-faults"
mutate.COPY = mutate.WORK / "faulty"


def load():
    """The faults by name, and the reasons for those that no schedule can catch."""
    files = ["loom-tests/faults/runtime.toml", "shuttle-tests/faults.toml"]
    shared, own = (tomllib.loads((ROOT / file).read_text()) for file in files)
    unreached = own.pop("unreached")
    if unknown := unreached.keys() - shared.keys():
        sys.exit(f"shuttle: {files[0]} has no fault named {', '.join(unknown)}")
    faults = {name: mutate.Mutant(name, fault["file"], mutate.edited(name, fault), "") for name, fault in own.items()}
    return faults | {mutant.name: mutant for mutant in mutate.load()[0] if mutant.name in shared}, unreached


def build():
    """As the function of scripts/mutate that it replaces, for the schedules."""
    command = ["cargo", "build", "--locked", "--release", "--message-format=json", "--target-dir", mutate.WORK]
    cargo = subprocess.run(command, cwd=mutate.COPY / "shuttle-tests", capture_output=True, text=True)
    if cargo.returncode != 0:
        said = (json.loads(line).get("message") for line in cargo.stdout.splitlines())
        errors = [message for message in said if message and message["level"] == "error"]
        error = mutate.CompileError("does not compile\n" + ("".join(m["rendered"] for m in errors) or cargo.stderr))
        spans = [span for message in errors for span in message["spans"]]
        error.lines = {(span["file_name"].removeprefix("../"), span["line_start"]) for span in spans}
        raise error
    return mutate.WORK / "release" / "schedules"


def run(binary, number):
    """Runs the schedules with one fault switched on. Gives the scenario, seed and message of a failure."""
    env = os.environ | {"ERRGROUP_MUTANT": str(number)}
    ran = subprocess.run([binary, str(SEEDS)], env=env, capture_output=True, text=True)
    failure = re.search(r"^FAILED (\w+), seed (\d+), .*\n(.*)", ran.stderr, re.M)
    if ran.returncode != (1 if failure else 0):
        sys.exit(f"shuttle: the schedules crashed with status {ran.returncode}\n{ran.stderr[-2000:]}")
    return failure and failure.groups()


def main(args):
    faults, unreached = load()
    filters = [arg for arg in args if arg != "--list"] or [""]
    names = [name for name in faults if name not in unreached and any(part in name for part in filters)]
    if not names:
        sys.exit("shuttle: no fault has such a name")
    if "--list" in args:
        return print(*names, sep="\n")

    mutate.build = build
    numbered = {number: faults[name] for number, name in enumerate(names, 1)}
    shared, together = mutate.build_together(numbered)
    if run(shared, 0):
        sys.exit("shuttle: the unchanged source fails")

    print("| Fault | Scenario | First seed | Failure |\n| --- | --- | ---: | --- |")
    caught = 0
    for number, fault in numbered.items():
        if number not in together:
            mutate.refresh_copy()
            (mutate.COPY / fault.file).write_text(fault.text)
        failure = run(shared if number in together else build(), number)
        caught += bool(failure)
        scenario, seed, message = failure or ("**survived**", "", "")
        message = re.sub(r"^assertion `.*?` failed: |(?<=^no progress):.*|(?<=max_steps).*", "", message)
        print(f"| {fault.name} | {scenario} | {seed} | {message} |", flush=True)
    print(f"\n{caught} of {len(names)} faults were caught.")
    for name, reason in unreached.items():
        print(f"Not run: {name}. {' '.join(reason.split())}")
    sys.exit(caught != len(names))


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except mutate.Error as error:
        sys.exit(f"shuttle: {error}")
