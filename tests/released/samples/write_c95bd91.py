"""Wrote the samples in c95bd91/, once, with that commit on PYTHONPATH."""

import runpy
import shutil
import signal
import subprocess
import sys

from program import Program, moment
from write_samples import BIN, HERE, run, write_json

FOLDER = HERE / "c95bd91"
FIXED_STEPS = ["--set=time.step=0.02", "--set=method.tolerance=1e-9", "--set=method.check=always"]
LATER = ["--set=time.end=0.4", "--set=time.outputs=4"]


def keep(folder, name, new_name):
    """Of the results in out/, only this file stays."""
    shutil.move(folder / "out" / name, folder / new_name)
    shutil.rmtree(folder / "out")


def write_bases(folder):
    for case in sorted(folder.glob("*.toml")):
        words = ["solve", case.name, "-o", "out", "--basis", f"{case.stem}.lod"]
        run(folder, *words, ranks=2 if case.stem == "body" else 1)
        keep(folder, "summary.json", f"{case.stem}.json")


def write_runs(folder):
    run(folder, "solve", "-o", "finished", ranks=2)
    # The third output is so far away that the signal arrives between it and the second.
    far = ["--set=time.end=1e5", "--set=time.outputs=[0.1, 0.2]"]
    command = [BIN / "lod-fenicsx", "solve", "-o", "stopped", *FIXED_STEPS, *far]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if "t = 0.2 is written" in line)
        process.send_signal(signal.SIGTERM)
    for name, settings in ("finished", []), ("stopped", FIXED_STEPS):
        shutil.copytree(folder / name, folder / "out")
        run(folder, "solve", "-o", "out", "--resume", *settings, *LATER)
        keep(folder, "summary.json", f"{name}.json")


def write_effective(folder):
    for boundary in "periodic", "linear", "insulated":
        run(folder, "effective", "-o", boundary, "--boundary", boundary)


def write_program_numbers(folder):
    program, numbers = runpy.run_path(str(folder / "program.py")), {}
    for scheme in "bdf2", "euler":
        problem = program["in_time"](Program(), scheme)
        numbers[scheme] = [moment(problem.u), *problem.boundary_fluxes()]
    numbers["tensor"] = program["homogenized"](Program()).tensor.tolist()
    numbers["laws"] = program["law_values"]()
    write_json(folder / "program.json", numbers)


if __name__ == "__main__":
    if (FOLDER / "program.json").exists():
        sys.exit("The samples are written once, and by commit c95bd91 only.")
    write_bases(FOLDER / "bases")
    write_runs(FOLDER / "time")
    write_effective(FOLDER / "effective")
    write_program_numbers(FOLDER)
