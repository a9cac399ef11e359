"""Shows that the schedules can fail: scripts/shuttle --faults [--list] [FILTER...]

It plants each fault of loom-tests/faults/runtime.toml and shuttle-tests/faults.toml in a scratch
copy of the library, one at a time, and requires one of the first SEEDS schedules to fail. Those
schedules must pass on the unchanged source. It prints a table in Markdown. Needs Python 3.11.
"""

import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# A folder of its own: Cargo does not tell the copy from the original, and would reuse a faulty build.
TARGET = ROOT / "target" / "shuttle-faults"
COPY = TARGET / "faulty"
SEEDS = 20_000
MUTATE = runpy.run_path(ROOT / "scripts" / "mutate")


def load():
    """Each fault's file and changed text, and the reasons for those that no schedule can catch."""
    files = ["loom-tests/faults/runtime.toml", "shuttle-tests/faults.toml"]
    shared, own = (tomllib.loads((ROOT / file).read_text()) for file in files)
    unreached = own.pop("unreached")
    if unknown := unreached.keys() - shared.keys():
        sys.exit(f"shuttle: {files[0]} has no fault named {', '.join(unknown)}")
    faults = {name: fault for name, fault in (own | shared).items() if "harmless" not in fault}
    return {name: (fault["file"], MUTATE["edited"](name, fault)) for name, fault in faults.items()}, unreached


def run():
    """Builds the copy and runs its schedules. Gives the scenario, seed and message of a failure."""
    manifest = COPY / "shuttle-tests" / "Cargo.toml"
    command = ["cargo", "build", "--locked", "--release", "--manifest-path", manifest, "--target-dir", TARGET]
    command += ["--config", "profile.release.package.errgroup-shuttle.opt-level=0"]  # It builds faster.
    if (cargo := subprocess.run(command, capture_output=True, text=True)).returncode != 0:
        sys.exit(f"shuttle: the copy does not build\n{cargo.stderr}")
    binary = shutil.copy(TARGET / "release" / "schedules", COPY)
    ran = subprocess.run([binary, str(SEEDS)], capture_output=True, text=True)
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

    shutil.rmtree(COPY, ignore_errors=True)
    for folder in ("src", "shuttle-tests"):
        shutil.copytree(ROOT / folder, COPY / folder, copy_function=shutil.copy, ignore=shutil.ignore_patterns("target"))
    if subprocess.run([ROOT / "scripts" / "shuttle", str(SEEDS)], stdout=subprocess.DEVNULL).returncode != 0:
        sys.exit("shuttle: the unchanged source fails")

    print("| Fault | Scenario | First seed | Failure |\n| --- | --- | ---: | --- |")
    caught = 0
    for name in names:
        file, text = faults[name]
        original = (COPY / file).read_text()
        (COPY / file).write_text(text)
        failure = run()
        (COPY / file).write_text(original)
        caught += bool(failure)
        scenario, seed, message = failure or ("**survived**", "", "")
        message = re.sub(r"^assertion `.*?` failed: |(?<=^no progress):.*|(?<=max_steps).*", "", message)
        print(f"| {name} | {scenario} | {seed} | {message} |", flush=True)
    print(f"\n{caught} of {len(names)} faults were caught.")
    for name, reason in unreached.items():
        print(f"Not run: {name}. {' '.join(reason.split())}")
    sys.exit(caught != len(names))


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except MUTATE["Error"] as error:
        sys.exit(f"shuttle: {error}")
