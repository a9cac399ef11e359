"""The work of scripts/cargo-mutants, which installs the tool and then runs this file.

cargo-mutants only lists the mutants. They are planted in one build, as scripts/mutate plants its own,
and an environment variable picks one. That build also has a *probe* before each mutated statement.
A *survey* runs each check, a model or a test, with no mutant, and notes which probes it passes.
Each mutant then meets the checks that reach it, the likeliest first, until one fails.
"""

import argparse
import collections
import dataclasses
import hashlib
import importlib.machinery
import json
import os
import re
import resource
import select
import shutil
import signal
import struct
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
import types
from pathlib import Path

sys.dont_write_bytecode = True
coverage = types.ModuleType("coverage")
coverage.__file__ = str(Path(__file__).with_name("coverage"))
importlib.machinery.SourceFileLoader("coverage", coverage.__file__).exec_module(coverage)
mutate, Error, ROOT = coverage.mutate, coverage.Error, coverage.ROOT

WORK = ROOT / "target" / "mutants"
PAGE = ROOT / "docs" / "results" / "cargo-mutants.md"
SURVIVORS = ROOT / "loom-tests" / "survivors.toml"
TARGET = 95  # Percent.
MOST_MEMORY = 2 << 30

# Probe 2n is at the start of mutant n's function, and 2n + 1 before its statement. A probe that is
# passed allocates nothing, as some tests count allocations.
PROBES = """
pub(crate) fn probe(number: u16) {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    static PASSED: [AtomicBool; 1 << 16] = [const { AtomicBool::new(false) }; 1 << 16];
    static LOG: std::sync::OnceLock<Option<std::fs::File>> = std::sync::OnceLock::new();
    if !PASSED[number as usize].swap(true, Relaxed) {
        let open = |path| std::fs::File::options().append(true).open(path).ok();
        if let Some(mut log) = LOG.get_or_init(|| std::env::var_os("ERRGROUP_PROBES").and_then(open)).as_ref() {
            let _ = std::io::Write::write_all(&mut log, &number.to_le_bytes());
        }
    }
}
"""


class Models:
    """The loom models. Most faults show in a model's first executions, so a model gets a slice of
    CPU time, and four times as much at each later try."""

    name, unit, jobs, files = "models", "CPU seconds", coverage.CORES, coverage.FILES
    targets, skipped = ["--test=loom"], []
    build_env = {"RUSTFLAGS": "--cfg loom", "CARGO_TARGET_DIR": str(ROOT / "target" / "loom")}
    env = {}
    catchers = ROOT / "loom-tests" / "catchers.json"
    survey_seconds, first_slice = 0.2, 0.05
    # A model that needs less than its first slice is in a loop if it takes this long.
    loop_seconds = 2


class Tests:
    """The tests on real threads. Many of them sleep, so they are timed by the clock and share cores."""

    name, unit, jobs = "tests", "seconds", 3 * coverage.CORES
    files = sorted(
        str(path.relative_to(ROOT))
        for folder in ["context", "group", "runtime"]
        for path in (ROOT / "src" / folder).rglob("*.rs")
        if path.name not in ["snapshot.rs", "tests.rs"]
    )
    targets = ["--lib", "--test=it", "--test=memory"]
    # The slowest, and those that run an example or the compiler.
    skipped = ["examples::", "::example::", "misuse::", "stress::", "traceability::", "fifty_thousand"]
    build_env = {"CARGO_TARGET_DIR": str(ROOT / "target")}
    watchdog = int(os.environ.get("ERRGROUP_WATCHDOG", 3))
    env = {"ERRGROUP_WATCHDOG": str(watchdog), "PROPTEST_MAX_SHRINK_ITERS": "0", "PROPTEST_DISABLE_FAILURE_PERSISTENCE": "1"}
    catchers = WORK / "tests.json"
    survey_seconds = watchdog


@dataclasses.dataclass(eq=False)
class Mutant:
    number: int
    name: str  # As cargo-mutants gives it, with its line and column.
    file: str
    key: str  # What it changes, without its place. Later ones with the same words end in " #2" and so on.
    function: str
    returns: str
    whole_body: bool
    line: int
    code: str
    text: str  # The whole of the changed file.


