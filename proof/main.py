"""Runs the proof, the tie, and the faults that show that each can fail. Start it with scripts/prove."""

import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import induction
from tie import Rejected, Tie

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
WORK = ROOT / "target" / "prove"
COPY = WORK / "crate"  # scripts/prove makes it.
SYSTEMS = ["admission", "outcome", "pool"]


def load_system(name, edit=None):
    text = (HERE / f"{name}.py").read_text()
    if edit:
        if text.count(edit[0]) != 1:
            sys.exit(f"prove: proof/{name}.py has {text.count(edit[0])} matches of: {edit[0]}")
        text = text.replace(*edit)
    module = {}
    exec(compile(text, f"proof/{name}.py", "exec"), module)
    return module["system"]


def load_faults(file):
    return tomllib.loads((HERE / file).read_text())


def prove(systems):
    for system in systems:
        count, failures = induction.prove(system)
        if failures:
            sys.exit("\n".join(failures))
        if vacuous := induction.vacuous_actions(system):
            sys.exit(f"prove: {system.name}: the proof may be vacuous for {', '.join(vacuous)}")
        claims = len(system.invariants) + len(system.step_claims)
        print(f"proved    {system.name}: {claims} claims, {len(system.actions)} actions, {count} obligations")


def plant_system_faults():
    faults = load_faults("system-faults.toml")
    for name, fault in faults.items():
        if not induction.counterexample(load_system(fault["system"], fault["edit"]), fault["breaks"]):
            sys.exit(f"prove: {fault['system']}: z3 finds no counterexample to {fault['breaks']} although {name}")
    print(f"refuted   each of the {len(faults)} faults planted in the systems")


def build(crate, *options):
    """The loom models' binary, and their names."""
    command = ["cargo", "test", "--test=loom", "--no-run", *options, "--message-format=json-render-diagnostics"]
    env = os.environ | {"RUSTFLAGS": "--cfg loom", "CARGO_TARGET_DIR": str(ROOT / "target" / "loom")}
    cargo = subprocess.run(command, cwd=crate, env=env, capture_output=True, text=True)
    if cargo.returncode != 0:
        sys.exit(cargo.stderr)
    binary = next(filter(None, (json.loads(line).get("executable") for line in cargo.stdout.splitlines())))
    listed = subprocess.run([binary, "--list"], capture_output=True, text=True, check=True).stdout
    return binary, re.findall(r"^(\S+): test$", listed, re.M)


def pick(models, filters):
    for part in filters:
        if not any(part in model for model in models):
            sys.exit(f"prove: no model's name contains {part!r}")
    return [model for model in models if any(part in model for part in filters)]


def replay(tie, binary, model, fault=""):
    """Runs a model and replays its histories. Says whether the model itself passed."""
    steps = WORK / "steps"
    shutil.rmtree(steps, ignore_errors=True)
    steps.mkdir()
    env = os.environ | {"ERRGROUP_STEPS": str(steps), "ERRGROUP_FAULT": fault, "RUST_BACKTRACE": "0"}
    ran = subprocess.run([binary, "--exact", model], env=env, capture_output=True)
    for file in steps.iterdir():
        tie.check(file)
    return ran.returncode == 0


def tie_to_code(systems, filters, needs_every_action):
    binary, models = build(ROOT, "--all-features")
    # The recorder names each section's thread, which loom cannot do in a thread-local's destructor.
    models.remove("runtime::idle::a_thread_local_destructor_of_a_retired_worker_can_wait_for_a_group")
    tie, models = Tie(systems, ROOT), pick(models, filters)
    for model in models:
        try:
            if not replay(tie, binary, model):
                sys.exit(f"prove: the model {model} fails")
        except Rejected as rejection:
            sys.exit(f"prove: in {model}, {rejection}")
    if needs_every_action and (missing := tie.actions_not_taken()):
        sys.exit(f"prove: no model takes these actions: {', '.join(missing)}")
    print(f"tied      {len(models)} models: {tie.events} distinct events, {tie.steps()} distinct steps")


def with_code_faults(faults):
    """The text of each file that has faults, with all of them in it."""
    texts = {}
    for name, fault in faults.items():
        text, (old, new) = texts.get(fault["file"]) or (ROOT / fault["file"]).read_text(), fault["edit"]
        found = list(re.finditer(r"\s+".join(map(re.escape, old.split())), text))
        if len(found) != 1:
            sys.exit(f"prove: proof/code-faults.toml: {fault['file']} has {len(found)} matches of: {old}")
        is_on = f'std::env::var("ERRGROUP_FAULT").is_ok_and(|fault| fault == "{name}")'
        texts[fault["file"]] = text[: found[0].start()] + new.replace("FAULT", is_on) + text[found[0].end() :]
    return texts


def plant_code_faults(systems, faults):
    for file, text in with_code_faults(faults).items():
        (COPY / file).write_text(text)
    # A profile of its own keeps Cargo from taking this build for one of the real source.
    profile = [f"--config=profile.test.package.errgroup.{key}" for key in ("debug=false", "codegen-units=64")]
    binary, models = build(COPY, "--all-features", *profile)
    tie, missed = Tie(systems, COPY), 0
    for model in pick(models, [fault["models"] for fault in faults.values()]):
        if not replay(tie, binary, model):  # A rejection here ends the run too.
            sys.exit(f"prove: the model {model} fails with no fault switched on")
    for name, fault in faults.items():
        try:
            for model in pick(models, [fault["models"]]):
                replay(tie, binary, model, name)
        except Rejected as rejection:
            print(f"rejected  {name}: {str(rejection).split('. ')[0]}")
        else:
            print(f"MISSED    {name}")
            missed += 1
    if missed:
        sys.exit(f"prove: the tie misses {missed} of {len(faults)} faults")
    print(f"rejected  each of the {len(faults)} faults planted in the code")


def main(mode="", *filters):
    sys.stdout.reconfigure(line_buffering=True)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A model that fails may abort.
    systems, code_faults = [load_system(name) for name in SYSTEMS], load_faults("code-faults.toml")
    if mode == "--tie":
        return tie_to_code(systems, filters or [""], needs_every_action=False)
    if mode != "--code-faults":
        prove(systems)
        plant_system_faults()
        with_code_faults(code_faults)  # Each still matches the source.
        short = re.findall(r"^[^#\s]+", (HERE / "short-tie.txt").read_text(), re.M)
        tie_to_code(systems, [""] if mode == "--all" else short, needs_every_action=True)
    if mode:
        plant_code_faults(systems, code_faults)


if __name__ == "__main__":
    main(*sys.argv[1:])