def list_mutants(files):
    listed = coverage.output("cargo", "mutants", "--list", "--json", "--all-features", *(f"--file={f}" for f in files))
    place = lambda entry: (entry["file"], entry["span"]["start"]["line"], entry["span"]["start"]["column"])
    entries, seen = sorted((e for e in json.loads(listed) if e["file"] in files), key=place), collections.Counter()
    for number, entry in enumerate(entries, 1):
        file, line, _ = place(entry)
        source, function = (ROOT / file).read_text(), entry["function"] or {}
        lines = source.splitlines(keepends=True)
        start, end = (sum(map(len, lines[: at["line"] - 1])) + at["column"] - 1 for at in map(entry["span"].get, ["start", "end"]))
        if entry["genre"] == "StructField":
            end += len(re.match(r"(\s*,)?", source[end:])[0])
        what = entry["name"].split(": ", 1)[1]
        seen[file, what] += 1
        yield Mutant(
            number, entry["name"], file, what if seen[file, what] == 1 else f"{what} #{seen[file, what]}",
            function.get("function_name", ""), function.get("return_type", ""), entry["genre"] == "FnValue",
            line, lines[line - 1].strip(), source[:start] + entry["replacement"] + source[end:],
        )  # fmt: skip


def statement_start(lines, index):
    """The nearest line that begins a statement and runs whenever line `index` does. It relies on
    rustfmt's layout. The first line is the rest of the line that opens the function."""
    indent = lambda line: len(line) - len(line.lstrip())
    code = [(n, text) for n, line in enumerate(lines[: index + 1]) if (text := re.sub(r"\s*//.*", "", line)).strip()]
    least = sys.maxsize
    while len(code) > 1:
        (n, line), before = code.pop(), code[-1][1].strip()
        least = min(least, indent(line))
        if indent(line) > least or line.lstrip()[0] in "}])":
            continue
        if before == "}":  # It ends a statement, unless it ends a match arm.
            opener = next((text for _, text in reversed(code[:-1]) if indent(text) <= indent(line)), "")
            begins = re.match(r"\s*(if|while|for|loop|match|\} else)\b", opener) and "=>" not in opener
        else:
            begins = re.search(r"(;|(else|=>|\|) \{)$|^(\} else )?(if|while|for|loop)\b(?!.*\bmatch\b).*\{$", before)
        if begins:
            return n
    return 0


def plant(mutants, inline):
    """Writes the mutants and their probes into the copy. Gives the lines of each one that fits.

    A changed body goes into a closure, as loom's stacks are too small for all the bodies in one frame.
    Those in `inline`, and those of functions that need their caller's place, do not.
    """
    places = {}
    for file in {mutant.file for mutant in mutants}:
        parts, by_part = mutate.split((ROOT / file).read_text()), collections.defaultdict(list)
        for mutant in (mutant for mutant in mutants if mutant.file == file):
            if (variant := mutate.split(mutant.text))[::2] == parts[::2]:
                index = next(index for index, part in enumerate(parts) if variant[index] != part)
                by_part[index].append((mutant, variant[index]))
        text = ""
        for index, part in enumerate(parts):
            if not (variants := by_part[index]):
                text += part
                continue
            # The bodies of a function that returns `impl Iterator` need one type.
            iterator = re.fullmatch(r"-> impl (\w*Iterator<.*>)", variants[0][0].returns)
            boxed = iterator and not re.search(r"\breturn\b", part)
            typed = lambda body: f"{{ let boxed: Box<dyn {iterator[1]} + '_> = Box::new({body}); boxed }}" if boxed else body
            header = parts[index - 1].rsplit("\n\n", 1)[-1]
            lines, first_line = part.split("\n"), "".join(parts[:index]).count("\n") + 1
            probes = collections.defaultdict(str)
            for mutant, body in variants:
                body, start = f"{{ {body}\n}}", text.count("\n") + 2
                if not (mutant in inline or "track_caller" in header or "async fn" in header):
                    body = f"(move || {body})()"
                text += f"\nif crate::planted() == {mutant.number} {{ return {typed(body)}; }}\n"
                places[mutant] = {(file, line) for line in range(start, text.count("\n") + 1)}
                at = 0 if mutant.whole_body else statement_start(lines, mutant.line - first_line)
                probes[0] += f"crate::probe({2 * mutant.number});"
                probes[at] += f"crate::probe({2 * mutant.number + 1});"
            body = "\n".join(probes[n] + line for n, line in enumerate(lines))
            text += typed(f"{{ {body} }}") if boxed else body
        (mutate.COPY / file).write_text(text)
    (mutate.COPY / "src/lib.rs").write_text((ROOT / "src/lib.rs").read_text() + mutate.SWITCH + PROBES)
    return places


def build(mode, folder):
    """Builds the copy's checks, and puts the binaries in `folder`. Gives the errors, if there are any."""
    profile = [f"--config=profile.test.package.errgroup.{key}" for key in ("opt-level=0", "debug=false")]
    command = ["cargo", "test", *mode.targets, "--no-run", "--message-format=json", "--all-features", *profile]
    env = os.environ | mode.build_env | {"CARGO_INCREMENTAL": "1"}
    cargo = subprocess.run(command, cwd=mutate.COPY, env=env, capture_output=True, text=True)
    messages = [json.loads(line) for line in cargo.stdout.splitlines()]
    errors = [m["message"] for m in messages if m["reason"] == "compiler-message" and m["message"]["level"] == "error"]
    if cargo.returncode == 0:
        folder.mkdir(exist_ok=True)
        for message in messages:
            if message.get("executable"):
                shutil.copy(message["executable"], folder / message["target"]["name"])
    elif not any(error["spans"] for error in errors):
        raise Error(f"the build failed\n{cargo.stderr[-4000:]}")
    return errors


def lines_of(error):
    """The places that an error is about, and the calls of the macros that they are in."""
    spans = [span for span in error["spans"] if span["is_primary"]]
    for span in spans:
        yield span["file_name"], span["line_start"]
        spans += [span["expansion"]["span"]] if span["expansion"] else []


def build_together(mode, mutants, folder):
    """The numbers of the mutants that share the build, and of those that do not compile."""
    inline, unviable = {mutant for mutant in mutants if mutant.whole_body}, []
    while True:
        mutate.refresh_copy()
        places = plant(mutants, inline)
        print(f"Building {len(places)} mutants together", flush=True)
        if not (errors := build(mode, folder)):
            return {"together": [mutant.number for mutant in places], "unviable": unviable}
        blamed = {place for error in errors for place in lines_of(error)}
        if not (failed := {mutant for mutant in places if places[mutant] & blamed}):
            raise Error("the copy does not compile\n" + "".join(error["rendered"] for error in errors))
        # A body that fails beside the original fails alone too, unless the two must have one type.
        unviable += [m.number for m in failed & inline if not re.search(r"\bimpl (?!\w*Iterator<)", m.returns)]
        mutants = [mutant for mutant in places if mutant not in failed & inline]
        inline |= failed


def memory_of(pid):
    try:
        return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * resource.getpagesize()
    except OSError:
        return 0


def run(mode, folder, check, number, seconds, env={}):
    """Runs one check in a process of its own, for at most `seconds`.

    Gives "passed", "failed", "crashed", "stopped" (at the limit) or "stuck", and the time that it took.
    """

    def limit():
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if mode is Models:
            signal.setitimer(signal.ITIMER_PROF, seconds)

    binary, name = check.split(" ")
    env = os.environ | mode.env | env | {"RUST_BACKTRACE": "0", "ERRGROUP_MUTANT": str(number)}
    env.pop("ERRGROUP_MODEL_LOG", None)
    command = [folder / binary, "--exact", name, "--test-threads=2", *["--nocapture"] * (mode is Models)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    child = subprocess.Popen(command, cwd=mutate.COPY, env=env, preexec_fn=limit, process_group=0, **pipes)
    said, panicked, waited, ending = b"", False, 0, None
    with child.stdout:
        while not ending:
            before = time.monotonic()
            ready = select.select([child.stdout], [], [], 0.2)[0]
            waited += min(time.monotonic() - before, 0.25)  # Time in which this script was suspended does not count.
            if ready:
                if not (more := os.read(child.stdout.fileno(), 1 << 16)):
                    break
                said = said[-2000:] + more
                panicked |= b"panicked at" in said
            if f"test {name} ... FAILED".encode() in said:  # The harness can hang on its way out.
                ending = "failed"
            elif memory_of(child.pid) > MOST_MEMORY or (mode is Tests and waited > seconds):
                ending = "stopped"
            elif waited > 30 + 10 * seconds:
                ending = "stuck"
    if ending:
        os.killpg(child.pid, signal.SIGKILL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = code = os.waitstatus_to_exitcode(status)
    if (not ending and code == 0 and b" 1 passed" in said) or (number and mutate.ONE_EXECUTION.encode() in said):
        ending = "passed"
    elif not ending and code == -signal.SIGPROF:
        ending = "stopped"
    elif not ending:
        aborted = code == -signal.SIGABRT and panicked and b"overflowed its stack" not in said
        ending = "failed" if code == 101 or aborted else "crashed"
    return ending, usage.ru_utime + usage.ru_stime if mode is Models else waited


def load(path, default):
    return json.loads(path.read_text()) if path.exists() else default


def save(path, value):
    path.with_suffix(".new").write_text(json.dumps(value, indent=0, sort_keys=True) + "\n")
    path.with_suffix(".new").replace(path)


def remembered(path, compute):
    if not path.exists():
        save(path, compute())
    return load(path, None)


class Run:
    def __init__(self, mode, mutants):
        self.mode, self.mutants, self.lock = mode, mutants, threading.Lock()
        sources = [path for folder in ["src", "tests", "loom-tests"] for path in (ROOT / folder).rglob("*.rs")]
        sources = [*sorted(sources), ROOT / "Cargo.toml", ROOT / "Cargo.lock", Path(__file__)]
        chosen = repr(([mutant.name for mutant in mutants], mode.env)).encode()
        self.folder = WORK / f"{mode.name}-{hashlib.sha256(b''.join(map(Path.read_bytes, sources)) + chosen).hexdigest()[:16]}"
        for stale in set(WORK.glob(f"{mode.name}-*")) - {self.folder}:
            shutil.rmtree(stale)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.shared = self.folder / "together"
        built = remembered(self.folder / "built.json", lambda: build_together(mode, mutants, self.shared))
        self.together = [mutant for mutant in mutants if mutant.number in built["together"]]
        self.checks = remembered(self.folder / "survey.json", self.survey)
        for check in self.checks.values():
            check["probes"] = set(check["probes"])
        # For each mutant: the time spent, each check's longest try (None once it has passed), and a verdict.
        saved = load(self.folder / "states.json", {})
        self.states = {mutant: saved.get(mutant.name, {"spent": 0, "tried": {}}) for mutant in mutants}
        for mutant in mutants:
            if mutant.number in built["unviable"]:
                self.states[mutant]["verdict"] = "unviable"
        # What caught each mutant last, also in runs on other code. It only decides the order.
        self.catchers = load(mode.catchers, {})

    def survey(self):
        def one(check):
            with tempfile.NamedTemporaryFile() as log:
                ending, took = run(self.mode, self.shared, check, 0, self.mode.survey_seconds, {"ERRGROUP_PROBES": log.name})
                probes = sorted({number for (number,) in struct.iter_unpack("<H", log.read())})
            if self.mode is Models and ending not in ["passed", "stopped"]:
                raise Error(f"{check} {ending} with no mutant")
            return {"finished": ending == "passed", "seconds": took, "probes": probes}

        names = [
            f"{binary.name} {name}"
            for binary in sorted(self.shared.iterdir())
            for name in re.findall(r"^(\S+): test$", coverage.output(binary, "--list"), re.M)
            if not any(part in name for part in self.mode.skipped)
        ]
        print(f"Surveying {len(names)} {self.mode.name}", flush=True)
        checks = coverage.in_parallel(one, names, self.mode.jobs)
        if self.mode is Tests:
            for name in [name for name, check in checks.items() if not check["finished"]]:
                print(f"Left out, as it does not pass within {Tests.watchdog} s with no mutant: {name}")
                del checks[name]
        return checks

    def weights(self, mutant):
        """The checks that may reach the mutant, and a guess at how likely each is to catch it."""
        in_function, in_file = collections.Counter(), collections.Counter()
        for other in self.mutants:
            if other.file == mutant.file and (catcher := self.catchers.get(f"{other.file}: {other.key}")):
                in_file[catcher] += 1
                in_function[catcher] += other.function == mutant.function
        area, has_probes, weights = mutant.file.split("/")[1], mutant in self.together, {}
        for name, check in self.checks.items():
            if 2 * mutant.number + 1 in check["probes"] or not has_probes:
                weight = 1
            elif not check["finished"]:  # It may get there later than the survey looked.
                weight = 1 / 10 if 2 * mutant.number in check["probes"] else 1 / 100
            else:
                continue
            weight *= 1 + 3 * (f" {area}::" in name) + 20 * min(in_function[name], 2) + 3 * min(in_file[name], 2)
            weights[name] = 1000 if name == self.catchers.get(f"{mutant.file}: {mutant.key}") else weight
        return weights

    def next_slice(self, name, tried):
        """How long the check may run next, and how long it is expected to."""
        check = self.checks[name]
        if self.mode is Tests:
            return Tests.watchdog + 1 + check["seconds"], check["seconds"]
        if check["finished"] and check["seconds"] < Models.first_slice:
            return Models.loop_seconds, check["seconds"]
        seconds = 4 * tried[name] if name in tried else Models.first_slice
        return seconds, seconds

    def judge(self, mutant, folder, name, seconds, ending, took):
        """The verdict after a check that did not pass, if that settles one."""
        check = self.checks[name]
        if self.mode is Tests:
            # A busy machine can fail a test, but it hardly holds up a quick one for the whole watchdog.
            hung = took >= Tests.watchdog and check["seconds"] < 0.1
            repeats = lambda: run(Tests, folder, name, mutant.number, seconds)[0] != "passed"
            sound = lambda: run(Tests, self.shared, name, 0, seconds)[0] == "passed"
            return ("timed out" if took >= Tests.watchdog else "caught") if hung or (repeats() and sound()) else None
        if ending == "stopped" and seconds == Models.loop_seconds:
            return "timed out"
        if ending == "failed":
            if not check["finished"] and 2 * took > check["seconds"]:
                if (unchanged := run(Models, self.shared, name, 0, 2 * took)[0]) not in ["passed", "stopped"]:
                    raise Error(f"{name} {unchanged} with no mutant")
            return "caught"
        return None

    def advance(self, mutant, budget, folder):
        """Tries checks on the mutant until one fails, none is left, or it has had `budget` seconds in all."""
        state, weights = self.states[mutant], self.weights(mutant)
        spent, tried, found = state["spent"], dict(state["tried"]), {}
        while not found and spent < budget:
            left = {name: self.next_slice(name, tried) for name in weights if tried.get(name, 0) is not None}
            if not left:
                found = {"verdict": "survived" if weights else "not reached"}
            if not (fitting := [name for name, (_, expected) in left.items() if spent + expected <= budget]):
                break
            name = min(fitting, key=lambda name: (left[name][1] + 0.005) / weights[name])
            seconds = left[name][0]
            ending, took = run(self.mode, folder, name, mutant.number, seconds)
            spent += took
            tried[name] = seconds if ending == "stopped" and self.mode is Models else None
            if ending != "passed" and (verdict := self.judge(mutant, folder, name, seconds, ending, took)):
                found = {"verdict": verdict, "by": name}
        with self.lock:
            state |= {"spent": spent, "tried": {} if found else tried} | found
            if "by" in found:
                self.catchers[f"{mutant.file}: {mutant.key}"] = found["by"]
                print(f"{found['verdict']:10}{mutant.name}: {found['by'].split()[1]}", flush=True)

    def save(self):
        with self.lock:
            save(self.folder / "states.json", {mutant.name: state for mutant, state in self.states.items()})
            save(self.mode.catchers, self.catchers)

    def finish(self, cap):
        is_open = lambda mutant: "verdict" not in self.states[mutant] and self.states[mutant].get("cap", 0) < cap
        try:
            # Each mutant gets a little time before any gets more, so that its neighbours' catchers are known.
            for budget in [*(budget for budget in [0.3, 1.5] if budget < cap), cap]:
                mutants = list(filter(is_open, self.together))
                print(f"Giving {len(mutants)} mutants up to {budget:g} {self.mode.unit} each", flush=True)
                coverage.in_parallel(lambda mutant: self.advance(mutant, budget, self.shared), mutants, self.mode.jobs)
                self.save()
            for mutant in filter(is_open, self.mutants):
                if mutant not in self.together:
                    print(f"Building alone: {mutant.name}", flush=True)
                    mutate.refresh_copy()
                    (mutate.COPY / mutant.file).write_text(mutant.text)
                    if build(self.mode, self.folder / "alone"):
                        self.states[mutant]["verdict"] = "unviable"
                    else:
                        self.advance(mutant, cap, self.folder / "alone")
                self.states[mutant]["cap"] = cap
        finally:
            self.save()

    def verdict(self, mutant):
        return self.states[mutant].get("verdict", "capped")


def read_survivors(mutants):
    """The reason for each listed survivor, by file and key."""
    listed = {(file, key): why for file, entries in tomllib.loads(SURVIVORS.read_text()).items() for key, why in entries.items()}
    known = {(mutant.file, mutant.key) for mutant in mutants}
    if wrong := [f"{file}: {key}" for (file, key), why in listed.items() if (file, key) not in known or not why.strip()]:
        return listed, [f"these entries of {SURVIVORS.name} name no mutant, or give no reason:\n  " + "\n  ".join(wrong)]
    return listed, []


def report(run, cap, reasons):
    """The text of the result, and the ways in which it falls short."""
    viable = [mutant for mutant in run.mutants if run.verdict(mutant) != "unviable"]
    survivors = [mutant for mutant in viable if run.verdict(mutant) not in ["caught", "timed out"]]
    caught, problems = len(viable) - len(survivors), []

    def row(label, mutants):
        count = collections.Counter(map(run.verdict, mutants))
        return [label, len(mutants), count["caught"], count["timed out"], count["survived"] + count["not reached"], count["capped"]]

    short = lambda file: f"`{file.removeprefix('src/')}`"
    rows = [row(short(file), [m for m in viable if m.file == file]) for file in sorted({m.file for m in viable})]
    text = (
        f"**The {run.mode.name} catch {caught} of the {len(viable)} mutants that compile, or {caught / max(len(viable), 1):.1%}.** "
        f"Another {len(run.mutants) - len(viable)} do not compile.\n"
        f"The run used {len(run.checks)} {run.mode.name}, with a cap of {cap:g} {run.mode.unit} for each mutant.\n\n"
    ) + coverage.table(["File", "Mutants", "Failed", "Hung", "Survived", "Survived to the cap"], [*rows, row("All", viable)])
    if caught == 0 or caught * 100 < len(viable) * TARGET:
        problems.append(f"the {run.mode.name} must catch {TARGET}% of the mutants")
    if run.mode is Tests:
        others = [m for m in survivors if m.file not in [*Models.files, "src/runtime/pool/pace.rs"]]
        text += "\nThese are the survivors outside the protocol files and `pace.rs`:\n\n"
        return text + coverage.table(["File", "Survivor"], [[short(m.file), f"`{m.key}`"] for m in others]), problems

    rows = [[short(m.file), f"`{m.key}`", " ".join(reasons.get((m.file, m.key), "**Not explained.**").split())] for m in survivors]
    if unlisted := [mutant for mutant in survivors if (mutant.file, mutant.key) not in reasons]:
        problems.append(f"{len(unlisted)} survivors are not in {SURVIVORS.relative_to(ROOT)}. Write a model, or list them:")
        for file in sorted({mutant.file for mutant in unlisted}):
            problems.append(f'\n["{file}"]')
            for mutant in (mutant for mutant in unlisted if mutant.file == file):
                problems.append(f'# Line {mutant.line}, {run.verdict(mutant)}: {mutant.code}\n{json.dumps(mutant.key)} = ""')
    for mutant in run.mutants:
        if (mutant.file, mutant.key) in reasons and mutant not in survivors:
            print(f"{SURVIVORS.name} need not list this mutant, whose verdict is {run.verdict(mutant)!r}: {mutant.name}")
    return text + "\n" + coverage.table(["File", "Survivor", "Why"], rows), problems


def main():
    parser = argparse.ArgumentParser(prog="scripts/cargo-mutants")
    parser.add_argument("--models", action="store_true", help="try the loom models, and not the tests")
    parser.add_argument("--cap", type=float, default=10, metavar="SECONDS", help="the time for one mutant (default: 10)")
    parser.add_argument("filters", nargs="*", metavar="FILTER", help="only the mutants whose names contain it")
    options = parser.parse_args()
    mode = Models if options.models else Tests
    mutate.COPY = WORK / f"crate-{mode.name}"
    mutants = list(list_mutants(mode.files))
    reasons, stale = read_survivors(mutants) if options.models else ({}, [])
    for part in options.filters:
        if not any(part in mutant.name for mutant in mutants):
            raise Error(f"no mutant's name contains {part!r}")
    run = Run(mode, [mutant for mutant in mutants if any(part in mutant.name for part in options.filters or [""])])
    run.finish(options.cap)
    text, problems = report(run, max(state.get("cap", options.cap) for state in run.states.values()), reasons)
    print(f"\n{text}", flush=True)
    if not options.filters:
        coverage.write_section(PAGE, mode.name, text)
    if stale or problems:
        raise Error("\n".join(stale + problems))


if __name__ == "__main__":
    try:
        main()
    except (Error, mutate.Error) as error:
        sys.exit(f"cargo-mutants: {error}")
